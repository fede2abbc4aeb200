"""Copying files and folders of an archive's earlier version into a folder of changes."""

import contextlib
import os
import stat

from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._changes.upper_files import UpperFiles
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._read.reader import Reader


class EarlierVersionCopier:
    """Copies up entries from the saved catalog, whose data the archive's stream may still hold.

    Each file appears whole or not at all. Call `sync` before relying on any of them.
    """

    def __init__(self, files: UpperFiles, scratch_folder: int, store: ArchiveStore) -> None:
        self._files, self._scratch, self._store = files, scratch_folder, store
        # A reader's caches go by name, so each version of the archive needs its own.
        self._old_reader, self._new_reader = Reader(store), Reader(store, 0)
        # It gives the owner, and the mode of whatever has none stored.
        self._top = os.fstat(files.top)
        self._changed_folders: set[bytes] = set()

    def make_folder(self, path: bytes, entry: Entry | None) -> None:
        """Make an upper folder, with the mode and time of `entry` if it has one. Its parent must
        exist.
        """
        top = self._top
        mode = entry.mode if entry and entry.mode != NO_MODE else stat.S_IMODE(top.st_mode)
        with (
            self._files.keeping_times(_parent(path)),
            self._files.open_parent(path) as (folder, name),
        ):
            os.mkdir(name, mode, dir_fd=folder)
            self._set_status(name, folder, None, entry.mtime_ns if entry else top.st_mtime_ns)
            with self._files.safe_path(path) as made:
                os.chmod(made, mode)
        self._changed_folders |= {path, _parent(path)}

    def copy(self, path: bytes, entry: Entry, scratch_name: str) -> None:
        """Put an entry of the earlier version at `path`, by way of a file in the scratch folder.

        Raises DamagedArchiveError if the archive no longer has its bytes.
        """
        top = self._top
        mode = top.st_mode & 0o666 if entry.mode == NO_MODE else entry.mode
        try:
            if entry.kind == EntryKind.LINK:
                os.symlink(entry.suffix_or_target, scratch_name, dir_fd=self._scratch)
                self._set_status(scratch_name, self._scratch, None, entry.mtime_ns)
            else:
                self._write(scratch_name, entry, mode)
            with (
                self._files.keeping_times(_parent(path)),
                self._files.open_parent(path) as (folder, name),
            ):
                os.rename(scratch_name, name, src_dir_fd=self._scratch, dst_dir_fd=folder)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(scratch_name, dir_fd=self._scratch)
        self._changed_folders.add(_parent(path))

    def sync(self) -> None:
        for folder in self._changed_folders:
            self._files.sync(folder)

    def _write(self, name: str, entry: Entry, mode: int) -> None:
        mtime_ns = entry.mtime_ns
        mask, catalog = CHECKSUM_MASKS[self._store.manifest.format], self._store.catalog
        reader, entry = self._old_reader, entry._replace(checksum=entry.checksum & mask)
        if (index := catalog.find(entry.name)) is not None:
            # The same bytes may be there with another time, and those outlast a `repack`.
            current = catalog[index]
            if current.is_file and current.content_key == entry.content_key:
                reader, entry = self._new_reader, current
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with open(os.open(name, flags, 0o600, dir_fd=self._scratch), "wb") as file:
            file.writelines(reader.stream(entry))
            file.flush()
            self._set_status(name, self._scratch, mode, mtime_ns)
            os.fsync(file.fileno())

    def _set_status(self, name: str | bytes, folder: int, mode: int | None, mtime_ns: int) -> None:
        if os.geteuid() == 0:
            # The user whose changes root commits may want to go on with them.
            with contextlib.suppress(PermissionError):
                owner = self._top.st_uid, self._top.st_gid
                os.chown(name, *owner, dir_fd=folder, follow_symlinks=False)
        if mode is not None:
            os.chmod(name, mode, dir_fd=folder)
        os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=folder, follow_symlinks=False)


def _parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]
