"""What naming new inputs needs to know of an archive."""

from collections.abc import Iterable

from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.clashes import StoredNames
from hrlzfs._inputs.record_cutter import first_header
from hrlzfs._read.reader import Reader
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store


def stored_names(store: Store, entries: Iterable[Entry]) -> StoredNames:
    by_name, reader = {entry.name: entry for entry in entries}, Reader(store, 0)

    def header_of(name: bytes) -> bytes | None:
        try:
            return first_header(reader.layout(by_name[name]).text)
        except DamagedArchiveError:
            return None  # Comparing the file's bytes will report it.

    return StoredNames(by_name.keys(), header_of)
