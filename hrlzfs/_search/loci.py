"""Turns marks on the archive's positions into stretches of its files' records."""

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
from hrlzfs._search.marks import MARK, Marks, marks_ending_by


class Locus(NamedTuple):
    entry: Entry
    record: bytes
    # Among the file's letters: the record's start, and the stretch.
    origin: int
    start: int
    stop: int


def marks_on_letters(marks: Marks, nodes: FileNodes) -> Marks:
    """Those on a file's nodes, with its letters for their positions."""
    letter_starts, own = np.array(nodes.letter_starts), np.empty(16, MARK)
    while (count := _move(marks, nodes.rows, letter_starts, own)) > len(own):
        own = np.empty(count, MARK)
    return own[:count]


def loci_of(reader: Reader, entry: Entry, marks: Marks, slack: int, gap: int) -> Iterator[Locus]:
    """What marks on a file's letters reach, and `slack` more, joined where `gap` or less apart."""
    records = records_of(reader, entry)
    line_groups, bounds = records.bounds()
    table = np.empty((len(marks) + len(bounds), 3), np.int64)
    rows = table[: _cut(marks, bounds, slack, gap, table)].tolist()
    numbers = list(dict.fromkeys(row[0] for row in rows))
    ids = dict(zip(numbers, records.ids(line_groups[numbers]), strict=True))
    for record, start, stop in rows:
        yield Locus(entry, ids[record], bounds.item(record), start, stop)


@kernel
def _move(marks: Marks, nodes: NodeRows, letter_starts: Ints, own: Marks) -> int:
    """Returns how many there are, and writes those that fit."""
    count = 0
    for node in range(len(nodes)):
        origin, first, last = nodes[node].start, letter_starts[node], letter_starts[node + 1]
        scale = BASES_PER_RAW_LETTER if nodes[node].alphabet == RAW else 1
        for index in range(marks_ending_by(marks, len(marks), origin), len(marks)):
            mark = marks[index]
            if first == last or mark.start >= origin + scale * (last - first):
                break
            if count < len(own):
                new = own[count]
                new.start = max(first, first + (mark.start - origin) // scale)
                new.stop = min(last, first - (origin - mark.stop) // scale)
                new.low = first + (mark.low - origin) // scale
                new.high = first - (origin - mark.high) // scale
            count += 1
    return count


@kernel
def _cut(marks: Marks, bounds: Ints, slack: int, gap: int, rows: Table) -> int:
    count = 0
    for index in range(len(marks)):
        mark = marks[index]
        record = last_at_most(bounds, 0, len(bounds), mark.start)
        while record < len(bounds) - 1 and bounds[record] < mark.stop:
            start = max(bounds[record], mark.low - slack)
            stop = min(bounds[record + 1], mark.high + slack)
            while count and rows[count - 1, 0] == record and rows[count - 1, 2] + gap >= start:
                count -= 1
                start, stop = min(start, rows[count, 1]), max(stop, rows[count, 2])
            if start < stop:
                rows[count, 0], rows[count, 1], rows[count, 2] = record, start, stop
                count += 1
            record += 1
    return count
