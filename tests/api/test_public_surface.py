"""What users' code and scripts may rely on. Additions pass; removals and changes fail."""

import collections.abc
import dataclasses
import inspect

import click
import pytest

import hrlzfs
from hrlzfs._cli.main import cli

SIGNATURES = {
    "open": lambda path, *, cache_size=256 * 2**20: None,
    "build": lambda path, inputs, *, split_records=False, force=False, threads=None, memory=None, tree="sketch", reference=None, parser="seeded", donors=True, scheduler=None, all=False, base=None, include=(), exclude=(), dry_run=False, parity=1, verbose=False: None,  # noqa: E501
    "add": lambda path, inputs, *, split_records=False, threads=None, memory=None, base=None, include=(), exclude=(), dry_run=False, replace=False, verbose=False: None,  # noqa: E501
    "rm": lambda path, names: None,
    "mv": lambda path, old, new: None,
    "repack": lambda path, *, parity=None, verbose=False: None,
    "repair": lambda path, *, verbose=False: None,
    "commit": lambda path, changes, *, verbose=False: None,
    "Archive.glob": lambda self, name: None,
    "Archive.find": lambda self, queries, names=(), *, exact=False, min_identity=90, min_coverage=80, best=False, threads=None: None,  # noqa: E501
    "Genome.fai": lambda self: None,
    "Archive.close": lambda self: None,
    "Genome.fetch": lambda self, record, start=None, end=None: None,
    "Genome.open": lambda self, mode="rb": None,
}  # fmt: skip
BASES = {
    "Archive": [collections.abc.Mapping],
    "Genome": [object],
    "Summary": [object],
    "Hit": [tuple],
    "HrlzfsError": [Exception],
    "InputError": [hrlzfs.HrlzfsError],
    "ArchiveError": [hrlzfs.HrlzfsError],
    "DamagedArchiveError": [hrlzfs.ArchiveError],
    "UnknownNameError": [hrlzfs.HrlzfsError, KeyError],
}

# Per command, its arguments and its flags. A trailing = marks a flag that takes a value, and a
# trailing ! one that must be given.
INPUT_FLAGS = "--from-list= --split-records --threads="
CHOICE_FLAGS = f"{INPUT_FLAGS} --base= --include= --exclude="
COMMANDS = {
    "build": (
        "INPUT...",
        f"-o/--output= {CHOICE_FLAGS} --dry-run --force --memory= --tree= --reference= --parser="
        " --all --no-donors --scheduler= --parity=",
    ),
    "add": ("ARCHIVE INPUT...", f"{CHOICE_FLAGS} --dry-run --memory= --replace"),
    "rm": ("ARCHIVE NAME...", ""),
    "mv": ("ARCHIVE OLD NEW", ""),
    "repack": ("ARCHIVE", "--parity="),
    "repair": ("ARCHIVE", ""),
    "commit": ("ARCHIVE CHANGES", ""),
    "mount": (
        "ARCHIVE DIR",
        "--foreground --cache-size= --list-indexes --allow-other --original-names --overlay=",
    ),
    "unmount": ("DIR", ""),
    "ls": ("ARCHIVE NAME...", "-l/--long --records"),
    "cat": ("ARCHIVE NAME...", "--prefix-names"),
    "get": (
        "ARCHIVE NAME REGION...",
        "-r/--region-file= -i/--reverse-complement -n/--length= --bed= --prefix-names",
    ),
    "extract": ("ARCHIVE NAME...", "-o/--output=! --force --original-names --threads="),
    "find": (
        "ARCHIVE QUERIES NAME...",
        "--exact --min-identity= --min-coverage= --best --format= --threads=",
    ),
    "reference": ("ARCHIVE", ""),
    "info": ("ARCHIVE", "--json"),
    "tree": ("ARCHIVE", "--plot="),
    "verify": ("ARCHIVE INPUT...", f"--against {CHOICE_FLAGS}"),
    "compare": ("INPUT...", f"{INPUT_FLAGS} --methods= --json --plot="),
}


def flags_of(command):
    options = [p for p in command.params if isinstance(p, click.Option)]
    return {name: option for option in options for name in option.opts + option.secondary_opts}


def test_names_are_exported():
    names = {
        "open",
        "build",
        "add",
        "rm",
        "mv",
        "repack",
        "repair",
        "commit",
        "__version__",
        *BASES,
    }
    assert names <= set(hrlzfs.__all__)
    assert all(hasattr(hrlzfs, name) for name in names)


@pytest.mark.parametrize("name", SIGNATURES)
def test_calls_keep_their_meaning(name):
    owner, _, method = name.rpartition(".")
    now = inspect.signature(getattr(getattr(hrlzfs, owner) if owner else hrlzfs, method)).parameters
    promised = inspect.signature(SIGNATURES[name]).parameters
    for place, old in enumerate(promised.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default), old.name
        assert old.kind == old.KEYWORD_ONLY or list(now)[place] == old.name
    assert all(now[new].default is not inspect.Parameter.empty for new in now.keys() - promised)


def test_classes_keep_their_bases_and_members():
    for name, bases in BASES.items():
        assert all(issubclass(getattr(hrlzfs, name), base) for base in bases), name
    assert {"__enter__", "__exit__"} <= set(dir(hrlzfs.Archive))
    assert {"name", "size", "records"} <= set(dir(hrlzfs.Genome))
    fields = [field.name for field in dataclasses.fields(hrlzfs.Summary)]
    assert fields[:4] == ["files", "input_bytes", "archive_bytes", "unchanged"]
    hit = "query file record start end strand identity coverage sequence"
    assert hrlzfs.Hit._fields == tuple(hit.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_keep_their_arguments_and_flags(name):
    command, (arguments, flags) = cli.commands[name], COMMANDS[name]
    now = [p for p in command.params if isinstance(p, click.Argument)]
    counts = [-1 if word.endswith("...") else 1 for word in arguments.split()]
    assert [argument.nargs for argument in now[: len(counts)]] == counts
    assert not any(argument.required for argument in now[len(counts) :])

    # Asked by name, because click keeps the help option of whichever context came first.
    context = click.Context(command, parent=click.Context(cli, **cli.context_settings))
    assert {"-h", "--help"} <= set(command.get_help_option_names(context))
    options, required = flags_of(command), set()
    for flag in [*flags.split(), "-q/--quiet"]:
        spellings = flag.rstrip("=!").split("/")
        (meaning,) = {options[spelling].name for spelling in spellings}
        assert options[spellings[0]].is_flag == ("=" not in flag), flag
        if flag.endswith("!"):
            required.add(meaning)
    assert {option.name for option in options.values() if option.required} <= required


def test_flags_keep_their_defaults_and_choices():
    assert {"--version", "-q", "--quiet"} <= flags_of(cli).keys()
    assert {"-h", "--help"} <= set(cli.context_settings["help_option_names"])
    build, get = flags_of(cli.commands["build"]), flags_of(cli.commands["get"])
    assert (build["--tree"].default, build["--parser"].default) == ("sketch", "seeded")
    assert {"seeded", "greedy"} <= set(build["--parser"].type.choices)
    assert get["--length"].default == 60
