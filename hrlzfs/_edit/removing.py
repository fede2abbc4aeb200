"""`rm`, which writes a new catalog and nothing else. It must be quick, so no numpy."""

from collections.abc import Sequence

from hrlzfs._read.lookup import select_entries
from hrlzfs._store.revision import Edit, revise
from hrlzfs._store.workspace import Workspace


def remove(path: str, names: Sequence[str]) -> list[bytes]:
    """Returns the names that have gone."""
    workspace = Workspace(path)
    with workspace.editing() as store:
        gone = {entry.name: entry for entry in select_entries(store, names)}
        if gone:
            revise(store, Edit(list(gone.values())), workspace.draft)
            workspace.publish()
    return list(gone)
