"""The files and folders of an overlay that the kernel knows, by inode number.

Unlike the view's, these numbers must outlast a rename or a first write, so they need a table.
"""

import itertools
import os
import stat
from typing import NamedTuple

from hrlzfs._changes.marks import joined
from hrlzfs._mount.view import ROOT, Node

# The view's numbers lie below those made from a plain file's, and spare ones above.
_PLAIN, _SPARE = 1 << 61, 1 << 62


class Status(NamedTuple):
    inode: int
    # With the type.
    mode: int
    links: int
    uid: int
    gid: int
    size: int
    # As st_blocks and st_blksize.
    sectors: int
    block_bytes: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    # Whether only a request that names it can change what its name leads to.
    is_lasting: bool


class Item:
    __slots__ = (
        *("children", "descriptors", "inode", "is_companion", "is_plain", "last", "lookups"),
        *("name", "opens", "parent", "stored", "type"),
    )

    def __init__(
        self, parent: "Item | None", name: bytes, stored: Node | None, plain: os.stat_result | None
    ) -> None:
        """A folder may be both stored and plain."""
        self.parent, self.name, self.stored, self.is_plain = parent, name, stored, bool(plain)
        if stored:
            self.inode, self.type = stored.inode, stored.type
        elif plain:
            self.inode, self.type = _PLAIN | plain.st_ino % _PLAIN, stat.S_IFMT(plain.st_mode)
        self.is_companion = False
        self.children: dict[bytes, Item] = {}
        self.lookups = self.opens = 0
        # Of a plain file while it is open, by O_RDONLY or O_WRONLY.
        self.descriptors: dict[int, int] = {}
        # Set once it has lost its name.
        self.last: Status | None = None

    @property
    def is_folder(self) -> bool:
        return self.type == stat.S_IFDIR

    @property
    def path(self) -> bytes:
        above, path = self.parent, self.name
        while above and above.parent:
            above, path = above.parent, above.name + b"/" + path
        return path

    @property
    def any_descriptor(self) -> int:
        return next(iter(self.descriptors.values()))

    def path_of(self, name: bytes) -> bytes:
        return joined(self.path, name)

    def close(self) -> None:
        while self.descriptors:
            os.close(self.descriptors.popitem()[1])


class Items(dict[int, Item]):
    """An item stays while the kernel knows it or something in it, or has it open."""

    def __init__(self, top: Item) -> None:
        super().__init__({ROOT: top})
        self._spare = itertools.count(_SPARE)

    def hand_out(self, item: Item) -> None:
        if self.get(item.inode) is not item:
            assert item.parent
            if item.inode in self:
                item.inode = next(self._spare)
            self[item.inode] = item.parent.children[item.name] = item
        item.lookups += 1

    def move(self, item: Item, folder: Item, name: bytes) -> None:
        is_known, old_folder = self.get(item.inode) is item, item.parent
        self._leave_folder(item)
        item.parent, item.name = folder, name
        if is_known:
            folder.children[name] = item
        self.drop_if_unused(old_folder)

    def detach(self, item: Item, last: Status) -> None:
        self._leave_folder(item)
        item.last = last._replace(links=0)
        self.drop_if_unused(item.parent)

    def drop_if_unused(self, item: Item | None) -> None:
        while item and item.parent and not (item.lookups > 0 or item.opens or item.children):
            if self.get(item.inode) is item:
                del self[item.inode]
            item.close()
            self._leave_folder(item)
            item = item.parent

    @staticmethod
    def _leave_folder(item: Item) -> None:
        if item.parent and item.parent.children.get(item.name) is item:
            del item.parent.children[item.name]
