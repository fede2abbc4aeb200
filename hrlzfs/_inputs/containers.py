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
    members: Iterator[ContainerMember],
    again: Callable[[], Iterator[ContainerMember]],
    superseded: Callable[[int], None],
    loses_its_name: Callable[[bytes], bool] | None = None,
) -> Iterator[tuple[int, ContainerMember, Opener]]:
    """Yield each member with its number, and a function that reads it again.

    Hard links come last, as copies. `again` reads the container from its start. `superseded` is
    called with the number of each member that a later one of the same path replaces. A symbolic
    link becomes a copy too if, once all files are read, its target `loses_its_name`.
    """
    # By path: the latest member's number, and the number of the member that has its content.
    latest: dict[bytes, tuple[int, int | None]] = {}
    links: dict[int, list[tuple[int, ContainerMember]]] = {}
    symbolic: dict[bytes, bytes] = {}
    undecided: list[tuple[int, ContainerMember]] = []
    for number, member in enumerate(members):
        if stat.S_ISDIR(member.mode):
            yield number, member, functools.partial(iter, ())
            continue
        if member.path in latest:
            # tar links a file that it was given twice to itself.
            if member.hard_link_to == member.path:
                continue
            superseded(latest[member.path][0])
        holder = number if member.chunks else None
        if member.hard_link_to is not None:
            holder = latest.get(member.hard_link_to, (0, None))[1]
            if member.hard_link_to in symbolic:
                member = member._replace(mode=stat.S_IFLNK, target=symbolic[member.hard_link_to])
        symbolic.pop(member.path, None)
        if stat.S_ISLNK(member.mode):
            symbolic[member.path] = member.target
        latest[member.path] = number, holder
        if loses_its_name and stat.S_ISLNK(member.mode):
            undecided.append((number, member))
        elif holder is None or holder == number:
            yield number, member, functools.partial(_content, again, number)
        else:
            links.setdefault(holder, []).append((number, member))
    for number, member in undecided:
        end = resolved(member.path, symbolic) or b""
        holder = latest.get(end, (0, None))[1]
        if holder is not None and loses_its_name and loses_its_name(end):
            links.setdefault(holder, []).append((number, member._replace(hard_link_to=end)))
        else:
            yield number, member, functools.partial(iter, ())
    if links:
        yield from _copies(again, links)


def _copies(
    again: Callable[[], Iterator[ContainerMember]],
    links: dict[int, list[tuple[int, ContainerMember]]],
) -> Iterator[tuple[int, ContainerMember, Opener]]:
    for holder, member in enumerate(again()):
        if holder not in links:
            continue
        with tempfile.SpooledTemporaryFile(CHUNK_BYTES) as copy:
            for chunk in member.chunks or ():
                copy.write(chunk)
            for number, link in links.pop(holder):
                if stat.S_ISLNK(link.mode):
                    link = link._replace(mode=member.mode, mtime_ns=member.mtime_ns, target=b"")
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
    for number, member in enumerate(again()):
        if number == wanted:
            yield from member.chunks or ()
            return
