"""The manifest: where an archive's sections, pages and earlier packs are, and its totals."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._codec.columns import pack_strings, unpack_strings
from hrlzfs._errors import ArchiveError
from hrlzfs._pack.sectors import FORMAT, checked_payload
from hrlzfs._pack.stream import ValueRun
from hrlzfs._pack.trailer import DEFAULT_PARITY, Trailer

MAX_BASES = 1 << 48
MAX_SECTION_NODES = 1 << 14
_MAX_MANIFEST_BYTES = 1 << 26
_SMALLEST_BLOCK_BYTES = 4
# Every edit writes a manifest, so a longer one is compressed at a quick level.
_QUICKLY_FROM_BYTES = 1 << 13

# Keys of `Manifest.totals`. Those with this prefix count the bytes of one part of the blocks.
PART_PREFIX = "bytes of "
TEXT_TOTAL, BINARY_TOTAL, UNDO_TOTAL = "text bytes", "binary bytes", "undo bytes"
# The size of the files that are gone from the catalog, and still in the stream.
REMOVED_TOTAL = "removed_bytes"


class SectionLocation(NamedTuple):
    """A section's blocks start at `offset` in the stream, and its index follows them."""

    nodes: int
    bases: int
    blocks: int
    offset: int
    block_bytes: int
    index_bytes: int


class ChunkPageLocation(NamedTuple):
    chunks: int
    offset: int
    size: int


class PageLocation(NamedTuple):
    """Where a page of the catalog, the log or the node index is.

    Edits replace such pages, so they lie after their pack's share of the data, and different packs
    use the same offsets for them.
    """

    pack: int
    offset: int
    size: int


class CatalogPageLocation(NamedTuple):
    first_name: bytes
    files: int
    page: PageLocation


class LogPageLocation(NamedTuple):
    snapshots: int
    page: PageLocation


class NodePageLocation(NamedTuple):
    """A page of the node index, which describes some consecutive sections."""

    first_section: int
    sections: int
    page: PageLocation


class PackLocation(NamedTuple):
    """An earlier pack, and the range of the stream that it holds."""

    trailer: Trailer
    stream_start: int
    stream_stop: int
    # The number of the latest snapshot when it was written.
    snapshot: int


class Manifest(NamedTuple):
    sections: list[SectionLocation]
    chunk_pages: list[ChunkPageLocation]
    catalog_pages: list[CatalogPageLocation]
    # Where the data ends, which every edit keeps. The last pack's pages follow, up to
    # `stream_stop`.
    data_bytes: int
    stream_stop: int
    # Counts for `info`, which no read depends on.
    totals: dict[str, int]
    # Whether it stores every kind of file, as after `build --all`.
    all_files: bool = False
    # Per cent, as it was asked for. Format 1 has no trailer, and gets the default when edited.
    parity: float = DEFAULT_PARITY
    # All packs but the last, and the offset in the stream at which the last one starts.
    packs: Sequence[PackLocation] = ()
    stream_start: int = 0
    log_pages: Sequence[LogPageLocation] = ()
    node_pages: Sequence[NodePageLocation] = ()
    # The latest snapshot's number, and the number that each tag stands for.
    snapshot: int = 1
    tags: Mapping[str, int] = {}
    # Tells this state of the archive from every other, for a folder of changes.
    version: str = ""
    # Only format 2 has these: its earlier versions, and where LMDB's values lie.
    history: Sequence[str] = ()
    value_runs: Sequence[ValueRun] = ()
    format: int = FORMAT

    def encode(self) -> bytes:
        """The manifest as a zstd frame, in the newest format."""
        fields = {
            "sections": self.sections,
            "chunks": self.chunk_pages,
            "pages": [
                (one.first_name.decode("latin-1"), one.files, *one.page)
                for one in self.catalog_pages
            ],
            "catalog_offset": self.data_bytes,
            "stream_bytes": self.stream_stop,
            "totals": self.totals,
            "whole": self.all_files,
            "parity": self.parity,
            "packs": [(*one.trailer, *one[1:]) for one in self.packs],
            "stream_start": self.stream_start,
            "log": [(one.snapshots, *one.page) for one in self.log_pages],
            "nodes": [(*one[:2], *one.page) for one in self.node_pages],
            "snapshot": self.snapshot,
            "tags": self.tags,
            "version": self.version,
        }
        text = json.dumps(fields, separators=(",", ":")).encode()
        return pack_strings([text], quickly=len(text) >= _QUICKLY_FROM_BYTES)


def decode_manifest(stored: bytes, archive: str, file_bytes: int) -> Manifest:
    """Decode and check the manifest of the file `archive`, which has `file_bytes` bytes.

    Raises MalformedError if it is impossible, and ArchiveError if its format is unknown.
    """
    payload = checked_payload(stored) or b""
    require(len(payload) > 4, "the manifest's checksum fails")
    number = int.from_bytes(payload[:4], "little")
    if not 1 <= number <= FORMAT:
        raise ArchiveError(
            f"{archive}: uses format {number}, but this release reads up to {FORMAT};"
            " upgrade hrlzfs"
        )
    try:
        # In format 3 the pack's salt comes before the frame.
        frame = payload[8 if number >= 3 else 4 :]
        manifest = _from_fields(
            json.loads(unpack_strings(frame, 1, _MAX_MANIFEST_BYTES)[0]), number
        )
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise MalformedError("the manifest can't be read") from error
    _check(manifest, file_bytes)
    return manifest


def require_counts(rows: Sequence[Sequence[Any]]) -> Sequence[Sequence[int]]:
    """Return rows that came from JSON, once all their items have proved to be counts."""
    items = list(itertools.chain.from_iterable(rows))
    are_integers = {*map(type, items)} <= {int}
    require(
        are_integers and 0 <= min(items, default=0) <= max(items, default=0) < 1 << 62,
        "a bad count",
    )
    return rows


def _from_fields(fields: dict[str, Any], number: int) -> Manifest:
    pages = require_counts([row[1:] for row in fields["pages"]])
    if number < 3:
        pages = [(files, 0, offset, size) for files, offset, size in pages]
    ((data_bytes, stream_stop),) = require_counts(
        [(fields["catalog_offset"], fields["stream_bytes"])]
    )
    manifest = Manifest(
        sections=list(map(SectionLocation._make, require_counts(fields["sections"]))),
        chunk_pages=[],
        catalog_pages=[
            CatalogPageLocation(row[0].encode("latin-1"), files, PageLocation(*page))
            for row, (files, *page) in zip(fields["pages"], pages, strict=True)
        ],
        data_bytes=data_bytes,
        stream_stop=stream_stop,
        # No read depends on these, so a bad one is dropped rather than losing the archive.
        totals={
            key: total
            for key, total in fields["totals"].items()
            if key.isprintable() and type(total) is int and 0 <= total < 1 << 62
        },
        format=number,
    )
    if number == 1:
        return manifest
    parity = fields["parity"]
    require(type(parity) in (int, float) and 0 <= parity <= 100, "a bad amount of parity")
    manifest = manifest._replace(
        chunk_pages=list(map(ChunkPageLocation._make, require_counts(fields["chunks"]))),
        all_files=fields["whole"] is True,
        parity=float(parity),
    )
    if number == 2:
        return manifest._replace(
            history=list(map(str, fields.get("history", ()))),
            value_runs=list(map(ValueRun._make, require_counts(fields.get("value_runs", ())))),
        )
    require_counts([(fields["stream_start"], fields["snapshot"]), fields["tags"].values()])
    return manifest._replace(
        packs=[
            PackLocation(Trailer._make(row[:5]), *row[5:])
            for row in require_counts(fields["packs"])
        ],
        stream_start=fields["stream_start"],
        log_pages=[
            LogPageLocation(row[0], PageLocation(*row[1:])) for row in require_counts(fields["log"])
        ],
        node_pages=[
            NodePageLocation(row[0], row[1], PageLocation(*row[2:]))
            for row in require_counts(fields["nodes"])
        ],
        snapshot=fields["snapshot"],
        tags=fields["tags"],
        version=str(fields["version"]),
    )


def _check(manifest: Manifest, file_bytes: int) -> None:
    is_in_file = manifest.stream_start <= manifest.data_bytes <= manifest.stream_stop <= file_bytes
    require(is_in_file, "the file is cut short")
    end = 0
    for nodes, bases, blocks, offset, block_bytes, index_bytes in manifest.sections:
        require(
            offset >= end
            and 0 < nodes <= MAX_SECTION_NODES
            and blocks <= block_bytes // _SMALLEST_BLOCK_BYTES
            and (blocks > 0) == (bases > 0),
            "the manifest describes an impossible section",
        )
        end = offset + block_bytes + index_bytes
    require(end <= manifest.data_bytes, "a section lies outside the stream")
    require(
        all(
            page.chunks and page.offset + page.size <= manifest.data_bytes
            for page in manifest.chunk_pages
        ),
        "a page of chunks lies outside the stream",
    )
    require(sum(section.bases for section in manifest.sections) <= MAX_BASES, "too many bases")
    starts = [*(pack.stream_start for pack in manifest.packs), manifest.stream_start]
    require(
        starts[0] == 0
        and all(
            pack.stream_start <= following <= pack.stream_stop <= file_bytes
            for pack, following in zip(manifest.packs, starts[1:], strict=True)
        ),
        "the manifest describes an impossible pack",
    )
    require(manifest.log_pages or manifest.format < 3, "the manifest names no log")
