"""What `find` reports, judged by naive searches and by what was planted."""

import random
from pathlib import Path

import pytest
from Bio.Align import PairwiseAligner

import hrlzfs
from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._search import candidates, finding
from tests.support.genomes import (
    fasta,
    mutate,
    random_bases,
    reverse_complement,
    write_files,
)
from tests.support.searching import (
    SMALL_SHARDS,
    as_texts,
    drifting_records,
    occurrences,
    plain,
    sampled_queries,
    with_differences,
)

GOLDEN = Path(__file__).parents[1] / "golden"


def find(archive, queries, *names, **options):
    texts = {key: own.decode() if isinstance(own, bytes) else own for key, own in queries.items()}
    return list(hrlzfs.open(archive).find(texts, names, **options))


@pytest.fixture
def planted(make_archive):
    """planted({ID: letters}) is an archive with those records, each between random flanks."""

    def make(records, flank=300):
        rng = random.Random(99)
        flanked = [
            (name.encode(), random_bases(rng, flank) + letters + random_bases(rng, flank))
            for name, letters in records.items()
        ]
        return make_archive({f"{name.decode()}.fa": fasta([(name, s)]) for name, s in flanked})

    return make


@pytest.mark.parametrize("seed", range(8))
def test_exact_hits_are_those_of_a_naive_search(make_archive, tmp_path, monkeypatch, seed):
    rng, files = random.Random(seed), drifting_records(seed, length=120_000 if seed < 2 else 20_000)
    texts = as_texts(files)
    later = {name: texts.pop(name) for name in list(texts)[9:12] * (seed % 2)}
    archive = make_archive(texts, memory=SMALL_SHARDS if seed in (2, 3) else None)
    with ArchiveStore(archive) as store:
        assert seed not in (2, 3) or archive_statistics(store)["shards"] > 2
        assert seed >= 2 or store.manifest.sections[0].blocks > 5
    if later:
        hrlzfs.add(archive, write_files(tmp_path, later))
        for name in hrlzfs.rm(archive, ["g00.fa", "g04.fa"]):
            del files[name]
        monkeypatch.setattr(candidates, "_MOST_BYTES_IN_MEMORY", 0)
    queries = sampled_queries(rng, files, 150, [16, 17, 23, 24, 25, 36, 70, 400])
    queries |= {"polyA": "A" * 16, "tandem": "ACG" * 7, "absent": "ACGGTCA" * 4}
    hits = find(archive, queries, exact=True)
    assert sorted(hit[:6] for hit in hits) == sorted(occurrences(files, queries))
    assert {hit[6:8] for hit in hits} == {(100, 100)}
    assert all(plain(hit.sequence.encode()) == plain(queries[hit.query].encode()) for hit in hits)
    assert [hit.file for hit in hits] == sorted(hit.file for hit in hits)


@pytest.mark.parametrize("seed", range(4))
def test_marks_lose_no_hit_that_scanning_every_letter_finds(make_archive, monkeypatch, seed):
    rng, files = random.Random(seed), drifting_records(seed, length=15_000)
    archive = make_archive(as_texts(files))
    queries = sampled_queries(rng, files, 30, [20, 45, 130, 300, 900])
    hits = find(archive, queries)
    monkeypatch.setattr(finding, "_LETTERS_PER_STORED_BYTE", 10**9)
    monkeypatch.setattr(finding, "_STEP_LETTERS", 5000)
    assert hits == find(archive, queries, "*", threads=1) and len(hits) > 100

    aligner = PairwiseAligner(mode="local", match_score=2, mismatch_score=-3, gap_score=-4)
    for hit in rng.sample([hit for hit in hits if hit.end - hit.start < 400], 40):
        letters = dict(files[hit.file])[hit.record][hit.start - 1 : hit.end]
        text, query = plain(letters), plain(queries[hit.query].encode())
        text = reverse_complement(text) if hit.strand == "-" else text
        assert text == plain(hit.sequence.encode())
        assert hit.identity >= 90 and hit.coverage >= 80
        again = aligner.align(text, query)[0]
        assert again.counts().identities >= 0.88 * again.length
        assert again.counts().identities >= hit.identity / 100 * (len(text) - 8)


@pytest.mark.parametrize(
    ("length", "spacing", "others"), [(600, 10, 0), (300, 12, 0), (1200, 13, 2500), (300, 16, 2500)]
)
@pytest.mark.parametrize("kinds", ["s", "sid"])
def test_evenly_spread_differences_are_found_as_promised(planted, length, spacing, others, kinds):
    rng = random.Random(length)
    gene = random_bases(rng, length)
    copies = {
        f"r{k}": with_differences(rng, gene, range(k + 3, length - 3, spacing), kinds)
        for k in range(spacing - 3)
    }
    queries = {"gene": gene} | {f"o{k}": random_bases(rng, 900) for k in range(others)}
    hits = find(planted(copies), queries)
    assert sorted((hit.query, hit.record) for hit in hits) == sorted(("gene", r) for r in copies)
    assert all(hit.coverage > 94 and abs(hit.identity - 100 + 100 / spacing) < 2 for hit in hits)


@pytest.mark.parametrize("kind", "sid")
def test_a_primer_is_found_wherever_its_two_differences_are(planted, kind):
    rng = random.Random(5)
    primer = random_bases(rng, 22)
    pairs = [(a, b) for a in range(1, 21) for b in range(a + 1, 21, 3)]
    copies = {f"r{a}-{b}": with_differences(rng, primer, (a, b), kind) for a, b in pairs}
    assert {hit.record for hit in find(planted(copies, 40), {"p": primer})} == set(copies)


def test_identity_and_coverage_are_measured_and_held_to(planted, make_archive):
    rng = random.Random(1)
    gene = random_bases(rng, 1000)
    copies = {
        "same": gene,
        "ends": with_differences(rng, gene, [0, 999]),
        "subs": with_differences(rng, gene, range(10, 1000, 20)),
        "gap": gene[:500] + gene[530:],
        "late_insertion": gene[:985] + b"TTT" + gene[985:],
        "unknown": gene[:700] + b"N" * 80 + gene[780:],
        "more_unknown": gene[:400] + b"N" * 120 + gene[520:],
        "most": gene[:850] + with_differences(rng, gene[850:], range(150)),
        "part": gene[:700],
        "far": with_differences(rng, gene, range(3, 1000, 8)),
        "reverse": reverse_complement(gene).lower(),
    }
    archive = planted(copies)
    hits = {hit.record: hit[3:8] for hit in find(archive, {"g": gene})}
    assert hits == {
        "same": (301, 1300, "+", 100, 100),
        "ends": (301, 1300, "+", 99.8, 100),
        "subs": (301, 1300, "+", 95, 100),
        "gap": (301, 1270, "+", 97, 100),
        "late_insertion": (301, 1303, "+", pytest.approx(100 / 1.003), 100),
        "unknown": (301, 1300, "+", 92, 100),
        "most": (301, 1150, "+", 100, 85),
        "reverse": (301, 1300, "-", 100, 100),
    }
    lenient = find(archive, {"g": gene}, min_identity=80, min_coverage=60)
    assert sorted(hit.record for hit in lenient) == sorted(copies)
    strict = find(archive, {"g": gene}, min_identity=99, min_coverage=100)
    assert {hit.record for hit in strict} == {"same", "ends", "late_insertion", "reverse"}

    worn = with_differences(rng, gene, [130, 160, 820, 840])
    cut = [(b"a", worn[:860]), (b"b", worn[860:]), (b"c", worn[:120]), (b"d", worn[120:])]
    hits = find(make_archive({"cut.fa": fasta(cut)}), {"g": gene})
    assert [(*hit[2:5], hit.coverage) for hit in hits] == [("a", 1, 860, 86), ("d", 1, 880, 88)]


def test_an_n_matches_nothing_though_the_parents_bases_lie_beneath(make_archive):
    bases = random_bases(random.Random(2), 5000)
    hidden = bases[:2000] + b"N" * 300 + bases[2300:]
    files = {"a.fa": bases, "b.fa": hidden, "c.fa": hidden + bases[:50], "d.fa": bases}
    archive = make_archive({name: fasta([(b"r", s)]) for name, s in files.items()})
    for query in bases[2050:2250], bases[1950:2030]:
        for exact in False, True:
            assert [hit.file for hit in find(archive, {"q": query}, exact=exact)] == [
                "a.fa",
                "d.fa",
            ]
    assert find(archive, {"q": b"A" * 40}) == []
    with_n = find(archive, {"q": hidden[1000:2020]})
    assert {(hit.file, hit.end) for hit in with_n if hit.identity == 100} == {
        (name, 2000) for name in files
    }


def test_best_keeps_one_allele_at_each_locus(planted):
    rng = random.Random(3)
    gene, neighbour = random_bases(rng, 800), random_bases(rng, 500)
    alleles = {f"a{k}": with_differences(rng, gene, rng.sample(range(800), k)) for k in range(8)}
    alleles |= {"last": with_differences(rng, gene, [799]), "short": gene[:700]}
    tandem = alleles["a3"] + alleles["a6"] + reverse_complement(alleles["last"]) + neighbour
    archive = planted({"one": alleles["a0"], "tandem": tandem})
    queries = alleles | {"next": alleles["last"][:20][::-1] + neighbour, "copy": alleles["a3"]}
    assert len(find(archive, queries)) == 4 * 11 + 1
    del queries["short"]
    best = [(hit.record, hit.query) for hit in find(archive, queries, best=True)]
    assert best == [("one", "a0"), *(("tandem", name) for name in ("a3", "a6", "last", "next"))]


def test_a_long_query_is_found_across_rearranged_differences(planted):
    rng = random.Random(4)
    plasmid = random_bases(rng, 40_000)
    variant = mutate(rng, plasmid[:9000] + random_bases(rng, 1500) + plasmid[9000:], 0.01)
    hits = find(planted({"whole": variant, "element": plasmid[5000:6500]}), {"p": plasmid})
    assert [(hit.record, hit.coverage) for hit in hits] == [("whole", 100)]


@pytest.mark.parametrize("title", ["format1-genomes", "format2-folder"])
def test_golden_archives_are_searched_with_their_genes_and_annotation(title):
    with hrlzfs.open(GOLDEN / f"{title}.hrlz") as archive:
        files = {
            name: [(record, genome.fetch(record).encode("latin-1")) for record in genome.records]
            for name, genome in archive.items()
            if genome.records and genome.name == name
        }
    rng, queries = random.Random(0), {}
    for name, records in files.items():
        letters = rng.choice(records)[1]
        query = plain(letters[len(letters) // 2 :][:40])
        if len(query) == 40 and not query.strip(b"ACGT"):
            queries[name] = query.decode()
    hits = find(GOLDEN / f"{title}.hrlz", queries, exact=True)
    assert {hit[:6] for hit in hits} == occurrences(files, queries) and len(queries) > 4


def test_the_api_refuses_what_it_cannot_search_for(make_archive):
    archive = hrlzfs.open(make_archive({"a.fa": fasta([(b"r", b"ACGTTGCA" * 9)])}))
    good = {"q": "ACGTTGCA" * 3}
    for queries, options, cause in [
        ({**good, "p": "MKVLEQFPIW" * 9}, {}, "query p looks like protein"),
        ({}, {}, "no queries"),
        (good, {"min_identity": 101}, "from 0 to 100"),
        ("missing.fa", {}, "missing.fa: No such file"),
    ]:
        with pytest.raises(hrlzfs.InputError, match=cause):
            archive.find(queries, **options)
    with pytest.raises(hrlzfs.UnknownNameError):
        archive.find(good, "b.fa")
    hits = archive.find(good, "a.fa")
    assert isinstance(next(hits), hrlzfs.Hit)
    archive.close()
    with pytest.raises(ValueError, match="closed"):
        next(hits)
