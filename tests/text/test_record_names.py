"""The records of annotation files, as tools write them and as editors save them."""

import io
import os
import random
import re
import shutil
import warnings
from pathlib import Path

import pytest
from Bio import SeqIO

import hrlzfs
from hrlzfs._text import chunk_coder
from hrlzfs._text.chunk_coder import code_text, list_records
from tests.support.genomes import fasta, random_bases

BASES = [random_bases(random.Random(seed), size) for seed, size in enumerate([300, 245, 120])]
CONTIGS = [b"NODE_%d_length_%d_cov_9.87" % (n, len(bases)) for n, bases in enumerate(BASES, 1)]
FEATURE = b"c1\tcaller\tCDS\t1\t90\t.\t+\t0\tID=a\n"
BOM = b"\xef\xbb\xbf"


def in_tens(bases):
    return [
        b" ".join(re.findall(b".{1,10}", line)) for line in re.findall(b".{1,60}", bases.lower())
    ]


def genbank(name, bases, heading=b"", has_source=True):
    """A name of 28 letters or more runs into the length, as tbl2asn has it."""
    size = b"%d" % len(bases)
    locus = b"LOCUS       %b bp    DNA     linear   BCT 01-JAN-2020\n" % (
        name + size.rjust(28 - len(name))
    )
    source = b"     source          1..%b\n" % size * has_source
    lines = b"".join(b"%9d %b\n" % (60 * n + 1, line) for n, line in enumerate(in_tens(bases)))
    features = b"FEATURES             Location/Qualifiers\n" + source
    return (
        locus
        + b"DEFINITION  A strain.\n"
        + heading
        + features
        + b"ORIGIN      \n"
        + lines
        + b"//\n"
    )


def embl(first_fields, bases, heading=b""):
    lines = b"".join(
        b"     %-65b%10d\n" % (line, min(60 * n + 60, len(bases)))
        for n, line in enumerate(in_tens(bases))
    )
    start = b"ID   %b; %d BP.\nXX\n%b" % (first_fields, len(bases), heading)
    return start + b"SQ   Sequence %d BP;\n%b//\n" % (len(bases), lines)


PROKKA = b"".join(
    genbank(*pair, b"ACCESSION   \nVERSION\n") for pair in zip(CONTIGS, BASES, strict=True)
)
SUBMISSION = b"".join(
    embl(b"XXX; XXX; linear; genomic DNA; XXX; PRO", bases, b"AC   XXX;\nXX\nAC * _%b\nXX\n" % name)
    for name, bases in zip(CONTIGS, BASES, strict=True)
)
GFF = b"##gff-version 3\n" + FEATURE + fasta(list(zip(CONTIGS, BASES, strict=True)))
SAMPLES = {"prokka.gbk": PROKKA, "ena.embl": SUBMISSION, "bare.gff": GFF}
# Release 2 built the archive of this name from these, with --all.
OLD_ARCHIVE = Path(__file__).with_name("release2-annotation.hrlz")
OLD_FILES = {**SAMPLES, "marked.gbk": BOM + PROKKA}


def records_in(text, step=1 << 22):
    """Each record's names, and its letters in upper case."""
    chunks = (text[at : at + step] for at in range(0, len(text), step))
    own = b"".join(part.tobytes() for _, part in code_text(chunks, 1 << 26)).split(b"\n")
    return [(a[1:].split(), b.upper()) for a, b in zip(own[::2], own[1::2], strict=False)]


def ids_and_letters(text):
    return [(names[0], letters) for names, letters in records_in(text)]


@pytest.mark.parametrize(
    ("kind", "text", "old_id"),
    [
        ("genbank", genbank(b"NAME", BASES[0]), b"NAME"),
        ("genbank", genbank(b"NAME", BASES[0], b"ACCESSION   AB123 AB124\n"), b"NAME"),
        ("genbank", genbank(b"N", BASES[0], b"ACCESSION   A1\nVERSION     A1.2  GI:7\n"), b"A1.2"),
        ("genbank", genbank(b"N", BASES[0], b"ACCESSION   A1\nVERSION     B1.2\n"), b"B1.2"),
        ("genbank", genbank(b"N", BASES[0], b"ACCESSION   A1\nVERSION     other\n"), b"other"),
        ("genbank", genbank(b"N", b"AC.GT-?N" * 9).replace(b"\n       61", b" \n       61"), b"N"),
        ("embl", embl(b"X1; SV 3; linear; mRNA; STD; PLN", BASES[0], b"AC   Y1;\n"), b"X1.3"),
        ("embl", embl(b"c1; ; linear; DNA; ; PRO", BASES[0], b"AC   Y1;\n"), b"c1"),
        ("embl", embl(b"OLD standard; DNA; PRO", BASES[0], b"AC   Y1; Y2;\n"), b"OLD"),
        ("embl", embl(b"OLD standard; DNA; PRO", BASES[0], b"AC   Y1;\nSV   Y1.4\n"), b"OLD"),
        (
            "embl",
            embl(b"OLD standard; DNA; PRO", BASES[0], b"SQ   Sequence, in two lines\n"),
            b"OLD",
        ),
    ],
)
def test_ids_and_letters_are_biopythons(kind, text, old_id):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = SeqIO.read(io.StringIO(text.decode()), kind)
    ((names, letters),) = records_in(text)
    assert (names[0].decode(), letters) == (expected.id, bytes(expected.seq).upper())
    assert old_id in names


@pytest.mark.parametrize(
    "heading",
    [
        b"ACCESSION   unknown\n",
        b"ACCESSION   .\nVERSION     .\n",
        b"ACCESSION   <unknown id>\nVERSION     <unknown id>\n",
    ],
)
def test_a_placeholder_gives_way_to_the_locus_name(heading):
    text = genbank(b"a", BASES[0], heading) + genbank(b"b", BASES[1], heading)
    assert ids_and_letters(text) == [(b"a", BASES[0]), (b"b", BASES[1])]


def test_a_contig_line_after_the_bases_is_not_sequence():
    text = genbank(b"a", BASES[0]).replace(b"//", b"CONTIG      join(A1:1..9)\n//")
    assert ids_and_letters(text) == [(b"a", BASES[0])]


def test_a_line_of_a_comment_is_not_an_id_line():
    text = genbank(b"a", BASES[0], b"COMMENT     Sample\nID 7\n")
    assert ids_and_letters(text) == [(b"a", BASES[0])]


def test_records_are_told_apart_where_their_accessions_are_alike():
    text = b"".join(genbank(name, BASES[0], b"ACCESSION   A1\n") for name in (b"a", b"b"))
    assert [names for names, _ in records_in(text)] == [[b"A1", b"a"], [b"b", b"A1"]]
    text = embl(b"XXX; XXX; linear; DNA; XXX; PRO", BASES[0]) * 2
    assert [names[0] for names, _ in records_in(text)] == [b"XXX", b"XXX_2"]


SAVINGS = {
    "as it is": lambda text: text,
    "byte-order mark": lambda text: BOM + text,
    "CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "CR": lambda text: text.replace(b"\n", b"\r"),
    "no final newline": lambda text: text.rstrip(),
    "trailing blanks": lambda text: text.replace(b"\n", b" \t\n"),
    "trimmed lines": lambda text: re.sub(b" +\n", b"\n", text),
    "leading blank lines": lambda text: b"\n \n" + text,
    "double spacing": lambda text: text.replace(b"\n", b"\n\n"),
    "tabs for spaces": lambda text: re.sub(b"  +", b"\t", text),
    "spaces for tabs": lambda text: text.expandtabs(),
    "single spaces": lambda text: re.sub(b" +", b" ", text),
    "indented": lambda text: b"  " + text.replace(b"\n", b"\n  "),
    "joined": lambda text: re.sub(b"//\n(?=.)", b"//" + BOM, text),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", SAMPLES)
def test_records_are_named_as_their_contigs_however_the_file_was_saved(name, saving):
    text = SAVINGS[saving](SAMPLES[name])
    assert ids_and_letters(text) == list(zip(CONTIGS, BASES, strict=True))


@pytest.mark.parametrize("name", SAMPLES)
def test_names_are_the_same_wherever_a_batch_ends(monkeypatch, name):
    whole = records_in(SAMPLES[name])
    monkeypatch.setattr(chunk_coder, "_BATCH_BYTES", 1)
    assert records_in(SAMPLES[name], 90) == whole
    assert list_records(iter([SAMPLES[name]])) == ([n for n, _ in whole], list(map(len, BASES)))


def test_the_length_is_taken_off_a_name_only_where_it_ran_into_it():
    text = genbank(CONTIGS[0] * 2, BASES[0], has_source=False) + genbank(b"c_245", BASES[1])
    assert [names[0] for names, _ in records_in(text)] == [CONTIGS[0] * 2, b"c_245"]


@pytest.mark.parametrize(
    "text",
    [
        FEATURE + b">a x\nAC\nGT\n>b\nTT\n",
        b"track name=x\n" + FEATURE + b"###\n>a\nACGT\n>b\nTT\n",
        b"##gff-version 3\n## FASTA\n>a\nAC\n# a remark\nGT\n\n> b\nTT",
        b"##FASTA\n>a\nACGT\n" + FEATURE + b">b\nTT\n",
        b"##FASTA\n>a\nACGT\n##gff-version 3\n" + FEATURE + b"##FASTA\nstray\n>b\nTT\n",
    ],
)
def test_sequence_in_gff(text):
    assert ids_and_letters(text) == [(b"a", b"ACGT"), (b"b", b"TT")]


@pytest.mark.parametrize(
    "text",
    [
        b"Notes\n\n##gff-version 3\n\n> quoted\nprose\n",
        b"q\ts\t99\t100\t0\t0\t1\t100\n> quoted\nprose\n",
        b"ID\tcount\nSQ\t7\nZZ\t8\n",
        b"VERSION 2\nORIGINAL files\nare kept\n",
    ],
)
def test_other_text_has_no_records(text):
    assert records_in(text) == []


def check_names_old_and_new(archive, name):
    genome = archive[name]
    assert dict(genome.records) == {
        contig.decode(): len(bases) for contig, bases in zip(CONTIGS, BASES, strict=True)
    }
    assert genome.fetch(CONTIGS[1].decode()).upper() == BASES[1].decode()
    old_id = "XXX" if name == "ena.embl" else f"{CONTIGS[0].decode()}300"
    assert name == "bare.gff" or genome.fetch(old_id).upper() == BASES[0].decode()
    (hit,) = archive.find({"q": BASES[2].decode()}, name)
    assert hit.record == CONTIGS[2].decode()


def test_any_jumble_of_keywords_comes_back_with_the_records_that_a_scan_lists(make_archive):
    rng = random.Random(1)
    words = b"LOCUS ID ORIGIN SQ Sequence VERSION ACCESSION AC * SV source 1..9 bp XXX; // > >ab"
    words = [*words.split(), b"##FASTA", b"#", b";", b"acgt9", BOM, FEATURE]
    gaps = [b"", b" ", b" ", b"   ", b"\t", b"\n", b"\n", b"\n", b"\r\n"]
    files = {
        f"{number}.gbk": b"LOCUS  x\n"
        + b"".join(rng.choice(words) + rng.choice(gaps) for _ in range(150))
        for number in range(300)
    }
    with hrlzfs.open(make_archive(files, all=True)) as archive:
        for name, text in files.items():
            names, lengths = list_records(iter([text]))
            assert archive[name].open().read() == text
            assert set(archive[name].records) == {os.fsdecode(own[0]) for own in names}
            assert set(archive[name].records.values()) <= set(lengths)


def test_every_saving_comes_back_and_has_its_records(make_archive):
    files = {
        f"{how}/{name}": save(text)
        for how, save in SAVINGS.items()
        for name, text in SAMPLES.items()
    }
    with hrlzfs.open(make_archive(files | SAMPLES, all=True)) as archive:
        for name, text in files.items():
            assert archive[name].open().read() == text
            assert list(archive[name].records) == [contig.decode() for contig in CONTIGS]
        for name in SAMPLES:
            check_names_old_and_new(archive, name)


def test_an_archive_of_release_2_gets_the_new_names_and_says_what_it_lacks(cli, refused, tmp_path):
    with hrlzfs.open(OLD_ARCHIVE) as archive:
        assert {name: genome.open().read() for name, genome in archive.items()} == OLD_FILES
        check_names_old_and_new(archive, "prokka.gbk")
        check_names_old_and_new(archive, "ena.embl")
        assert list(archive["marked.gbk"].records) == [name.decode() for name in CONTIGS[1:]]
        with pytest.warns(RuntimeWarning, match="bare.gff and 1 more file.*repack"):
            assert len(list(archive.find({"q": BASES[0].decode()}))) == 2
    for name in "bare.gff", "marked.gbk":
        assert "repack" in refused("get", OLD_ARCHIVE, name, CONTIGS[0].decode())
    assert b"repack" in cli("get", OLD_ARCHIVE, "*", CONTIGS[0].decode()).stderr

    hrlzfs.repack(path := shutil.copy(OLD_ARCHIVE, tmp_path))
    with hrlzfs.open(path) as archive, warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in OLD_FILES:
            check_names_old_and_new(archive, name)


def test_sequence_that_cannot_be_seen_is_named(cli, refused, make_archive):
    unseen = {
        "wide.gbk": PROKKA.decode().encode("utf-16"),
        "old.gff": b"##gff-version 2\n##DNA c\n##%b\n##end-DNA\n" % BASES[0],
        "nul.gbk": PROKKA.replace(b"strain", b"\0"),
        "bare.txt": BASES[0] + b"\n",
        "reads.fq": b"@r\nACGT\n+\nIIII\n",
    }
    others = {
        "g.fa": fasta([(b"c", BASES[0])]),
        "g.gff": FEATURE,
        "README": b"Notes.\n",
        "empty": b"",
    }
    path = make_archive(unseen | others, all=True)
    for command in ["find", path, "-"], ["reference", path], ["get", path, "*", "c:1-5"]:
        (line,) = cli(*command, input=others["g.fa"]).stderr.splitlines()
        assert b"sequence in bare.txt and 4 more files" in line
    assert not cli("find", path, "-", *others, input=others["g.fa"]).stderr
    assert "seems to be sequence" in refused("get", path, "wide.gbk", "c")
    assert "holds no sequence" in refused("get", path, "g.gff", "c")
