"""Finds diagonals for the beam to try."""

from hrlzfs._codec.block_format import moved
from hrlzfs._kernels.bits import prefetch, trailing_zeros
from hrlzfs._kernels.kernel import helper
from hrlzfs._kernels.packed import diagonal_through, max_copy_length, source_of
from hrlzfs._parse.anchors import KMER_BEFORE, anchors, read_anchor
from hrlzfs._parse.beam import (
    _DIAGONAL,
    _LOOK_AHEAD,
    _REACH,
    _SCANNED,
    _TRAIL,
    _USED,
    _WAITING,
    Beam,
    Target,
    _recall,
)
from hrlzfs._parse.matching import extend_back, mismatches, next_mismatch
from hrlzfs._parse.seed_table import (
    BUCKET,
    bucket_of,
    holds,
    place_of,
    seed_hash,
    seed_level,
)


@helper
def _propose(target: Target, beam: Beam, diagonal: int, start: int) -> None:
    rows, used = beam.rows, beam.registers[_USED]
    source = source_of(diagonal, start)
    if not target.lowest_source <= source < min(start, target.highest_source):
        return
    for index in range(used):
        if rows[index, _DIAGONAL] == diagonal and rows[index, _TRAIL] == _WAITING:
            rows[index, _REACH] = min(rows[index, _REACH], start)
            return
    if used < len(rows):
        rows[used, _DIAGONAL], rows[used, _REACH], rows[used, _TRAIL] = diagonal, start, _WAITING
        beam.registers[_USED] += 1


@helper
def _propose_indels(
    target: Target, beam: Beam, diagonal: int, position: int, stop: int, longest: int
) -> None:
    found = 0
    for size in range(1, longest + 1):
        for move in (size, -size):
            shifted, start = moved(diagonal, move), position + max(0, -move)
            if start < stop and mismatches(target.text, shifted, start, 16) <= 2:
                start = extend_back(target.text, target.wild, shifted, start, position)
                _propose(target, beam, shifted, start)
                found += 1
        if found >= 3:
            break


@helper
def _scan(target: Target, beam: Beam, floor: int, position: int, stop: int) -> None:
    """Look for a way back into alignment, from `position` until a little after finding one."""
    own = beam.recent[0, 0] if _recall(beam) else 0
    end = stop
    while position < end:
        seeds = _look_up(target, beam, position, min(position + 32, stop))
        found = _propose_seeds(target, beam, floor, seeds)
        if position - floor < 1024 and mismatches(target.text, own, position, 32) <= 6:
            _propose(target, beam, own, extend_back(target.text, target.wild, own, position, floor))
            found = True
        position += 32
        if found:
            end = min(end, position + _LOOK_AHEAD)
    beam.registers[_SCANNED] = max(beam.registers[_SCANNED], position)


@helper
def _look_up(target: Target, beam: Beam, first: int, last: int) -> int:
    """Start fetching the buckets of the anchors at up to 32 positions. Returns how many."""
    text, lookups = target.text, beam.lookups
    parent, donors = target.parent_seeds, target.donor_seeds
    first = max(first, KMER_BEFORE)
    found = anchors(text, first, last, min(parent.level, donors.level)) if first < last else 0
    count = 0
    while found:
        position = first + (trailing_zeros(found) >> 1)
        found &= found - 1
        word, reverse = read_anchor(text, position)
        hashed = seed_hash(word)
        level = seed_level(word, hashed)
        prefetch(donors.entries, bucket_of(donors.entries, hashed))
        prefetch(parent.entries, bucket_of(parent.entries, hashed) * (level >= parent.level))
        lookups[count, 0], lookups[count, 1] = hashed, 2 * position + reverse
        lookups[count, 2] = level
        count += 1
    return count


@helper
def _propose_seeds(target: Target, beam: Beam, floor: int, count: int) -> bool:
    """Propose what the anchors last looked up point to. Says if any seed was seen before."""
    seen = False
    for lookup in beam.lookups[:count]:
        hashed, position, reverse = lookup[0], lookup[1] >> 1, lookup[1] & 1
        for seeds in (target.parent_seeds, target.donor_seeds):
            if lookup[2] < seeds.level:
                continue
            bucket = bucket_of(seeds.entries, hashed)
            for entry in seeds.entries[bucket : bucket + BUCKET]:
                if holds(entry, hashed):
                    source, strand = place_of(entry)
                    opposite = strand ^ reverse
                    diagonal = diagonal_through(position, source + opposite, opposite)
                    seen |= _propose_seed(target, beam, diagonal, max(position, floor), floor)
    return seen


@helper
def _propose_seed(target: Target, beam: Beam, diagonal: int, position: int, floor: int) -> bool:
    confirmed = position + target.confirming_bases
    if max_copy_length(diagonal, position) <= target.confirming_bases or (
        next_mismatch(target.text, target.wild, diagonal, position, confirmed) < confirmed
    ):
        return False
    for row in beam.rows[: beam.registers[_USED]]:
        if row[_DIAGONAL] == diagonal and (row[_TRAIL] == _WAITING or row[_REACH] > position):
            return True
    _propose(
        target, beam, diagonal, extend_back(target.text, target.wild, diagonal, position, floor)
    )
    return True
