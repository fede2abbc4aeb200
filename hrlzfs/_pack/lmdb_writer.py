"""Writes an LMDB 0.9 file in one pass, from keys that come in ascending order.

liblmdb maps all of the file that it writes, which `ulimit -v` counts as memory. This writer holds
only the leaves, 4 kB for each 11 MB. So the long values lie end to end from the third page on, and
a reader can find them without the tree. No page is free. The two meta pages are written last.
"""

import collections
import itertools
import struct
from collections.abc import Callable

from hrlzfs._pack.lmdb_reader import BRANCH, HEADER_BYTES, LEAF, MAGIC, NODE, ON_OWN_PAGES
from hrlzfs._pack.trailer import PAGE_BYTES

_OVERFLOW, _META = 4, 8
_META_PAGES = 2
_DATA_VERSION = 1
_NO_PAGE = (1 << 64) - 1
# Integer keys, and no sub-folder: liblmdb keeps the environment's flags with the free pages.
_FREE_PAGES_FLAGS = 0x4008
# A page's number and kind, and where its free space starts and stops.
_TREE_HEADER = struct.Struct("<Q2xHHH")
# A page's number and kind, and how many pages the value takes.
_OVERFLOW_HEADER = struct.Struct("<Q2xHI")
# Magic number, data version, size of the map.
_META_START = struct.Struct("<II8xQ")
# Page size, flags, depth; counts of branch, leaf and overflow pages and of keys; root page.
_DATABASE = struct.Struct("<IHH5Q")
_POINTER_BYTES = 2
_BUFFER_BYTES = 1 << 20
# As in liblmdb, so that any two nodes fit a page.
_LARGEST_NODE = (PAGE_BYTES - HEADER_BYTES) // 2 - _POINTER_BYTES


class LmdbWriter:
    """Call `put` at least once, and then `finish`. Failed writes raise OSError."""

    def __init__(self, write: Callable[[int, bytes | bytearray], None]) -> None:
        """`write(offset, data)` writes to an empty file."""
        self._write = write
        # The last pages, which haven't been written yet.
        self._buffer = bytearray()
        self._page_counts: collections.Counter[int] = collections.Counter()
        self._key_count = 0
        # The nodes of the leaf that is being filled, their room in it, and its first key.
        self._nodes: list[bytes] = []
        self._used_bytes = 0
        self._first_key = b""
        # The first key of each full leaf, with its page if that is held, and else its number.
        self._held_leaves: list[tuple[bytes, bytes]] = []
        self._leaves: list[tuple[bytes, int]] = []
        self._write_pages(_META, bytes(_META_PAGES * PAGE_BYTES))

    def put(self, key: bytes, value: bytes) -> None:
        """Store a value under a key of 1 to 511 bytes that is greater than all before."""
        if has_own_pages(key, len(value)):
            page_count = -(-(HEADER_BYTES + len(value)) // PAGE_BYTES)
            header = _OVERFLOW_HEADER.pack(self._next_page, _OVERFLOW, page_count)
            page = self._write_pages(_OVERFLOW, header + value)
            node = _node(len(value), ON_OWN_PAGES, key, page.to_bytes(8, "little"))
        else:
            node = _node(len(value), 0, key, value)
        if HEADER_BYTES + self._used_bytes + _POINTER_BYTES + len(node) > PAGE_BYTES:
            self._close_leaf()
        if not self._nodes:
            self._first_key = key
        self._nodes.append(node)
        self._used_bytes += _POINTER_BYTES + len(node)
        self._key_count += 1

    def write_full_leaves(self) -> None:
        """Write the leaves that are held, so that later values lie nearer the file's end."""
        self._leaves += [
            (key, self._write_tree_page(LEAF, page)) for key, page in self._held_leaves
        ]
        self._held_leaves = []

    def finish(self) -> int:
        """Write the rest of the tree and the meta pages. Returns the number of pages."""
        self._close_leaf()
        self.write_full_leaves()
        level, depth = self._leaves, 1
        while len(level) > 1:
            level, depth = self._write_branches(level), depth + 1
        counts = [self._page_counts[kind] for kind in (BRANCH, LEAF, _OVERFLOW)]
        state = (
            _META_START.pack(MAGIC, _DATA_VERSION, self._next_page * PAGE_BYTES)
            + _DATABASE.pack(PAGE_BYTES, _FREE_PAGES_FLAGS, 0, 0, 0, 0, 0, _NO_PAGE)
            + _DATABASE.pack(0, 0, depth, *counts, self._key_count, level[0][1])
        )
        self._flush()
        # Both describe the same tree, as transactions 0 and 1.
        metas = bytearray()
        for number in range(_META_PAGES):
            last_page_and_transaction = struct.pack("<QQ", self._next_page - 1, number)
            meta = _TREE_HEADER.pack(number, _META, 0, 0) + state + last_page_and_transaction
            metas += meta.ljust(PAGE_BYTES, b"\0")
        self._write(0, metas)
        return self._next_page

    @property
    def _next_page(self) -> int:
        return self._page_counts.total()

    def _close_leaf(self) -> None:
        self._held_leaves.append((self._first_key, _tree_page(LEAF, self._nodes)))
        self._nodes, self._used_bytes = [], 0

    def _write_branches(self, children: list[tuple[bytes, int]]) -> list[tuple[bytes, int]]:
        """Write the level of the tree above these pages. Each is a first key and a page number."""
        largest_node = max(len(_node(0, 0, key)) for key, _ in children)
        room_after_first = PAGE_BYTES - HEADER_BYTES - _POINTER_BYTES - NODE.size
        most_children = 1 + room_after_first // (_POINTER_BYTES + largest_node)
        page_count = -(-len(children) // most_children)
        # They are shared out evenly, because liblmdb aborts on a branch with only one child.
        cuts = [len(children) * index // page_count for index in range(page_count + 1)]
        branches = []
        for start, stop in itertools.pairwise(cuts):
            # A branch's node has the page number for its size and flags. The first has no key.
            nodes = [
                _node(page & 0xFFFFFFFF, page >> 32, key if index else b"")
                for index, (key, page) in enumerate(children[start:stop])
            ]
            number = self._write_tree_page(BRANCH, _tree_page(BRANCH, nodes))
            branches.append((children[start][0], number))
        return branches

    def _write_tree_page(self, kind: int, page: bytes) -> int:
        """Append a page that `_tree_page` has made, and return its number."""
        return self._write_pages(kind, self._next_page.to_bytes(8, "little") + page[8:])

    def _write_pages(self, kind: int, content: bytes) -> int:
        """Append `content`, padded to whole pages, and return the first page's number."""
        first, page_count = self._next_page, -(-len(content) // PAGE_BYTES)
        self._buffer += content.ljust(page_count * PAGE_BYTES, b"\0")
        self._page_counts[kind] += page_count
        if len(self._buffer) >= _BUFFER_BYTES:
            self._flush()
        return first

    def _flush(self) -> None:
        buffer, self._buffer = self._buffer, bytearray()
        self._write(self._next_page * PAGE_BYTES - len(buffer), buffer)


def has_own_pages(key: bytes, value_bytes: int) -> bool:
    """Whether a value is too long to lie in its leaf."""
    return NODE.size + len(key) + value_bytes > _LARGEST_NODE


def _tree_page(kind: int, nodes: list[bytes]) -> bytes:
    """A leaf or branch, as page 0. Pointers follow the header, and nodes fill it from its end."""
    starts = [PAGE_BYTES - used for used in itertools.accumulate(map(len, nodes))]
    pointers = struct.pack(f"<{len(nodes)}H", *starts)
    header = _TREE_HEADER.pack(0, kind, HEADER_BYTES + len(pointers), starts[-1])
    return (header + pointers).ljust(starts[-1], b"\0") + b"".join(reversed(nodes))


def _node(size: int, flags: int, key: bytes, data: bytes = b"") -> bytes:
    """An entry of a leaf or a branch, padded to an even length."""
    node = NODE.pack(size, flags, len(key)) + key + data
    return node + bytes(len(node) % 2)
