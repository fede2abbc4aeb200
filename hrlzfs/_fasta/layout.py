"""Everything about a FASTA file but its sequence letters."""

from dataclasses import dataclass

import numpy as np

from hrlzfs._kernels.arrays import Ints

# Columns of Layout.table.
TEXT_START, LETTER_START, BYTE_START, WIDTH, TERMINATOR = range(5)
MAX_TERMINATOR_BYTES = 7


@dataclass(frozen=True)
class Layout:
    """A file as a list of stretches. A stretch is some verbatim text, then some letters.

    Letters are the bytes 33 to 126 on the sequence lines. A stretch wraps them at its width, and
    its terminator follows every line, the last, shorter one too. A terminator is 0 to 7 bytes,
    none of them NUL or a letter, held as a little-endian integer.

    A stretch whose text starts with `>` opens a record: that text is the header line, its line
    end, and whatever else comes before the next letter or header. Other stretches continue the
    record, or, before the first record, hold the preamble and no letters. A tidy record is one
    stretch, but a long one may be cut anywhere, even inside a line. A header line ends at LF,
    or at CR in a file whose first lines have no LF.

    `table` has a row per stretch and a closing row that holds the three totals.
    """

    text: bytes
    table: Ints

    def record_groups(self) -> Ints:
        """The index of each stretch that opens a record."""
        starts = self.table[:, TEXT_START]
        with_text = np.flatnonzero(starts[1:] > starts[:-1])
        return with_text[np.frombuffer(self.text, np.uint8)[starts[with_text]] == ord(">")]


EMPTY_LAYOUT = Layout(b"", np.zeros((1, TERMINATOR + 1), np.int64))
