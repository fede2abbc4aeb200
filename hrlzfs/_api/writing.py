"""Making and editing archives."""

import os
import sys
from collections.abc import Iterable

from hrlzfs._api.arguments import Path, as_strings
from hrlzfs._archive.transaction import EditOptions
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import add_to_archive, build_archive
from hrlzfs._build.summary import Summary
from hrlzfs._edit.committing import commit_changes
from hrlzfs._edit.moving import move
from hrlzfs._edit.removing import remove
from hrlzfs._edit.repacking import repack_archive
from hrlzfs._edit.repairing import repair_archive
from hrlzfs._inputs.options import InputOptions
from hrlzfs._pack.trailer import DEFAULT_PARITY
from hrlzfs._printable import printable
from hrlzfs._progress import Progress


def build(
    path: Path,
    inputs: Path | Iterable[Path],
    *,
    split_records: bool = False,
    force: bool = False,
    threads: int | None = None,
    memory: int | None = None,
    tree: Path = "sketch",
    reference: str | None = None,
    parser: str = "seeded",
    donors: bool = True,
    scheduler: str | None = None,
    all: bool = False,
    base: Path | None = None,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    dry_run: bool = False,
    parity: float = DEFAULT_PARITY,
    verbose: bool = False,
    message: str = "",
    wait: bool = False,
) -> Summary:
    """Make an archive of FASTA files, folders, tar and zip files, as `hrlzfs build` does.

    The options are that command's flags; `memory` is in bytes. `verbose` reports each stage on
    standard error.
    """
    options = BuildOptions(
        input_options=_input_options(split_records, base, include, exclude, all),
        edit_options=EditOptions(message, wait, dry_run),
        force=force,
        threads=threads,
        memory=memory,
        tree=os.fsdecode(tree),
        reference=reference,
        parser=parser,
        donors=donors,
        scheduler=scheduler,
        parity=parity,
    )
    return build_archive(os.fsdecode(path), as_strings(inputs), options, _progress(verbose))


def add(
    path: Path,
    inputs: Path | Iterable[Path],
    *,
    split_records: bool = False,
    threads: int | None = None,
    memory: int | None = None,
    base: Path | None = None,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    dry_run: bool = False,
    replace: bool = False,
    verbose: bool = False,
    all: bool = False,
    message: str = "",
    wait: bool = False,
) -> Summary:
    """Add files to an archive, as `hrlzfs add` does. The options are as in `build`."""
    options = BuildOptions(
        _input_options(split_records, base, include, exclude, all),
        EditOptions(message, wait, dry_run),
        replace=replace,
        threads=threads,
        memory=memory,
    )
    return add_to_archive(os.fsdecode(path), as_strings(inputs), options, _progress(verbose))


def rm(
    path: Path,
    names: str | Iterable[str],
    *,
    message: str = "",
    wait: bool = False,
    dry_run: bool = False,
) -> list[str]:
    """Remove files, as `hrlzfs rm` does, and return their names. Earlier snapshots keep them."""
    return _file_names(
        remove(os.fsdecode(path), as_strings(names), EditOptions(message, wait, dry_run))
    )


def mv(
    path: Path, old: str, new: str, *, message: str = "", wait: bool = False, dry_run: bool = False
) -> list[str]:
    """Rename or move files, as `hrlzfs mv` does, and return their new names."""
    options = EditOptions(message, wait, dry_run)
    _, names = move(os.fsdecode(path), os.fsdecode(old), os.fsdecode(new), options=options)
    return _file_names(names)


def repack(
    path: Path,
    *,
    parity: float | None = None,
    verbose: bool = False,
    message: str = "",
    wait: bool = False,
    dry_run: bool = False,
) -> Summary:
    """Build an archive again in place, with only its latest snapshot and its tagged ones."""
    options = EditOptions(message, wait, dry_run)
    return repack_archive(os.fsdecode(path), _progress(verbose), parity, options).summary


def repair(path: Path, *, verbose: bool = False, wait: bool = False, dry_run: bool = False) -> bool:
    """Restore the bytes that were written, as `hrlzfs repair` does. False if none was wrong."""
    options = EditOptions(wait=wait, dry_run=dry_run)
    return bool(repair_archive(os.fsdecode(path), _progress(verbose), options))


def commit(
    path: Path,
    changes: Path,
    *,
    verbose: bool = False,
    message: str = "",
    wait: bool = False,
    dry_run: bool = False,
) -> Summary:
    """Fold an overlay's changes into an archive, as `hrlzfs commit` does."""
    options = EditOptions(message, wait, dry_run)
    folder = os.fsdecode(changes)
    return commit_changes(os.fsdecode(path), folder, _progress(verbose), options).summary


def _file_names(names: list[bytes]) -> list[str]:
    return [os.fsdecode(name) for name in names if not name.endswith(b"/")]


def _input_options(
    split_records: bool,
    base: Path | None,
    include: str | Iterable[str],
    exclude: str | Iterable[str],
    all_files: bool,
) -> InputOptions:
    folder = None if base is None else os.fsdecode(base)
    return InputOptions(
        split_records,
        folder,
        tuple(as_strings(include)),
        tuple(as_strings(exclude)),
        all_files=all_files,
    )


def _progress(verbose: bool) -> Progress:
    return _PrintedProgress() if verbose else Progress()


class _PrintedProgress(Progress):
    def stage(self, label: str, total: int | None, unit: str) -> None:
        self.note(label)

    def note(self, message: str) -> None:
        print(f"hrlzfs: {printable(message)}", file=sys.stderr)
