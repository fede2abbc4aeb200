"""Reading queries, and telling which of them can be searched for."""

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._fasta.records import Records
from hrlzfs._fasta.split import split_whole
from hrlzfs._inputs.list_files import read_text
from hrlzfs._inputs.pipes import STANDARD_INPUT, read_pipe
from hrlzfs._printable import printable
from hrlzfs._search.rules import LONGEST_SEED, SHORTEST_SEED, Criteria

SHORTEST_QUERY = 16
_CANONICAL = bytes.maketrans(b"UX", b"TN")
_NOT_NUCLEOTIDE = re.compile(rb"[^ACGTRYKMSWBDHVN]")
_UNAMBIGUOUS = re.compile(rb"[ACGT]+")
_GAPS = b"-. \t\r\n"


class Query(NamedTuple):
    name: bytes
    # In upper case, with T for U.
    letters: bytes

    def longest_unambiguous(self) -> tuple[int, int]:
        """The start and stop of the longest stretch of A, C, G and T."""
        spans = (found.span() for found in _UNAMBIGUOUS.finditer(self.letters))
        return max(spans, key=lambda span: span[1] - span[0], default=(0, 0))


def read_queries(path: str, criteria: Criteria) -> tuple[list[Query], list[str]]:
    """The usable records of a FASTA file, and a line for each of the others."""
    origin = "standard input" if path == STANDARD_INPUT else path
    text = read_text(read_pipe(path), origin)
    layout, letters = split_whole(os.fsencode(origin), text)
    names, bounds = Records(layout).listing()
    if not names or bounds[0]:
        cause = "is not FASTA: it doesn't start with a > line" if text.strip() else "is empty"
        raise InputError(f"{origin} {cause}")
    cuts, joined = bounds.tolist(), letters.tobytes()
    sequences = map(joined.__getitem__, map(slice, cuts, cuts[1:]))
    queries, faults = checked_queries(zip(names, sequences, strict=True), criteria)
    return queries, [f"{origin}: {fault}" for fault in faults]


def checked_queries(
    records: Iterable[tuple[bytes, bytes]], criteria: Criteria
) -> tuple[list[Query], list[str]]:
    """Return the usable queries among pairs of name and letters, and a line for each other one.

    A record with no name is called by its number. The gaps of an alignment are dropped.
    """
    queries, faults = [], []
    for number, (name, letters) in enumerate(records, 1):
        query = Query(name or b"%d" % number, letters.upper().translate(_CANONICAL, _GAPS))
        if cause := _why_unusable(query, criteria):
            faults.append(f"query {printable(query.name)} {cause}")
        else:
            queries.append(query)
    return queries, faults


def is_nucleotides(letters: bytes) -> bool:
    """Whether a sample of letters is nucleotides and not protein."""
    return 4 * len(letters.translate(None, b"ACGTUNacgtun-")) <= len(letters)


def _why_unusable(query: Query, criteria: Criteria) -> str | None:
    letters = query.letters
    if not letters:
        return "is empty"
    if odd := _NOT_NUCLEOTIDE.search(letters):
        if not is_nucleotides(letters):
            return "looks like protein, and only nucleotides can be searched for"
        return f"has '{printable(odd[0])}', which is no nucleotide"
    if len(letters) < SHORTEST_QUERY:
        return f"is too short: it has {len(letters)} bases, and {SHORTEST_QUERY} are needed"
    if criteria.exact and b"N" in letters:
        return "has an N, which matches nothing; search without --exact"
    start, stop = query.longest_unambiguous()
    if stop - start < (SHORTEST_SEED if len(letters) < 64 else LONGEST_SEED):
        return "has too few of A, C, G and T in a row, and may be protein"
    return None
