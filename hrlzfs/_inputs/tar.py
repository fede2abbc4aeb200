"""Reading a tar file front to back, refusing one that is cut off or damaged."""

import contextlib
import os
import stat
import tarfile
from collections.abc import Iterator
from typing import Any

from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile, OnIgnoredBytes
from hrlzfs._inputs.containers import ContainerMember
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.modes import (
    ACCESS_ACL,
    DEFAULT_ACL,
    is_own_attribute,
    mode_without_acl_bytes,
    mode_without_acl_text,
)

# GNU tar's own: a folder of an incremental dump, a volume's label, a file's second half.
_DUMPED_FOLDER, _LABEL, _CONTINUATION = b"D", b"V", b"M"
_MAGIC_OFFSET, _NAME_BYTES = 257, 100
# The keys of pax headers, as GNU tar, star and bsdtar write them.
_ATTRIBUTE_PREFIX, _ACCESS_ACL_TEXT = "SCHILY.xattr.", "SCHILY.acl.access"
_ACL_TEXTS = {_ACCESS_ACL_TEXT: ACCESS_ACL, "SCHILY.acl.default": DEFAULT_ACL}


def is_tar(head: bytes) -> bool:
    """Also true of a first header that is cut off."""
    block = head[: tarfile.BLOCKSIZE]
    if b"\0" not in block:
        return False
    try:
        return bool(tarfile.TarInfo.frombuf(block, "latin-1", "strict"))
    except tarfile.HeaderError:
        return len(block) < tarfile.BLOCKSIZE and block.startswith(b"ustar", _MAGIC_OFFSET)


def tar_members(
    chunks: Iterator[bytes], origin: str, ignored: OnIgnoredBytes
) -> Iterator[ContainerMember]:
    source: Any = ChunkFile(chunks)
    with _explained(origin), tarfile.TarFile(fileobj=source, tarinfo=_StrictHeader) as tar:
        while header := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
            if header.type == _CONTINUATION:
                raise UnusableInputError(
                    origin, "this is one volume of several; unpack them with tar"
                )
            if header.type == _LABEL:
                continue
            yield ContainerMember(
                _path_below(header.name),
                # A float of seconds is exact to the microsecond only.
                round(header.mtime * 1e6) * 1000,
                _type_of(header) | _mode_of(header),
                _content(tar, header, origin) if header.isreg() else None,
                _path_below(header.linkname) if header.islnk() else None,
                os.fsencode(header.linkname) if header.issym() else b"",
                _attribute_names(header) if header.pax_headers else (),
            )
        # Reading to the end also lets a decompressor check its checksum.
        if source.skip_rest():
            ignored("more follows the end of the tar file, which `tar -xi` may read")


class _StrictHeader(tarfile.TarInfo):
    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Any:
        """tarfile takes a missing or bad header for the end, which would drop files unnoticed."""
        try:
            return super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from None

    def _proc_member(self, tar: tarfile.TarFile) -> Any:
        """tarfile takes the times in GNU's incremental headers for the name's first folder."""
        block = tar.fileobj.last_read  # type: ignore[attr-defined]
        if block.startswith(tarfile.GNU_MAGIC, _MAGIC_OFFSET):
            self.name = os.fsdecode(block[:_NAME_BYTES].partition(b"\0")[0])
        return super()._proc_member(tar)  # type: ignore[misc]


def _type_of(header: tarfile.TarInfo) -> int:
    if header.isdir() or header.type == _DUMPED_FOLDER:
        return stat.S_IFDIR
    if header.issym():
        return stat.S_IFLNK
    return stat.S_IFREG if header.isreg() or header.islnk() else stat.S_IFIFO


def _mode_of(header: tarfile.TarInfo) -> int:
    mode = header.mode & 0o7777
    if text := header.pax_headers.get(_ACCESS_ACL_TEXT):
        return mode_without_acl_text(text, mode)
    if acl := header.pax_headers.get(_ATTRIBUTE_PREFIX + ACCESS_ACL):
        return mode_without_acl_bytes(acl.encode(errors="surrogateescape"), mode)
    return mode


def _attribute_names(header: tarfile.TarInfo) -> tuple[str, ...]:
    names = {_ACL_TEXTS.get(key, key.removeprefix(_ATTRIBUTE_PREFIX)) for key in header.pax_headers}
    return tuple(sorted(filter(is_own_attribute, names)))


def _content(tar: tarfile.TarFile, header: tarfile.TarInfo, origin: str) -> Iterator[bytes]:
    with _explained(origin):
        file: Any = tar.extractfile(header)
        for start in range(0, header.size, CHUNK_BYTES):
            yield file.read(min(CHUNK_BYTES, header.size - start))


def _path_below(name: str) -> bytes:
    """Drop a leading `/` or `../`, as tar does when it unpacks."""
    return os.path.normpath(b"/" + os.fsencode(name)).lstrip(b"/")


@contextlib.contextmanager
def _explained(origin: str) -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, ValueError, OverflowError, IndexError, RecursionError) as error:
        raise UnusableInputError(origin, f"the tar file is cut off or damaged ({error})") from None
