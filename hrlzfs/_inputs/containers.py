"""What tar and zip files have in common: members that replace and link to each other."""

import functools
import stat
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.chunks import CHUNK_BYTES, Opener
from hrlzfs._inputs.paths import resolved


class ContainerMember(NamedTuple):
    """A member of a container. Its chunks last until the next is taken."""

    path: bytes
    mtime_ns: int
    # As stat gives it, with the type.
    mode: int
    chunks: Iterator[bytes] | None = None
    hard_link_to: bytes | None = None
    target: bytes = b""
    # The names of its extended attributes.
    attributes: tuple[str, ...] = ()


def resolve_members(
    items: Iterator[ContainerMember],
    again: Callable[[], Iterator[ContainerMember]],
    superseded: Callable[[int], None],
    loses_its_name: Callable[[bytes], bool] | None = None,
) -> Iterator[tuple[int, ContainerMember, Opener]]:
    """Each item with its number and a way to read it again. Hard links come last, as copies.

    `superseded` gets the number of each item that a later one of the same path replaces. A
    symbolic link becomes a copy too if, once all files are taken, its target `loses_its_name`.
    """
    # By path: the latest item's number, and the number of the item that has its content.
    latest: dict[bytes, tuple[int, int | None]] = {}
    links: dict[int, list[tuple[int, ContainerMember]]] = {}
    symbolic: dict[bytes, bytes] = {}
    undecided: list[tuple[int, ContainerMember]] = []
    for number, item in enumerate(items):
        if stat.S_ISDIR(item.mode):
            yield number, item, functools.partial(iter, ())
            continue
        if item.path in latest:
            # tar links a file that it was given twice to itself.
            if item.hard_link_to == item.path:
                continue
            superseded(latest[item.path][0])
        holder = number if item.chunks else None
        if item.hard_link_to is not None:
            holder = latest.get(item.hard_link_to, (0, None))[1]
            if item.hard_link_to in symbolic:
                item = item._replace(mode=stat.S_IFLNK, target=symbolic[item.hard_link_to])
        symbolic.pop(item.path, None)
        if stat.S_ISLNK(item.mode):
            symbolic[item.path] = item.target
        latest[item.path] = number, holder
        if loses_its_name and stat.S_ISLNK(item.mode):
            undecided.append((number, item))
        elif holder is None or holder == number:
            yield number, item, functools.partial(_content, again, number)
        else:
            links.setdefault(holder, []).append((number, item))
    for number, item in undecided:
        end = resolved(item.path, symbolic) or b""
        holder = latest.get(end, (0, None))[1]
        if holder is not None and loses_its_name and loses_its_name(end):
            links.setdefault(holder, []).append((number, item._replace(hard_link_to=end)))
        else:
            yield number, item, functools.partial(iter, ())
    if links:
        yield from _copies(again, links)


def _copies(
    again: Callable[[], Iterator[ContainerMember]],
    links: dict[int, list[tuple[int, ContainerMember]]],
) -> Iterator[tuple[int, ContainerMember, Opener]]:
    for holder, item in enumerate(again()):
        if holder not in links:
            continue
        with tempfile.SpooledTemporaryFile(CHUNK_BYTES) as copy:
            for chunk in item.chunks or ():
                copy.write(chunk)
            for number, link in links.pop(holder):
                if stat.S_ISLNK(link.mode):
                    link = link._replace(mode=item.mode, mtime_ns=item.mtime_ns, target=b"")
                copy.seek(0)
                chunks = iter(lambda: copy.read(CHUNK_BYTES), b"")
                yield (
                    number,
                    link._replace(chunks=chunks),
                    functools.partial(_content, again, holder),
                )
        if not links:
            return


def _content(again: Callable[[], Iterator[ContainerMember]], wanted: int) -> Iterator[bytes]:
    for number, item in enumerate(again()):
        if number == wanted:
            yield from item.chunks or ()
            return
