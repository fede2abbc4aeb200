"""Lists the phrases of decoded blocks without resolving their bases, and finds the novel ones."""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_format import MAX_PHRASES, MAX_RUNS, MAX_SUBSTITUTIONS
from hrlzfs._codec.block_reader import (
    IS_LITERAL,
    IS_ZEROS,
    PHRASE_SOURCES,
    PHRASE_STARTS,
    RARE_RUNS,
    SUBSTITUTIONS,
    block_array,
)
from hrlzfs._kernels.arrays import Flags, Ints, Table, scratch, scratch_rows
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import BLANK, START, STOP, VALUE

REACHED, _COPIES, _EDITS, _RARE = range(4)
_LISTED_BLOCKS = 32


class Phrases(NamedTuple):
    """The phrases of positions [start, stop). Whatever no copy covers is literal."""

    start: int
    stop: int
    # Rows of start, stop and diagonal. The diagonal BLANK marks zeros under a long run of N.
    copies: Table
    # The positions of substitutions.
    edits: Ints
    # Rows of start, stop and letter: the runs of letters such as N.
    rare: Table

    def without_blanks(self) -> "Phrases":
        """The same phrases, with the zeros under runs of N counted as literals."""
        return self._replace(copies=self.copies[self.copies[:, VALUE] != BLANK])

    def with_copies_merged(self) -> "Phrases":
        """Copies that touch become one, whose diagonal means nothing."""
        copies = self.copies
        is_apart = np.append(True, copies[1:, START] > copies[:-1, STOP])[: len(copies)]
        joined = copies[is_apart]
        joined[:, STOP] = copies[np.roll(is_apart, -1), STOP]
        return self._replace(copies=joined)

    def classify(self, positions: Ints, before: int, after: int) -> tuple[Flags, Flags]:
        """For each position: whether a substitution is near it, and whether it is a literal.

        Near means from `before` bases before the position to less than `after` bases after it.
        """
        edits, (starts, stops, _) = self.edits, self.copies.T
        is_edited = edits.searchsorted(positions - before) < edits.searchsorted(positions + after)
        is_copied = starts.searchsorted(positions, "right") > stops.searchsorted(positions, "right")
        return is_edited, ~is_copied & (self.start <= positions) & (positions < self.stop)

    def novel_ranges(self, reach: int) -> Table:
        """Rows of start and stop: all bases within `reach` of something new.

        That is a literal, a substitution, or the edge of a copy. Any `reach` + 1 consecutive
        bases that no row holds are therefore an exact copy of earlier ones.
        """
        rows = np.empty((len(self.copies) + len(self.edits) + 1, 2), np.int64)
        return rows[: _novel_ranges(self, reach, rows)]


class PhraseBuffers(NamedTuple):
    """The arrays to which a kernel appends phrases. `counts` says how far each is filled."""

    copies: Table
    edits: Ints
    rare: Ints
    counts: Ints

    def restart(self, position: int) -> None:
        self.counts[:] = position, 0, 0, 0

    def taken(self) -> tuple[int, list[Ints]]:
        """The position that has been reached, and copies of the filled parts of the arrays."""
        reached, *counts = self.counts.tolist()
        copies, edits, rare = (
            part[:count].copy() for part, count in zip(self, counts, strict=False)
        )
        return reached, [copies, edits, rare.reshape(-1, 3)]


def new_phrase_buffers() -> PhraseBuffers:
    copies = scratch_rows(_LISTED_BLOCKS * MAX_PHRASES, 3)
    edits, rare = (scratch(_LISTED_BLOCKS * most) for most in (MAX_SUBSTITUTIONS, 3 * MAX_RUNS))
    return PhraseBuffers(copies, edits, rare, np.zeros(4, np.int64))


@inline
def has_room(buffers: PhraseBuffers) -> bool:
    """Whether the phrases of one more block are sure to fit."""
    return (
        buffers.counts[_COPIES] + MAX_PHRASES <= len(buffers.copies)
        and buffers.counts[_EDITS] + MAX_SUBSTITUTIONS <= len(buffers.edits)
        and buffers.counts[_RARE] + 3 * MAX_RUNS <= len(buffers.rare)
    )


@helper
def list_block(block: Ints, buffers: PhraseBuffers) -> None:
    """Append a decoded block's copies, substitutions and runs of rare letters."""
    starts, rows, count = block_array(block, PHRASE_STARTS), buffers.copies, buffers.counts[_COPIES]
    for phrase, source in enumerate(block_array(block, PHRASE_SOURCES)):
        if source & 3 != IS_LITERAL:
            rows[count, START], rows[count, STOP] = starts[phrase], starts[phrase + 1]
            rows[count, VALUE] = BLANK if source & 3 == IS_ZEROS else source >> 2
            count += 1
    buffers.counts[REACHED], buffers.counts[_COPIES] = starts[-1], count
    buffers.counts[_EDITS] += _append_shifted(
        buffers.edits[buffers.counts[_EDITS] :], block_array(block, SUBSTITUTIONS), 2
    )
    buffers.counts[_RARE] += _append_shifted(
        buffers.rare[buffers.counts[_RARE] :], block_array(block, RARE_RUNS), 0
    )


@inline
def _append_shifted(into: Ints, words: Ints, shift: int) -> int:
    for index in range(len(words)):
        into[index] = words[index] >> shift
    return len(words)


@kernel
def _novel_ranges(phrases: Phrases, reach: int, rows: Table) -> int:
    """Write the rows of `Phrases.novel_ranges`, and return their number."""
    copies, edits = phrases.copies, phrases.edits
    count, edit, position = 0, 0, phrases.start
    for row in range(len(copies)):
        count = _append_range(rows, count, position - reach, copies[row, START] + reach)
        position = copies[row, STOP]
        while edit < len(edits) and edits[edit] < position:
            count = _append_range(rows, count, edits[edit] - reach, edits[edit] + 1 + reach)
            edit += 1
    return _append_range(rows, count, position - reach, phrases.stop + reach)


@inline
def _append_range(rows: Table, count: int, start: int, stop: int) -> int:
    """Append a range, or extend the last if they touch. Returns the new number of rows."""
    if count == 0 or rows[count - 1, STOP] < start:
        rows[count, START] = start
        count += 1
    rows[count - 1, STOP] = stop
    return count
