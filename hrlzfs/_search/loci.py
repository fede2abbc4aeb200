"""Turns candidates, which are ranges of the archive's positions, into ranges of records."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.entry import Entry
from hrlzfs._codec.block_format import NodeRows
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._kernels.arrays import Ints, Table
from hrlzfs._kernels.bits import last_at_most
from hrlzfs._kernels.kernel import kernel
from hrlzfs._read.annotation_records import records_of
from hrlzfs._read.reader import Reader
from hrlzfs._read.sections import FileNodes
from hrlzfs._search.candidates import CANDIDATE, Candidates, count_ending_by


class Locus(NamedTuple):
    entry: Entry
    record: bytes
    # Counted in the file's letters: where the record starts, and where the locus starts and stops.
    origin: int
    start: int
    stop: int


def candidates_in_file(candidates: Candidates, nodes: FileNodes) -> Candidates:
    """The candidates that lie on a file's nodes, counted in that file's letters."""
    letter_starts, own = np.array(nodes.letter_starts), np.empty(16, CANDIDATE)
    while (count := _to_letters(candidates, nodes.rows, letter_starts, own)) > len(own):
        own = np.empty(count, CANDIDATE)
    return own[:count]


def loci_of(
    reader: Reader, entry: Entry, candidates: Candidates, slack: int, gap: int
) -> Iterator[Locus]:
    """Yield the loci that a file's candidates reach, with `slack` more letters on each side.

    Loci in one record that are at most `gap` apart are joined.
    """
    records = records_of(reader, entry)
    line_groups, bounds = records.bounds()
    table = np.empty((len(candidates) + len(bounds), 3), np.int64)
    rows = table[: _split_by_record(candidates, bounds, slack, gap, table)].tolist()
    numbers = list(dict.fromkeys(row[0] for row in rows))
    ids = dict(zip(numbers, records.ids(line_groups[numbers]), strict=True))
    for record, start, stop in rows:
        yield Locus(entry, ids[record], bounds.item(record), start, stop)


@kernel
def _to_letters(
    candidates: Candidates, nodes: NodeRows, letter_starts: Ints, own: Candidates
) -> int:
    """Write to `own` as many of the file's candidates as fit. Returns how many there are."""
    count = 0
    for node in range(len(nodes)):
        origin, first, last = nodes[node].start, letter_starts[node], letter_starts[node + 1]
        scale = BASES_PER_RAW_LETTER if nodes[node].alphabet == RAW else 1
        for index in range(count_ending_by(candidates, len(candidates), origin), len(candidates)):
            candidate = candidates[index]
            if first == last or candidate.start >= origin + scale * (last - first):
                break
            if count < len(own):
                new = own[count]
                new.start = max(first, first + (candidate.start - origin) // scale)
                new.stop = min(last, first - (origin - candidate.stop) // scale)
                new.low = first + (candidate.low - origin) // scale
                new.high = first - (origin - candidate.high) // scale
            count += 1
    return count


@kernel
def _split_by_record(
    candidates: Candidates, bounds: Ints, slack: int, gap: int, rows: Table
) -> int:
    """Write a row of record, start and stop for each locus. Returns the number of rows."""
    count = 0
    for index in range(len(candidates)):
        candidate = candidates[index]
        record = last_at_most(bounds, 0, len(bounds), candidate.start)
        while record < len(bounds) - 1 and bounds[record] < candidate.stop:
            start = max(bounds[record], candidate.low - slack)
            stop = min(bounds[record + 1], candidate.high + slack)
            while count and rows[count - 1, 0] == record and rows[count - 1, 2] + gap >= start:
                count -= 1
                start, stop = min(start, rows[count, 1]), max(stop, rows[count, 2])
            if start < stop:
                rows[count, 0], rows[count, 1], rows[count, 2] = record, start, stop
                count += 1
            record += 1
    return count
