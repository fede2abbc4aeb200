"""Lays a build's results out in the archive's stream, after what `add` keeps."""

import collections
import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from hrlzfs._build.nodes import Nodes
from hrlzfs._build.plan import Plan
from hrlzfs._build.shard import EncodedSection
from hrlzfs._build.stored import Stored
from hrlzfs._build.survey import Survey
from hrlzfs._store.catalog import Entry
from hrlzfs._store.manifest import SectionPlace
from hrlzfs._store.store import Store
from hrlzfs._store.writer import StoreWriter
from hrlzfs._tree.shape import depths

_COPY_BYTES = 1 << 22


def write_archive(
    path: str,
    stored: Stored,
    found: Survey,
    nodes: Nodes,
    plan: Plan,
    shards: Iterable[list[EncodedSection]],
) -> None:
    sections: list[SectionPlace] = []
    totals: collections.Counter[str] = collections.Counter()
    with contextlib.closing(StoreWriter(path)) as writer:
        if stored.store is not None:
            _copy_stream(stored.store, writer)
            sections += stored.store.manifest.sections
            totals.update(stored.store.manifest.totals)
        for shard in shards:
            totals["shards"] += 1
            for section in shard:
                sections.append(_write_section(section, writer))
                totals.update(section.part_bytes)
        entries = stored.entries + list(_write_files(found, nodes, plan, writer))
        depth = depths(plan.parents)
        totals["records"] += sum(found.records)
        totals["input_bytes"] += sum(facts.size for facts in found.files)
        totals["roots"] = int(np.count_nonzero(plan.parents < 0))
        totals["summed_depth"], totals["max_depth"] = int(depth.sum()), int(depth.max())
        writer.finish(sections, entries, dict(totals))


def _copy_stream(store: Store, writer: StoreWriter) -> None:
    end = store.manifest.catalog_offset
    for offset in range(0, end, _COPY_BYTES):
        with store.checking("the archive"):
            data = store.read(offset, min(_COPY_BYTES, end - offset))
        writer.append(data)


def _write_section(section: EncodedSection, writer: StoreWriter) -> SectionPlace:
    offset = writer.size
    for blocks in section.blocks:
        writer.append(blocks)
    block_bytes = writer.append(section.index_frame) - offset
    return SectionPlace(
        section.nodes,
        section.bases,
        section.block_count,
        offset,
        block_bytes,
        len(section.index_frame),
    )


def _write_files(found: Survey, nodes: Nodes, plan: Plan, writer: StoreWriter) -> Iterator[Entry]:
    numbers = np.argsort(plan.order).tolist()
    files = np.arange(len(found.files) + 1)
    bounds = (plan.stored + nodes.files[plan.stored :].searchsorted(files)).tolist()
    index = 0
    for page, count in found.pages:
        offset = writer.append(page)
        for slot in range(count):
            facts, own = found.files[index], tuple(numbers[bounds[index] : bounds[index + 1]])
            summary = facts.size, facts.mtime_ns, found.records[index], facts.checksum
            yield Entry(facts.name, *summary, offset, len(page), slot, own)
            index += 1
