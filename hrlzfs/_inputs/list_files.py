"""Files that list inputs, regions or queries."""

import os
from collections.abc import Iterator

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import peek
from hrlzfs._inputs.decompress import compression_of, decompress
from hrlzfs._inputs.pipes import read_pipe
from hrlzfs._inputs.text_encodings import plain_text
from hrlzfs._printable import unescaped, unquoted


def read_text(chunks: Iterator[bytes], origin: str) -> bytes:
    """Join a text's chunks as UTF-8, from any encoding and compression that inputs may have."""
    try:
        head, chunks = peek(chunks)
        if compression := compression_of(head):
            chunks = decompress(chunks, compression, origin, lambda _: None)
        return plain_text(chunks, origin)
    except OSError as error:
        raise InputError(f"{origin}: {error.strerror}") from None


def read_list(path: str) -> list[str]:
    """The paths in a file for --from-list, one to a line."""
    lines = read_text(read_pipe(path), path).splitlines()
    if lines and lines[0].startswith(b">"):
        raise InputError(f"{path}: this is FASTA, not a list of paths")
    return [os.fsdecode(_listed_path(line)) for line in lines if line.strip()]


def _listed_path(line: bytes) -> bytes:
    """Spaces or quotes around a path are dropped and escapes read, unless a file has them."""
    bare = line.strip().strip(b'"')
    if bare == line == unescaped(line):
        return line
    meanings = line, bare, unescaped(line), unescaped(bare), unquoted(line)
    return next(filter(os.path.lexists, meanings), bare)
