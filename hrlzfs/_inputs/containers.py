"""What tar and zip files have in common: members that replace and link to each other."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.chunks import CHUNK_BYTES, Opener

SYMBOLIC_LINK = "it is a symbolic link, and only the link is packed"
SPECIAL_FILE = "it is a device, a pipe or a socket"
_BROKEN_LINK = "it is a hard link to a file that isn't packed"


class Item(NamedTuple):
    """A member of a container, other than a folder. Its chunks last until the next is taken."""

    path: bytes
    mtime_ns: int
    chunks: Iterator[bytes] | None = None
    hard_link_to: bytes | None = None
    # Why it has neither.
    excuse: str = SPECIAL_FILE


def unlinked(
    items: Iterator[Item], again: Callable[[], Iterator[Item]], superseded: Callable[[int], None]
) -> Iterator[tuple[int, Item, Opener]]:
    """Each item with its number and a way to read it again. Hard links come last, as copies.

    `superseded` gets the number of each item that a later one of the same path replaces.
    """
    # By path: the latest item's number, and the number of the item that has its content.
    latest: dict[bytes, tuple[int, int | None]] = {}
    links: dict[int, list[tuple[int, Item]]] = {}
    for number, item in enumerate(items):
        if item.path in latest:
            # tar links a file that it was given twice to itself.
            if item.hard_link_to == item.path:
                continue
            superseded(latest[item.path][0])
        holder = number if item.chunks else None
        if item.hard_link_to is not None:
            holder = latest.get(item.hard_link_to, (0, None))[1]
            item = item._replace(excuse=_BROKEN_LINK)
        latest[item.path] = number, holder
        if holder is None or holder == number:
            yield number, item, functools.partial(_content, again, number)
        else:
            links.setdefault(holder, []).append((number, item))
    if links:
        yield from _copies(again, links)


def _copies(
    again: Callable[[], Iterator[Item]], links: dict[int, list[tuple[int, Item]]]
) -> Iterator[tuple[int, Item, Opener]]:
    for holder, item in enumerate(again()):
        if holder not in links:
            continue
        with tempfile.SpooledTemporaryFile(CHUNK_BYTES) as copy:
            for chunk in item.chunks or ():
                copy.write(chunk)
            for number, link in links.pop(holder):
                copy.seek(0)
                chunks = iter(lambda: copy.read(CHUNK_BYTES), b"")
                yield (
                    number,
                    link._replace(chunks=chunks),
                    functools.partial(_content, again, holder),
                )
        if not links:
            return


def _content(again: Callable[[], Iterator[Item]], wanted: int) -> Iterator[bytes]:
    for number, item in enumerate(again()):
        if number == wanted:
            yield from item.chunks or ()
            return
