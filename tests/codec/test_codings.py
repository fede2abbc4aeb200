"""Each coding of format 2 is used where it pays and nowhere else, and both readers agree on it."""

import random

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build import shard_encoder
from hrlzfs._codec import gene_tables, section_writer, site_choice
from hrlzfs._read.sections import Sections
from tests.support import spec_reader
from tests.support.genomes import (
    ALPHABETS,
    fasta,
    mutate,
    random_bases,
    related_genomes,
    write_files,
)
from tests.support.samples import coding_genome, contigs, outbreak, with_silent_changes


def one_record(bases):
    return fasta([(b"r", bases)])


def features(path, files):
    """What the slow reader meets, as {feature: values}, once both readers have given the files."""
    slow = spec_reader.Archive(path)
    assert {name.decode(): file.text for name, file in slow.files.items()} == files
    with hrlzfs.open(path) as archive:
        assert {name: archive[name].open().detach().read() for name in archive} == files
    return {name: {v for n, v in slow.seen if n == name} for name, _ in slow.seen}


def indexes(path):
    with ArchiveStore(path) as store:
        return list(Sections(store))


def stored_bytes(path):
    with ArchiveStore(path) as store:
        return sum(place.block_bytes + place.index_bytes for place in store.manifest.sections)


@pytest.mark.parametrize("kinds", [1, 2])
def test_genes_are_coded_by_codon(make_archive, monkeypatch, kinds):
    monkeypatch.setattr(gene_tables, "_BASES_FOR_TWO", 200_000)
    length = 150_000 * kinds
    files = {"g.fa": one_record(coding_genome(random.Random(1), length, kinds))}
    path = make_archive(files)
    seen = features(path, files)
    assert seen["segment table"] == set(range(1 + 2 * kinds))
    assert seen["segment skip"] == set(range(4))
    monkeypatch.setattr(gene_tables, "_FEWEST_BASES", 2 * length)
    assert stored_bytes(path) < 0.97 * stored_bytes(make_archive(files))


@pytest.mark.parametrize(
    ("alphabet", "length"), [(b"ACGT", 200_000), (b"AATTCG", 3_000_000), (ALPHABETS[4], 60_000)]
)
def test_other_novel_letters_keep_their_quads(make_archive, alphabet, length):
    path = make_archive({"g.fa": one_record(random_bases(random.Random(1), length, alphabet))})
    assert [len(index.gene_weights) for index in indexes(path)] == [0]


def test_substitutions_follow_codons(make_archive):
    rng = random.Random(1)
    root = random_bases(rng, 30_000)
    files = {"a.fa": one_record(root), "b.fa": one_record(with_silent_changes(rng, root))}
    assert features(make_archive(files), files)["trusted phase"] == {3, 4, 5, 8}


def test_contigs_are_copied_from_their_edges(make_archive):
    files = contigs()
    assert features(make_archive(files), files)["operation"] >= set(range(102, 106))


def test_recurring_places_are_coded_as_sites(make_archive, monkeypatch):
    # Few genomes can then fill every tier.
    monkeypatch.setattr(site_choice, "_CHANGE_USES", (3, 6, 12, 24))
    monkeypatch.setattr(site_choice, "_RUN_USES", (3, 6, 12, 24))
    files = outbreak(400, 1500)
    path = make_archive(files)
    seen = features(path, files)
    assert seen["sited event"] == set(range(11))
    assert seen["sited gap"] == {"first", "short", "long"}
    assert seen["sited end given by"] == {"plain", "recurrence"}
    assert seen["sited run start"] == seen["sited run end"] == set(range(7))
    assert len(set(indexes(path)[0].shifts.tolist())) > 10
    monkeypatch.setattr(section_writer, "choose_sites", lambda *_: None)
    assert stored_bytes(path) < 0.99 * stored_bytes(make_archive(files))


def test_places_that_recur_only_by_chance_are_not(make_archive):
    rng = random.Random(1)
    root = random_bases(rng, 9000)
    files = {f"{k}.fa": one_record(mutate(rng, root, 0.02)) for k in range(40)}
    files["root.fa"] = one_record(root)
    assert "sited event" not in features(
        make_archive(files, reference="root.fa", tree="star"), files
    )


def test_sited_nodes_share_a_section_with_others(make_archive):
    files = outbreak(100, 2000) | {
        "empty.fa": b">e\n",
        "long.fa": one_record(b"N" * 600_000 + b"ACGT"),
        "protein.fa": one_record(random_bases(random.Random(1), 500, ALPHABETS[4])),
    }
    files["masked.fa"] = files["v1.fa"][:700].lower() + files["v1.fa"][700:]
    assert {"sited run start", "rare run", "flip"} <= features(make_archive(files), files).keys()


def test_added_sections_have_their_own_sites(make_archive, tmp_path):
    files = outbreak(200, 2000)
    old, new = dict(list(files.items())[:100]), dict(list(files.items())[100:])
    path = make_archive(old)
    hrlzfs.add(path, write_files(tmp_path, new))
    features(path, files)
    assert [len(index.site_keys) > 0 for index in indexes(path)] == [True, True]


def test_sections_may_start_anywhere_in_the_tree(make_archive, monkeypatch):
    monkeypatch.setattr(shard_encoder, "_SECTION_PIECES", 100)
    files = related_genomes(60, 3000, contigs=9)
    path = make_archive(files)
    assert features(path, files)["parent"] == {"none", "same section", "earlier section"}


def test_neither_threads_nor_memory_for_block_symbols_change_a_byte(tmp_path, monkeypatch):
    files = outbreak(100, 2000) | {"g.fa": one_record(coding_genome(random.Random(1), 150_000))}
    inputs = write_files(tmp_path / "in", files)
    monkeypatch.setattr(section_writer, "_BATCH_BASES", 50_000)
    monkeypatch.setattr(gene_tables, "_TASK_BASES", 20_000)
    hrlzfs.build(tmp_path / "roomy.hrlz", inputs, threads=1)
    assert {"segment table", "sited event"} <= features(tmp_path / "roomy.hrlz", files).keys()

    def with_no_room(section, shifts, earlier_weights, _, threads):
        return section_writer.code_section(section, shifts, earlier_weights, 0, threads)

    monkeypatch.setattr(shard_encoder, "code_section", with_no_room)
    hrlzfs.build(tmp_path / "tight.hrlz", inputs, threads=3)
    assert (tmp_path / "tight.hrlz").read_bytes() == (tmp_path / "roomy.hrlz").read_bytes()
