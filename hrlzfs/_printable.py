"""Names as text that stays on its line and sends a terminal no commands, and back again."""

import functools
import os
import re
from collections.abc import Callable, Sequence

# Control codes, line separators, and the marks that reverse the direction of text.
_CONTROLS = "\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069"
_RAW_BYTES = "\udc80-\udcff"
_CONTROL = re.compile(f"[{_CONTROLS}]")
_CONTROL_OR_RAW_BYTE = re.compile(f"[{_CONTROLS}{_RAW_BYTES}]")
_SHORT_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t", "\\": r"\\"}
_ESCAPE = re.compile(rb"\\(?:[nrt\\]|x[0-9a-fA-F]{2})")
_PERCENT_BLANK = re.compile(rb"%([01][0-9A-F]|20)")

# What else `escaped` may be asked to escape, as regular expressions.
# A spreadsheet would run such a cell as a formula, or drop its quotes.
CELL_START = r"""\A[-=+@"']"""
# A reader of BED would skip the line.
COMMENT_START = r"\A#"
BLANK = " "


def printable(text: str | bytes, keep_raw_bytes: bool = False) -> str:
    r"""Write control codes as \n or \x1b, and likewise bytes that aren't valid text.

    This is for messages, and leaves backslashes alone. A name to be read back needs `escaped`.
    """
    pattern = _CONTROL if keep_raw_bytes else _CONTROL_OR_RAW_BYTE
    return pattern.sub(_escape, os.fsdecode(text))


def escaped(
    name: str | bytes,
    is_taken: Callable[[bytes], object] = lambda _: False,
    keep_raw_bytes: bool = False,
    also: str = "",
) -> str:
    r"""A name as `printable` writes it, but so that `unescaped` gives it back.

    A backslash that would be read as an escape is doubled, and what `also` matches becomes \xHH.
    A name that is typed exactly always means itself, so no spelling is chosen of which `is_taken`
    says that it is another name.
    """
    text, pattern = os.fsdecode(name), _needing_escape(keep_raw_bytes, also)
    if not pattern.search(text):
        return text
    for replacement in _escape, _hex_escape:
        spelling = pattern.sub(replacement, text)
        if not is_taken(os.fsencode(spelling)):
            return spelling
    # No stored name starts so.
    return "././" + spelling


def unescaped(text: bytes) -> bytes:
    """The name that `escaped` wrote. A backslash that starts no escape stands for itself."""
    if b"\\" not in text:
        return text
    name = _ESCAPE.sub(lambda found: found[0].decode("unicode_escape").encode("latin-1"), text)
    return name.removeprefix(b"././")


def unquoted(field: bytes) -> bytes:
    """Without the blanks around it, and the quotes that a spreadsheet or R has put on."""
    field = field.strip()
    if len(field) > 1 and field[0] == field[-1] and field[0] in b"\"'":
        return field[1:-1].replace(b'""', b'"').strip()
    return field


def with_percent_blanks(name: bytes) -> bytes:
    """With %20 for a blank and the like, which would end the ID in a FASTA header."""
    return re.sub(rb"[\0- ]", lambda blank: b"%%%02X" % blank[0][0], name)


def readings(text: bytes) -> list[bytes]:
    """The names that a user may mean: the text itself first, and then what prints as it."""
    if b"\\" not in text and b"%" not in text:
        return [text]
    blanks = _PERCENT_BLANK.sub(lambda found: bytes.fromhex(found[1].decode()), text)
    return list(dict.fromkeys([text, unescaped(text), blanks]))


@functools.cache
def _needing_escape(keep_raw_bytes: bool, also: str) -> re.Pattern[str]:
    raw_bytes = "" if keep_raw_bytes else _RAW_BYTES
    special = "|".join(filter(None, [f"[{_CONTROLS}{raw_bytes}]", also]))
    return re.compile(rf"{special}|\\(?=[nrt\\]|x[0-9a-fA-F]{{2}}|{special})")


def _escape(found: re.Match[str]) -> str:
    return _SHORT_ESCAPES.get(found[0]) or _hex_escape(found)


def _hex_escape(found: re.Match[str]) -> str:
    return "".join(f"\\x{byte:02x}" for byte in found[0].encode("utf-8", "surrogateescape"))


def some_of(names: Sequence[bytes], most: int = 3) -> str:
    """For a message: the first few names, and how many more there are."""
    more = len(names) - most
    return ", ".join(map(printable, names[:most])) + f" and {more:,} more" * (more > 0)
