"""What a build promises: exact bytes, small archives, bounded memory, and growth by `add`."""

import gzip
import math
import os
import random
import re
import shutil
import types

import pytest

import hrlzfs
from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build import nodes
from hrlzfs._build.memory import RESERVED_BYTES
from hrlzfs._read.reader import Reader
from hrlzfs._tree.forest import MAX_DEPTH
from tests.support.genomes import (
    awkward_files,
    fasta,
    mutate,
    random_bases,
    related_genomes,
    related_sequences,
    write_files,
)

AMINO_ACIDS = b"ACDEFGHIKLMNPQRSTVWY"


def contents(path):
    with ArchiveStore(path) as store:
        reader = Reader(store)
        return {os.fsdecode(entry.name): b"".join(reader.stream(entry)) for entry in store.catalog}


def summary(path):
    with ArchiveStore(path) as store:
        return {**archive_statistics(store), "stream": store.manifest.stream_stop}


def rough_genomes(count, length, seed=1):
    """Soft-masked relatives, each with gaps of its own."""
    rng, files = random.Random(seed), {}
    for number, bases in enumerate(related_sequences(count, length, seed)):
        bases = bytearray(bases)
        for _ in range(5):
            start = rng.randrange(len(bases) - 500)
            size = rng.choice([1, 11, 12, 400])
            bases[start : start + size] = b"N" * size
        masked = re.sub(rb"GATT.{150}", lambda found: found[0].lower(), bytes(bases))
        files[f"g{number:03}.fa"] = fasta([(b"a", masked[:3000]), (b"b", masked[3000:])])
    return files


@pytest.fixture(scope="module")
def large_genomes():
    return related_genomes(8, 400_000)


def test_any_number_of_threads_writes_the_same_archive(tmp_path, large_genomes):
    inputs = write_files(tmp_path / "in", {**large_genomes, **rough_genomes(30, 9000)})
    for threads in 1, 2, 5:
        hrlzfs.build(tmp_path / f"{threads}.hrlz", inputs, threads=threads)
    assert len({path.read_bytes() for path in tmp_path.glob("*.hrlz")}) == 1


@pytest.mark.parametrize("cache_size", [0, 1 << 20, 1 << 28])
def test_random_ranges_are_right_whatever_the_cache(make_archive, large_genomes, cache_size):
    rng = random.Random(cache_size)
    files = {**large_genomes, **rough_genomes(4, 300_000), **awkward_files()}
    files["novel.fa"] = fasta([(b"a", random_bases(rng, 3_000_000))])
    files["protein.fa"] = fasta([(b"a", random_bases(rng, 400_000, AMINO_ACIDS))])
    with ArchiveStore(make_archive(files)) as store:
        reader, entries = Reader(store, cache_size), list(store.catalog)
        for entry in rng.choices(entries, [entry.size + 20_000 for entry in entries], k=200):
            start, size = rng.randrange(entry.size + 2), rng.choice([1, 61, 5000, 140_000, 600_000])
            assert reader.read(entry, start, size) == files[os.fsdecode(entry.name)][start:][:size]


def test_novel_sequence_costs_two_bits_a_base(make_archive):
    archive = make_archive({"a.fa": fasta([(b"a", random_bases(random.Random(1), 2_000_000))])})
    assert 500_000 < summary(archive)["stream"] < 508_000


def test_related_proteins_cost_about_their_entropy(make_archive):
    rng = random.Random(1)
    protein = random_bases(rng, 300_000, AMINO_ACIDS)
    relative = protein[:999] + random_bases(rng, 100_001, AMINO_ACIDS) + protein[1000:]
    archive = make_archive({"a.fa": fasta([(b"a", protein)]), "b.fa": fasta([(b"b", relative)])})
    assert summary(archive)["stream"] < 1.03 * 400_000 * math.log2(20) / 8


def test_the_form_of_the_files_hardly_changes_the_size(make_archive, large_genomes):
    def rewrap(text):
        return re.sub(rb"(?m)^([ACGT]{60})\n([ACGT]+)\n", rb"\1\2\n", text)

    clean = summary(make_archive(large_genomes))["stream"]
    for change in (lambda text: text.replace(b"\n", b"\r\n")), bytes.lower, rewrap, gzip.compress:
        files = {name: change(text) for name, text in large_genomes.items()}
        assert summary(make_archive(files))["stream"] < 1.01 * clean


def test_soft_masking_is_paid_for_about_once(make_archive):
    files = rough_genomes(20, 100_000)
    one, all_twenty = (make_archive(dict(list(files.items())[:count])) for count in (1, 20))
    assert contents(all_twenty) == files
    assert summary(all_twenty)["bytes"]["lower case"] < 8 * summary(one)["bytes"]["lower case"]


def test_records_of_one_file_are_parsed_against_each_other(make_archive):
    sequences = related_sequences(300, 5000, rate=0.0005)
    files = {"all.fa": fasta([(b"virus-%d" % i, bases) for i, bases in enumerate(sequences)])}
    whole, split = make_archive(files), make_archive(files, split_records=True)
    assert contents(whole) == files and summary(whole)["nodes"] == 300
    assert summary(whole)["stream"] < summary(split)["stream"] < len(files["all.fa"]) / 100


def test_long_genomes_are_sketched_in_slices(make_archive, large_genomes, monkeypatch):
    files = {**large_genomes, "empty.fa": b""}
    whole = summary(make_archive(files))
    monkeypatch.setattr(nodes, "_TASK_BASES", 150_000)
    sliced = summary(make_archive(files))
    assert sliced["roots"] == whole["roots"] == 2 and sliced["stream"] < 1.01 * whole["stream"]


def test_a_long_lineage_stays_within_the_depth_cap(make_archive):
    rng, files = random.Random(2), {}
    bases = random_bases(rng, 5000)
    for number in range(150):
        bases = mutate(rng, bases, 0.002)
        files[f"{number:03}.fa"] = fasta([(b"a", bases)])
    capped, deep = make_archive(files), make_archive(files, tree="optimal")
    assert summary(capped)["max_depth"] == MAX_DEPTH < summary(deep)["max_depth"]
    assert contents(capped) == contents(deep) == files


HARD = {
    "one letter": lambda rng: fasta([(b"a", b"A" * 5_000_000)]),
    "all N": lambda rng: fasta([(b"a", b"N" * 5_000_000)], 10**9),
    "short tandem": lambda rng: fasta([(b"a", mutate(rng, b"ACG" * 1_000_000, 0.001))]),
    "satellite": lambda rng: fasta([(b"a", mutate(rng, random_bases(rng, 171) * 12_000, 0.01))]),
    "alternating case": lambda rng: fasta([(b"a", b"aCgT" * 700_000)]),
    "tiny records": lambda rng: fasta([(b"%d" % i, b"ACGT"[: i % 5]) for i in range(100_000)]),
    "DNA, then protein": lambda rng: fasta(
        [(b"a", random_bases(rng, 4_500_000) + random_bases(rng, 1_000_000, AMINO_ACIDS))]
    ),
}


@pytest.mark.parametrize("kind", HARD)
def test_hard_sequence_round_trips(make_archive, kind):
    text = HARD[kind](random.Random(3))
    files = {"a.fa": text, "b.fa": text[: len(text) // 2] + b"T" + text[len(text) // 2 :]}
    archive = make_archive(files)
    assert contents(archive) == files
    assert summary(archive)["stream"] < len(text) / 2


def test_more_files_than_a_section_holds(tmp_path):
    sequences = related_sequences(50, 300)
    records = [(b"r%05d" % i, sequences[i % 50]) for i in range(17_000)]
    (tmp_path / "all.fa").write_bytes(fasta(records))
    hrlzfs.build(tmp_path / "a.hrlz", tmp_path / "all.fa", split_records=True)
    with ArchiveStore(tmp_path / "a.hrlz") as store:
        assert len(store.manifest.sections) == 2
    assert list(contents(tmp_path / "a.hrlz").values()) == [fasta([record]) for record in records]


@pytest.mark.parametrize("options", [{}, {"donors": False}, {"parser": "greedy"}])
def test_little_memory_makes_shards_and_changes_no_byte(make_archive, options):
    files = rough_genomes(60, 20_000)
    archive = make_archive(files, memory=RESERVED_BYTES + 400_000, **options)
    assert summary(archive)["shards"] > 3 and contents(archive) == files
    assert sorted(os.listdir(archive.parent)) == ["inputs", "test.hrlz"]


def test_shards_do_not_pay_again_for_genes_that_an_earlier_one_has(make_archive):
    rng = random.Random(5)
    genes = [random_bases(rng, 4000) for _ in range(40)]
    clades = [random_bases(rng, 400_000) for _ in range(2)]
    files = {
        f"{number}.fa": fasta([(b"c", clades[number % 2] + b"".join(rng.sample(genes, 8)))])
        for number in range(100)
    }
    whole, cut = (
        summary(make_archive(files, memory=RESERVED_BYTES + n)) for n in (1 << 28, 13 << 20)
    )
    assert (whole["shards"], cut["shards"]) == (1, 2)
    # A gene that is stored again costs 1,000 bytes.
    assert cut["stream"] < whole["stream"] + 3000


@pytest.mark.parametrize("tree", ["optimal", "lsh"])
def test_a_tree_of_the_paper_that_would_not_fit_is_refused_at_once(tmp_path, tree):
    inputs = write_files(tmp_path / "in", rough_genomes(40, 20_000))
    with pytest.raises(hrlzfs.InputError, match=f"--tree {tree}: .* 40 genomes") as refusal:
        hrlzfs.build(tmp_path / "a.hrlz", inputs, tree=tree, memory=RESERVED_BYTES + (1 << 20))
    assert os.listdir(tmp_path) == ["in"]
    needed = int(re.search(r"needs --memory (\d+)M", str(refusal.value))[1])
    assert hrlzfs.build(tmp_path / "a.hrlz", inputs, tree=tree, memory=needed << 20).files == 40


def test_too_little_memory_is_refused_with_a_figure_that_works(tmp_path):
    bases = random_bases(random.Random(4), 3_000_000)
    inputs = write_files(tmp_path / "in", {"a.fa": fasta([(b"a", bases)])})
    for memory in 1 << 20, RESERVED_BYTES + (1 << 20):
        with pytest.raises(hrlzfs.InputError, match=r"a\.fa.* needs --memory \d+M") as refusal:
            hrlzfs.build(tmp_path / "a.hrlz", inputs, memory=memory)
        assert os.listdir(tmp_path) == ["in"]
        needed = int(re.search(r"--memory (\d+)M", str(refusal.value))[1])
        hrlzfs.build(tmp_path / "a.hrlz", inputs, memory=needed << 20)
        os.unlink(tmp_path / "a.hrlz")


def test_an_output_that_is_also_an_input_is_refused(tmp_path):
    (tmp_path / "a.fa").write_bytes(b">a\nACGT\n")
    with pytest.raises(hrlzfs.ArchiveError, match="holds sequence"):
        hrlzfs.build(tmp_path / "a.fa", tmp_path, force=True)
    assert (tmp_path / "a.fa").read_bytes() == b">a\nACGT\n"


@pytest.mark.parametrize("memory", [None, RESERVED_BYTES + 300_000])
def test_adds_leave_stored_bytes_alone_and_every_file_exact(tmp_path, make_archive, memory):
    files = {**rough_genomes(40, 20_000), **awkward_files()}
    names = list(files)
    random.Random(5).shuffle(names)
    archive = make_archive({name: files[name] for name in names[:20]})
    for first in range(20, len(names), 15):
        with ArchiveStore(archive) as store:
            kept = store.read(0, store.manifest.data_bytes)
        batch = {name: files[name] for name in names[first : first + 15]}
        hrlzfs.add(archive, write_files(tmp_path / str(first), batch), memory=memory)
        with ArchiveStore(archive) as store:
            assert store.read(0, len(kept)) == kept
    assert contents(archive) == files


def test_an_added_genome_copies_from_its_parent_and_from_donors(tmp_path, make_archive):
    rng = random.Random(6)
    first, second = random_bases(rng, 300_000), random_bases(rng, 300_000)
    archive = make_archive({"a.fa": fasta([(b"a", first)]), "b.fa": fasta([(b"b", second)])})
    before = summary(archive)["stream"]
    hybrid = {"c.fa": fasta([(b"c", first[:200_000] + second[100_000:200_000])])}
    hrlzfs.add(archive, write_files(tmp_path, hybrid))
    assert summary(archive)["stream"] < before + 600 and summary(archive)["roots"] == 2


def test_a_stored_name_is_skipped_if_the_same_and_refused_if_not(tmp_path, make_archive):
    files = related_genomes(3)
    archive = make_archive(files)
    before = archive.read_bytes()
    again = write_files(tmp_path / "same", {"g0.fa.gz": gzip.compress(files["g0.fa"])})
    assert hrlzfs.add(archive, again).unchanged == 1
    for clash in {"g0.fa": files["g1.fa"]}, {"g0.fa/x.fa": files["g1.fa"]}:
        folder = write_files(tmp_path / str(len(str(clash))), {**clash, "new.fa": files["g2.fa"]})
        with pytest.raises(hrlzfs.InputError, match=r"g0\.fa"):
            hrlzfs.add(archive, folder)
    assert archive.read_bytes() == before


def test_add_keeps_times_permissions_and_a_symlink(tmp_path):
    files = related_genomes(2)
    inputs = write_files(tmp_path / "in", files)
    os.utime(inputs / "g0.fa", ns=(0, 1_234_567_890_123_456_789))
    hrlzfs.build(tmp_path / "a.hrlz", inputs / "g0.fa")
    (tmp_path / "a.hrlz").chmod(0o640)
    (tmp_path / "link").symlink_to("a.hrlz")
    hrlzfs.add(tmp_path / "link", inputs / "g1.fa")
    assert contents(tmp_path / "a.hrlz") == files and (tmp_path / "link").is_symlink()
    assert (tmp_path / "a.hrlz").stat().st_mode & 0o777 == 0o640
    with ArchiveStore(tmp_path / "a.hrlz") as store:
        assert store.catalog[0].mtime_ns == 1_234_567_890_123_456_789


def test_add_checks_for_room_before_decoding(tmp_path, make_archive, monkeypatch):
    files = related_genomes(2, 100_000)
    archive = make_archive({"g0.fa": files.pop("g0.fa")})
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: types.SimpleNamespace(total=1 << 30, free=1000)
    )
    with pytest.raises(hrlzfs.ArchiveError, match="free beside it"):
        hrlzfs.add(archive, write_files(tmp_path, files), memory=RESERVED_BYTES + 300_000)
