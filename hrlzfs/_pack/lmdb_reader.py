"""Looks keys up in an LMDB file without mapping it.

liblmdb trusts its pages, so a flipped bit or a cut file kills the process that reads it. This
reader fetches pages by plain reads and checks what it follows, and damage costs only the keys below
the damaged page. It also makes an open archive safe to share between threads and across fork.
"""

import struct

from hrlzfs._io.byte_source import Read

MAGIC = 0xBEEFC0DE
_PAGE_SIZES = (4096, 8192, 16384, 32768)
BRANCH, LEAF = 1, 2
ON_OWN_PAGES = 1
_MAX_DEPTH = 32
_MAX_VALUE_BYTES = 1 << 26
HEADER_BYTES = 16
# Magic number, root page of the main database, last page, transaction number.
_META = struct.Struct("<16xI108xQQQ")
_PAGE = struct.Struct("<10xHH")
NODE = struct.Struct("<IHH")
_POINTER = struct.Struct("<H")


class PageError(Exception):
    """LMDB's own structure is damaged."""


class Tree:
    """The main database as one of the two meta pages describes it."""

    def __init__(self, read: Read, page_size: int, meta: bytes) -> None:
        self._read = read
        self._page_size = page_size
        _, self._root, last_page, self.transaction = _META.unpack(meta)
        self.root_offset: int = self._root * page_size
        self.file_bytes: int = (last_page + 1) * page_size

    def get(self, key: bytes) -> bytes | None:
        """A key's value, or None if there is no such key. Raises PageError."""
        place = self.locate(key)
        return place and self._read(*place)

    def locate(self, key: bytes) -> tuple[int, int] | None:
        """The offset in the file and the size of a key's value."""
        try:
            return self._descend(key)
        except (struct.error, OverflowError) as error:
            raise PageError from error

    def _descend(self, key: bytes) -> tuple[int, int] | None:
        number = self._root
        for _ in range(_MAX_DEPTH):
            page_start = self._page_start(number)
            page = self._read(page_start, self._page_size)
            kind, pointers_end = _PAGE.unpack_from(page)
            node = _last_node_at_most(page, (pointers_end - HEADER_BYTES) // 2, key)
            size, flags, key_size = NODE.unpack_from(page, node)
            data = node + NODE.size + key_size
            if kind & BRANCH:
                number = size | flags << 32
            elif not kind & LEAF or size > _MAX_VALUE_BYTES:
                break
            elif page[data - key_size : data] != key:
                return None
            elif flags & ON_OWN_PAGES:
                return self._page_start(*struct.unpack_from("<Q", page, data)) + HEADER_BYTES, size
            else:
                return page_start + data, size
        raise PageError

    def _page_start(self, number: int) -> int:
        if number >= 1 << 44:
            raise PageError
        return number * self._page_size


def _last_node_at_most(page: bytes, count: int, key: bytes) -> int:
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        (node,) = _POINTER.unpack_from(page, HEADER_BYTES + 2 * middle)
        (key_size,) = _POINTER.unpack_from(page, node + 6)
        if page[node + 8 : node + 8 + key_size] <= key:
            low = middle
        else:
            high = middle
    return _POINTER.unpack_from(page, HEADER_BYTES + 2 * low)[0]


def find_trees(read: Read) -> list[Tree]:
    """The states that the two meta pages describe, newest first, or none if this isn't LMDB."""
    for page_size in _PAGE_SIZES:
        metas = [read(offset, _META.size) for offset in (0, page_size)]
        sound = [len(meta) == _META.size and _META.unpack(meta)[0] == MAGIC for meta in metas]
        # The second meta page gives the page size by where it is.
        if sound[1]:
            trees = [Tree(read, page_size, meta) for meta in metas]
            return sorted(trees, key=lambda tree: -tree.transaction)
    return []
