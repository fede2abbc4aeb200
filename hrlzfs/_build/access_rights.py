"""Keeps files as private in a new or extended archive as they were among its inputs."""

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
    report: InputReport, new_names: Iterable[bytes], existing: ExistingArchive, progress: Progress
) -> Iterator[Entry]:
    """Yield the catalog entries that --all must write for folders.

    A folder that isn't stored yet gets an entry. A stored folder gets a new one, with a stricter
    mode, if it gains files from an input folder that lets fewer users in. Its old entry is then
    dropped from `existing`, and the user is told.
    """
    gaining_files = folders_of(new_names)
    for name, folder in report.folders_to_store().items():
        old = existing.get(name)
        if old is None:
            yield Entry(name, 0, folder.mtime_ns, kind=EntryKind.FOLDER, mode=folder.mode)
        elif name[:-1] in gaining_files:
            mode = folder.mode if old.mode == NO_MODE else merged_folder_mode(old.mode, folder.mode)
            if mode != old.mode:
                progress.note(
                    f"the stored {os.fsdecode(name)} now has mode {mode:o}, "
                    f"so as to be no more open than {folder.origin}"
                )
                existing.drop([name])
                yield old._replace(mode=mode)


def protect_archive(
    workspace: Workspace, input_archives: Sequence[str], is_extended: bool, progress: Progress
) -> None:
    """Have a new archive closed to the users who can't read the archives that it is made from.

    An archive that `is_extended` keeps its permissions, because its readers depend on them. If it
    is more open than one of the input archives, the user gets a warning instead.
    """
    archive = workspace.archive
    others = [path for path in input_archives if identity_of(path) != identity_of(archive)]
    if not is_extended:
        workspace.no_more_open_than = others
        return
    for path in others:
        gid = os.stat(archive).st_gid
        if mask_for_readers(archive, gid) & ~mask_for_readers(path, gid):
            progress.note(
                f"{archive} keeps its permissions, which let more users read it than {path}"
            )
