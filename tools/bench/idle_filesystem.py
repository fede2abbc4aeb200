"""A pyfuse3 filesystem that does no work, and so is the ceiling for reads through a mount.

    python -m tools.bench.idle_filesystem ORIGINALS FOLDER

It shows the names and sizes of the originals, filled with zeros. It mounts again after each
unmount.
"""

import errno
import functools
import os
import stat
import sys
from pathlib import Path

import pyfuse3
import trio

from hrlzfs._mount.session import until_unmounted

_zeros = functools.lru_cache(bytes)
_TIMEOUT_SECONDS = 3600


class IdleOperations(pyfuse3.Operations):
    def __init__(self, originals: Path) -> None:
        super().__init__()
        self._attributes: dict[int, pyfuse3.EntryAttributes] = {}
        self._children: dict[int, list[tuple[bytes, int]]] = {}
        self._inodes: dict[tuple[int, bytes], int] = {}
        self._add(originals)

    def _add(self, path: Path) -> int:
        inode = pyfuse3.ROOT_INODE + len(self._attributes)
        attributes = self._attributes[inode] = pyfuse3.EntryAttributes()
        attributes.st_ino = inode
        attributes.st_mode = (stat.S_IFDIR if path.is_dir() else stat.S_IFREG) | 0o555
        attributes.st_size = path.stat().st_size
        attributes.entry_timeout = attributes.attr_timeout = _TIMEOUT_SECONDS
        if path.is_dir():
            children = [(os.fsencode(child.name), self._add(child)) for child in path.iterdir()]
            self._children[inode] = children
            self._inodes.update({(inode, name): child for name, child in children})
        return inode

    async def lookup(self, parent: int, name: bytes, _: object) -> pyfuse3.EntryAttributes:
        if (parent, name) not in self._inodes:
            raise pyfuse3.FUSEError(errno.ENOENT)
        return self._attributes[self._inodes[parent, name]]

    async def getattr(self, inode: int, _: object) -> pyfuse3.EntryAttributes:
        return self._attributes[inode]

    async def opendir(self, inode: int, _: object) -> int:
        return inode

    async def readdir(self, inode: int, position: int, token: pyfuse3.ReaddirToken) -> None:
        children = self._children[inode]
        for index in range(position, len(children)):
            name, child = children[index]
            if not pyfuse3.readdir_reply(token, name, self._attributes[child], index + 1):
                return

    async def open(self, inode: int, flags: int, _: object) -> pyfuse3.FileInfo:
        return pyfuse3.FileInfo(fh=inode)

    async def read(self, inode: int, offset: int, size: int) -> bytes:
        return _zeros(max(0, min(size, self._attributes[inode].st_size - offset)))

    async def release(self, inode: int) -> None:
        """A handle is just the inode."""

    async def releasedir(self, inode: int) -> None:
        """As `release`."""


def serve(kind: type[IdleOperations], access: str) -> None:
    originals, folder = sys.argv[1:]
    operations = kind(Path(originals))
    while True:
        pyfuse3.init(operations, folder, {access, "default_permissions"})
        print(flush=True)
        trio.run(until_unmounted)
        pyfuse3.close(unmount=False)


if __name__ == "__main__":
    serve(IdleOperations, "ro")
