"""An archive's snapshots: listing, comparing, tagging and restoring them."""

import os
from collections.abc import Iterable

from hrlzfs._api.arguments import Path, as_strings
from hrlzfs._archive.snapshots import open_history
from hrlzfs._archive.transaction import EditOptions
from hrlzfs._archive.when import When
from hrlzfs._edit.restoring import restore_snapshot
from hrlzfs._edit.tagging import set_tag
from hrlzfs._read.history import Change, Snapshot, as_change, compare_snapshots, list_snapshots


def log(path: Path, names: str | Iterable[str] = (), *, at: When | None = None) -> list[Snapshot]:
    """List the snapshots, newest first, as `hrlzfs log` does."""
    with open_history(os.fsdecode(path), at) as store:
        return list_snapshots(store, as_strings(names), at)


def diff(path: Path, old: When | None = None, new: When | None = None) -> list[Change]:
    """List the files that differ between two snapshots, as `hrlzfs diff` does."""
    with open_history(os.fsdecode(path), new) as store:
        return list(map(as_change, compare_snapshots(store, old, new)))


def tag(
    path: Path,
    tag: str,
    *,
    at: When | None = None,
    delete: bool = False,
    wait: bool = False,
    dry_run: bool = False,
) -> int:
    """Name a snapshot, or delete that name, as `hrlzfs tag` does. Returns the snapshot's number."""
    return set_tag(os.fsdecode(path), tag, at, delete, EditOptions(wait=wait, dry_run=dry_run))


def restore(
    path: Path,
    names: str | Iterable[str] = (),
    *,
    at: When,
    message: str = "",
    wait: bool = False,
    dry_run: bool = False,
) -> list[Change]:
    """Make files as they were at a snapshot, as `hrlzfs restore` does, and return the changes."""
    options = EditOptions(message, wait, dry_run)
    return list(map(as_change, restore_snapshot(os.fsdecode(path), as_strings(names), at, options)))
