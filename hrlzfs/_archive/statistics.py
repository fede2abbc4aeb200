"""The figures that `info` prints. They come from the manifest, so no file is decoded."""

import collections
from typing import Any

from hrlzfs._archive.manifest import (
    BINARY_TOTAL,
    PART_PREFIX,
    REMOVED_TOTAL,
    TEXT_TOTAL,
    UNDO_TOTAL,
    Manifest,
)
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer


def archive_statistics(store: ArchiveStore, snapshot: ArchiveStore | None = None) -> dict[str, Any]:
    """The fields of `info --json`, except for the ratio.

    The files, records and input bytes are those of `snapshot`, if it is given. All else describes
    the whole archive.
    """
    manifest, file_bytes = store.manifest, store.source.status.size
    snapshot = snapshot or store
    totals, counts = (collections.Counter(one.manifest.totals) for one in (store, snapshot))
    nodes = sum(section.nodes for section in manifest.sections)
    last = store.last_pack.trailer
    trailers = [*(pack.trailer for pack in manifest.packs), last or Trailer(1, 1, 0)]
    parts = _stream_parts(manifest)
    parity_bytes = sum(trailer.parity_records for trailer in trailers) * PAGE_BYTES
    parts["checksums and LMDB"] = file_bytes - sum(parts.values()) - parity_bytes
    parts["parity"] = parity_bytes
    return {
        "format": manifest.format,
        "files": len(snapshot.catalog) - counts["folders"],
        "records": counts["records"],
        "input_bytes": counts["input_bytes"],
        REMOVED_TOTAL: totals[REMOVED_TOTAL],
        "archive_bytes": file_bytes,
        "snapshot": snapshot.manifest.snapshot,
        "snapshots": sum(page.snapshots for page in manifest.log_pages) or 1,
        "packs": len(trailers),
        "nodes": nodes,
        "roots": totals["roots"],
        "shards": totals["shards"],
        "mean_depth": totals["summed_depth"] / max(nodes, 1),
        "max_depth": totals["max_depth"],
        "parity_percent": manifest.parity if last else 0.0,
        "survives_burst_bytes": min(trailer.longest_burst for trailer in trailers),
        "survives_bad_pages": min(trailer.parity_per_stripe for trailer in trailers),
        "bytes": parts,
    }


def _stream_parts(manifest: Manifest) -> dict[str, int]:
    """The bytes that each kind of data takes in the stream."""
    parts = {
        name.removeprefix(PART_PREFIX): size
        for name, size in manifest.totals.items()
        if name.startswith(PART_PREFIX)
    }
    blocks = sum(section.block_bytes for section in manifest.sections)
    indexes = sum(section.index_bytes for section in manifest.sections)
    text, other, undo = (
        manifest.totals.get(name, 0) for name in (TEXT_TOTAL, BINARY_TOTAL, UNDO_TOTAL)
    )
    parts["block framing"] = blocks - sum(parts.values())
    node_index = sum(location.page.size for location in manifest.node_pages)
    parts["tree, tables and indexes"] = indexes + node_index
    parts["headers and line layout"] = manifest.data_bytes - blocks - indexes - text - other - undo
    if manifest.all_files:
        parts["annotation and other text"], parts["other files"] = text, other
    parts["file catalog"] = sum(location.page.size for location in manifest.catalog_pages)
    parts["history"] = undo + sum(location.page.size for location in manifest.log_pages)
    return parts
