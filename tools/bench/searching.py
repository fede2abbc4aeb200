"""`find` beside blastn and seqkit, and `reference` under minimap2."""

import collections
import functools
import itertools
import random
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from Bio import SeqIO
from Bio.Align import PairwiseAligner

import hrlzfs
from tools.bench.originals import Originals
from tools.bench.processes import CORES, HRLZFS, Failure, in_turn, output, run, shell
from tools.bench.report import Report
from tools.bench.study import Study

RESFINDER = Path("/usr/share/resfinder/db")
_GENES, _READS, _READ_BASES = 200, 20_000, 150
_COMPLEMENT = str.maketrans("ACGT", "TGCA")


class _Place(NamedTuple):
    query: str
    subject: str
    strand: str
    start: int
    end: int


def find(study: Study) -> None:
    if not (shutil.which("blastn") and RESFINDER.is_dir()):
        study.report.notes.append("find needs Debian's ncbi-blast+ and resfinder-db.")
        return
    archive, database = study.archive(), blast_database(study.archive())
    rng, table = random.Random(study.settings.seed), study.report.table(f"{study.title}: find")
    genes = [mutated(rng, one, 0.05) for one in stretches(study.originals, rng, _GENES, 200, 2000)]
    for row, queries in {"ResFinder": resfinder(), "genes mutated by 5%": genes}.items():
        path = write_queries(study.scratch / "queries.fa", queries)
        hits = list(hrlzfs.open(archive).find(path))
        wanted = list(_blast_hits(database, path))
        table.put(row, "hits", len(hits))
        table.put(row, "blastn's of 92% over 85%", len(wanted))
        share = _found(wanted, hits) / len(wanted) if wanted else 1.0
        study.report.at_least(study.title, f"share of blastn's hits, {row}", share, 0.995)
        distinct = {(queries[int(hit.query)], hit.sequence.upper()) for hit in hits}
        table.put(row, "distinct hits", len(distinct))
        weakest = [min(own) for own in zip(*itertools.starmap(_realigned, distinct), strict=True)]
        for column, least in zip(("identity", "coverage"), weakest, strict=False):
            table.put(row, f"least {column} realigned, %", least)
    path = write_queries(study.scratch / "exact.fa", stretches(study.originals, rng, 12, 16, 60))
    table.put("--exact", "hits", _same_as_seqkit(archive, study.originals, path))


def reference(study: Study) -> None:
    rng, path = random.Random(study.settings.seed), study.scratch / "reference.fa"
    usage = run(shell('"$1" reference "$2" > "$3"', HRLZFS, study.archive(), path))
    lengths = [len(record) for record in SeqIO.parse(path, "fasta")]
    exact = stretches(study.originals, rng, _READS, _READ_BASES, _READ_BASES)
    reads = write_queries(study.scratch / "reads.fa", [mutated(rng, one, 0.01) for one in exact])
    lines = output(["minimap2", "-a", "-x", "sr", path, reads]).splitlines()
    fields = (line.split(b"\t") for line in lines if not line.startswith(b"@"))
    share = len({name for name, flags, *_ in fields if not int(flags) & 4}) / len(exact)
    table = study.report.table("Artificial references")
    figures = {"bases": sum(lengths), "pieces": len(lengths), "time, s": usage.seconds}
    for column, value in (figures | {"reads not mapped, %": 100 - 100 * share}).items():
        table.put(study.title, column, value)
    study.report.at_least(study.title, "share of reads that map to the reference", share, 0.99)


def race(archive: Path, gene: str, title: str, repeats: int, report: Report) -> None:
    """Against blastn as it comes, on one core, and on all of them."""
    database, table = blast_database(archive), report.table(f"{title}: find")
    cases = {"ResFinder": (resfinder(), 0.5), "one gene that most have": ([gene], 1)}
    for row, (queries, limit) in (cases | {"one that none has": (resfinder()[:1], 1)}).items():
        path = write_queries(archive.with_name("queries.fa"), queries)
        blastn = [
            "blastn",
            "-db",
            database,
            "-query",
            path,
            "-outfmt",
            6,
            "-max_target_seqs",
            10**6,
        ]
        commands = {
            "find": [HRLZFS, "find", archive, path],
            "blastn": blastn,
            f"blastn on {CORES} cores": [*blastn, "-num_threads", CORES],
        }
        usages = in_turn({k: functools.partial(run, own) for k, own in commands.items()}, repeats)
        for tool, usage in usages.items():
            table.put(row, f"{tool}, s", usage.seconds)
            if tool != "find":
                ratio = usages["find"].seconds / usage.seconds
                report.at_most(title, f"{row}: time over {tool}", ratio, limit)
        table.put(row, "find's memory, MB", usages["find"].peak_bytes)


def sensitivity(scratch: Path, seed: int, report: Report) -> None:
    """Copies with as many random differences as 90% allows, a fifth of them gaps."""
    rng, table = (
        random.Random(seed),
        report.table("Copies of 90% identity that find misses, in 1,000"),
    )
    for length in 20, 40, 70, 100, 200, 400, 1000:
        query = "".join(rng.choices("ACGT", k=length))
        flanks = ["".join(rng.choices("ACGT", k=60)) for _ in range(1001)]
        copies = [a + mutated(rng, query, 0.1, 0.2) + b for a, b in itertools.pairwise(flanks)]
        archive = scratch / f"{length}.hrlz"
        hrlzfs.build(archive, write_queries(scratch / "copies.fa", copies))
        for row, others in {"alone": 0, "among 3 Mb of queries": 3000}.items():
            queries = {str(k): "".join(rng.choices("ACGT", k=1000)) for k in range(others)}
            hits = hrlzfs.open(archive).find(queries | {"q": query})
            table.put(row, f"{length} bases", len(copies) - len({hit.record for hit in hits}))


def resfinder() -> list[str]:
    paths = sorted(set(RESFINDER.glob("*.fsa")) - {RESFINDER / "all.fsa"})
    return [str(one.seq).upper() for path in paths for one in SeqIO.parse(path, "fasta-pearson")]


def blast_database(archive: Path) -> Path:
    script = '"$1" cat "$2" --prefix-names | makeblastdb -dbtype nucl -title all -out "$3"'
    run(shell(script, HRLZFS, archive, database := archive.with_name("blast")))
    return database


def write_queries(path: Path, queries: list[str]) -> Path:
    """Each is named by its number."""
    path.write_text("".join(f">{number}\n{query}\n" for number, query in enumerate(queries)))
    return path


def stretches(
    originals: Originals, rng: random.Random, count: int, least: int, most: int
) -> list[str]:
    """From all over the collection, on either strand, with only A, C, G and T."""
    found: list[str] = []
    for _ in range(20):
        for name, own in collections.Counter(
            rng.choices(originals.names, k=count - len(found))
        ).items():
            records = [
                record.partition("\n")[2]
                for record in (originals.folder / name).read_text().split(">")
            ]
            text = ">".join(records).upper().translate(dict.fromkeys(b"\r\n-"))
            for start in rng.choices(range(len(text)), k=own):
                one = text[start : start + rng.randint(least, most)]
                if len(one) >= least and set(one) <= set("ACGT"):
                    found.append(rng.choice([one, one.translate(_COMPLEMENT)[::-1]]))
    return found


def mutated(rng: random.Random, bases: str, rate: float, gaps: float = 0.05) -> str:
    letters = list(bases)
    for place in rng.sample(range(len(bases)), int(len(bases) * rate)):
        other = rng.choice("ACGT".replace(bases[place], ""))
        letters[place] = rng.choice(["", other + bases[place]]) if rng.random() < gaps else other
    return "".join(letters)


def _blast_hits(database: Path, queries: Path) -> Iterator[_Place]:
    """Those of 92% identity over 85% of the query."""
    columns = "6 qseqid stitle sstart send pident qstart qend qlen"
    options = ["-outfmt", columns, "-max_target_seqs", 10**6, "-num_threads", CORES, "-dust", "no"]
    command = ["blastn", "-task", "blastn", "-evalue", "1e-20", "-db", database, "-query", queries]
    for line in output([*command, *options]).decode().splitlines():
        query, title, *figures = line.split("\t")
        start, end, identity, first, last, length = map(float, figures)
        if identity >= 92 and last - first + 1 >= 0.85 * length:
            span = sorted((int(start), int(end)))
            yield _Place(query, title.split()[0], "+-"[start > end], *span)


def _found(wanted: list[_Place], hits: list[hrlzfs.Hit]) -> int:
    """How many have a hit of their query and strand over most of their length."""
    spans = collections.defaultdict(list)
    for hit in hits:
        spans[hit.query, f"{hit.file}#{hit.record}", hit.strand].append(hit[3:5])
    return sum(
        any(
            min(one.end, end) - max(one.start, start) > 0.8 * (one.end - one.start)
            for start, end in spans[one[:3]]
        )
        for one in wanted
    )


def _realigned(query: str, letters: str) -> tuple[float, float]:
    """Identity and coverage in per cent, by Biopython, of all the letters to part of the query."""
    aligner = PairwiseAligner(
        match_score=2, mismatch_score=-3, open_gap_score=-4, extend_gap_score=-2
    )
    aligner.end_insertion_score = 0
    alignment = aligner.align(letters, query)[0]
    counts, (first, *_, last) = alignment.counts(), alignment.aligned[1].ravel()
    columns = counts.identities + counts.mismatches + counts.internal_gaps
    return 100 * counts.identities / columns, 100 * (last - first) / len(query)


def _same_as_seqkit(archive: Path, originals: Originals, queries: Path) -> int:
    """Returns the number of hits."""
    script = 'cd "$1"; find . -type f | seqkit locate -i -f "$2" --infile-list /dev/stdin'
    lines = output(shell(script, originals.folder, queries)).decode().splitlines()[1:]
    theirs = sorted(
        (row[1], row[0], int(row[4]), int(row[5]), row[3]) for row in map(str.split, lines)
    )
    ours = sorted((hit.query, *hit[2:6]) for hit in hrlzfs.open(archive).find(queries, exact=True))
    if ours != theirs:
        raise Failure(f"--exact has {len(ours):,} hits, which aren't seqkit's {len(theirs):,}")
    return len(ours)
