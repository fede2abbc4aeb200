"""Finding stored files by the names that users type."""

import difflib
import os
from collections.abc import Iterable, Sequence

from hrlzfs._errors import UnknownNameError
from hrlzfs._printable import printable
from hrlzfs._store.catalog import Catalog, Entry
from hrlzfs._store.store import Store

# Comparing spellings is slow, so in a large archive only the names sorted nearby are tried.
_NEARBY = 2000


def find_entry(store: Store, name: str) -> Entry:
    """The file of this name, or an error that suggests the one meant."""
    catalog = store.catalog
    wanted = os.fsencode(name).removeprefix(b"./")
    index = catalog.find(wanted)
    if index is not None:
        return catalog[index]
    entries, _ = catalog.readable()
    if "\\" in name:
        # The name as `ls` printed it.
        for entry in entries:
            if printable(entry.name) == printable(name):
                return entry
    meant = closest_name(wanted, [entry.name for entry in entries])
    hint = f"did you mean {printable(meant)}?" if meant else "`hrlzfs ls` lists the names"
    raise UnknownNameError(f"{store.path} has no file named {printable(name)}; {hint}")


def select_entries(store: Store, names: Iterable[str]) -> list[Entry]:
    """The files named, in the order given. A folder stands for the files below it."""
    selected = []
    for name in names:
        below = _below(store.catalog, os.fsencode(name).removeprefix(b"./").rstrip(b"/"))
        selected += below or [find_entry(store, name)]
    return selected


def _below(catalog: Catalog, folder: bytes) -> list[Entry]:
    # '0' is the byte after '/'.
    start, stop = catalog.lower_bound(folder + b"/"), catalog.lower_bound(folder + b"0")
    return [catalog[index] for index in range(start, stop)]


def closest_name(wanted: bytes, names: Sequence[bytes]) -> bytes | None:
    """The likeliest of the sorted names: one that contains what was typed, or is spelt like it."""
    typed = wanted.lower()
    if containing := [name for name in names if typed in name.lower()]:
        return min(containing, key=len)
    place = sum(name < wanted for name in names)
    nearby = names[max(0, place - _NEARBY) : place + _NEARBY]
    return next(iter(difflib.get_close_matches(wanted, nearby, n=1)), None)
