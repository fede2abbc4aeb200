"""Finds the records of a FASTA file by their IDs, from its layout alone."""

import collections

import numpy as np

from hrlzfs._fasta.layout import Layout, LayoutRows
from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.kernel import inline, kernel

LINE_FEED = ord("\n")
HEADER_MARK = ord(">")

# The first lookups scan the headers. About this many scans cost as much as building a dictionary of
# the IDs, which later lookups use.
_SCANS_BEFORE_TABLE = 10


class Records:
    """The records of one file, and where each one's letters lie among all the file's letters.

    An ID is the first word of a header. If several records have the same ID, it stands for the
    first one that has letters, as in samtools.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._scans = 0
        # Not a cached_property: before Python 3.12 that holds a lock, which a fork could strand.
        self._cached_table: tuple[dict[bytes, int], Ints] | None = None

    def __contains__(self, record_id: object) -> bool:
        return isinstance(record_id, bytes) and self._letter_range(record_id)[0] >= 0

    def repeated_ids(self) -> set[bytes]:
        counts = collections.Counter(self.listing()[0])
        return {record_id for record_id, count in counts.items() if count > 1}

    def lengths(self) -> dict[bytes, int]:
        """Return the number of letters in the record that each ID stands for."""
        numbers, bounds = self._table()
        lengths = np.diff(bounds).tolist()
        return {record_id: lengths[number] for record_id, number in numbers.items()}

    def listing(self) -> tuple[list[bytes], Ints]:
        """Return every record's ID, repeats included, and where each one's letters start.

        The starts are followed by the total number of letters.
        """
        line_groups, bounds = self.bounds()
        return self.ids(line_groups), bounds

    def bounds(self) -> tuple[Ints, Ints]:
        """Return the line group that opens each record, and where each one's letters start.

        The starts are followed by the total number of letters.
        """
        line_groups = self._layout.record_groups()
        return line_groups, self._layout.table["letter_start"][np.concatenate([line_groups, [-1]])]

    def ids(self, line_groups: Ints) -> list[bytes]:
        """Return the IDs of the records that these line groups open. The groups must differ."""
        starts = self._layout.table["text_start"]
        return first_words(
            self._layout.text, starts[line_groups] + 1, starts[line_groups + 1], True
        )

    def line_width(self, record_id: bytes) -> int:
        """Return the number of letters on a record's first line."""
        first, end = self._letter_range(record_id)
        table = self._layout.table
        rows = table[slice(*table["letter_start"].searchsorted([first, end]))]
        # A very long line, or one with blanks in it, is several line groups.
        endings = rows["terminator"].copy().view(np.uint8).reshape(-1, 8)
        ended = np.flatnonzero(np.isin(endings, list(b"\r\n")).any(axis=1))
        return (
            int(rows["letter_start"][ended[0]] + rows["width"][ended[0]] if len(ended) else end)
            - first
        )

    def locate(self, record_id: bytes, start: int, stop: int | None) -> tuple[int, int]:
        """Turn letters [start, stop) of a record into a range of the file's letters.

        The range is cut off at the record's end, which a `stop` of None stands for. Raises KeyError
        if there is no such record.
        """
        first, end = self._letter_range(record_id)
        if first < 0:
            raise KeyError(record_id)
        return min(first + start, end), end if stop is None else min(first + stop, end)

    def _letter_range(self, record_id: bytes) -> tuple[int, int]:
        """Return the start and stop of a record among the file's letters, or (-1, -1)."""
        if self._scans < _SCANS_BEFORE_TABLE:
            self._scans += 1
            text, wanted = (
                np.frombuffer(data, np.uint8) for data in (self._layout.text, record_id)
            )
            return _scan(text, self._layout.table, wanted)
        numbers, bounds = self._table()
        number = numbers.get(record_id)
        return (-1, -1) if number is None else (int(bounds[number]), int(bounds[number + 1]))

    def _table(self) -> tuple[dict[bytes, int], Ints]:
        """Return the number of the record that each ID stands for, and where each record starts."""
        if self._cached_table:
            return self._cached_table
        ids, bounds = self.listing()
        numbers = dict(zip(ids, range(len(ids)), strict=True))
        if len(numbers) < len(ids):
            for number in np.flatnonzero(np.diff(bounds))[::-1].tolist():
                numbers[ids[number]] = number
        self._cached_table = numbers, bounds
        return self._cached_table


class NamedRecords(Records):
    """Records that have several names each, as those of GenBank and EMBL files do.

    A record's first name is its ID, and the others are aliases. If a name is one record's ID and
    another's alias, it stands for the former.
    """

    def __init__(self, layout: Layout, names: list[list[bytes]]) -> None:
        super().__init__(layout)
        self._names = names
        self._cached_aliases: dict[bytes, int] | None = None

    def ids(self, line_groups: Ints) -> list[bytes]:
        numbers = self._layout.record_groups().searchsorted(line_groups)
        return [self._names[number][0] for number in numbers.tolist()]

    def _letter_range(self, record_id: bytes) -> tuple[int, int]:
        if self._cached_aliases is None:
            last_first = reversed(list(enumerate(self._names)))
            self._cached_aliases = {
                name: number for number, names in last_first for name in names[1:]
            }
        numbers, bounds = self._table()
        number = numbers.get(record_id, self._cached_aliases.get(record_id))
        return (-1, -1) if number is None else (int(bounds[number]), int(bounds[number + 1]))


def first_words(text: bytes, starts: Ints, stops: Ints, skip_blanks: bool) -> list[bytes]:
    """Return the word at the start of each text[start:stop]. The words must not overlap.

    With `skip_blanks`, blanks before a word are passed over. Without it, they make the word empty.
    """
    lines = np.empty(len(text) + len(starts), np.uint8)
    size = _copy_words(np.frombuffer(text, np.uint8), starts, stops, int(skip_blanks), lines)
    return lines[:size].tobytes().split(b"\n")[:-1]


@inline
def _is_space(byte: int) -> bool:
    return byte == 32 or 9 <= byte <= 13


@inline
def _after_blanks(text: Bytes, place: int, stop: int) -> int:
    while place < stop and _is_space(text[place]) and text[place] != LINE_FEED:
        place += 1
    return place


@inline
def _in_word(text: Bytes, place: int, stop: int) -> bool:
    """Return whether text[place] continues a word, which white space, NUL or `stop` would end."""
    return place < stop and text[place] != 0 and not _is_space(text[place])


@inline
def _is_word(text: Bytes, place: int, stop: int, wanted: Bytes) -> bool:
    for index in range(len(wanted)):
        if not _in_word(text, place + index, stop) or text[place + index] != wanted[index]:
            return False
    return not _in_word(text, place + len(wanted), stop)


@kernel
def _scan(text: Bytes, table: LayoutRows, wanted: Bytes) -> tuple[int, int]:
    """Return the start and stop of the letters of the record whose ID is `wanted`, or (-1, -1)."""
    first, inside = -1, False
    for group in range(len(table) - 1):
        place, stop = table[group].text_start, table[group + 1].text_start
        if place < stop and text[place] == HEADER_MARK:
            if inside and table[group].letter_start > first:
                return first, table[group].letter_start
            inside = _is_word(text, _after_blanks(text, place + 1, stop), stop, wanted)
            if inside:
                first = table[group].letter_start
    return first, table[len(table) - 1].letter_start if inside else first


@kernel
def _copy_words(text: Bytes, starts: Ints, stops: Ints, skip_blanks: int, lines: Bytes) -> int:
    """Copy the first word of each range of `text` to a line of `lines`. Returns their size."""
    size = 0
    for index in range(len(starts)):
        stop = stops[index]
        place = _after_blanks(text, starts[index], stop) if skip_blanks else starts[index]
        while _in_word(text, place, stop):
            lines[size] = text[place]
            size += 1
            place += 1
        lines[size] = LINE_FEED
        size += 1
    return size
