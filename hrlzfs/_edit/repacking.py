"""`repack`: a new build whose only input is the archive itself."""

import os

from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import Store
from hrlzfs._archive.workspace import Workspace
from hrlzfs._archive.writer import Edit, Revision
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import BuildJob
from hrlzfs._build.summary import Summary
from hrlzfs._edit.proof import read_back
from hrlzfs._errors import ArchiveError
from hrlzfs._inputs.options import InputOptions
from hrlzfs._progress import Progress


def repack_archive(path: str, progress: Progress, parity: float | None = None) -> Summary:
    workspace = Workspace(path)
    with workspace.editing() as store:
        whole, history = store.manifest.whole, store.versions()
        options = BuildOptions(
            InputOptions(all_files=whole),
            parity=store.manifest.parity if parity is None else parity,
        )

        def publish() -> None:
            with Store(workspace.draft) as draft:
                entries = list(draft.catalog)
                if list(map(_facts, entries)) != list(map(_facts, store.catalog)):
                    raise ArchiveError(f"{path}: repacking would change its files; it is as it was")
                read_back(draft, entries, progress)
            workspace.publish()

        if len(store.catalog):
            return BuildJob(workspace, options, progress, history=history).run(
                [path], lambda _: publish()
            )
        with Revision(workspace.draft, None, options.parity) as revision:
            revision.finish(Edit(), whole, history)
        publish()
    return Summary(0, 0, os.path.getsize(path), 0)


def _facts(entry: Entry) -> tuple[object, ...]:
    """All that a user can see of it."""
    checksum = entry.checksum & CHECKSUM_MASKS[2]
    return (
        entry.name,
        entry.size,
        checksum,
        entry.mtime_ns,
        entry.mode,
        entry.note,
        entry.has_both_names,
    )
