"""Undo records, which lead from a snapshot's catalog to the one before it.

Only the latest catalog is stored whole. An edit's record has the names that it added and the
entries that it took away, so a snapshot costs its change. The data of those entries is still there.
"""

import struct
from typing import NamedTuple

from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.catalog_page import PAGE_FILES, CatalogPage, encode_page
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.manifest import Manifest
from hrlzfs._codec.checks import require
from hrlzfs._codec.columns import pack_strings, unpack_strings
from hrlzfs._limits import MAX_NAME_BYTES

# Goes before each page of entries: its number of entries, and its size.
_PAGE_HEADER = struct.Struct("<HI")
_MAX_RECORD_BYTES = 1 << 30


class Undo(NamedTuple):
    """A decoded record. It has either a folder's two paths, or the two lists."""

    added_names: list[bytes]
    removed: list[Entry]
    old_folder: bytes
    new_folder: bytes

    def apply(self, entries: dict[bytes, Entry]) -> CatalogEdit:
        """Undo the edit in a catalog of entries by name, and return what that edit had been.

        Raises MalformedError if the record doesn't fit the catalog.
        """
        names, removed = self.added_names, self.removed
        if self.new_folder:
            names = [name for name in entries if name.startswith(self.new_folder)]
            cut = len(self.new_folder)
            removed = [entries[name].renamed(self.old_folder + name[cut:]) for name in names]
        require(entries.keys() >= set(names), "it names a file that wasn't there")
        added = [entries.pop(name) for name in dict.fromkeys(names)]
        count = len(entries)
        entries.update((entry.name, entry) for entry in removed)
        require(len(entries) == count + len(removed), "it brings back a file that is there")
        return CatalogEdit(removed, added)


def encode_undo(edit: CatalogEdit) -> bytes:
    if move := edit.folder_move:
        return pack_strings([b"", b"", move.old, move.new])
    removed, pages = sorted(edit.removed), list[bytes]()
    for start in range(0, len(removed), PAGE_FILES):
        entries = removed[start : start + PAGE_FILES]
        page = encode_page(entries, quickly=len(removed) > PAGE_FILES)
        pages += _PAGE_HEADER.pack(len(entries), len(page)), page
    names = b"\0".join(sorted(entry.name for entry in edit.added))
    return pack_strings([names, b"".join(pages), b"", b""])


def decode_undo(record: bytes, manifest: Manifest) -> Undo:
    """Raises MalformedError if the record is impossible."""
    names, pages, old_folder, new_folder = unpack_strings(record, 4, _MAX_RECORD_BYTES)
    removed, offset = [], 0
    while offset < len(pages):
        require(offset + _PAGE_HEADER.size <= len(pages), "a page of entries is cut short")
        count, size = _PAGE_HEADER.unpack_from(pages, offset)
        offset += _PAGE_HEADER.size + size
        require(0 < count <= PAGE_FILES, "a page of entries is impossible")
        removed += CatalogPage(pages[offset - size : offset], count, manifest).entries()
    if old_folder or new_folder:
        require(_is_folder_path(old_folder) and _is_folder_path(new_folder), "a bad folder's path")
    return Undo(names.split(b"\0") if names else [], removed, old_folder, new_folder)


def _is_folder_path(path: bytes) -> bool:
    *parts, last = path.split(b"/")
    is_plain = {b"", b".", b".."}.isdisjoint(parts) and b"\0" not in path
    return bool(parts) and not last and is_plain and len(path) <= MAX_NAME_BYTES + 1
