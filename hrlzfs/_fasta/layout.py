"""Everything about a FASTA file but its sequence letters."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hrlzfs._kernels.arrays import Ints, Rows, row_type

# A line group: where its text starts in the layout's text, where its letters start among the file's
# letters, and where it starts among the file's bytes; then its letters per line and its terminator.
LAYOUT_ROW = row_type("text_start", "letter_start", "byte_start", "width", "terminator")
LayoutRows = Annotated[Rows, LAYOUT_ROW]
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
    table: LayoutRows

    def record_groups(self) -> Ints:
        """The index of each stretch that opens a record."""
        starts = self.table["text_start"]
        with_text = np.flatnonzero(starts[1:] > starts[:-1])
        return with_text[np.frombuffer(self.text, np.uint8)[starts[with_text]] == ord(">")]


EMPTY_LAYOUT = Layout(b"", np.zeros(1, LAYOUT_ROW))
