"""Shell completion. click completes commands and flags, and the types here complete arguments."""

import os

import click
from click.shell_completion import CompletionItem, shell_complete

from hrlzfs._archive.snapshots import open_snapshot
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import HrlzfsError
from hrlzfs._printable import printable, unescaped

VARIABLE = "_HRLZFS_COMPLETE"
_MOST_NAMES = 2000


class _Path(click.types.StringParamType):
    """Unlike click.Path, this checks nothing, so that errors stay ours."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type=self._kind)]


class _StoredName(click.types.StringParamType):
    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        from hrlzfs._read.lookup import Lookup

        try:
            path = os.path.expanduser(ctx.params.get("archive") or "")
            with open_snapshot(path, ctx.params.get("at")) as store:
                typed = os.fsencode(incomplete)
                names = _continuations(store, typed) or _continuations(store, unescaped(typed))
                return [CompletionItem(name) for name in map(Lookup(store).printed, names)]
        except HrlzfsError:
            return []


class _When(click.types.StringParamType):
    """A snapshot's number, tag or time. Tags are completed."""

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        try:
            with ArchiveStore(os.path.expanduser(ctx.params.get("archive") or "")) as store:
                tags = store.manifest.tags
        except HrlzfsError:
            return []
        return [CompletionItem(printable(tag)) for tag in tags if tag.startswith(incomplete)]


FILE, FOLDER, STORED_NAME, WHEN = _Path("file"), _Path("dir"), _StoredName(), _When()


def complete(command: click.Command) -> int:
    return shell_complete(command, {}, "hrlzfs", VARIABLE, os.environ[VARIABLE])


def _continuations(store: ArchiveStore, typed: bytes) -> list[bytes]:
    """The stored names that start with what was typed, each up to its next slash."""
    catalog, found = store.catalog, []
    index = catalog.lower_bound(typed)
    while index < len(catalog) and (name := catalog[index].name).startswith(typed):
        rest, slash, _ = name[len(typed) :].partition(b"/")
        found.append(typed + rest + slash)
        # '0' is the byte after '/'.
        index = catalog.lower_bound(typed + rest + b"0") if slash else index + 1
        if len(found) == _MOST_NAMES:
            # The last one too, or the shell would complete to what only these share.
            last = catalog[catalog.lower_bound(typed + b"\xff" * 256) - 1].name
            return list(dict.fromkeys([*found, last]))
    # A lone folder would get a space after it.
    if len(found) == 1 and found[0].endswith(b"/"):
        return _continuations(store, found[0])
    return found
