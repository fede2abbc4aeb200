"""Finds the last pack of a file, whose manifest describes the archive.

In format 3 a file is a row of packs, and its slots name the last. Formats 1 and 2 are one pack.
"""

import contextlib
import functools
from collections.abc import Iterator

from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._io.byte_source import ByteSource
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.healing import MOST_KEPT_TABLES, read_despite_errors, warn_of_healing
from hrlzfs._pack.lmdb_reader import Tree, find_trees
from hrlzfs._pack.pack import NoManifestError, Pack, prefetch_manifest, prefetched_bytes
from hrlzfs._pack.sectors import FORMAT
from hrlzfs._pack.slots import read_slots
from hrlzfs._pack.trailer import (
    PAGE_BYTES,
    SEARCHED_BYTES,
    Trailer,
    find_format_2_trailer,
    last_trailer_in,
)


def open_last_pack(source: ByteSource, budget: CacheBudget) -> Pack:
    """Raises ArchiveError if the file is no archive, and MalformedError or OSError on damage."""
    slots = slots_of(source)
    named = max(filter(None, slots), key=lambda trailer: trailer.start, default=None)
    if named and all(slots):
        return open_pack(source, budget, named)
    if not named:
        try:
            pack = _open_old_format(source, budget)
            if int.from_bytes(pack.manifest[:4], "little") != FORMAT:
                return pack
        except (NoManifestError, MalformedError, OSError):
            if not _trailer_at_the_end(source):
                raise
    # The slot that is lost may have named a later pack than the other does.
    at_the_end = (
        _trailer_at_the_end(source) if not named or named.end < source.status.size else None
    )
    if at_the_end and at_the_end.end == source.status.size:
        named = at_the_end
    if not named:
        raise MalformedError("its first and its last pages are both damaged")
    pack = open_pack(source, budget, named)
    assert pack.manifest  # Reading it raises on damage, and then there is nothing to warn of.
    if not pack.checks_pages:
        warn_of_healing(source)
    return pack


def open_pack(source: ByteSource, budget: CacheBudget, trailer: Trailer) -> Pack:
    """Open a pack of format 3, to read the archive as it was when that pack was the last."""
    source.allow_appends(trailer.end)
    lmdb_end = trailer.start + trailer.pages * PAGE_BYTES
    require(lmdb_end <= source.status.size, "the file is cut short")
    prefetch_manifest(source, trailer)
    return Pack(source, budget, trailer)


def slots_of(source: ByteSource) -> list[Trailer | None]:
    """The pack that each slot names, or None for a slot that is damaged or absent."""
    read = functools.partial(read_despite_errors, source)
    slots = read_slots(read)
    # A read can meet a slot while it is being written.
    return slots if all(slots) or not any(slots) else read_slots(read)


def surviving_packs(source: ByteSource) -> Iterator[Trailer]:
    """Yield the packs of a damaged file whose trailers can be found, from the last to the first.

    There are none unless a slot says that the file has several.
    """
    read = functools.partial(read_despite_errors, source)
    last_start = max((one.start for one in filter(None, slots_of(source))), default=0)
    high = min(last_start, source.status.size)
    while trailer := last_trailer_in(read, 0, high):
        yield trailer
        high = trailer.start


def has_pack(source: ByteSource) -> bool:
    """Whether a file looks like an archive, however damaged it is."""
    return bool(find_trees(source.read) or _format_2_trailer(source) or _trailer_at_the_end(source))


def _trailer_at_the_end(source: ByteSource) -> Trailer | None:
    read, size = functools.partial(read_despite_errors, source), source.status.size
    return last_trailer_in(read, max(size - SEARCHED_BYTES, 0), size)


def _format_2_trailer(source: ByteSource) -> Trailer | None:
    read = functools.partial(read_despite_errors, source)
    lmdb_ends = (tree.file_bytes for tree in find_trees(read))
    return find_format_2_trailer(read, source.status.size, lmdb_ends)


def _open_old_format(source: ByteSource, budget: CacheBudget) -> Pack:
    """Open the one pack of format 1 or 2.

    Their sectors' checksums have no salt, so each page is checked too if there is a trailer.
    """
    trees: list[Tree] = []
    with contextlib.suppress(OSError):
        trees = find_trees(source.read)
    if trees:
        end, root = trees[0].file_bytes, trees[0].root_offset
        tables = Trailer(end // PAGE_BYTES, 1, 1).tables
        after = (tables * (tables <= MOST_KEPT_TABLES) + 6) * (PAGE_BYTES + PAGE_BYTES // 64)
        source.prefetch(
            [(root, root + 1), (end - prefetched_bytes(end), end + after)], exactly=True
        )
    pack = Pack(source, budget, _format_2_trailer(source))
    # A trailer that doesn't start where LMDB ends is used only if nothing else works.
    healer = pack.healer
    if healer and trees and trees[0].file_bytes == healer.trailer.pages * PAGE_BYTES:
        pack.check_pages()
        if healer.trailer.tables <= MOST_KEPT_TABLES:
            healer.checksums()
    return pack
