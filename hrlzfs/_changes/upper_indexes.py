"""Removing indexes that programs wrote on a writable mount, once their genome has changed."""

import stat
from collections.abc import Collection

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._changes.upper_files import StatsByPath, UpperFiles
from hrlzfs._printable import some_of
from hrlzfs._progress import warn
from hrlzfs._read.reader import Reader
from hrlzfs._read.stored_indexes import INDEX_SUFFIXES, indexed_files, is_stale


def remove_stale_upper_indexes(
    files: UpperFiles, upper: StatsByPath, store: ArchiveStore, names: Collection[bytes]
) -> None:
    """Delete, with a warning, the upper indexes that don't fit the stored genomes in `names`."""
    reader, removed = Reader(store), []
    for path, status in sorted(upper.items()):
        if path.endswith(INDEX_SUFFIXES) and stat.S_ISREG(status.st_mode):
            genomes = [one for _, one in indexed_files(store.catalog, path) if one.name in names]
            if genomes and is_stale(reader, path, b"".join(files.chunks(path)), genomes):
                folder = path.rpartition(b"/")[0]
                with files.keeping_times(folder):
                    files.remove(path, is_folder=False)
                removed.append(path)
    # Those of the genomes too, where a killed command may have removed an index already.
    for folder in sorted({path.rpartition(b"/")[0] for path in [*removed, *names]}):
        if (found := files.status(folder)) and stat.S_ISDIR(found.st_mode):
            files.sync(folder)
    if removed:
        warn(
            f"removed indexes that no longer fit {store.path} from its changes: {some_of(removed)}"
        )
