"""Which stored file a path leads to."""

from typing import Protocol

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._inputs.names import (
    folder_of,
)
from hrlzfs._limits import MAX_NAME_PART_BYTES

GZIP_SUFFIXES = (b".gz", b".bgz", b".bgzf", b".gzip")
TABIX_SUFFIXES = (b".tbi", b".csi")
_MOST_LINKS = 40


class NameTable(Protocol):
    """Entries by name: a catalog, or an overlay's view of it, in which files may be renamed."""

    def find(self, name: bytes) -> int | None: ...

    def names_starting(self, prefix: bytes) -> list[bytes]: ...

    def __getitem__(self, index: int) -> Entry: ...


def original_name(catalog: NameTable, entry: Entry) -> bytes | None:
    """The name of a file's gzipped input, such as g.fa.gz, if a mount can offer it as BGZF."""
    if not entry.is_file or entry.suffix_or_target.lower() not in GZIP_SUFFIXES:
        return None
    name = entry.name + entry.suffix_or_target
    # A stored file wins, and a stored tabix index would point into other blocks than ours.
    taken = any(catalog.find(name + more) is not None for more in (b"", b"/", *TABIX_SUFFIXES))
    return None if taken or len(name) - len(folder_of(name)) > MAX_NAME_PART_BYTES else name


def find_by_original_name(catalog: NameTable, path: bytes) -> int | None:
    """The index of the entry whose gzipped input had this name, or None."""
    if not path.lower().endswith(GZIP_SUFFIXES):
        return None
    index = catalog.find(name := path.rpartition(b".")[0])
    if index is None or original_name(catalog, catalog[index].renamed(name)) != path:
        return None
    return index


def follow_links(catalog: NameTable, path: bytes) -> int | None:
    """The index of the entry at a path, following symbolic links within the archive, or None."""
    index, links = catalog.find(path), 0
    if index is None or catalog[index].kind != EntryKind.LINK:
        return index
    done: list[bytes] = []
    due = path.split(b"/")
    while due and links <= _MOST_LINKS:
        part = due.pop(0)
        if part == b"..":
            if not done:
                return None
            done.pop()
        elif part not in (b"", b"."):
            found = catalog.find(b"/".join([*done, part]))
            if found is None or catalog[found].kind != EntryKind.LINK:
                done.append(part)
            elif catalog[found].suffix_or_target.startswith(b"/"):
                return None
            else:
                due, links = catalog[found].suffix_or_target.split(b"/") + due, links + 1
    return None if due else catalog.find(b"/".join(done))
