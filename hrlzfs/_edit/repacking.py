"""`repack`: a new build whose only input is the archive itself."""

import os

from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.transaction import editing
from hrlzfs._archive.writer import CatalogEdit
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import BuildJob
from hrlzfs._build.summary import Summary
from hrlzfs._edit.read_back import read_back
from hrlzfs._errors import ArchiveError
from hrlzfs._inputs.options import InputOptions
from hrlzfs._progress import Progress


def repack_archive(path: str, progress: Progress, parity: float | None = None) -> Summary:
    """Build an archive again from its own files, and read the result back before the commit."""
    with editing(path) as transaction:
        store = transaction.store
        all_files = store.manifest.all_files
        options = BuildOptions(
            InputOptions(all_files=all_files),
            parity=store.manifest.parity if parity is None else parity,
        )

        def publish(_: object = None) -> None:
            with transaction.open_draft() as draft:
                entries = list(draft.catalog)
                if list(map(_visible_fields, entries)) != list(map(_visible_fields, store.catalog)):
                    raise ArchiveError(f"{path}: repacking would change its files; it is as it was")
                read_back(draft, entries, progress)
            transaction.commit()

        if len(store.catalog):
            return BuildJob(transaction, options, progress).run([path], publish)
        with transaction.writer(options.parity, keeps_data=False) as writer:
            writer.finish(CatalogEdit(), all_files)
        publish()
    return Summary(0, 0, os.path.getsize(path), 0)


def _visible_fields(entry: Entry) -> tuple[object, ...]:
    """All that a user can see of an entry, which repacking must not change."""
    checksum = entry.checksum & CHECKSUM_MASKS[2]
    return (
        entry.name,
        entry.size,
        checksum,
        entry.mtime_ns,
        entry.mode,
        entry.suffix_or_target,
        entry.has_both_names,
    )
