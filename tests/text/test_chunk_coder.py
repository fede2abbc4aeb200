"""The text model's kernels, against slow readers of the same text."""

import io
import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from Bio import SeqIO

from hrlzfs._codec.checks import MalformedError
from hrlzfs._text import chunk_coder
from hrlzfs._text.chunk_coder import GeneFile, GenomeLetters, code_text, may_be_genes
from hrlzfs._text.expand import Expander
from tests.support.annotations import CODONS, ancestor, lab_files, sample_files, spoilt
from tests.support.genomes import fasta, random_bases, reverse_complement
from tests.support.spec_tokens import Expansion, transformed

FILES = sample_files(random.Random(1), ancestor(random.Random(1)))


def sequences(text, kind="fasta"):
    return [
        (one.id, bytes(one.seq).upper()) for one in SeqIO.parse(io.StringIO(text.decode()), kind)
    ]


def coded(text, most_bytes=1 << 26, buffer_bytes=1 << 22):
    """The chunks, and the text's own sequence as FASTA."""
    buffers = (text[at : at + buffer_bytes] for at in range(0, len(text), buffer_bytes))
    batches = list(code_text(buffers, most_bytes))
    return [one for own, _ in batches for one in own], b"".join(own.tobytes() for _, own in batches)


def letters_of(text):
    return b"".join(line for line in text.split(b"\n") if not line.startswith(b">"))


def genome_of(letters):
    return GenomeLetters(np.frombuffer(letters, np.uint8), np.zeros(1, np.int64))


def by_specification(chunks, genome):
    return b"".join(
        Expansion(one.data, genome).text if one.is_tokens else one.data for one in chunks
    )


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
@pytest.mark.parametrize("suffix", ["gbk", "embl", "gff"])
def test_sequence_and_proteins_leave_the_text(suffix, newline):
    text = FILES[f"s.{suffix}"].replace(b"\n", newline)
    (chunk,), own = coded(text)
    assert sequences(own) == sequences(FILES["s.fna"])
    assert chunk.is_tokens and by_specification([chunk], letters_of(own)) == text
    assert len(chunk.data) < len(text) / 4
    assert not any(protein[1:12] in chunk.data for _, protein in sequences(FILES["s.faa"]))


def test_a_line_that_is_laid_out_otherwise_still_gives_its_bases():
    text = FILES["s.gbk"].replace(b"       61 ", b"61 ").replace(b"      181 ", b"      180 ")
    chunks, own = coded(text)
    assert sequences(own) == sequences(FILES["s.fna"])
    assert 0x8C in Expansion(chunks[0].data, letters_of(own)).seen


@pytest.mark.parametrize("most_bytes", [3000, 1 << 20])
@pytest.mark.parametrize("suffix", ["gbk", "embl", "gff"])
def test_batches_may_end_anywhere(monkeypatch, suffix, most_bytes):
    monkeypatch.setattr(chunk_coder, "_BATCH_BYTES", 2000)
    text = FILES[f"s.{suffix}"]
    chunks, own = coded(text, most_bytes, 997)
    assert len(chunks) > 2 and all(chunk.is_tokens for chunk in chunks)
    assert sequences(own) == sequences(FILES["s.fna"])
    assert by_specification(chunks, letters_of(own)) == text


@pytest.mark.parametrize("width", [60, 10**7])
def test_a_long_sequence_is_cut_into_chunks(width):
    bases = random_bases(random.Random(2), 5_000_000)
    chunks, own = coded(b"##FASTA\n" + fasta([(b"c", bases)], width))
    assert own == b">c\n" + bases and len(chunks) > 2 and sum(len(one.data) for one in chunks) < 500


def test_homologous_annotation_gives_the_same_tokens():
    def table(tag, shift):
        starts = np.cumsum(random.Random(3).choices(range(300, 3000), k=50)) + shift
        rows = (
            b"%d\t%d\t%b_%05d\n" % (at, at + 200, tag, shift + n) for n, at in enumerate(starts)
        )
        return coded(b"".join(rows))[0][0].data.partition(b"\n")[2]

    assert table(b"ABCDEF", 5000) == table(b"XYZ", 70_000)


@pytest.mark.parametrize("seed", range(60))
def test_spoilt_text_is_still_modelled_exactly(seed):
    rng = random.Random(seed)
    text = spoilt(rng, FILES[rng.choice(["s.gbk", "s.embl", "s.gff", "s.log"])])
    chunks, own = coded(text)
    assert all(chunk.is_tokens for chunk in chunks)
    assert by_specification(chunks, letters_of(own)) == text

    text, genome = spoilt(rng, FILES[rng.choice(["s.faa", "s.ffn"])]), letters_of(FILES["s.fna"])
    genes = GeneFile(text)
    chunks = genes.code(genome_of(genome), genes.locate(genome_of(genome))[0])
    assert all(chunk.is_tokens for chunk in chunks) and by_specification(chunks, genome) == text


def test_what_the_model_gets_wrong_is_stored_as_it_is(monkeypatch):
    real = chunk_coder.tokenize
    monkeypatch.setattr(
        chunk_coder, "tokenize", lambda *given: [(a, b, b"x" + t[1:]) for a, b, t in real(*given)]
    )
    assert coded(FILES["s.gbk"])[0] == [(len(FILES["s.gbk"]), False, FILES["s.gbk"])]


@pytest.mark.parametrize("suffix", ["faa", "ffn"])
@pytest.mark.parametrize(
    "kind, least",
    [("plain", 1), ("code 4", 1), ("reversed", 1), ("circular", 0.99), ("introns", 0.97)],
)
def test_genes_are_found_where_a_slow_translation_says(suffix, kind, least):
    rng = random.Random(4)
    codons = CODONS + [b"TGA"] * 4 * (kind == "code 4")
    files = sample_files(rng, ancestor(rng, introns=kind == "introns", codons=codons))
    genome = letters_of(files["s.fna"]).lower()
    genome = {
        "reversed": reverse_complement(genome),
        "circular": genome[5000:] + genome[:5000],
    }.get(kind, genome)
    matches, share = GeneFile(files[f"s.{suffix}"]).locate(genome_of(genome))
    queries = letters_of(files[f"s.{suffix}"])
    for first, count, low, transform in matches.tolist():
        bases = genome[low : low + count * (3 if suffix == "faa" else 1)]
        assert transformed(bases, transform) == queries[first : first + count]
    assert share >= least and set(matches["transform"] & 1) == {0, 1}


def test_only_likely_files_are_looked_for_in_genomes():
    files = {f"x{name[-4:]}": text for name, text in lab_files(1).items()}
    assert may_be_genes(files["x.faa"], b"x.fa") and may_be_genes(files["x.ffn"], b"x.fa")
    assert may_be_genes(files["x.fna"], b"rna_from_genomic.fna")
    assert not may_be_genes(files["x.fna"], b"genes/genomic.fna")


def fuzz_the_expander(cases):
    """Forged tokens give an error, or what the slow reader gives. Returns how many gave text."""
    rng, expander, sound = random.Random(5), Expander(), 0
    files = sample_files(rng, ancestor(rng, 4))
    seeds = [coded(files[f"s.{suffix}"]) for suffix in ("gbk", "embl", "gff", "log")]
    for _ in range(cases):
        (chunk,), own = rng.choice(seeds)
        tokens, genome = bytearray(chunk.data), letters_of(own)
        for _ in range(rng.randint(1, 3)):
            at = rng.choice([at for at, byte in enumerate(tokens) if byte > 127]) + rng.randrange(3)
            junk = rng.choice(
                [rng.randbytes(1), bytes([rng.randrange(0x80, 0x90)]), b"\xff" * 8, b""]
            )
            tokens[at : at + rng.randrange(2)] = junk
        try:
            expected = bytes(Expansion(bytes(tokens), genome).text)
        except (AssertionError, AttributeError, TypeError, ValueError, OverflowError):
            expected = None
        size = len(expected) if expected else rng.choice([1, chunk.size, 1 << 22])
        try:
            array = np.frombuffer(genome, np.uint8)
            found = expander.expand(
                bytes(tokens), size, lambda a, b, array=array: array[a:b]
            ).tobytes()
        except MalformedError:
            found = None
        assert found == expected, bytes(tokens)
        sound += found is not None
    return sound


def test_forged_tokens_give_an_error_or_what_the_specification_says():
    script = f"from {__name__} import fuzz_the_expander as fuzz; print(fuzz(1500))"
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"NUMBA_BOUNDSCHECK": "1"}}
    assert 100 < int(subprocess.check_output([sys.executable, "-c", script], **options)) < 1400
