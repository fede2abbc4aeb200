"""Seeded annotated samples, in the files that annotation tools write."""

import io
import random
from typing import NamedTuple

from Bio import SeqIO
from Bio.Data.CodonTable import standard_dna_table
from Bio.Seq import Seq
from Bio.SeqFeature import CompoundLocation, SeqFeature, SimpleLocation
from Bio.SeqRecord import SeqRecord

from tests.support.genomes import fasta, random_bases, reverse_complement

CODONS = [codon.encode() for codon in standard_dna_table.forward_table]
PRODUCTS = ["kinase", "transporter", "ribosomal protein L5", "hypothetical protein", "β-lactamase"]


class Gene(NamedTuple):
    # Exons and introns by turns, as they are read.
    parts: list
    strand: int
    product: str
    spacer: bytes


def ancestor(rng, genes=30, introns=False, codons=CODONS):
    found = []
    for _ in range(genes):
        start = rng.choice([b"ATG", b"ATG", b"GTG", b"TTG"])
        coding = start + b"".join(rng.choices(codons, k=rng.randrange(30, 400))) + b"TAA"
        cuts = range(200, len(coding) - 100, 200) if introns else []
        parts = []
        for low, high in zip([0, *cuts], [*cuts, len(coding)], strict=True):
            parts += [coding[low:high], b"GT" + random_bases(rng, rng.randrange(40, 300)) + b"AG"]
        product = f"{rng.choice(PRODUCTS)} WP_{rng.randrange(10**9):09}.1"
        found.append(
            Gene(parts[:-1], rng.choice([1, -1]), product, random_bases(rng, rng.randrange(1, 200)))
        )
    return found


def records_of(rng, genes, contigs=3):
    """A descendant, with its own locus tags and some genes lost."""
    tag, records = "".join(rng.choices("ABCDEFGHIJKLMNOP", k=6)), []
    kept = [gene for gene in genes if rng.random() < 0.95]
    for contig in range(contigs):
        bases, features = random_bases(rng, rng.randrange(50)), []
        for gene in kept[contig * len(kept) // contigs : (contig + 1) * len(kept) // contigs]:
            bases += gene.spacer
            exons = []
            for index, part in enumerate(gene.parts[:: gene.strand]):
                if index % 2 == 0:
                    exons.append(SimpleLocation(len(bases), len(bases) + len(part), gene.strand))
                bases += part if gene.strand == 1 else reverse_complement(part)
            protein = "M" + str(Seq(b"".join(gene.parts[::2])).translate(4))[1:-1]
            number = sum(len(record.features) for record in records) + len(features) + 1
            qualifiers = {
                "locus_tag": [f"{tag}_{number:05}"],
                "product": [gene.product],
                "translation": [protein],
            }
            place = CompoundLocation(exons[:: gene.strand]) if exons[1:] else exons[0]
            features.append(SeqFeature(place, "CDS", qualifiers=qualifiers))
        name, notes = f"{tag}{contig + 1:04}", {"molecule_type": "DNA"}
        records.append(
            SeqRecord(
                Seq(bases), f"{name}.1", name, "a strain", features=features, annotations=notes
            )
        )
    return records


def formatted(records, kind):
    text = io.StringIO()
    SeqIO.write(records, text, kind)
    return text.getvalue().encode()


def sample_files(rng, genes, stem="s"):
    """{name: text} for one sample."""
    records = records_of(rng, genes)
    genome = fasta([(record.id.encode(), bytes(record.seq)) for record in records])
    rows, log, coding, proteins = [], [], [], []
    clock = rng.randrange(80_000_000)
    for record in records:
        for feature in record.features:
            tag, product, protein = (values[0] for values in feature.qualifiers.values())
            for exon in feature.location.parts:
                place = f"{exon.start + 1}\t{exon.end}\t.\t{'+' if exon.strand == 1 else '-'}"
                rows.append(
                    f"{record.id}\tcaller:2.6\tCDS\t{place}\t0\tID={tag};product={product}\n"
                )
            clock += rng.randrange(900)
            time = f"{clock // 3_600_000:02}:{clock // 60_000 % 60:02}:{clock // 1000 % 60:02}"
            log.append(
                f"{time}.{clock % 1000:03} found {tag} at c{feature.location.end} [{time}]\n"
            )
            coding.append((f"{tag} {product}".encode(), bytes(feature.extract(record.seq))))
            proteins.append((f"{tag} {product}".encode(), protein.encode()))
    rng.shuffle(proteins)
    files = {
        "fna": genome,
        "gbk": formatted(records, "genbank"),
        "embl": formatted(records, "embl"),
        "gff": f"##gff-version 3\n{''.join(rows)}##FASTA\n".encode() + genome,
        "ffn": fasta(coding),
        "faa": fasta(proteins, 80),
        "log": "".join(log).encode(),
    }
    return {f"{stem}.{suffix}": text for suffix, text in files.items()}


def lab_files(samples=3, genes=30, seed=1, introns=False):
    rng = random.Random(seed)
    shared = ancestor(rng, genes, introns)
    each = (sample_files(rng, shared, f"s{number}/s{number}") for number in range(samples))
    return {name: text for files in each for name, text in files.items()}


def spoilt(rng, text):
    """With a few of the accidents that befall annotation."""
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(len(text) + 1)
        line = text.rfind(b"\n", 0, at) + 1
        junk = rng.choice(
            [b"\n", b" ", b"\r\n", b"0", b"999999999999999999", b">", b'"', b"\xff", b"N"]
        )
        marks = [
            b"//\n",
            b"ORIGIN\n",
            b"##FASTA\n",
            b"SQ   \n",
            b"LOCUS  x\n",
            b"\n",
            b">\n",
            b"23:59:60 ",
        ]
        text = rng.choice(
            [
                text[:at] + junk + text[at:],
                text[:at] + junk + text[at + 1 :],
                text[:at] + rng.randbytes(1) + text[at + 1 :],
                text[:at] + text[at + rng.choice([1, 61, 5000]) :],
                text[:line] + rng.choice(marks) + text[line:],
                text[:at] + text[at:].replace(b"\n", b"\r\n"),
                text[:at] + text[at : at + 300].swapcase() + text[at + 300 :],
                text[:at] + text[line:],
                text[: max(at, len(text) * 3 // 4)],
            ]
        )
    return text
