"""Keeping files as private in a new or extended archive as they were in its inputs."""

import os
from collections.abc import Iterable, Iterator, Sequence

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.workspace import Workspace
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._inputs.finder import identity_of
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._inputs.modes import mask_for_readers, merged_folder_mode
from hrlzfs._inputs.paths import folders_of
from hrlzfs._inputs.report import InputReport
from hrlzfs._progress import Progress


def folder_entries(
    report: InputReport, new_names: Iterable[bytes], stored: ExistingArchive, progress: Progress
) -> Iterator[Entry]:
    """For --all: each folder that isn't stored yet, and each stored one that must be narrowed.

    That is one which gains files from a folder that is less open. It is dropped from `stored`.
    """
    growing = folders_of(new_names)
    for name, folder in report.folders_to_store().items():
        old = stored.get(name)
        if old is None:
            yield Entry(name, 0, folder.mtime_ns, kind=EntryKind.FOLDER, mode=folder.mode)
        elif name[:-1] in growing:
            mode = folder.mode if old.mode == NO_MODE else merged_folder_mode(old.mode, folder.mode)
            if mode != old.mode:
                progress.note(
                    f"the stored {os.fsdecode(name)} now has mode {mode:o}, "
                    f"so as to be no more open than {folder.origin}"
                )
                stored.drop([name])
                yield old._replace(mode=mode)


def protect_archive(
    workspace: Workspace, inputs: Sequence[str], is_extended: bool, progress: Progress
) -> None:
    """Close a new archive to those who can't read the archives, `inputs`, that it is made from.

    One that is extended keeps its permissions, which its readers depend on, and gets a warning.
    """
    archive = workspace.archive
    others = [path for path in inputs if identity_of(path) != identity_of(archive)]
    if not is_extended:
        workspace.no_more_open_than = others
        return
    for path in others:
        gid = os.stat(archive).st_gid
        if mask_for_readers(archive, gid) & ~mask_for_readers(path, gid):
            progress.note(
                f"{archive} keeps its permissions, which let more users read it than {path}"
            )
