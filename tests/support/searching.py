"""Collections that are hard to search, and slow, obvious searches."""

import random

from hrlzfs._build.memory import RESERVED_BYTES
from tests.support.genomes import fasta, mutate, random_bases, reverse_complement

SMALL_SHARDS = RESERVED_BYTES + 100_000


def drifting_records(seed, count=14, length=30_000):
    """{file: [(ID, letters)]}: a chain that drifts far from its root, in shuffled contigs.

    It has runs of N, repeats, lower case, RNA, nucleotides that are stored as raw letters, and
    protein.
    """
    rng = random.Random(seed)
    bases = random_bases(rng, length)
    bases += bases[500:1500] + b"A" * 60 + b"ACG" * 30 + reverse_complement(bases[3000:3400])
    files = {}
    for number in range(count):
        place = rng.randrange(len(bases))
        bases = bases[:place] + random_bases(rng, rng.choice([5, 40, 700])) + bases[place:]
        bases = mutate(rng, bases, rng.choice([0, 0.002, 0.03, 0.05]))
        shown = bytearray(bases)
        for size in rng.choices([1, 5, 30, 400], k=4):
            place = rng.randrange(len(shown) - size)
            shown[place : place + size] = rng.choice([b"N" * size, shown[place:][:size].lower()])
        cuts = sorted(rng.sample(range(len(shown)), rng.choice([0, 2, 9])))
        parts = [bytes(shown[a:b]) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        parts = [reverse_complement(part) if rng.random() < 0.4 else part for part in parts]
        rng.shuffle(parts)
        files[f"g{number:02}.fa"] = [(f"c{k}", part) for k, part in enumerate(parts)]
    speckled = bytes(b | 0x20 * (k % 3 == 0) for k, b in enumerate(bases[:6000]))
    files["raw.fa"] = [("speckled", speckled)]
    files["rna.fa"] = [("rna", bases[2000:9000].replace(b"T", b"U"))]
    files["protein.faa"] = [("p", random_bases(rng, 900, b"MKVLEQFPIWACGT"))]
    files["many.fa"] = [(f"v{k}", mutate(rng, bases[:4000], 0.004)) for k in range(12)]
    return files


def as_texts(files):
    return {name: fasta([(i.encode(), s) for i, s in records]) for name, records in files.items()}


def plain(letters):
    return letters.upper().replace(b"U", b"T")


def occurrences(files, queries):
    """The first six fields of every exact hit."""
    found = set()
    for file, records in files.items():
        for record, letters in records:
            text = plain(letters)
            for name, query in queries.items():
                forward = plain(query.encode())
                for strand, wanted in ("+", forward), ("-", reverse_complement(forward)):
                    at = text.find(wanted)
                    while at >= 0:
                        found.add((name, file, record, at + 1, at + len(wanted), strand))
                        at = text.find(wanted, at + 1)
    return found


def sampled_queries(rng, files, count, lengths):
    """Stretches of the records that have no N."""
    records = [s for name, own in files.items() if name.endswith(".fa") for _, s in own]
    queries = {}
    while len(queries) < count:
        letters, size = rng.choice(records), rng.choice(lengths)
        start = rng.choice([0, len(letters) - size, *rng.choices(range(len(letters) + 1), k=8)])
        query = letters[max(0, start) :][:size]
        if len(query) == size and b"N" not in query.upper():
            queries[f"q{len(queries)}"] = query.decode()
    return queries


def with_differences(rng, bases, places, kinds="s"):
    """A substitution, insertion or deletion at each place."""
    result = bytearray(bases)
    for place in sorted(places, reverse=True):
        other = bytes([rng.choice(b"ACGT".replace(bases[place : place + 1], b""))])
        own = {"s": other, "i": other + bases[place : place + 1], "d": b""}
        result[place : place + 1] = own[rng.choice(kinds)]
    return bytes(result)


def prefix_distances(one, other):
    """Row i has the edit distances of one[:i] to each prefix of the other."""
    rows = [list(range(len(other) + 1))]
    for letter in one:
        above, row = rows[-1], [len(rows)]
        for k, own in enumerate(other):
            row.append(min(above[k] + (own != letter), above[k + 1] + 1, row[k] + 1))
        rows.append(row)
    return rows
