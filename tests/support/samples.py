"""Seeded collections of the kinds that the codings of format 2 are for."""

import itertools
import random

from tests.support.genomes import fasta, mutate, random_bases, reverse_complement

CODONS = [bytes(codon) for codon in itertools.product(b"ACGT", repeat=3)]
SENSE = [codon for codon in CODONS if codon not in (b"TAA", b"TAG", b"TGA")]


def coding_genome(rng, length, kinds=1):
    """Genes on both strands with random bases between them. Each kind has its favourite codons."""

    def weight(codon, gc):
        # As in real proteins, most codons start with a purine.
        purine = 2 if codon[0] in b"AG" else 1
        return purine * rng.uniform(0.2, 1) ** 2 * gc ** (codon.count(b"G") + codon.count(b"C"))

    usages = [[weight(codon, gc) for codon in SENSE] for gc in [1.5, 0.5][:kinds]]
    genome = bytearray()
    while len(genome) < length:
        gene = b"".join(rng.choices(SENSE, rng.choice(usages), k=rng.randrange(100, 500)))
        genome += rng.choice([gene, reverse_complement(gene)])
        genome += random_bases(rng, rng.randrange(300))
    return bytes(genome[:length])


def with_silent_changes(rng, bases):
    """Substitutions, of which most fall on every third base."""
    result = bytearray(bases)
    for _ in range(len(bases) // 25):
        place = 3 * rng.randrange(len(bases) // 3) + rng.choice([2] * 8 + [0, 1])
        result[place] = rng.choice(b"ACGT")
    return bytes(result)


def outbreak(count, length, seed=1):
    """Viruses whose mutations and dropouts recur, some far more than others, with ragged ends."""
    rng = random.Random(seed)
    root = random_bases(rng, length)
    hot = [(place, rng.choice(b"ACGT")) for place in rng.sample(range(length), 150)]
    dropouts = [(place, rng.randrange(20, 150)) for place in range(100, length - 300, 190)]
    deleted, files = rng.randrange(length - 60, length - 50), {}
    for number in range(count):
        bases = bytearray(with_silent_changes(rng, root) if number % 25 == 24 else root)
        for rank, (place, base) in enumerate(hot):
            if rng.random() < 0.5 / (1 + rank / 8):
                bases[place] = base
        bases[rng.randrange(length)] = rng.choice(b"ACGTRY-")
        for rank, (place, size) in enumerate(dropouts):
            if rng.random() < 0.8 / (1 + rank % 7) ** 2:
                size += rng.choice([0, 0, 0, 0, 7, 13, rng.randrange(20)])
                bases[place : place + size] = b"N" * size
        if rng.random() < 0.2:
            del bases[deleted : deleted + 6]
        head, tail = (b"N" * rng.choice([0, 0, 5, rng.randrange(9)]) for _ in range(2))
        bases = head + bases[rng.choice([0, 0, 3, rng.randrange(30)]) :] + tail
        files[f"v{number}.fa"] = fasta([(b"v%d" % number, bytes(bases))])
    return files


def contigs(count=8, pieces=40, seed=1):
    """Assemblies that break at the same places. Each has most contigs, in any order and strand."""
    rng = random.Random(seed)
    common = [random_bases(rng, rng.choice([150, 255, 256, 900])) for _ in range(pieces)]
    files = {}
    for number in range(count):
        own = [mutate(rng, piece) for piece in rng.sample(common, pieces * 3 // 4)]
        own = [rng.choice([piece, reverse_complement(piece)]) for piece in own]
        files[f"a{number}.fa"] = fasta([(b"c%d" % k, piece) for k, piece in enumerate(own)])
    return files


def serial_genomes(count, length, seed=1):
    """Each is the one before it with a base moved and a few changed."""
    rng, files = random.Random(seed), {}
    bases = bytearray(rng.choices(b"ACGT", k=length))
    for number in range(count):
        bases.insert(rng.randrange(length), bases.pop(rng.randrange(length)))
        for place in rng.sample(range(length), 1 + length // 1000):
            bases[place] = rng.choice(b"ACGT")
        files[f"{number}.fa"] = fasta([(b"r", bytes(bases))])
    return files
