"""Packs sequence letters as 2-bit bases, and lists what two bits can't hold as runs.

A *rare letter* is any letter outside the four of the alphabet, such as N or a gap. Runs of rare
letters and runs of lower case are kept apart from the bases. Sequence that would need too many
runs, such as protein, is packed in the RAW alphabet instead.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Packed, Table, scratch_rows
from hrlzfs._kernels.bits import ONES, load_word, shift_right, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import STOP, append_run, first_bases, xor_word
from hrlzfs._kernels.vectors import ALL_BYTES, bytes_among, bytes_between, pack_vector

# The alphabets. In RAW, each letter's byte is stored as four "bases", lowest bits first.
DNA = 0
RNA = 1
RAW = 2
BASES_PER_RAW_LETTER = 4
# For DNA and for RNA, the four upper-case letters as the low bytes of a word, in the order of the
# bases.
ALPHABET_LETTERS = int.from_bytes(b"ACGT", "little"), int.from_bytes(b"ACGU", "little")

# With more than one run in this many letters, beyond the first _FREE_RUNS, RAW is cheaper.
_LETTERS_PER_RUN = 8
_FREE_RUNS = 32
_CASE_BIT = 0x20
_A = ord("A")
_T = ord("T")
_U = ord("U")
_Z = ord("Z")


class Bases(NamedTuple):
    """Packed bases, and the runs that turn them back into the original letters.

    Each table has sorted rows of START, STOP and VALUE (see _kernels/packed.py).
    """

    packed: Packed
    # Runs of one rare letter, whose value is the letter in upper case. The bases under them are
    # zeros.
    rare: Table
    # Runs of lower case, with the value 1.
    lower: Table


def pack_letters(letters: Bytes, stops: Ints) -> tuple[Bases, Ints, Ints]:
    """Pack consecutive slices of `letters`, each in the alphabet that suits it.

    Slice n ends at `stops[n]`, and `letters` must have 8 spare bytes after the last. Returns the
    bases of all slices end to end, the alphabet of each, and the position at which each one's bases
    stop.
    """
    runs = int(stops[-1]) // _LETTERS_PER_RUN + (_FREE_RUNS + 34) * (len(stops) + 1)
    packed = np.empty(BASES_PER_RAW_LETTER * int(stops[-1]) // 32 + 3, np.int64)
    out = Bases(packed, scratch_rows(runs, 3), scratch_rows(runs, 3))
    alphabets, base_stops = np.empty_like(stops), np.empty_like(stops)
    rare, lower = _pack_slices(letters, stops, out, alphabets, base_stops)
    words = int(base_stops[-1]) // 32 + 2
    bases = Bases(packed[:words], out.rare[:rare].copy(), out.lower[:lower].copy())
    return bases, alphabets, base_stops


@kernel
def _pack_slices(
    letters: Bytes, stops: Ints, out: Bases, alphabets: Ints, base_stops: Ints
) -> tuple[int, int]:
    """Pack each slice of `letters` into `out`, and fill in its alphabet and where its bases stop.

    Returns the numbers of rare runs and of lower-case runs.
    """
    start = position = rare = lower = out.packed[0] = 0
    for file_slice in range(len(stops)):
        own = letters[start : stops[file_slice]]
        alphabet = _nucleotide_alphabet(own)
        _clear(out.packed, position, len(own))
        new_rare, new_lower = _pack_nucleotides(
            own, alphabet, position, Bases(out.packed, out.rare[rare:], out.lower[lower:])
        )
        if new_rare >= 0:
            rare += new_rare
            lower += new_lower
            position += len(own)
        else:
            alphabet = RAW
            _clear(out.packed, position, BASES_PER_RAW_LETTER * len(own))
            for at in range(0, len(own), 8):
                count = BASES_PER_RAW_LETTER * min(8, len(own) - at)
                xor_word(out.packed, position, first_bases(load_word(letters, start + at), count))
                position += count
        alphabets[file_slice], base_stops[file_slice] = alphabet, position
        start = stops[file_slice]
    return rare, lower


@inline
def _clear(packed: Packed, position: int, count: int) -> None:
    """Zero `count` bases from `position`, and the rest of that word and the next one."""
    packed[position >> 5] &= (1 << (2 * (position & 31))) - 1
    packed[(position >> 5) + 1 : ((position + count) >> 5) + 2] = 0


@helper
def _nucleotide_alphabet(letters: Bytes) -> int:
    """Return RNA if U is more frequent than T at the start of the letters, and otherwise DNA."""
    lead = 0
    for letter in letters:
        lead += int(letter & ~_CASE_BIT == _U) - int(letter & ~_CASE_BIT == _T)
        if abs(lead) > 32:
            break
    return RNA if lead > 0 else DNA


@helper
def _pack_nucleotides(letters: Bytes, alphabet: int, position: int, out: Bases) -> tuple[int, int]:
    """Pack letters as DNA or RNA from `position` on, and write their runs from row 0 of `out`.

    Returns the numbers of rare runs and of lower-case runs, or (-1, -1) if there would be too many.
    """
    most_runs = len(letters) // _LETTERS_PER_RUN + _FREE_RUNS
    alphabet_letters = ALPHABET_LETTERS[alphabet]
    rare = lower = case = at = 0
    while at < len(letters):
        plain = _pack_plain(letters[at:], alphabet_letters + case * ONES, out.packed, position + at)
        at += plain
        if case:
            out.lower[lower - 1, STOP] += plain
        count = min(32, len(letters) - at)
        if count == 32 and at and _continues_run(letters, at, position, out, rare):
            out.rare[rare - 1, STOP] += 32
            if case:
                out.lower[lower - 1, STOP] += 32
        elif count:
            word = 0
            for index in range(count):
                letter, here = widen(letters[at + index]), position + at + index
                if _A <= letter & ~_CASE_BIT <= _Z:
                    case = letter & _CASE_BIT
                    letter -= case
                code = ((letter >> 1) ^ (letter >> 2)) & 3
                if letter == (alphabet_letters >> 8 * code) & 0xFF:
                    word |= code << (2 * index)
                else:
                    rare = append_run(out.rare, rare, here, here + 1, letter)
                if case:
                    lower = append_run(out.lower, lower, here, here + 1, 1)
            if rare + lower > most_runs:
                return -1, -1
            xor_word(out.packed, position + at, word)
        at += count
    return rare, lower


@inline
def _pack_plain(letters: Bytes, alphabet_letters: int, packed: Packed, position: int) -> int:
    """Pack 32 letters at a time while all are among the four given. Returns how many."""
    words, shift = packed[position >> 5 :], 2 * (position & 31)
    carried, done = words[0], 0
    while (
        done < len(letters) >> 5 and bytes_among(letters, 32 * done, alphabet_letters) == ALL_BYTES
    ):
        word = pack_vector(letters, 32 * done)
        words[unsigned(done)] = carried | word << shift
        carried = shift_right(shift_right(word, 1), 63 - shift)
        done += 1
    words[done] = carried
    return 32 * done


@inline
def _continues_run(letters: Bytes, at: int, position: int, out: Bases, rare: int) -> bool:
    """Return whether the 32 letters from `at` all repeat the rare letter before them.

    That is so in a long run of N. `rare` is the number of rare runs in `out`.
    """
    if rare == 0 or out.rare[rare - 1, STOP] != position + at:
        return False
    letter = widen(letters[at - 1])
    return bytes_between(letters, at, letter, letter) == ALL_BYTES
