"""Keeping files as private in a new or extended archive as they were in its inputs."""

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator, Sequence

from hrlzfs._build.stored import Stored
from hrlzfs._inputs.account import Account
from hrlzfs._inputs.member import NO_MODE
from hrlzfs._inputs.modes import mask_for_readers, merged_folder_mode
from hrlzfs._inputs.paths import folders_of
from hrlzfs._progress import Progress
from hrlzfs._store.entry import Entry, Form


def folder_entries(
    account: Account, new_names: Iterable[bytes], stored: Stored, progress: Progress
) -> Iterator[Entry]:
    """For --all: each folder that isn't stored yet, and each stored one that must be narrowed.

    That is one which gains files from a folder that is less open. It is dropped from `stored`.
    """
    growing = folders_of(new_names)
    for name, folder in account.folders_to_store().items():
        old = stored.get(name)
        if old is None:
            yield Entry(name, 0, folder.mtime_ns, form=Form.FOLDER, mode=folder.mode)
        elif name[:-1] in growing:
            mode = folder.mode if old.mode == NO_MODE else merged_folder_mode(old.mode, folder.mode)
            if mode != old.mode:
                progress.note(
                    f"the stored {os.fsdecode(name)} now has mode {mode:o}, "
                    f"so as to be no more open than {folder.origin}"
                )
                stored.drop([name])
                yield old._replace(mode=mode)


def protect_draft(draft: str, archive: str, inputs: Sequence[str], progress: Progress) -> None:
    """Close a new archive to those who can't read the archives, `inputs`, that it is made from.

    One that exists keeps its permissions, as its readers depend on them, so it gets a warning.
    """
    exists = os.path.exists(archive)
    for path in inputs:
        status = os.stat(archive if exists else draft)
        mask = mask_for_readers(path, status.st_gid)
        if not exists:
            # Filesystems that have no modes, such as FAT and some shares, refuse this.
            with contextlib.suppress(PermissionError):
                os.chmod(draft, stat.S_IMODE(status.st_mode) & mask)
        elif mask_for_readers(archive, status.st_gid) & ~mask:
            progress.note(
                f"{archive} keeps its permissions, which let more users read it than {path}"
            )
