"""Splitting FASTA into letters and layout, against a byte-by-byte reading."""

import random

import numpy as np
import pytest

import hrlzfs
from hrlzfs._fasta import split
from hrlzfs._fasta.letters import DNA, RAW, RNA, pack_letters
from hrlzfs._inputs.unpacked_file import UnpackedFile
from tests.support.genomes import awkward_fasta, awkward_files, fasta, random_bases
from tests.support.packed import codes_of, runs_in, unpack


def member(text, chunk=1 << 22):
    return UnpackedFile(
        b"a.fa", "a.fa", 0, (text[at : at + chunk] for at in range(0, len(text), chunk))
    )


def slow_letters(text):
    lines = text.removeprefix(b"\xef\xbb\xbf").split(b"\n" if b"\n" in text else b"\r")
    letters, records = bytearray(), 0
    for line in lines:
        if line.startswith(b">"):
            records += 1
        elif records:
            letters += bytes(byte for byte in line if 33 <= byte <= 126)
    return bytes(letters), records


def rebuild(batches):
    """The file's bytes, its letters and its number of records."""
    whole, all_letters, records = b"", b"", 0
    for batch in batches:
        text, letters = bytes(batch.text), bytes(batch.letters[: batch.slices["letter_stop"][-1]])
        all_letters += letters
        records += np.count_nonzero(batch.line_groups["header_bytes"])
        for text_bytes, count, width, terminator, _ in batch.line_groups.tolist():
            whole, text = whole + text[:text_bytes], text[text_bytes:]
            for start in range(0, count, width or 1):
                whole += letters[start : min(start + width, count)]
                whole += terminator.to_bytes(8, "little").rstrip(b"\0")
            letters = letters[count:]
    return whole, all_letters, records


def test_line_groups_give_back_the_file():
    rng = random.Random(3)
    noise = [b">a\n" + bytes(rng.choices(b"AC>\n\r \0\xff", k=300)) for _ in range(200)]
    for text in [*awkward_files().values(), *(awkward_fasta(rng) for _ in range(150)), *noise]:
        assert rebuild(split.split_lines([member(text)])) == (text, *slow_letters(text))


@pytest.mark.parametrize("chunk", [70, 333, 1000])
def test_where_a_file_is_cut_changes_nothing(monkeypatch, chunk):
    monkeypatch.setattr(split, "_BATCH_BYTES", 300)
    monkeypatch.setattr(split, "MAX_HEADER_BYTES", 200)
    rng = random.Random(chunk)
    for _ in range(60):
        records = [(b"r" * rng.randrange(150), random_bases(rng, rng.randrange(3000)))] * 3
        text = fasta(records, rng.choice([7, 60, 250, 5000]), rng.choice([b"\n", b"\r\n", b"\r"]))
        assert rebuild(split.split_lines([member(text, chunk)])) == (text, *slow_letters(text))


@pytest.mark.parametrize("width", [1, 7, 8, 9, 60, 64, 10**6])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b" \n"])
def test_a_tidy_record_is_one_line_group(width, newline):
    text = fasta([(b"a", random_bases(random.Random(1), 5000))] * 2, width, newline)
    (batch,) = split.split_lines([member(text)])
    assert len(batch.line_groups) == 2


@pytest.mark.parametrize("length", [2**20, 9 * 2**20])
def test_an_overlong_header_is_refused(make_archive, length):
    with pytest.raises(hrlzfs.InputError, match=r"a\.fa: a header line is longer than"):
        make_archive({"a.fa": b">a\nACGT\n>" + b"x" * length + b"\nACGT\n"})


def packed(letters):
    padded = np.frombuffer(letters + bytes(8), np.uint8)
    return pack_letters(padded, np.array([len(letters)]))


def test_bases_and_runs_equal_a_letter_by_letter_reading():
    rng = random.Random(5)
    kinds = [b"ACGT", b"ACGT", b"acgt", b"N", b"n", b"-", b"R"]
    for _ in range(100):
        letters = b"T" + b"".join(
            random_bases(rng, rng.choice([1, 32, 64, rng.randrange(300)]), rng.choice(kinds))
            for _ in range(12)
        )
        bases, alphabets, stops = packed(letters)
        lower, is_lower = [], False
        for letter in letters:
            is_lower = chr(letter).islower() if chr(letter).isalpha() else is_lower
            lower.append(int(is_lower))
        assert (alphabets[0], stops[0]) == (DNA, len(letters))
        assert unpack(bases.packed, len(letters)) == codes_of(letters.upper())
        assert bases.rare.tolist() == runs_in([0 if c in b"ACGT" else c for c in letters.upper()])
        assert bases.lower.tolist() == runs_in(lower)


def test_the_alphabet_follows_the_letters():
    rng = random.Random(6)
    rna, alphabets, _ = packed(random_bases(rng, 999, b"ACGU"))
    assert alphabets[0] == RNA and len(rna.rare) == 0
    for letters in random_bases(rng, 999, b"MKVLEQFPIW"), b"aC" * 500:
        bases, alphabets, stops = packed(letters)
        assert (alphabets[0], stops[0]) == (RAW, 4 * len(letters))
        assert bases.packed.tobytes().startswith(letters)
