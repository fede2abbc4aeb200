"""Files with every irregularity we know of, judged by the original bytes and by samtools."""

import codecs
import os
import random
import re

import pytest
from click.testing import CliRunner

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.get import get
from hrlzfs._fasta.records import Records
from hrlzfs._read.reader import Reader
from tests.support import samtools_oracle
from tests.support.genomes import awkward_fasta, awkward_files

SEEDS = range(90)
FILES = awkward_files() | {f"seed{seed}.fa": awkward_fasta(random.Random(seed)) for seed in SEEDS}
FILES |= {
    "bare_mark_at_end.fa": b">a\nACGT\n>",
    "lone_cr_at_end.fa": b">a\nACGT\nAC\n\r",
    "nul_in_id.fa": b">a\0b\nACGT\n",
    "many_short_lines.fa": b">a\n" + b"AC\n" * 50 + b"A\n" * 50,
    "words_on_one_line.fa": b">a\n" + b"ACGT " * 50 + b"\n",
}


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture(scope="module")
def folder(mounted, archive):
    with mounted(archive, "--cache-size", "1M") as folder:
        yield folder


@pytest.fixture(scope="module")
def fais():
    return {name: samtools_oracle.fai(text) for name, text in FILES.items()}


def test_any_byte_range_reads_back(archive):
    rng = random.Random(1)
    with hrlzfs.open(archive) as genomes:
        for name, text in FILES.items():
            file = genomes[name].open().detach()
            for _ in range(20):
                offset, size = rng.randrange(len(text) + 2), rng.choice([1, 2, 61, 999])
                file.seek(offset)
                assert file.read(size) == text[offset : offset + size], (name, offset, size)


def test_records_are_found_as_a_plain_parser_finds_them(archive):
    with ArchiveStore(archive) as store:
        reader = Reader(store)
        for entry in store.catalog:
            layout, expected = reader.layout(entry), parse(FILES[entry.name.decode()])
            well_used = Records(layout)
            assert not any(b"absent %d" % number in well_used for number in range(50))
            assert well_used.lengths() == {key: len(value) for key, value in expected.items()}
            for record_id, letters in expected.items():
                for records in Records(layout), well_used:
                    assert reader.letters(entry, *records.locate(record_id, 0, None)) == letters
                assert record_id + b"?" not in Records(layout)


def parse(text):
    newline = b"\n" if b"\n" in text else b"\r"
    records = {}
    for record in (newline + text.removeprefix(codecs.BOM_UTF8)).split(newline + b">")[1:]:
        header, _, body = record.partition(newline)
        record_id = b"".join(header.partition(b"\0")[0].split()[:1])
        records[record_id] = records.get(record_id) or re.sub(rb"[^!-~]", b"", body)
    return records


def test_every_file_comes_back_through_a_mount(folder):
    assert sorted(os.listdir(folder)) == sorted(FILES)
    for name, text in FILES.items():
        assert (folder / name).read_bytes() == text, name


def test_fai_equals_samtools_or_is_absent_where_it_refuses(folder, fais):
    assert 30 < sum(fai is None for fai in fais.values()) < len(fais) - 30
    for name, expected in fais.items():
        path = folder / f"{name}.fai"
        assert (path.read_bytes() if path.exists() else None) == expected, name


def test_dict_equals_samtools(folder):
    for name, text in FILES.items():
        path = (folder / name).with_suffix(".dict")
        expected = samtools_oracle.dictionary(text)
        assert path.stat().st_size == len(expected), name
        assert path.read_bytes() == expected, name


def test_get_equals_samtools(archive, fais, tmp_path):
    rng = random.Random(2)
    compared = 0
    for name, fai in fais.items():
        regions = list(random_regions(rng, FILES[name], fai or b""))
        if not regions:
            continue
        (tmp_path / "regions").write_bytes(b"\n".join(regions))
        flags = ["-r", str(tmp_path / "regions"), *rng.choice([[], ["-i"], ["-n", "7"]])]
        result = CliRunner().invoke(get, [str(archive), name, *flags], catch_exceptions=False)
        assert result.stdout_bytes == samtools_oracle.faidx(FILES[name], *flags), name
        compared += len(regions)
    assert compared > 400


def random_regions(rng, text, fai):
    for line in fai.split(b"\n")[:-1]:
        record, *numbers = line.split(b"\t")
        length, offset, line_letters, _ = map(int, numbers)
        # samtools accepts lines of equal size but unequal letters, and then seeks wrongly.
        lines = text[offset:].partition(b"\n>")[0].split()
        if length and all(len(line) == line_letters for line in lines[:-1]):
            yield b"{%b}" % record
            for _ in range(3):
                start = rng.randint(1, length)
                yield b"{%b}:%d-%d" % (record, start, start + rng.randrange(length))
