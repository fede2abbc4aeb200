"""WHEN, by which a user names a snapshot: its number, a tag, or a date or time."""

import datetime
import re
from collections.abc import Mapping, Sequence

from hrlzfs._archive.log import LogRow
from hrlzfs._errors import InputError, UnknownNameError
from hrlzfs._printable import printable

When = int | str | datetime.date

_NUMBER = re.compile(r"[0-9]{1,18}")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_TAG = re.compile(r"\w[\w.+/@=-]{0,99}")
_SHOWN_TAGS, _SHOWN_RUNS = 8, 8
_EPOCH = datetime.datetime.fromtimestamp(0, datetime.timezone.utc)
_MILLISECOND = datetime.timedelta(milliseconds=1)


def find_snapshot(
    when: When, rows: Sequence[LogRow], tags: Mapping[str, int], archive: str
) -> LogRow:
    """The row that WHEN stands for. Otherwise UnknownNameError says what there is."""
    text = when.isoformat() if isinstance(when, datetime.date) else str(when)
    number = int(text) if _NUMBER.fullmatch(text) else tags.get(text)
    found = [row for row in rows if row.number == number]
    cause = f"has no snapshot {printable(text) or 'with an empty name'}"
    if number is None and (moment := parse_time(text)) is not None:
        found = [row for row in rows if (row.time or 0) <= moment][-1:]
        cause = f"has no snapshot from before {text}"
        if found and found[0].until is not None and found[0].until <= moment:
            found, cause = [], f"no longer has its snapshot of {text}, which `repack` has purged"
    if not found:
        raise UnknownNameError(f"{archive} {cause}; {_describe(rows, tags)}")
    return found[0]


def parse_time(text: str) -> int | None:
    """Milliseconds since 1970 of a time in ISO form, or of a date's end. None for other text.

    Without a zone, the time is local.
    """
    if not _DATE.match(text):
        return None
    try:
        whole = f"{text}T23:59:59.999" if _DATE.fullmatch(text) else re.sub("[zZ]$", "+00:00", text)
        return (datetime.datetime.fromisoformat(whole).astimezone() - _EPOCH) // _MILLISECOND
    except (ValueError, OverflowError, OSError):
        return None


def local_time(milliseconds: int) -> datetime.datetime:
    return (_EPOCH + milliseconds * _MILLISECOND).astimezone()


def check_tag(tag: str, archive: str) -> None:
    """Raise InputError unless a tag can be typed, and can't be taken for a number or a time."""
    if tag.isdecimal() or _DATE.fullmatch(tag) or parse_time(tag) is not None:
        raise InputError(
            f"{archive}: {tag} can't be a tag, as --at would read it as a number or time"
        )
    if not _TAG.fullmatch(tag):
        raise InputError(
            f"{archive}: {printable(tag) or 'an empty text'} can't be a tag; use up to 100 "
            "letters, digits and ._+/@=-, starting with a letter or digit"
        )


def _describe(rows: Sequence[LogRow], tags: Mapping[str, int]) -> str:
    runs: list[list[int]] = []
    for row in rows:
        if runs and runs[-1][1] == row.number - 1:
            runs[-1][1] = row.number
        else:
            runs.append([row.number, row.number])
    numbers = [f"{first} to {last}" if first < last else str(first) for first, last in runs]
    first, last = (
        local_time(row.time or 0).isoformat(timespec="seconds") for row in (rows[0], rows[-1])
    )
    times = f"from {first} to {last}" if len(rows) > 1 else f"of {first}"
    named = f"the tags {_some(sorted(tags), _SHOWN_TAGS)}" if tags else "no tags"
    noun = "snapshots" if len(rows) > 1 else "snapshot"
    return f"it has {noun} {_some(numbers, _SHOWN_RUNS)}, {times}, and {named}"


def _some(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)
