"""Telling whether a file, such as md5checksums.txt, holds the checksums of certain other files."""

import re
import string
from collections.abc import Callable, Iterable, Iterator

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import HEAD_BYTES, ChunkFile, peek
from hrlzfs._inputs.decompress import compression_of, decompress
from hrlzfs._inputs.text_encodings import to_utf8, wide_encoding

_NAME = re.compile(
    rb"md5|sha-?\d|sha-?sum|blake|b[23]sum|xxh|crc|cksum|checksum|digest|hash|manifest|\.sfv|sums\b",
    re.IGNORECASE,
)
# A line with a digest of 128 bits or more in hexadecimal, or one as `cksum` and `sum` print.
_LINE = re.compile(rb"^(?:.*[0-9a-f]{32}.*|\d+ +\d+ \S.*)$", re.IGNORECASE | re.MULTILINE)
# A shorter digest, in hexadecimal, base 64 or decimal. A name proves little: CRC is also a cancer.
_DIGEST = re.compile(rb"\b[0-9a-f]{8,}\b|[\w+/]{6}=\W|^\d+ +\d+ ", re.IGNORECASE | re.MULTILINE)
_HEX_AS_ZEROS = bytes.maketrans(string.hexdigits.encode(), b"0" * len(string.hexdigits))
_SEPARATORS = bytes.maketrans(b"/\\*\"',;:=()<>|", b" " * 14)
# The digests in a sequence dictionary are of the bases, though it names the file beside them.
_SEQUENCE_DICTIONARY = (b"@HD\t", b"@SQ\t")
_LONGEST_LINE = 1 << 13


def is_named_like_a_list(name: bytes) -> bool:
    return bool(_NAME.search(name.rpartition(b"/")[2]))


def lists_any_of(names: Iterable[bytes]) -> Callable[[bytes, Iterator[bytes]], bool]:
    """A test of a file's name and bytes: does it give a checksum for one of these files?

    Lists spell folders in many ways, so only the last word of each name is looked for.
    """
    wanted = {word for name in names for word in _words(name)[-1:]}

    def test(name: bytes, chunks: Iterator[bytes]) -> bool:
        is_named = is_named_like_a_list(name)
        try:
            head, chunks = peek(_as_text(chunks) if is_named else chunks)
            head = head[:HEAD_BYTES]
            if b"\0" in head or head.startswith(_SEQUENCE_DICTIONARY):
                return False
            # Searching by `_LINE` would be slow, and most files have no such line.
            has_long_digest = b"0" * 32 in head.translate(_HEX_AS_ZEROS)
            if not (has_long_digest or (_DIGEST.search(head) if is_named else _LINE.match(head))):
                return False
            for text in _overlapping(chunks):
                lines = text if is_named else b"\n".join(_LINE.findall(text))
                if not wanted.isdisjoint(_words(lines)):
                    return True
        except InputError:
            pass  # It is cut off or damaged, and so is of no use as a list already.
        return False

    return test


def _as_text(chunks: Iterator[bytes]) -> Iterator[bytes]:
    head, chunks = peek(chunks)
    if compression := compression_of(head):
        return decompress(chunks, compression, "", lambda _: None)
    encoding = wide_encoding(head)
    return to_utf8(chunks, encoding, "") if encoding else chunks


def _overlapping(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Pieces of a text, such that each line of a usual length is whole in one of them."""
    file, text = ChunkFile(chunks), b""
    while more := file.read(HEAD_BYTES):
        text = text[-_LONGEST_LINE:] + more
        yield text


def _words(text: bytes) -> list[bytes]:
    return text.translate(_SEPARATORS).split()
