"""Making and editing archives."""

import os
import sys
from collections.abc import Iterable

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

_Path = str | os.PathLike[str]


def build(
    path: _Path,
    inputs: _Path | Iterable[_Path],
    *,
    split_records: bool = False,
    force: bool = False,
    threads: int | None = None,
    memory: int | None = None,
    tree: _Path = "sketch",
    reference: str | None = None,
    parser: str = "seeded",
    donors: bool = True,
    scheduler: str | None = None,
    all: bool = False,
    base: _Path | None = None,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    dry_run: bool = False,
    parity: float = DEFAULT_PARITY,
    verbose: bool = False,
) -> Summary:
    """Make an archive of FASTA files, folders, tar and zip files, as `hrlzfs build` does.

    The options are that command's flags; `memory` is in bytes. `verbose` reports each stage on
    standard error.
    """
    options = BuildOptions(
        input_options=_input_options(split_records, base, include, exclude)._replace(all_files=all),
        dry_run=dry_run,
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
    return build_archive(os.fsdecode(path), _paths(inputs), options, _progress(verbose))


def add(
    path: _Path,
    inputs: _Path | Iterable[_Path],
    *,
    split_records: bool = False,
    threads: int | None = None,
    memory: int | None = None,
    base: _Path | None = None,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    dry_run: bool = False,
    replace: bool = False,
    verbose: bool = False,
) -> Summary:
    """Add files to an archive, as `hrlzfs add` does. The options are as in `build`."""
    input_options = _input_options(split_records, base, include, exclude)
    options = BuildOptions(
        input_options, dry_run=dry_run, replace=replace, threads=threads, memory=memory
    )
    return add_to_archive(os.fsdecode(path), _paths(inputs), options, _progress(verbose))


def rm(path: _Path, names: str | Iterable[str]) -> list[str]:
    """Remove files, as `hrlzfs rm` does, and return their names. They take room until `repack`."""
    return _file_names(remove(os.fsdecode(path), _paths(names)))


def mv(path: _Path, old: str, new: str) -> list[str]:
    """Rename or move files, as `hrlzfs mv` does, and return their new names."""
    return _file_names(move(os.fsdecode(path), os.fsdecode(old), os.fsdecode(new)))


def repack(path: _Path, *, parity: float | None = None, verbose: bool = False) -> Summary:
    """Build an archive again in place, with nothing left of its removed files."""
    return repack_archive(os.fsdecode(path), _progress(verbose), parity)


def repair(path: _Path, *, verbose: bool = False) -> bool:
    """Restore the bytes that were written, as `hrlzfs repair` does. False if none was wrong."""
    return bool(repair_archive(os.fsdecode(path), _progress(verbose)))


def commit(path: _Path, changes: _Path, *, verbose: bool = False) -> Summary:
    """Fold an overlay's changes into an archive, as `hrlzfs commit` does."""
    return commit_changes(os.fsdecode(path), os.fsdecode(changes), _progress(verbose)).summary


def _file_names(names: list[bytes]) -> list[str]:
    return [os.fsdecode(name) for name in names if not name.endswith(b"/")]


def _input_options(
    split_records: bool,
    base: _Path | None,
    include: str | Iterable[str],
    exclude: str | Iterable[str],
) -> InputOptions:
    folder = None if base is None else os.fsdecode(base)
    return InputOptions(split_records, folder, tuple(_paths(include)), tuple(_paths(exclude)))


def _paths(inputs: _Path | Iterable[_Path]) -> list[str]:
    if isinstance(inputs, str | bytes | os.PathLike):
        return [os.fsdecode(inputs)]
    return [os.fsdecode(path) for path in inputs]


def _progress(verbose: bool) -> Progress:
    return _PrintedProgress() if verbose else Progress()


class _PrintedProgress(Progress):
    def stage(self, label: str, total: int | None, unit: str) -> None:
        self.note(label)

    def note(self, message: str) -> None:
        print(f"hrlzfs: {printable(message)}", file=sys.stderr)
