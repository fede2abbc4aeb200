"""The manifest: an archive's totals, and where its sections and catalog pages are."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._codec.columns import pack_strings, unpack_strings
from hrlzfs._errors import ArchiveError
from hrlzfs._pack.sectors import FORMAT, checked_payload, with_checksum
from hrlzfs._pack.stream import ValueRun
from hrlzfs._pack.trailer import DEFAULT_PARITY

MAX_BASES = 1 << 48
MAX_SECTION_NODES = 1 << 14
_MAX_MANIFEST_BYTES = 1 << 26
_SMALLEST_BLOCK_BYTES = 4

# Keys of `Manifest.totals`. Those with this prefix count the bytes of one part of the blocks.
PART_PREFIX = "bytes of "
TEXT_TOTAL, BINARY_TOTAL = "text bytes", "binary bytes"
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


class CatalogPageLocation(NamedTuple):
    first_name: bytes
    files: int
    offset: int
    size: int


class ChunkPageLocation(NamedTuple):
    chunks: int
    offset: int
    size: int


class Manifest(NamedTuple):
    sections: list[SectionLocation]
    catalog_pages: list[CatalogPageLocation]
    # The catalog fills the stream from here to its end; an edit keeps all that comes before.
    catalog_offset: int
    stream_bytes: int
    # Counts for `info`, which no read depends on.
    totals: dict[str, int]
    chunk_pages: list[ChunkPageLocation]
    # Whether it was built with --all.
    all_files: bool
    # The archive's earlier versions, oldest first.
    history: list[str]
    # Per cent, as it was asked for. Format 1 has no trailer, and gets the default when edited.
    parity: float = DEFAULT_PARITY
    # Only a large archive has these, so that finding a value needs none of LMDB's leaves.
    value_runs: Sequence[ValueRun] = ()
    format: int = FORMAT

    def encode(self) -> bytes:
        pages = [(page.first_name.decode("latin-1"), *page[1:]) for page in self.catalog_pages]
        keys = {"catalog_pages": "pages", "chunk_pages": "chunks", "all_files": "whole"}
        fields = {keys.get(name, name): value for name, value in self._asdict().items()}
        fields["pages"] = pages
        del fields["format"]
        for optional in "history", "value_runs":
            if not fields[optional]:
                del fields[optional]
        text = json.dumps(fields, separators=(",", ":"))
        return with_checksum(FORMAT.to_bytes(4, "little") + pack_strings([text.encode()]))


def decode_manifest(stored: bytes, archive: str, file_bytes: int) -> Manifest:
    """Decode and check the manifest of the file `archive`, which has `file_bytes` bytes.

    Raises MalformedError if it is impossible, and ArchiveError if its format is unknown.
    """
    payload = checked_payload(stored) or b""
    require(len(payload) > 4, "the manifest's checksum fails")
    version, frame = int.from_bytes(payload[:4], "little"), payload[4:]
    if not 1 <= version <= FORMAT:
        raise ArchiveError(
            f"{archive}: uses format {version}, but this release reads up to {FORMAT};"
            " upgrade hrlzfs"
        )
    try:
        fields = json.loads(unpack_strings(frame, 1, _MAX_MANIFEST_BYTES)[0])
        manifest = Manifest(
            [SectionLocation(*_counts(*row)) for row in fields["sections"]],
            [
                CatalogPageLocation(row[0].encode("latin-1"), *_counts(*row[1:]))
                for row in fields["pages"]
            ],
            _counts(fields["catalog_offset"])[0],
            _counts(fields["stream_bytes"])[0],
            # No read depends on these, so a bad one is dropped rather than losing the archive.
            {key: n for key, n in fields["totals"].items() if key.isprintable() and _is_count(n)},
            [
                ChunkPageLocation(*_counts(*row))
                for row in (fields["chunks"] if version > 1 else ())
            ],
            version > 1 and fields["whole"] is True,
            [str(one) for one in fields.get("history", ())] if version > 1 else [],
            _per_cent(fields["parity"]) if version > 1 else DEFAULT_PARITY,
            [ValueRun(*_counts(*row)) for row in fields.get("value_runs", ()) if version > 1],
            version,
        )
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise MalformedError("the manifest can't be read") from error
    require(manifest.catalog_offset <= manifest.stream_bytes <= file_bytes, "the file is cut short")
    end = 0
    for section in manifest.sections:
        require(
            section.offset >= end
            and 0 < section.nodes <= MAX_SECTION_NODES
            and section.blocks <= section.block_bytes // _SMALLEST_BLOCK_BYTES
            and (section.blocks > 0) == (section.bases > 0),
            "the manifest describes an impossible section",
        )
        end = section.offset + section.block_bytes + section.index_bytes
    require(end <= manifest.catalog_offset, "a section lies outside the stream")
    require(
        all(
            page.chunks and page.offset + page.size <= manifest.catalog_offset
            for page in manifest.chunk_pages
        ),
        "a page of chunks lies outside the stream",
    )
    require(sum(section.bases for section in manifest.sections) <= MAX_BASES, "too many bases")
    return manifest


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 1 << 62


def _per_cent(value: Any) -> float:
    require(type(value) in (int, float) and 0 <= value <= 100, "a bad amount of parity")
    return float(value)


def _counts(*values: Any) -> tuple[int, ...]:
    require(all(map(_is_count, values)), "a bad count")
    return values
