"""A compressed, mountable archive for genome collections.

hrlzfs.build("genomes.hrlz", ["genomes/"])
with hrlzfs.open("genomes.hrlz") as archive:
    archive["strain7.fa"].fetch("contig_3", 1000, 2000)
"""

import importlib
from typing import TYPE_CHECKING

from hrlzfs._errors import (
    ArchiveError,
    DamagedArchiveError,
    HrlzfsError,
    InputError,
    UnknownNameError,
)
from hrlzfs._version import __version__

__all__ = [
    "Archive",
    "ArchiveError",
    "Change",
    "DamagedArchiveError",
    "Genome",
    "Hit",
    "HrlzfsError",
    "InputError",
    "Snapshot",
    "Summary",
    "UnknownNameError",
    "__version__",
    "add",
    "build",
    "commit",
    "diff",
    "log",
    "mv",
    "open",
    "repack",
    "repair",
    "restore",
    "rm",
    "tag",
]

if TYPE_CHECKING:
    from hrlzfs._api.history import diff, log, restore, tag
    from hrlzfs._api.reading import Archive, Genome, open
    from hrlzfs._api.writing import add, build, commit, mv, repack, repair, rm
    from hrlzfs._build.summary import Summary
    from hrlzfs._read.history import Change, Snapshot
    from hrlzfs._search.finding import Hit
else:
    # These import numpy, which commands such as `ls` must not wait for.
    _MODULES = {
        "Archive": "_api.reading",
        "Genome": "_api.reading",
        "open": "_api.reading",
        "add": "_api.writing",
        "build": "_api.writing",
        "commit": "_api.writing",
        "rm": "_api.writing",
        "mv": "_api.writing",
        "repack": "_api.writing",
        "repair": "_api.writing",
        "log": "_api.history",
        "diff": "_api.history",
        "tag": "_api.history",
        "restore": "_api.history",
        "Snapshot": "_read.history",
        "Change": "_read.history",
        "Summary": "_build.summary",
        "Hit": "_search.finding",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'hrlzfs' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"hrlzfs.{_MODULES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
