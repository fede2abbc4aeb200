"""Finds diagonals that the beam search should try, and adds them to the beam.

There are three kinds: the diagonals of recent copies, the present diagonal shifted by an indel, and
diagonals on which a seed of the genome was seen before. Each proposal enters the beam as a pending
hypothesis, which has a diagonal and a start but no cost until the search gets there.

Several functions take `earliest`. They extend a match backwards to find where its copy should
start, and `earliest` is the lowest start allowed.
"""

from hrlzfs._codec.block_format import moved
from hrlzfs._kernels.bits import prefetch, trailing_zeros
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import diagonal_through, max_copy_length, source_of
from hrlzfs._parse.anchors import KMER_BEFORE, anchor_mask, canonical_kmer
from hrlzfs._parse.beam import PENDING, Beam, ParseTarget, list_recent_diagonals
from hrlzfs._parse.matching import count_mismatches, extend_back, next_mismatch
from hrlzfs._parse.seed_table import (
    BUCKET_SIZE,
    bucket_of,
    entry_location,
    entry_matches,
    seed_hash,
    seed_level,
)

# After a scan's first hit, it goes on for this many bases in case there are better ones.
SCAN_LOOK_AHEAD = 96
# For this many bases, a scan also tests whether the latest copy's diagonal matches again.
_RESUME_BASES = 1024
# No longer indels are tried once this many have been proposed.
_ENOUGH_INDELS = 3


@helper
def propose(target: ParseTarget, beam: Beam, diagonal: int, start: int) -> None:
    """Add a pending hypothesis for a copy from `start`.

    Nothing is added if the source is out of bounds or the beam is full. If the diagonal is already
    pending, it keeps the earlier of the two starts.
    """
    count = beam.state[0].hypothesis_count
    source = source_of(diagonal, start)
    if not target.sources_start <= source < min(start, target.sources_stop):
        return
    for index in range(count):
        other = beam.hypotheses[index]
        if other.diagonal == diagonal and other.copy == PENDING:
            other.position = min(other.position, start)
            return
    if count < len(beam.hypotheses):
        added = beam.hypotheses[count]
        added.diagonal, added.position, added.copy = diagonal, start, PENDING
        beam.state[0].hypothesis_count += 1


@inline
def propose_recent(target: ParseTarget, beam: Beam, position: int) -> None:
    """Propose each recent diagonal, except the latest, that matches 10 bases from `position`."""
    for rank in range(1, list_recent_diagonals(beam)):
        diagonal = beam.recent[rank].diagonal
        if count_mismatches(target.text, diagonal, position, 10) == 0:
            propose(target, beam, diagonal, position)


@helper
def propose_indels(
    target: ParseTarget, beam: Beam, diagonal: int, position: int, stop: int, longest: int
) -> None:
    """Try deletions and insertions of 1 to `longest` bases at `position` of a diagonal.

    The shifted diagonal is proposed if 14 of the 16 bases after the indel match.
    """
    found = 0
    for size in range(1, longest + 1):
        for move in (size, -size):
            shifted, start = moved(diagonal, move), position + max(0, -move)
            if start < stop and count_mismatches(target.text, shifted, start, 16) <= 2:
                start = extend_back(target.text, target.wildcards, shifted, start, position)
                propose(target, beam, shifted, start)
                found += 1
        if found >= _ENOUGH_INDELS:
            break


@helper
def scan_ahead(target: ParseTarget, beam: Beam, earliest: int, position: int, stop: int) -> None:
    """Look for the next alignment from `position` on, 32 bases at a time, and propose it.

    The scan ends SCAN_LOOK_AHEAD bases after its first hit, or else at `stop`.
    """
    latest = beam.recent[0].diagonal if list_recent_diagonals(beam) else 0
    end = stop
    while position < end:
        lookups = prefetch_seeds(target, beam, position, min(position + 32, stop))
        found = propose_seed_hits(target, beam, earliest, lookups)
        if (
            position - earliest < _RESUME_BASES
            and count_mismatches(target.text, latest, position, 32) <= 6
        ):
            start = extend_back(target.text, target.wildcards, latest, position, earliest)
            propose(target, beam, latest, start)
            found = True
        position += 32
        if found:
            end = min(end, position + SCAN_LOOK_AHEAD)
    beam.state[0].scanned_to = max(beam.state[0].scanned_to, position)


@helper
def prefetch_seeds(target: ParseTarget, beam: Beam, start: int, stop: int) -> int:
    """List the anchors of [start, stop) in `beam.lookups`, and return their number.

    The range has at most 32 bases. The anchors' buckets in the seed tables are prefetched, so the
    caller should do other work before it calls `propose_seed_hits`.
    """
    text, parent, donors = target.text, target.parent_seeds, target.donor_seeds
    start = max(start, KMER_BEFORE)
    mask = anchor_mask(text, start, stop, min(parent.level, donors.level)) if start < stop else 0
    count = 0
    while mask:
        position = start + (trailing_zeros(mask) >> 1)
        mask &= mask - 1
        kmer, reverse = canonical_kmer(text, position)
        hashed = seed_hash(kmer)
        level = seed_level(kmer, hashed)
        prefetch(donors.entries, bucket_of(donors.entries, hashed))
        # For a seed that the parent's table doesn't keep, fetching bucket 0 saves a branch.
        prefetch(parent.entries, bucket_of(parent.entries, hashed) * (level >= parent.level))
        lookup = beam.lookups[count]
        lookup.position, lookup.reverse = position, reverse
        lookup.hashed, lookup.level = hashed, level
        count += 1
    return count


@helper
def propose_seed_hits(target: ParseTarget, beam: Beam, earliest: int, count: int) -> bool:
    """Look up the first `count` rows of `beam.lookups`, and propose the diagonals of their hits.

    Returns whether any hit was usable, even if the beam already had its diagonal.
    """
    found = False
    for lookup in beam.lookups[:count]:
        position, reverse, hashed = lookup.position, lookup.reverse, lookup.hashed
        for table in (target.parent_seeds, target.donor_seeds):
            if lookup.level < table.level:
                continue
            bucket = bucket_of(table.entries, hashed)
            for entry in table.entries[bucket : bucket + BUCKET_SIZE]:
                if entry_matches(entry, hashed):
                    source, source_reverse = entry_location(entry)
                    # On opposite strands, the first base of one anchor's pair lies against the
                    # second base of the other's.
                    opposite = source_reverse ^ reverse
                    diagonal = diagonal_through(position, source + opposite, opposite)
                    found |= _propose_hit(target, beam, diagonal, max(position, earliest), earliest)
    return found


@helper
def _propose_hit(
    target: ParseTarget, beam: Beam, diagonal: int, position: int, earliest: int
) -> bool:
    """Propose the diagonal of a seed's hit at `position`, unless the beam already covers it.

    Returns False if the hit is unusable: its source isn't earlier, or too few bases confirm it.
    """
    text, wildcards = target.text, target.wildcards
    confirmed_to = position + target.confirming_bases
    if max_copy_length(diagonal, position) <= target.confirming_bases or (
        next_mismatch(text, wildcards, diagonal, position, confirmed_to) < confirmed_to
    ):
        return False
    for other in beam.hypotheses[: beam.state[0].hypothesis_count]:
        if other.diagonal == diagonal and (other.copy == PENDING or other.position > position):
            return True
    propose(target, beam, diagonal, extend_back(text, wildcards, diagonal, position, earliest))
    return True
