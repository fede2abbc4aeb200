"""Names as text that stays on its line and sends a terminal no commands."""

import os
import re

# Control codes, line separators, and the marks that reverse the direction of text.
_CONTROLS = "\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069"
_CONTROL = re.compile(f"[{_CONTROLS}]")
_CONTROL_OR_RAW_BYTE = re.compile(f"[{_CONTROLS}\udc80-\udcff]")
_SHORT_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}


def printable(text: str | bytes, keep_raw_bytes: bool = False) -> str:
    r"""Write control codes as \n or \x1b, and likewise bytes that aren't valid text."""
    pattern = _CONTROL if keep_raw_bytes else _CONTROL_OR_RAW_BYTE
    return pattern.sub(_escape, os.fsdecode(text))


def _escape(found: re.Match[str]) -> str:
    raw = found[0].encode("utf-8", "surrogateescape")
    return _SHORT_ESCAPES.get(found[0]) or "".join(f"\\x{byte:02x}" for byte in raw)
