"""Puts a prefix before every record's ID while the bytes of a FASTA file stream past."""

from collections.abc import Iterable, Iterator

import numpy as np

from hrlzfs._fasta.layout import Layout

_BLANKS = np.frombuffer(b" \t", np.uint8)


def with_prefixed_ids(buffers: Iterable[bytes], layout: Layout, prefix: bytes) -> Iterator[bytes]:
    """Yield a file's bytes with each `>ID` as `>PREFIXID`.

    `buffers` gives the whole file, and `layout` is its layout. The result always ends with a line
    feed, unless it is empty, so that another file can follow it.
    """
    id_starts, inserted = _identifier_starts(layout), np.frombuffer(prefix, np.uint8)
    offset = done = 0
    last_byte = b"\n"
    for data in buffers:
        stop = int(id_starts.searchsorted(offset + len(data), "right"))
        positions = np.repeat(id_starts[done:stop] - offset, len(prefix))
        joined = np.insert(np.frombuffer(data, np.uint8), positions, np.tile(inserted, stop - done))
        offset, done = offset + len(data), stop
        if data:
            last_byte = data[-1:]
        yield joined.tobytes()
    if last_byte != b"\n":
        yield b"\n"


def _identifier_starts(layout: Layout) -> np.ndarray:
    """Return the offset in the file of each ID: the first byte after a `>` and any blanks."""
    rows = layout.table[layout.record_groups()]
    not_blank = np.flatnonzero(~np.isin(np.frombuffer(layout.text + b"\n", np.uint8), _BLANKS))
    return (
        rows["byte_start"]
        + not_blank[not_blank.searchsorted(rows["text_start"] + 1)]
        - rows["text_start"]
    )
