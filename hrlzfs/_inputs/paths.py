"""Names in a tree of files that isn't on a disk: their folders, and where their links lead."""

from collections.abc import Iterable, Mapping

# As in Linux.
_MOST_LINKS = 40


def folders_of(names: Iterable[bytes]) -> set[bytes]:
    """Every folder above the names, with no closing slash. A name that ends in one is included."""
    folders: set[bytes] = set()
    for name in names:
        while (name := name.rpartition(b"/")[0]) and name not in folders:
            folders.add(name)
    return folders


def resolved(name: bytes, links: Mapping[bytes, bytes]) -> bytes | None:
    """The name that is left once all symbolic links are followed, which need not exist.

    `links` has the target of each link. The result is None if the way loops or leaves the tree,
    and empty for the top folder.
    """
    done: list[bytes] = []
    due, followed = name.split(b"/"), 0
    while due:
        part = due.pop(0)
        if part == b"..":
            if not done:
                return None
            done.pop()
        elif part not in (b"", b"."):
            target = links.get(b"/".join([*done, part]))
            if target is None:
                done.append(part)
            elif target.startswith(b"/") or followed == _MOST_LINKS:
                return None
            else:
                due, followed = target.split(b"/") + due, followed + 1
    return b"/".join(done)
