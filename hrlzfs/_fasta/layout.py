"""A FASTA file's layout, which is everything about the file but its sequence letters."""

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
    """A file as a list of *line groups*. Each is some verbatim text, and then lines of letters.

    Letters are the bytes 33 to 126 on the sequence lines. A line group wraps its letters at its
    width, and its terminator follows every line, including a shorter last one. A terminator is 0 to
    7 bytes, none of them NUL or a letter, held as a little-endian integer.

    A line group whose text starts with `>` opens a record. That text is the header line, its line
    end, and whatever else comes before the next letter or header. Other groups continue the record.
    Before the first record, they hold the preamble and no letters. A tidy record is one group, but
    a long one may be cut anywhere, even inside a line. A header line ends at LF, or at CR in a file
    whose first lines have no LF.

    `text` holds the text of all the groups, end to end. `table` has a row for each group, and then
    a closing row whose three starts are the totals.
    """

    text: bytes
    table: LayoutRows

    def record_groups(self) -> Ints:
        """Return the index of each line group that opens a record."""
        starts = self.table["text_start"]
        with_text = np.flatnonzero(starts[1:] > starts[:-1])
        return with_text[np.frombuffer(self.text, np.uint8)[starts[with_text]] == ord(">")]


EMPTY_LAYOUT = Layout(b"", np.zeros(1, LAYOUT_ROW))
