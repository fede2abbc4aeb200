"""UTF-16 and UTF-32 text, as PowerShell and Notepad write it."""

import codecs
from collections.abc import Iterator

from hrlzfs._inputs.chunks import HEAD_BYTES, joined_chunks, peek
from hrlzfs._inputs.errors import UnusableInputError

# Longer marks first. A decoder without an order in its name drops the byte-order mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    b">\0\0\0": "UTF-32LE",
    b"\0\0\0>": "UTF-32BE",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    b">\0": "UTF-16LE",
    b"\0>": "UTF-16BE",
}


def wide_encoding(head: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def head_as_utf8(head: bytes) -> bytes:
    """The start of a file as UTF-8, good enough to recognise it by."""
    encoding = wide_encoding(head)
    return head[:HEAD_BYTES].decode(encoding, "replace").encode() if encoding else head


def to_utf8(chunks: Iterator[bytes], encoding: str, origin: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield from joined_chunks(decoder.decode(chunk).encode() for chunk in chunks)
        decoder.decode(b"", True)
    except UnicodeError as error:
        cause = getattr(error, "reason", error)
        raise UnusableInputError(
            origin, f"the {encoding} text is cut off or damaged ({cause})"
        ) from None


def plain_text(chunks: Iterator[bytes], origin: str) -> bytes:
    """All of a list or table that the user wrote, as UTF-8 with no byte-order mark."""
    head, chunks = peek(chunks)
    if encoding := wide_encoding(head):
        chunks = to_utf8(chunks, encoding, origin)
    return b"".join(chunks).removeprefix(codecs.BOM_UTF8)
