"""Reads regions from BED files, whose positions count from 0 and leave out the end."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._fasta.regions import Region
from hrlzfs._printable import unquoted

_NOT_DATA = re.compile(rb"""[\s"]*(#|(track|browser)(\s|$))|[\s",;]*$""")
_HEADING = re.compile(rb".*(start|begin|from).*\t.*(end|stop|to).*", re.IGNORECASE)
# Positions may be as pandas writes them (100000.0) or as R does (1e+05). But 1.000 is refused,
# since it may mean a thousand, and so is Excel's 1.23E+06, which is rounded.
_POSITION = re.compile(
    rb"(?:\d{1,18}|\d{1,3}(?:,\d{3}){1,5})(?:\.00?)?|\d(?:\.\d{1,5})?e\+(?:0[5-9]|1[0-4])"
)
_STRAND_COLUMN = 5
_FILE_COLUMN = 6


class Interval(NamedTuple):
    """A line of a BED file."""

    region: Region
    is_reverse: bool
    # The seventh column and any after it, unchanged. `hrlzfs find` writes a file's name there.
    extra: list[bytes]
    line_number: int


def _number(field: bytes) -> int:
    return int(field) if field.isdigit() else round(float(field.replace(b",", b"")))


def read_bed(lines: Iterable[bytes], origin: str) -> Iterator[Interval]:
    """Yield the intervals on the lines of a BED file, which messages will call `origin`.

    Comments, `track` and `browser` lines, and a row of column names at the top are skipped. Raises
    InputError for any other line that isn't a region.
    """
    is_first = True
    for number, line in enumerate(lines, 1):
        columns = line.lstrip().split(b"\t" if b"\t" in line.strip() else None)
        fields = [unquoted(column) for column in columns]
        ends = [_number(field) for field in fields[1:3] if _POSITION.fullmatch(field)]
        # A record may be called `track`.
        if _NOT_DATA.match(line) and (len(ends) < 2 or fields[0].startswith(b"#")):
            continue
        is_heading = is_first and not ends and _HEADING.fullmatch(b"\t".join(fields[1:3]))
        is_first = False
        if is_heading:
            continue
        if len(ends) < 2:
            shown = os.fsdecode(line[:60])
            raise InputError(
                f"{origin}, line {number}: {shown!r} is not ID, START and END, with tabs between"
            )
        start, stop = ends
        if stop < start:
            raise InputError(f"{origin}, line {number}: the region ends before it starts")
        is_reverse = fields[_STRAND_COLUMN : _STRAND_COLUMN + 1] == [b"-"]
        record_id = columns[0].strip()
        yield Interval(Region(record_id, start, stop), is_reverse, columns[_FILE_COLUMN:], number)
