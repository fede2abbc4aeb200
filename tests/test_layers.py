"""Imports only point downwards, and the big libraries stay at the edges."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import hrlzfs

PACKAGE = Path(hrlzfs.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(path):
    """The modules that a file imports anywhere, even inside a function or only for types."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


IMPORTS = {name: set(imports_of(path)) for name, path in MODULES.items()}


def documented_layers():
    """The row of each package in the table of docs/architecture.md, counted from the top."""
    text = (PACKAGE.parent / "docs/architecture.md").read_text()
    rows = re.findall(r"(?m)^\| (`_.*?) \|", text.partition("## The code")[2].partition("\n## ")[0])
    return {name: row for row, cell in enumerate(rows) for name in re.findall(r"`(\w+)`", cell)}


def test_each_package_imports_only_those_below_it_in_the_documented_table():
    layers = documented_layers()
    private = {name for name in MODULES if re.match(r"hrlzfs\._[a-z]", name)}
    assert layers.keys() == {name.split(".")[1] for name in private}
    upwards = [
        (name, imported)
        for name in private
        for imported in IMPORTS[name] & MODULES.keys()
        for own, other in [(name.split(".")[1], imported.partition(".")[2].partition(".")[0])]
        if own != other and layers.get(other, -1) <= layers[own]
    ]
    assert not upwards


def test_no_modules_import_each_other():
    graph = {name: imported & MODULES.keys() for name, imported in IMPORTS.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize(
    ("library", "allowed"),
    [
        ("click", r"_cli\..*"),
        ("pyfuse3", r"_mount\.(operations|session|request_polling)"),
        ("numba", r"_kernels\.(aot|jit)\..*"),
        ("llvmlite", r"_kernels\.aot\..*"),
        ("requests", r"_io\..*"),
    ],
)
def test_a_library_is_known_only_where_it_belongs(library, allowed):
    users = [
        name.removeprefix("hrlzfs.")
        for name, imported in IMPORTS.items()
        if library in {one.partition(".")[0] for one in imported}
    ]
    assert users and [name for name in users if not re.fullmatch(allowed, name)] == []


def test_plain_numba_mode_uses_none_of_its_internals():
    used = {
        one
        for name, imported in IMPORTS.items()
        for one in imported
        if name.startswith("hrlzfs._kernels.jit") and one.startswith(("numba", "llvmlite"))
    }
    assert used and used <= {"numba", "numba.extending"}


def test_every_import_of_our_own_leads_to_a_module():
    """Commands import inside their bodies, and mypy passes over modules that it can't find."""
    own = {one for imported in IMPORTS.values() for one in imported if one.startswith("hrlzfs")}
    assert own - MODULES.keys() == set()
