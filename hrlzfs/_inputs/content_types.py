"""Telling FASTA, text and binary files apart."""

import re

from hrlzfs._inputs.chunks import HEAD_BYTES
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.sniff import (
    has_fasta_suffix,
    is_plainly_fasta,
    why_not_fasta,
)
from hrlzfs._inputs.text_encodings import wide_encoding
from hrlzfs._limits import MAX_HEADER_BYTES

# Reads and their qualities have nothing for the text model to find.
_READS_START = re.compile(rb"@[^\n]*\n[A-Za-z.*-]*\r?\n\+|@(HD|SQ|RG|PG)\t")
_HIGH_BYTES = bytes(range(128, 256))


def detect_content_type(head: bytes, name: bytes) -> ContentType:
    start = head[:HEAD_BYTES]
    if wide_encoding(start) or b"\0" in start or _READS_START.match(start):
        return ContentType.BINARY
    fits = not start.startswith(b">") or len(head) <= MAX_HEADER_BYTES or _has_line_end(head)
    if fits and (
        is_plainly_fasta(head, name) or why_not_fasta(head, name, has_fasta_suffix(name)) is None
    ):
        return ContentType.FASTA if head or has_fasta_suffix(name) else ContentType.TEXT
    is_ascii = 4 * len(start.translate(None, _HIGH_BYTES)) >= 3 * len(start)
    return ContentType.TEXT if is_ascii else ContentType.BINARY


def _has_line_end(head: bytes) -> bool:
    return bool(re.search(rb"[\r\n]", head[:MAX_HEADER_BYTES]))
