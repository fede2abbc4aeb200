"""Making and extending archives."""

import os
import sys
from collections.abc import Iterable

from hrlzfs._build.options import Options
from hrlzfs._build.pipeline import Summary, add_to_archive, build_archive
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
    verbose: bool = False,
) -> Summary:
    """Make an archive of FASTA files, folders and tar files, as `hrlzfs build` does.

    The options are that command's flags; `memory` is in bytes. `verbose` reports each stage on
    standard error.
    """
    options = Options(
        split_records=split_records,
        force=force,
        threads=threads,
        memory=memory,
        tree=os.fspath(tree),
        reference=reference,
        parser=parser,
        donors=donors,
        scheduler=scheduler,
    )
    return build_archive(os.fspath(path), _paths(inputs), options, _progress(verbose))


def add(
    path: _Path,
    inputs: _Path | Iterable[_Path],
    *,
    split_records: bool = False,
    threads: int | None = None,
    memory: int | None = None,
    verbose: bool = False,
) -> Summary:
    """Add files to an archive, as `hrlzfs add` does. The options are as in `build`."""
    options = Options(split_records=split_records, threads=threads, memory=memory)
    return add_to_archive(os.fspath(path), _paths(inputs), options, _progress(verbose))


def _paths(inputs: _Path | Iterable[_Path]) -> list[str]:
    if isinstance(inputs, str | bytes | os.PathLike):
        return [os.fsdecode(inputs)]
    return [os.fsdecode(path) for path in inputs]


def _progress(verbose: bool) -> Progress:
    return _Printed() if verbose else Progress()


class _Printed(Progress):
    def stage(self, label: str, total: int | None, unit: str) -> None:
        self.note(label)

    def note(self, message: str) -> None:
        print(f"hrlzfs: {message}", file=sys.stderr)
