"""`add` to an archive so large that it decodes only some ranges of it."""

import random

import numpy as np
import pytest

import hrlzfs
from hrlzfs._archive import catalog
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build import existing_archive, relatives
from hrlzfs._build.memory import RESERVED_BYTES
from hrlzfs._kernels.threads import Threads
from hrlzfs._read.genome_tree import GenomeTree
from hrlzfs._tree.forest import MAX_DEPTH
from hrlzfs._tree.sketch import Sketches
from hrlzfs._tree.stored_parents import NOT_FOUND, NovelKmers, key_table, likeliest_parents
from tests.build.test_build import contents, rough_genomes, summary
from tests.support import spec_reader
from tests.support.genomes import (
    awkward_files,
    fasta,
    mutate,
    random_bases,
    related_sequences,
    write_files,
)


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """Makes every archive count as large, and lists the relatives of each `add`."""
    settings = {"DECODE_ALL_RATIO": 0, "DECODE_ALL_BASES": 0, "PARENT_BASES": 0, "DONOR_BASES": 0}
    for name, value in settings.items():
        monkeypatch.setattr(relatives, f"_{name}", value)
    found, choose = [], relatives.RelativeFinder.find
    monkeypatch.setattr(
        relatives.RelativeFinder, "find", lambda *given: found.append(choose(*given)) or found[-1]
    )
    return found


def as_files(sequences):
    return {f"g{k:03}.fa": fasta([(b"r", bases)]) for k, bases in enumerate(sequences)}


def parent_of(archive, name):
    with ArchiveStore(archive) as store:
        tree, (node,) = GenomeTree(store), store.catalog[store.catalog.find(name)].nodes
        return tree.label(tree.parents[node]) if tree.parents[node] >= 0 else None


def test_a_genome_finds_its_parent_and_its_donor_in_a_tenth_of_the_archive(
    make_archive, tmp_path, decoded
):
    rng = random.Random(1)
    sequences = related_sequences(100, 40_000, rate=0.002)
    gene = random_bases(rng, 3000)
    sequences.append(random_bases(rng, 150_000) + gene + random_bases(rng, 150_000))
    archive = make_archive(as_files(sequences))
    new = mutate(rng, sequences[77][:9000] + gene + sequences[77][9000:], 0.0002)
    hrlzfs.add(archive, write_files(tmp_path, {"new.fa": fasta([(b"r", new)])}))
    assert parent_of(archive, b"new.fa") == "g077.fa"
    assert decoded[0].lengths.sum() < sum(map(len, sequences)) / 10
    with ArchiveStore(archive) as store:
        assert store.manifest.sections[-1].block_bytes < 100
    assert contents(archive) == as_files(sequences) | {"new.fa": fasta([(b"r", new)])}


@pytest.mark.parametrize("memory", [None, RESERVED_BYTES + 200_000])
def test_batches_of_any_kind_come_back_exactly(make_archive, tmp_path, decoded, memory):
    files = rough_genomes(45, 9000) | awkward_files()
    names = random.Random(2).sample(sorted(files), len(files))
    archive = make_archive({name: files[name] for name in names[::4]})
    for number in 1, 2, 3:
        batch = {name: files[name] for name in names[number::4]}
        hrlzfs.add(archive, write_files(tmp_path / str(number), batch), memory=memory)
    assert contents(archive) == files
    by_spec = spec_reader.Archive(archive)
    assert {name.decode(): file.text for name, file in by_spec.files.items()} == files
    assert ("tables", "inherited") in by_spec.seen
    assert any(found.complete_count < len(found.archive_starts) for found in decoded)


def test_case_is_inherited_from_a_donor_whose_range_is_all_lower(make_archive, tmp_path, decoded):
    rng = random.Random(3)
    island, *hosts = (random_bases(rng, size) for size in (60_000, 9000, 9000, 9000, 9000))
    masked = [
        b"".join(h[k : k + 100] + h[k + 100 : k + 200].lower() for k in range(0, 9000, 200))
        for h in hosts
    ]
    files = as_files(
        [masked[0] + island.lower(), *(mutate(rng, masked[1], 0.01) for _ in range(6))]
    )
    archive = make_archive(files)
    new = {"new.fa": fasta([(b"r", masked[1] + island[30_000:30_400].lower())])}
    hrlzfs.add(archive, write_files(tmp_path, new))
    assert (
        decoded[0].complete_count < len(decoded[0].archive_starts)
        and contents(archive) == files | new
    )


def test_a_growing_chain_keeps_to_the_greatest_depth(make_archive, tmp_path):
    rng = random.Random(4)
    chain = [random_bases(rng, 6000)]
    while len(chain) < 2 * MAX_DEPTH:
        chain.append(mutate(rng, chain[-1], 0.004))
    files = list(as_files(chain).items())
    archive = make_archive(dict(files[:1]))
    for start in range(1, len(files), 6):
        hrlzfs.add(archive, write_files(tmp_path / str(start), dict(files[start : start + 6])))
    assert summary(archive)["max_depth"] == MAX_DEPTH and summary(archive)["roots"] == 1
    assert contents(archive) == dict(files)


def test_one_file_decodes_few_pages_of_the_catalog(tmp_path, monkeypatch):
    records = [(b"r%05d" % k, b"ACGT") for k in range(6000)]
    archive, pages = tmp_path / "a.hrlz", []
    hrlzfs.build(
        archive, write_files(tmp_path / "in", {"all.fa": fasta(records)}), split_records=True
    )
    monkeypatch.setattr(existing_archive, "_SAMPLED_PAGES", 2)
    page = catalog.CatalogPage
    monkeypatch.setattr(catalog, "CatalogPage", lambda *given: pages.append(1) or page(*given))
    hrlzfs.add(archive, write_files(tmp_path / "new", {"r03000x.fa": b">x\nAC\n"}))
    assert len(pages) <= 3
    with pytest.raises(hrlzfs.InputError, match="needs as a folder"):
        hrlzfs.add(archive, write_files(tmp_path / "bad", {"r05555.fa/x.fa": b">x\nAC\n"}))


@pytest.mark.parametrize("seed", range(10))
def test_likeness_follows_each_path(seed):
    rng = random.Random(seed)
    parents = [rng.randrange(-1, node) if node else -1 for node in range(30)]
    own = [rng.choices(range(1, 40), k=25) for _ in range(4)]
    keys = np.array([key << 20 | 3 for genome in own for key in genome], np.uint32)
    table = key_table(keys)
    made = [(rng.choice(rng.choice(own)), rng.randrange(60)) for _ in range(80)]
    slots = table.slots_of(np.array([key << 20 | 3 for key, _ in made] + [99], np.uint32))
    assert slots[-1] == NOT_FOUND and len(set(slots[:-1])) == len({key for key, _ in made})
    bounds = np.append(0, np.bincount(slots[:-1], minlength=len(table.keys)).cumsum())
    makers = np.array([maker for _, maker in made])[np.argsort(slots[:-1])]
    edited = [rng.randrange(4) for _ in parents]
    novel = NovelKmers(bounds, makers, makers, np.array(edited), 3)
    sketches = Sketches(keys, np.full(4, 25), np.full(4, 3))
    best = likeliest_parents(sketches, table, novel, np.array(parents), 5, Threads(1))

    def likeness(node, genome):
        if node < 0:
            return 0
        matched = [maker % 2 for key, maker in made if maker // 2 == node and key in genome]
        inherited = likeness(parents[node], genome)
        lost = int(256 * (edited[node] - sum(matched)) * min(1, inherited * (1 / (256 * 25))))
        return max(0, inherited + 256 * len(matched) - lost)

    for genome, found in zip(own, best.tolist(), strict=True):
        ranked = sorted((-likeness(node, genome), node) for node in range(30))
        assert found == ([node for score, node in ranked if score < 0] + [NOT_FOUND] * 5)[:5]
