"""An open archive file: its manifest, its catalog and checked reads of its stream."""

import collections
import contextlib
import os
import stat
import sys
from collections.abc import Iterator
from typing import Any

from hrlzfs._codec.columns import MalformedError, require
from hrlzfs._errors import ArchiveError, DamagedArchiveError
from hrlzfs._store.catalog import Catalog
from hrlzfs._store.lmdb_pages import PageError, Tree, find_trees
from hrlzfs._store.manifest import decode_manifest
from hrlzfs._store.sectors import (
    FORMAT,
    MANIFEST_KEY,
    PAYLOAD_BYTES,
    SECTOR_BYTES,
    SECTORS_PER_VALUE,
    unseal,
    value_key,
)

_CACHED_PLACES = 1 << 16
_VERSION_DIGITS = 16
_NO_ARCHIVE = "not an hrlzfs archive; the archive's name comes first"
# What reading bad stored bytes can raise. A huge declared length may ask for too much memory.
FAULTS = (MalformedError, OSError, MemoryError)
# Totals with this prefix count the bytes that a part of the phrase blocks takes.
PART_PREFIX = "bytes of "
TEXT_TOTAL, BINARY_TOTAL = "text bytes", "binary bytes"
# The size of the files that are gone from the catalog, and still in the stream.
REMOVED_TOTAL = "removed_bytes"


def version_of(outline: bytes) -> str:
    import hashlib  # `ls` would wait for it.

    return hashlib.sha256(outline).hexdigest()[:_VERSION_DIGITS]


class Store:
    """Holds no file position and no map, so threads and forked children may share one."""

    def __init__(self, path: str | bytes | os.PathLike[str]) -> None:
        self.path = os.fsdecode(path)
        self._value_offsets: dict[int, int] = {}
        try:
            # Without O_NONBLOCK, opening a named pipe would wait for ever.
            self._file = open(  # noqa: SIM115
                path, "rb", buffering=0, opener=lambda name, flags: os.open(name, os.O_NONBLOCK)
            )
        except IsADirectoryError as error:
            raise ArchiveError(f"{self.path}: a folder, {_NO_ARCHIVE}") from error
        except OSError as error:
            raise ArchiveError(f"{self.path}: {error.strerror}") from error
        try:
            with self.checking("the archive"):
                self._tree, self._sealed = self._find_manifest()
                self.manifest = decode_manifest(*self._opened(self._sealed), self._file_bytes())
                self.catalog = Catalog(self.manifest, self.read, self.checking)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def fileno(self) -> int:
        return self._file.fileno()

    @contextlib.contextmanager
    def checking(self, part: str) -> Iterator[None]:
        """Report whatever goes wrong with stored bytes as damage to `part`."""
        try:
            yield
        except FAULTS as error:
            raise self.damage(part, error) from error

    def damage(self, part: str, error: Exception) -> DamagedArchiveError:
        if isinstance(error, MemoryError):
            return DamagedArchiveError(f"{self.path}: {part} needs more memory than there is")
        cause = error.strerror if isinstance(error, OSError) else error
        return DamagedArchiveError(f"{self.path}: {part} is damaged: {cause}")

    def read(self, offset: int, size: int) -> bytes:
        """Bytes of the stream. Raises MalformedError, for the caller to say what was lost."""
        total = self.manifest.stream_bytes
        require(0 <= offset <= offset + size <= total, "it lies outside the stream")
        payloads = []
        first, stop = offset // PAYLOAD_BYTES, -(-(offset + size) // PAYLOAD_BYTES)
        for sector in range(first, stop):
            value, index = divmod(sector, SECTORS_PER_VALUE)
            if sector == first or index == 0:
                place, at = self._value_offset(value) + index * SECTOR_BYTES, 0
                wanted = min(stop - sector, SECTORS_PER_VALUE - index) * SECTOR_BYTES
                sealed = os.pread(self._file.fileno(), wanted, place)
            length = min(PAYLOAD_BYTES, total - sector * PAYLOAD_BYTES)
            payload = unseal(sealed[at : at + length + 4], sector)
            if payload is None or len(payload) != length:
                raise MalformedError(f"a checksum fails at byte {place + at}")
            payloads.append(payload)
            at += SECTOR_BYTES
        skipped = offset % PAYLOAD_BYTES
        return b"".join(payloads)[skipped : skipped + size]

    def outline(self) -> bytes:
        """The catalog and the manifest as they are stored, and the manifest's length."""
        start, stop = self.manifest.catalog_offset, self.manifest.stream_bytes
        with self.checking("the list of files"):
            catalog = self.read(start, stop - start)
        return catalog + self._sealed + len(self._sealed).to_bytes(4, "little")

    def catalog_in(self, outline: bytes) -> Catalog:
        """The files of the version of this archive that an outline was taken from."""
        end = len(outline) - 4 - int.from_bytes(outline[-4:], "little")
        manifest = decode_manifest(*self._opened(outline[end:-4]), sys.maxsize)

        def read(offset: int, size: int) -> bytes:
            start = offset - manifest.catalog_offset
            return outline[start : start + size]

        return Catalog(manifest, read, self.checking)

    def versions(self) -> list[str]:
        """All that the archive has been, the present one last."""
        return [*self.manifest.history, version_of(self.outline())]

    def summary(self) -> dict[str, Any]:
        totals = collections.Counter(self.manifest.totals)
        sections = self.manifest.sections
        nodes = sum(section.nodes for section in sections)
        parts = {
            name.removeprefix(PART_PREFIX): size
            for name, size in totals.items()
            if name.startswith(PART_PREFIX)
        }
        blocks = sum(section.block_bytes for section in sections)
        indexes = sum(section.index_bytes for section in sections)
        parts["block framing"] = blocks - sum(parts.values())
        parts["tree, tables and indexes"] = indexes
        text, other = totals[TEXT_TOTAL], totals[BINARY_TOTAL]
        parts["headers and line layout"] = (
            self.manifest.catalog_offset - blocks - indexes - text - other
        )
        if self.manifest.whole:
            parts["annotation and other text"], parts["other files"] = text, other
        parts["file catalog"] = self.manifest.stream_bytes - self.manifest.catalog_offset
        parts["checksums and LMDB"] = self._file_bytes() - self.manifest.stream_bytes
        return {
            "format": self.manifest.format,
            "files": len(self.catalog) - totals["folders"],
            "records": totals["records"],
            "input_bytes": totals["input_bytes"],
            REMOVED_TOTAL: totals[REMOVED_TOTAL],
            "archive_bytes": self._file_bytes(),
            "nodes": nodes,
            "roots": totals["roots"],
            "shards": totals["shards"],
            "mean_depth": totals["summed_depth"] / max(nodes, 1),
            "max_depth": totals["max_depth"],
            "bytes": parts,
        }

    def faults(self) -> list[str]:
        """A line for whatever is wrong with LMDB's structure or with the stream's checksums."""
        from lmdb.verify import verify

        try:
            faults = [f"LMDB structure: {fault}" for fault in verify(self.path, subdir=False)]
        except Exception as error:  # On some damage the checker itself gives up.
            faults = [f"LMDB structure: {error}"]
        if self._file_bytes() < self._tree.file_bytes:
            faults.append("the file is cut short")
        for offset in range(0, self.manifest.stream_bytes, PAYLOAD_BYTES):
            try:
                self.read(offset, 1)
            except (MalformedError, OSError) as error:
                faults.append(str(error))
        return [f"{self.path}: {fault}" for fault in dict.fromkeys(faults)]

    def _file_bytes(self) -> int:
        return os.fstat(self.fileno()).st_size

    def _find_manifest(self) -> tuple[Tree, bytes]:
        regular = stat.S_ISREG(os.fstat(self.fileno()).st_mode)
        trees = find_trees(self.fileno()) if regular else []
        if not trees:
            raise ArchiveError(f"{self.path}: {_NO_ARCHIVE}")
        for tree in trees:
            with contextlib.suppress(PageError):
                if sealed := tree.get(MANIFEST_KEY):
                    return tree, sealed
        require(trees[0].file_bytes <= self._file_bytes(), "the file is cut short")
        raise ArchiveError(f"{self.path}: an LMDB file, but not an hrlzfs archive or a damaged one")

    def _opened(self, sealed: bytes) -> tuple[bytes, int]:
        """The manifest's frame, and the format."""
        payload = unseal(sealed) or b""
        require(len(payload) > 4, "the manifest's checksum fails")
        version = int.from_bytes(payload[:4], "little")
        if not 1 <= version <= FORMAT:
            raise ArchiveError(
                f"{self.path}: uses format {version}, but this release reads up to {FORMAT};"
                " upgrade hrlzfs"
            )
        return payload[4:], version

    def _value_offset(self, number: int) -> int:
        offset = self._value_offsets.get(number)
        if offset is None:
            try:
                place = self._tree.locate(value_key(number))
            except PageError:
                place = None
            if place is None:
                raise MalformedError(f"LMDB has lost value {number}")
            if len(self._value_offsets) >= _CACHED_PLACES:
                self._value_offsets.clear()
            offset = self._value_offsets[number] = place[0]
        return offset
