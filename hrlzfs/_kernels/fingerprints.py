"""Tells whether saved machine code is out of date, by a digest of the files that it was made from.

A kernel's machine code includes the helpers and constants that its module imports, so the imported
modules count too.
"""

import functools
import os
import re
import sys
from collections.abc import Iterable

from hrlzfs._kernels.cache import PACKAGE_FOLDER, PACKAGE_NAME, digest, file_content

_IMPORT = r"(?m)^from (hrlzfs\.[\w.]+) import"


def fingerprint(paths: Iterable[str]) -> str:
    """A digest of some files, given by their paths from the package's folder.

    It also covers the size of Python's object header, on which the compiled wrappers depend.
    """
    contents = (file_content(os.path.join(PACKAGE_FOLDER, path)) for path in paths)
    return digest([b"%d" % object.__basicsize__, *contents])


def module_files(modules: Iterable[str]) -> list[str]:
    """The files of some modules and of all that they import from the package, directly or not.

    The paths are sorted, and relative to the package's folder. A module outside the package must
    have been imported already.
    """
    paths = set().union(*map(_file_and_imports, modules))
    return sorted(os.path.relpath(path, PACKAGE_FOLDER) for path in paths)


@functools.cache
def _file_and_imports(module: str) -> set[str]:
    top, *below = module.split(".")
    if top == PACKAGE_NAME:
        path = os.path.join(PACKAGE_FOLDER, *below) + ".py"
    else:
        path = os.path.realpath(sys.modules[module].__file__ or "")
    if not os.path.exists(path):
        return set()
    imported = re.findall(_IMPORT, file_content(path).decode())
    return {path}.union(*map(_file_and_imports, imported))
