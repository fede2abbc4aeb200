"""Edits a large archive in place, by appending a pack and then naming it in the slots.

Until a slot names the pack, no reader looks at it, and the next writer cuts it off again.
"""

import contextlib
import os

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._errors import ArchiveError
from hrlzfs._io.byte_source import changed_error
from hrlzfs._io.local_file import LocalFile
from hrlzfs._pack.last_pack import slots_of
from hrlzfs._pack.lmdb_reader import find_trees
from hrlzfs._pack.pack_writer import PackFile
from hrlzfs._pack.slots import SLOT_OFFSETS, encode_slot
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer

# A pack costs at least 20 kB, so an archive of up to this size is written anew by each edit.
_MOST_REWRITTEN_BYTES = 16 << 20
# Tests set this variable to another size, to have small archives appended to.
_SIZE_VARIABLE = "HRLZFS_APPEND_ABOVE"
# A larger archive is written anew once that would save one part in this many of it.
_WASTE_DIVISOR = 32
# What checksums and LMDB add to a long stream, in per cent.
_FRAMING_PERCENT = 0.5


class Appender:
    """The archive's own file, open for writing. `close` cuts off whatever wasn't published."""

    def __init__(self, descriptor: int, store: ArchiveStore, workspace: Workspace) -> None:
        self._descriptor, self._store, self._workspace = descriptor, store, workspace
        self._slots = slots_of(store.source)
        assert store.last_pack.trailer
        self._end = store.last_pack.trailer.end
        self._has_unpublished = False

    def file_after(self, trailer: Trailer) -> PackFile:
        """The place for the pack that follows another, which may itself be unpublished."""
        self._require_unchanged()
        self._has_unpublished = True
        if os.fstat(self._descriptor).st_size > trailer.end:
            os.ftruncate(self._descriptor, trailer.end)
        return PackFile(self._descriptor, trailer.next_start, self._require_unchanged)

    def publish(self, last: Trailer) -> None:
        """Make a finished pack the archive's last, and wait until that is on the disk."""
        slots, archive = PackFile(self._descriptor), self._workspace.archive
        os.fsync(self._descriptor)
        # The archive's name may be the unsynced work of a killed writer.
        self._workspace.sync_parent()
        self._workspace.require_writable()
        self._require_unchanged()
        self._has_unpublished = False
        try:
            slots.write(SLOT_OFFSETS[0], encode_slot(last))
            os.fsync(self._descriptor)
        except OSError as error:
            raise ArchiveError(
                f"{archive}: may not have been written: {error.strerror}; `hrlzfs log` tells"
            ) from error
        self._workspace.is_published = True
        slots.write(SLOT_OFFSETS[1], encode_slot(last))
        os.fsync(self._descriptor)

    def close(self) -> None:
        with contextlib.suppress(OSError, ArchiveError):
            if self._has_unpublished:
                self._require_unchanged()
                os.ftruncate(self._descriptor, self._end)
                mtime_ns = self._store.source.status.mtime_ns
                os.utime(self._descriptor, ns=(mtime_ns, mtime_ns))
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _require_unchanged(self) -> None:
        """Raise ArchiveError if `cp`, or a writer that the lock didn't exclude, has written."""
        self._workspace.require_lock()
        if slots_of(self._store.source) != self._slots:
            raise changed_error(self._workspace.archive)


def open_appender(store: ArchiveStore, workspace: Workspace) -> Appender | None:
    """Open an archive for appending, or return None if it is to be written anew.

    That is so for a small or wasteful one, an older format, one whose ends are damaged, one with a
    second hard link, which stands for a frozen copy, and one that may be replaced but not written.
    """
    file, trailer = store.source, store.last_pack.trailer
    assert isinstance(file, LocalFile)
    if not (trailer and is_large(store)) or not all(slots_of(file)):
        return None
    if file.status.size != trailer.end and not has_unfinished_pack(store):
        return None
    if _is_wasteful(store) and workspace.has_space(2 * trailer.end):
        return None
    try:
        descriptor = os.open(workspace.archive, os.O_RDWR | os.O_NONBLOCK)
    except PermissionError:
        return None
    with contextlib.ExitStack() as undo:
        undo.callback(os.close, descriptor)
        status = os.fstat(descriptor)
        if not os.path.samestat(status, os.fstat(file.fileno())):
            raise changed_error(workspace.archive)
        if status.st_nlink > 1:
            return None
        appender = Appender(descriptor, store, workspace)
        undo.pop_all()
        return appender


def is_large(store: ArchiveStore) -> bool:
    """Whether edits may append to an archive."""
    most = os.environ.get(_SIZE_VARIABLE, "")
    trailer = store.last_pack.trailer
    limit = int(most) if most.isdecimal() else _MOST_REWRITTEN_BYTES
    return store.manifest.format >= 3 and trailer is not None and trailer.end > limit


def has_unfinished_pack(store: ArchiveStore) -> bool:
    """Whether the bytes after the last pack are those of an edit that is under way or was killed.

    Such a pack starts with zeros, until its meta pages are written.
    """
    trailer, source = store.last_pack.trailer, store.source
    if not (trailer and is_large(store)) or source.status.size <= trailer.end:
        return False
    start = trailer.next_start
    return not any(source.read(trailer.end, start - trailer.end)) and (
        not any(source.read(start, PAGE_BYTES))
        or bool(find_trees(lambda offset, size: source.read(start + offset, size)))
    )


def _is_wasteful(store: ArchiveStore) -> bool:
    """Whether the packs' own structure, and the pages that edits have replaced, take too much."""
    manifest, trailer = store.manifest, store.last_pack.trailer
    assert trailer
    if _SIZE_VARIABLE in os.environ:
        return False
    pages = [one.page for one in manifest.catalog_pages] + [one.page for one in manifest.log_pages]
    pages += (one.page for one in manifest.node_pages)
    stream_bytes = manifest.data_bytes + sum(page.size for page in pages)
    needed = stream_bytes * (1 + _FRAMING_PERCENT / 100) * (1 + manifest.parity / 100)
    return trailer.end - needed > trailer.end / _WASTE_DIVISOR
