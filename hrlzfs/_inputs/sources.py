"""Finding the files that the user's inputs stand for, and reading their raw bytes."""

import codecs
import errno
import os
import select
import stat
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChangedError
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._limits import MAX_NESTING

STANDARD_INPUT = "-"
_OUR_OWN = (b".hrlz", b".hrlzfs-work")
_WAIT_MILLISECONDS = 200
_PIPE_BYTES = 64 << 10
_ENCODING = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()


class Source(NamedTuple):
    """A file on disk, a pipe or standard input, as it was when it was found."""

    path: str
    name: bytes
    size: int
    mtime_ns: int
    origin: str  # The path as the user would write it.
    named: bool = False  # Given by the user, not found in a folder.
    is_stream: bool = False  # Can be read only once, and only by this process.


def sources_of(given: str) -> Iterator[Source]:
    if given == STANDARD_INPUT:
        yield Source(given, b"stdin.fa", 0, time.time_ns(), "standard input", True, True)
        return
    try:
        status = os.stat(given)
    except (OSError, ValueError) as error:
        raise _unreadable(given, error) from None
    # Not abspath: it would misread `link/..`.
    path = given if os.path.isabs(given) else os.path.join(os.getcwd(), given)
    name = without_compression_suffix(os.fsencode(os.path.basename(given)))
    if stat.S_ISDIR(status.st_mode):
        yield from _walk(os.path.join(path, ""), os.path.join(given, ""), b"", _lineage(path))
    elif stat.S_ISREG(status.st_mode):
        yield Source(path, name, status.st_size, status.st_mtime_ns, given, True)
    else:
        yield Source(path, name, 0, time.time_ns(), given, True, True)


def _lineage(folder: str) -> frozenset[tuple[int, int]]:
    """The folder and those above it. A link to any of them is a loop."""
    parts = os.path.realpath(folder).split("/")
    above = (os.stat("/".join(parts[: count + 1]) + "/") for count in range(len(parts)))
    return frozenset((status.st_dev, status.st_ino) for status in above)


def _walk(
    folder: str, origin: str, prefix: bytes, lineage: frozenset[tuple[int, int]]
) -> Iterator[Source]:
    if prefix.count(b"/") >= MAX_NESTING:
        raise InputError(f"{origin}: folders are nested more than {MAX_NESTING} deep")
    for leaf, text, status in _listing(folder, origin):
        name = prefix + without_compression_suffix(leaf)
        if isinstance(status, OSError):
            dangles = status.errno in (errno.ENOENT, errno.ENOTDIR)
            if status.errno != errno.ELOOP and (has_fasta_suffix(name) or not dangles):
                raise _unreadable(origin + text, status)
        elif stat.S_ISREG(status.st_mode):
            yield Source(folder + text, name, status.st_size, status.st_mtime_ns, origin + text)
        elif stat.S_ISDIR(status.st_mode) and (status.st_dev, status.st_ino) not in lineage:
            below = lineage | {(status.st_dev, status.st_ino)}
            yield from _walk(f"{folder}{text}/", f"{origin}{text}/", prefix + leaf + b"/", below)


def _listing(folder: str, origin: str) -> Iterator[tuple[bytes, str, os.stat_result | OSError]]:
    """Each name in the folder, as bytes and as text, with its status."""
    try:
        leaves = [leaf for leaf in os.listdir(os.fsencode(folder)) if not leaf.endswith(_OUR_OWN)]
        # A status is quicker to get through the open folder than by its whole path.
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise _unreadable(origin, error) from None
    try:
        for leaf in sorted(leaves):
            status: os.stat_result | OSError
            try:
                status = os.stat(leaf, dir_fd=descriptor)
            except OSError as error:
                status = error
            yield leaf, leaf.decode(*_ENCODING), status
    finally:
        os.close(descriptor)


def read_list(path: str) -> list[str]:
    """The inputs in a list file, one a line."""
    try:
        with open(_descriptor(path), "rb") as file:
            text = file.read()
    except OSError as error:
        raise _unreadable(path, error) from None
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", "replace").encode()
    lines = text.removeprefix(codecs.BOM_UTF8).splitlines()
    if lines and lines[0].startswith(b">"):
        raise InputError(f"{path}: this is FASTA, not a list of paths")
    return [os.fsdecode(_listed_path(line)) for line in lines if line.strip()]


def _listed_path(line: bytes) -> bytes:
    """Spaces or quotes around a path are dropped, unless a file really has them."""
    bare = line.strip().strip(b'"')
    return line if bare == line or os.path.lexists(line) else bare


def raw_chunks(source: Source) -> Iterator[bytes]:
    """The bytes on disk. Raises at the end if the file is no longer the one that was found."""
    try:
        descriptor = _descriptor(source.path)
        try:
            if source.is_stream:
                yield from _stream_chunks(descriptor)
                return
            left = source.size
            while left and (chunk := os.read(descriptor, min(left, CHUNK_BYTES))):
                left -= len(chunk)
                yield chunk
            status = os.fstat(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise _unreadable(source.origin, error) from None
    if left or status.st_size != source.size or status.st_mtime_ns != source.mtime_ns:
        raise ChangedError(f"{source.origin}: the file changed while it was being read")


def _stream_chunks(descriptor: int) -> Iterator[bytes]:
    """Waits in short spells: a signal that comes just before a wait is handled only after it."""
    waiter = select.poll()
    waiter.register(descriptor, select.POLLIN)
    chunk = bytearray()
    while True:
        if not waiter.poll(_WAIT_MILLISECONDS):
            continue
        piece = os.read(descriptor, min(CHUNK_BYTES - len(chunk), _PIPE_BYTES))
        chunk += piece
        if chunk and (not piece or len(chunk) == CHUNK_BYTES):
            yield bytes(chunk)
            chunk.clear()
        if not piece:
            return


def _descriptor(path: str) -> int:
    return os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY)


def _unreadable(origin: str, error: Exception) -> InputError:
    return InputError(f"{origin}: {getattr(error, 'strerror', None) or error}")
