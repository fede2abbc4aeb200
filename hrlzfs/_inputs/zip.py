"""Reading a zip file as unzip does.

zipfile reads the directory. The data is expanded here, since zipfile lacks Deflate64, which
Windows uses for large files, and sets no bound on what one step of bzip2 or LZMA may give.
"""

import bz2
import lzma
import os
import stat
import struct
import time
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from isal import igzip_lib
from isal.isal_zlib import crc32

from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile, OnIgnoredBytes, joined_chunks
from hrlzfs._inputs.containers import ContainerMember
from hrlzfs._inputs.decompress import ZstdDecoder, expand_stream, reporting_damage
from hrlzfs._inputs.errors import UnusableInputError

_LOCAL_MAGIC, _END_MAGIC = b"PK\x03\x04", b"PK\x05\x06"
# The marks of a zip file that was meant to be split.
_SPLIT_MAGICS = (b"PK\x07\x08", b"PK00")
_LOCAL_HEADER = struct.Struct("<4s22xHH")
# Magic, this part's number, and the comment's length.
_END_RECORD = struct.Struct("<4sH14xH")
_STORED, _DEFLATE64, _LZMA = 0, 9, 14
_DECODERS: dict[int, Any] = {
    8: igzip_lib.IgzipDecompressor,
    12: bz2.BZ2Decompressor,
    93: ZstdDecoder,
    95: lzma.LZMADecompressor,
}
_ENCRYPTED, _LZMA_HAS_END_MARK, _UTF8_NAME = 1, 2, 1 << 11
_MADE_ON_DOS = (0, 6, 10, 11, 14)
_UNIX_TIME, _UNICODE_PATH = 0x5455, 0x7075
# Deflate64 expands at most 30,000-fold.
_DEFLATE64_STEP = 2048


def is_zip(head: bytes) -> bool:
    return head.startswith((_LOCAL_MAGIC, _END_MAGIC, *(m + _LOCAL_MAGIC for m in _SPLIT_MAGICS)))


def zip_members(file: IO[bytes], origin: str, ignored: OnIgnoredBytes) -> Iterator[ContainerMember]:
    descriptor = file.fileno()
    try:
        _check_end(descriptor, ignored)
        with zipfile.ZipFile(file) as directory:
            members, limit = directory.infolist(), directory.start_dir
        limits = _data_limits(descriptor, members, limit, ignored)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, struct.error, OSError) as error:
        raise UnusableInputError(origin, f"the zip file is cut off or damaged ({error})") from None
    for member in members:
        extras = dict(_extra_fields(member.extra))
        name = _name(member, extras)
        path = b"/".join(part for part in name.split(b"/") if part not in (b"", b".", b".."))
        item = ContainerMember(
            path, _mtime(member, extras) * 10**9, _mode(member, name.endswith(b"/"))
        )
        inner = f"{origin}:{os.fsdecode(path)}"
        content = joined_chunks(_content(descriptor, member, limits[member.header_offset], inner))
        if stat.S_ISLNK(item.mode):
            yield item._replace(target=_target(content))
        else:
            yield item._replace(chunks=content if stat.S_ISREG(item.mode) else None)


def _mode(member: zipfile.ZipInfo, is_folder: bool) -> int:
    own = 0 if member.create_system in _MADE_ON_DOS else member.external_attr >> 16
    if is_folder:
        return stat.S_IFDIR | (stat.S_IMODE(own) or 0o755)
    return (stat.S_IFLNK if stat.S_ISLNK(own) else stat.S_IFREG) | (stat.S_IMODE(own) or 0o644)


def _target(content: Iterator[bytes]) -> bytes:
    """A symbolic link's target. If it can't be read it is empty, which no link may be."""
    try:
        return next(content, b"")
    except UnusableInputError:
        return b""


def _check_end(descriptor: int, ignored: OnIgnoredBytes) -> None:
    size = os.fstat(descriptor).st_size
    most = _END_RECORD.size + (1 << 16)
    tail = os.pread(descriptor, most, max(0, size - most))
    start = tail.rfind(_END_MAGIC)
    if not 0 <= start <= len(tail) - _END_RECORD.size:
        raise ValueError("its directory is missing")
    _, part, comment_bytes = _END_RECORD.unpack_from(tail, start)
    if part not in (0, 0xFFFF):
        raise ValueError("it is one part of several, which `zip -s 0` joins")
    if start + _END_RECORD.size + comment_bytes > len(tail):
        raise ValueError("its comment is incomplete")
    if count := len(tail[start + _END_RECORD.size + comment_bytes :].rstrip(b"\0")):
        ignored(f"{count:,} byte{'s' * (count > 1)} after the zip file")


def _data_limits(
    descriptor: int, members: list[zipfile.ZipInfo], directory: int, ignored: OnIgnoredBytes
) -> dict[int, int]:
    """By a member's offset, where the next begins. Members that share bytes are a zip bomb."""
    starts = sorted(member.header_offset for member in members)
    limits = dict(zip(starts, [*starts[1:], directory], strict=False))
    if len(limits) < len(members):
        raise ValueError("members overlap")
    first, magic = min(starts, default=directory), os.pread(descriptor, 4, 0)
    if first < 0 or (first and magic == _LOCAL_MAGIC):
        # Cut soon after a zip file inside it, the outer one looks like that one with a prefix.
        raise ValueError("its directory lacks the first member")
    if first > (4 if magic in _SPLIT_MAGICS else 0):
        ignored(f"{first:,} byte{'s' * (first > 1)} before the zip file")
    return limits


def _extra_fields(extra: bytes) -> Iterator[tuple[int, bytes]]:
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        yield kind, extra[4 : 4 + size]
        extra = extra[4 + size :]


def _name(member: zipfile.ZipInfo, extras: dict[int, bytes]) -> bytes:
    is_utf8, from_dos = member.flag_bits & _UTF8_NAME, member.create_system in _MADE_ON_DOS
    name = member.orig_filename.encode("utf-8" if is_utf8 else "cp437")
    unicode_path = extras.get(_UNICODE_PATH, b"")
    if unicode_path[1:5] == crc32(name).to_bytes(4, "little") and unicode_path[5:]:
        name = unicode_path[5:]
    elif from_dos and name.decode(errors="ignore").encode() != name:
        name = member.orig_filename.encode()
    # PowerShell's Compress-Archive writes backslashes.
    return name.replace(b"\\", b"/") if from_dos and b"/" not in name else name


def _mtime(member: zipfile.ZipInfo, extras: dict[int, bytes]) -> int:
    times = extras.get(_UNIX_TIME, b"")
    if len(times) >= 5 and times[0] & 1:
        return int.from_bytes(times[1:5], "little", signed=member.date_time[0] < 2038)
    return int(time.mktime((*member.date_time, 0, 0, -1)))


def _content(descriptor: int, member: zipfile.ZipInfo, limit: int, origin: str) -> Iterator[bytes]:
    if member.flag_bits & _ENCRYPTED:
        raise UnusableInputError(origin, "it is encrypted; unzip it first")
    if member.compress_type not in (_STORED, _DEFLATE64, _LZMA, *_DECODERS):
        raise UnusableInputError(
            origin, f"zip method {member.compress_type} is unknown; unzip it first"
        )
    size = checksum = 0
    with reporting_damage("zip", origin):
        for piece in _expanded(_stored_bytes(descriptor, member, limit), member):
            size, checksum = size + len(piece), crc32(piece, checksum)
            if size > member.file_size:
                break
            yield piece
        if (size, checksum) != (member.file_size, member.CRC):
            raise OSError("its size or checksum is wrong")


def _stored_bytes(descriptor: int, member: zipfile.ZipInfo, limit: int) -> Iterator[bytes]:
    header = os.pread(descriptor, _LOCAL_HEADER.size, min(member.header_offset, 1 << 62))
    magic, *lengths = _LOCAL_HEADER.unpack(header.ljust(_LOCAL_HEADER.size))
    start = member.header_offset + _LOCAL_HEADER.size + sum(lengths)
    stop = start + member.compress_size
    if magic != _LOCAL_MAGIC or stop > limit:
        raise OSError("it isn't where the directory says")
    for at in range(start, stop, CHUNK_BYTES):
        if not (chunk := os.pread(descriptor, min(CHUNK_BYTES, stop - at), at)):
            raise EOFError
        yield chunk


def _expanded(chunks: Iterator[bytes], member: zipfile.ZipInfo) -> Iterator[bytes]:
    method, source = member.compress_type, ChunkFile(chunks)
    if method == _STORED or not member.compress_size:
        yield from chunks
    elif method == _DEFLATE64:
        import inflate64  # Slow to import, and seldom needed.

        inflater = inflate64.Inflater()
        try:
            while not inflater.eof and (data := source.read(_DEFLATE64_STEP)):
                yield inflater.inflate(data)
        except ValueError as error:
            raise OSError(error) from None
    elif method == _LZMA:
        # After a version and a length, the data is an .lzma file's, less the size in its header.
        size = -1 if member.flag_bits & _LZMA_HAS_END_MARK else member.file_size % (1 << 63)
        header = source.read(9)[4:] + struct.pack("<q", size)
        yield from expand_stream(source, lzma.LZMADecompressor(lzma.FORMAT_ALONE), header)
    else:
        yield from expand_stream(source, _DECODERS[method]())
