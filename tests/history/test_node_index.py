"""`add` finds relatives in a large archive through the node index, without reading it all."""

import random

import numpy as np

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build import kmer_search
from tests.support.archives import stored
from tests.support.genomes import fasta, mutate, random_bases, write_files


def test_costs_pass_along_the_tree_as_in_the_slow_version():
    rng = random.Random(1)
    parents = [rng.randrange(-1, node) for node in range(200)]
    costs = [rng.randrange(50) for _ in parents]

    def lineage(node):
        return [node, *lineage(parents[node])] if node >= 0 else []

    lineages, up, down = list(map(lineage, range(200))), np.array(costs), np.array(costs)
    kmer_search._pass_up(np.array(parents), up)
    kmer_search._pass_down(np.array(parents), down)
    for node, own in enumerate(lineages):
        assert up[node] == min(costs[other[0]] for other in lineages if node in other)
        assert down[node] == min(costs[above] + steps for steps, above in enumerate(own))


def test_a_relative_is_found_among_many_sections(tmp_path, appending, monkeypatch):
    rng, path, files = random.Random(1), tmp_path / "a.hrlz", {}
    genomes = [random_bases(rng, 60_000) for _ in range(24)]

    def data_bytes_after_adding(name, bases):
        files[name] = fasta([(b"r", bases)])
        folder = write_files(tmp_path / name, {name: files[name]})
        (hrlzfs.add if path.exists() else hrlzfs.build)(path, folder)
        with ArchiveStore(path) as store:
            return store.manifest.data_bytes

    for number, bases in enumerate(genomes):
        before = data_bytes_after_adding(f"{number}.fa", bases)
    read, usual = [], ArchiveStore.read
    monkeypatch.setattr(ArchiveStore, "read", lambda s, *at: read.append(at[1]) or usual(s, *at))
    assert data_bytes_after_adding("new.fa", mutate(rng, genomes[11])) - before < 3000
    assert sum(read) < 0.7 * before and stored(path) == files
