"""Finding a file's records by ID."""

import numpy as np

from hrlzfs._arrays import Bytes, Ints
from hrlzfs._fasta.layout import LETTER_START, TEXT_START, Layout
from hrlzfs._jit.kernel import inline, kernel

LINE_FEED = ord("\n")


class Records:
    """Where each record's letters lie among the file's, by ID.

    An ID is a header's first word. Of several records with one ID, the first that has letters
    counts, as in samtools.
    """

    def __init__(self, layout: Layout) -> None:
        stretches = layout.record_stretches()
        text_starts, letter_starts = layout.table[:, TEXT_START], layout.table[:, LETTER_START]
        ids = first_words(
            layout.text, text_starts[stretches] + 1, text_starts[stretches + 1], skip_blanks=True
        )
        self._bounds = np.concatenate((letter_starts[stretches], letter_starts[-1:]))
        self._numbers = dict(zip(ids, range(len(ids)), strict=True))
        if len(self._numbers) < len(ids):
            for number in np.flatnonzero(np.diff(self._bounds))[::-1].tolist():
                self._numbers[ids[number]] = number

    def __contains__(self, record_id: object) -> bool:
        return record_id in self._numbers

    def lengths(self) -> dict[bytes, int]:
        lengths = np.diff(self._bounds).tolist()
        return {record_id: lengths[number] for record_id, number in self._numbers.items()}

    def locate(self, record_id: bytes, start: int, stop: int | None) -> tuple[int, int]:
        """The file's letters that hold [start, stop) of a record, cut off at the record's end."""
        number = self._numbers[record_id]
        first, end = self._bounds[number : number + 2].tolist()
        return min(first + start, end), end if stop is None else min(first + stop, end)


def first_words(text: bytes, starts: Ints, stops: Ints, skip_blanks: bool) -> list[bytes]:
    """The word that opens each text[start:stop]. White space or NUL ends it."""
    lines = np.empty(len(text) + len(starts), np.uint8)
    size = _copy_words(np.frombuffer(text, np.uint8), starts, stops, int(skip_blanks), lines)
    return lines[:size].tobytes().split(b"\n")[:-1]


@inline
def _is_space(byte: int) -> bool:
    return byte == 32 or 9 <= byte <= 13


@kernel
def _copy_words(text: Bytes, starts: Ints, stops: Ints, skip_blanks: int, lines: Bytes) -> int:
    """Write a word a line and return the size. The words must not overlap in `text`."""
    size = 0
    for index in range(len(starts)):
        place, stop = starts[index], stops[index]
        while skip_blanks and place < stop and _is_space(text[place]) and text[place] != LINE_FEED:
            place += 1
        while place < stop and text[place] and not _is_space(text[place]):
            lines[size] = text[place]
            size += 1
            place += 1
        lines[size] = LINE_FEED
        size += 1
    return size
