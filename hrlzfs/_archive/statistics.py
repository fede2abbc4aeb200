"""The figures that `info` prints. They come from the manifest, so no file is decoded."""

import collections
from typing import Any

from hrlzfs._archive.manifest import BINARY_TOTAL, PART_PREFIX, REMOVED_TOTAL, TEXT_TOTAL
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer


def archive_statistics(store: ArchiveStore) -> dict[str, Any]:
    """The fields of `info --json`, except for the ratio."""
    manifest, healer, file_bytes = store.manifest, store.pack.healer, store.source.status.size
    totals = collections.Counter(manifest.totals)
    nodes = sum(section.nodes for section in manifest.sections)
    trailer = healer.trailer if healer else Trailer(file_bytes // PAGE_BYTES, 1, 0)
    parity_bytes = trailer.parity_records * PAGE_BYTES
    return {
        "format": manifest.format,
        "files": len(store.catalog) - totals["folders"],
        "records": totals["records"],
        "input_bytes": totals["input_bytes"],
        REMOVED_TOTAL: totals[REMOVED_TOTAL],
        "archive_bytes": file_bytes,
        "nodes": nodes,
        "roots": totals["roots"],
        "shards": totals["shards"],
        "mean_depth": totals["summed_depth"] / max(nodes, 1),
        "max_depth": totals["max_depth"],
        "parity_percent": manifest.parity if healer else 0.0,
        "survives_burst_bytes": trailer.longest_burst,
        "survives_bad_pages": trailer.parity_per_stripe,
        "bytes": {
            **_stream_parts(store),
            "checksums and LMDB": file_bytes - manifest.stream_bytes - parity_bytes,
            "parity": parity_bytes,
        },
    }


def _stream_parts(store: ArchiveStore) -> dict[str, int]:
    """The bytes that each kind of data takes in the stream."""
    manifest = store.manifest
    parts = {
        name.removeprefix(PART_PREFIX): size
        for name, size in manifest.totals.items()
        if name.startswith(PART_PREFIX)
    }
    blocks = sum(section.block_bytes for section in manifest.sections)
    indexes = sum(section.index_bytes for section in manifest.sections)
    text, other = (manifest.totals.get(name, 0) for name in (TEXT_TOTAL, BINARY_TOTAL))
    parts["block framing"] = blocks - sum(parts.values())
    parts["tree, tables and indexes"] = indexes
    parts["headers and line layout"] = manifest.catalog_offset - blocks - indexes - text - other
    if manifest.all_files:
        parts["annotation and other text"], parts["other files"] = text, other
    parts["file catalog"] = manifest.stream_bytes - manifest.catalog_offset
    return parts
