"""`mount --follow`: a read-only filesystem that moves on to each new snapshot.

A thread watches the archive, and opens its latest snapshot whenever the file has changed. From then
on, every lookup and listing is answered from that one. The kernel is told to cache no names, so all
paths change at the same moment, and nothing has to be invalidated.

A file that an edit leaves alone keeps its inode, and so the pages that the kernel has cached. A
changed file gets a new inode. An open file or listing keeps the snapshot that it was opened in.
"""

import contextlib
import errno
import functools
import gc
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import ArchiveError
from hrlzfs._io.opening import open_byte_source
from hrlzfs._lru import CacheBudget
from hrlzfs._mount.access import ReadAccess
from hrlzfs._mount.archive_view import ROOT, ArchiveFile, ArchiveView
from hrlzfs._mount.filesystem import Filesystem, Space, lower_attributes
from hrlzfs._mount.inodes import Attributes, Inode, OpenFile
from hrlzfs._mount.log import log
from hrlzfs._pack.last_pack import slots_of

# How often the archive is looked at, on a disk and on a server.
_POLL_SECONDS, _REMOTE_POLL_SECONDS = 0.2, 1.0
# How long the kernel may keep a folder's attributes.
_FOLDER_SECONDS = 0.5
# A replaced snapshot stays open this long, for requests that have looked a name up in it.
_GRACE_SECONDS = 2.0

# Makes the view of an archive that has been opened, and says who may read it.
MakeView = Callable[[ArchiveStore], tuple[ArchiveView, ReadAccess]]


class _Snapshot:
    """One open snapshot. `resources` closes it."""

    def __init__(self, store: ArchiveStore, view: ArchiveView, access: ReadAccess) -> None:
        self.store, self.view, self.access = store, view, access
        self.resources = contextlib.ExitStack()
        self.open_files = 0
        self.replaced_at = 0.0


class FollowingFilesystem(Filesystem):
    """Each inode is tied to the latest snapshot in which its file has been seen."""

    def __init__(
        self,
        location: str,
        store: ArchiveStore,
        view: ArchiveView,
        access: ReadAccess,
        make_view: MakeView,
    ) -> None:
        """`store` is the archive at `location`, which is a URL or an absolute path."""
        super().__init__(view, access, store.source.status.size)
        self._location, self._make_view = location, make_view
        self._latest = _Snapshot(store, view, access)
        # Guards `_latest`, `_open` and each snapshot's count of open files.
        self._lock = threading.Lock()
        # By the `generation` of an inode: the snapshots that haven't been closed.
        self._open = {0: self._latest}
        self._generation = 0
        self._by_handle: dict[int, _Snapshot] = {}

    @contextlib.contextmanager
    def serving(self, threads: int) -> Iterator[None]:
        self._latest.resources.callback(self._latest.store.close)
        self._latest.resources.enter_context(self._latest.view.serving(threads))
        ended = threading.Event()
        watcher = threading.Thread(target=self._watch, args=(ended, threads))
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
            for snapshot in self._open.values():
                snapshot.resources.close()

    def may_cache_absence(self, name: bytes) -> bool:
        return False

    def lookup_prefetcher(self, folder: int, name: bytes) -> Callable[[], object] | None:
        view, path = self._latest.view, self._inodes[folder].path_of(name)
        return functools.partial(view.find, path) if view.has_latency else None

    def readdir_prefetcher(self, handle: int, position: int) -> Callable[[], object] | None:
        view, path = self._by_handle[handle].view, self._open_files[handle].inode.path
        return (lambda: list(self._entries(view, path, position))) if view.has_latency else None

    def getattr(self, number: int) -> Attributes:
        inode = self._inodes[number]
        if inode.is_folder:
            self._refresh(inode)
        return self._attributes(inode)

    def readlink(self, number: int) -> bytes:
        with self._lock:
            inode = self._inodes[number]
            view = self._snapshot_of(inode).view
        assert inode.lower
        return b"".join(view.stream(inode.lower))

    def statfs(self) -> Space:
        self._archive_bytes = self._latest.store.source.status.size
        return super().statfs()._replace(f_files=len(self._latest.view.catalog))

    def open(self, number: int, flags: int) -> int:
        inode = self._inodes[number]
        file = OpenFile(inode, None, is_writable=False)
        with self._lock:
            snapshot = self._latest if inode.is_folder else self._snapshot_of(inode)
            snapshot.open_files += 1
        handle = self._add_handle(file)
        self._by_handle[handle] = snapshot
        if inode.lower and not inode.is_folder:
            try:
                file.read = snapshot.view.open(inode.lower)
            except BaseException:
                self.release(handle)
                raise
            file.is_slow = snapshot.view.is_slow(inode.lower)
        return handle

    def release(self, handle: int) -> None:
        super().release(handle)
        with self._lock:
            self._by_handle.pop(handle).open_files -= 1

    def readdir(self, handle: int, position: int) -> Iterator[tuple[bytes, Attributes, int]]:
        if position == 0:
            # A listing that starts again shows the latest snapshot, as after rewinddir(3).
            with self._lock:
                self._by_handle[handle].open_files -= 1
                self._by_handle[handle] = self._latest
                self._latest.open_files += 1
        return super().readdir(handle, position)

    def _listing(self, handle: int, position: int) -> Iterator[tuple[bytes, Attributes, int]]:
        folder, view = self._open_files[handle].inode, self._by_handle[handle].view
        with self._lock:
            generation = next(key for key, one in self._open.items() if one.view is view)
        for name, file, following in self._entries(view, folder.path, position):
            inode = self._inode_for(folder, name, file, view, generation)
            yield name, self._count_lookup(inode), following

    def _entries(
        self, view: ArchiveView, path: bytes, position: int
    ) -> Iterator[tuple[bytes, ArchiveFile, int]]:
        """A folder's listing in one snapshot, which is empty if that has no such folder."""
        folder = _file_at(view, path)
        return (
            self._lower_listing(view, folder, position) if folder and folder.is_folder else iter(())
        )

    def _child(self, folder: Inode, name: bytes) -> Inode | None:
        with self._lock:
            view, generation = self._latest.view, self._generation
        known = folder.children.get(name)
        if known and known.generation == generation:
            return known
        file = view.find(folder.path_of(name))
        return self._inode_for(folder, name, file, view, generation) if file else None

    def _inode_for(
        self, folder: Inode, name: bytes, file: ArchiveFile, view: ArchiveView, generation: int
    ) -> Inode:
        """The inode for a snapshot's file: the one that its name has, if the file is the same."""
        known, identity = folder.children.get(name), _identity(view, file)
        inode = known if known and known.identity == identity else Inode(folder, name, file)
        if generation >= inode.generation:
            inode.lower, inode.identity, inode.generation = file, identity, generation
        return inode

    def _refresh(self, inode: Inode) -> bool:
        """Tie an inode to the latest snapshot if that has the same file, and say whether it has."""
        generation = self._generation
        if inode.generation != generation:
            view = self._open[generation].view
            file = _file_at(view, inode.path)
            if not file or (inode.parent and _identity(view, file) != inode.identity):
                return False
            inode.lower, inode.generation = file, generation
        return True

    def _snapshot_of(self, inode: Inode) -> _Snapshot:
        """An open snapshot that has an inode's file. The caller holds the lock."""
        if inode.generation not in self._open and not self._refresh(inode):
            # The kernel then looks the path up again.
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return self._open[inode.generation]

    def _attributes(self, inode: Inode) -> Attributes:
        attributes = lower_attributes(inode, self._latest.access)
        seconds = _FOLDER_SECONDS if inode.is_folder else attributes.valid_seconds
        return attributes._replace(is_cacheable=False, valid_seconds=seconds)

    def _watch(self, ended: threading.Event, threads: int) -> None:
        """Open each new snapshot, and close the old ones once nothing uses them."""
        seen: Hashable = None
        last_error = ""
        while not ended.wait(_REMOTE_POLL_SECONDS if self.view.has_latency else _POLL_SECONDS):
            try:
                if (state := _state_of(self._location)) != seen:
                    self._open_latest(threads)
                    seen, last_error = state, ""
            except (ArchiveError, OSError) as error:
                if str(error) != last_error:
                    last_error = str(error)
                    number = self._latest.store.manifest.snapshot
                    log.error("can't follow: %s; still showing snapshot %d", error, number)
            self._close_unused()

    def _open_latest(self, threads: int) -> None:
        old = self._latest
        with contextlib.ExitStack() as resources:
            budget = CacheBudget(old.store.cache_budget.size)
            store = resources.enter_context(ArchiveStore(self._location, budget))
            if _is_same_file(old.store, store):
                return
            new = _Snapshot(store, *self._make_view(store))
            resources.enter_context(new.view.serving(threads))
            new.resources = resources.pop_all()
        with self._lock:
            self._open[self._generation + 1] = self._latest = new
            self._generation, self.view = self._generation + 1, new.view
        old.replaced_at = time.monotonic()

    def _close_unused(self) -> None:
        with self._lock:
            unused = [
                self._open.pop(generation)
                for generation, one in list(self._open.items())
                if one is not self._latest
                and not one.open_files
                and time.monotonic() - one.replaced_at > _GRACE_SECONDS
            ]
        while unused:
            unused.pop().resources.close()
            gc.collect()  # A reader's caches refer back to it.


def _file_at(view: ArchiveView, path: bytes) -> ArchiveFile | None:
    return view.find(path) if path else view.file(ROOT)


def _identity(view: ArchiveView, file: ArchiveFile) -> Hashable:
    """Equal in two snapshots for a file with the same bytes and attributes, and for a folder."""
    if file.is_folder:
        return file.type
    virtual_file, entry = view.as_virtual(file), view.entry_of(file)
    return virtual_file and virtual_file.kind, entry.data_key, entry.name, file[1:]


def _state_of(location: str) -> Hashable:
    """Something that is cheap to read, and that changes with every edit of an archive."""
    with contextlib.closing(open_byte_source(location)) as source:
        return *slots_of(source), source.status, source.inode


def _is_same_file(old: ArchiveStore, new: ArchiveStore) -> bool:
    """Whether opening an archive again has found the same state of the same file."""
    with contextlib.suppress(ArchiveError):
        old.source.check_fingerprint()
        return (old.stored_manifest, old.source.inode, old.source.status.mode) == (
            new.stored_manifest,
            new.source.inode,
            new.source.status.mode,
        )
    return False
