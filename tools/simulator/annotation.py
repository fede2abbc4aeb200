"""Writes beside a genome the files that an annotation pipeline would."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from tools.simulator.genes import Gene, find_genes

_INDENT = " " * 21


class Contig(NamedTuple):
    name: str
    letters: bytes
    # By locus tag.
    genes: dict[str, Gene]


def annotate(rng: Generator, genome: Path) -> None:
    text = genome.read_text()
    prefix = "".join(rng.choice(list("ABCDEFGHIJKLMNOP"), 8))
    tags = (f"{prefix}_{number:05}" for number in itertools.count(1))
    contigs = []
    for record in text.split(">")[1:]:
        name, _, lines = record.partition("\n")
        letters = lines.replace("\n", "").encode()
        found = find_genes(np.frombuffer(letters, np.uint8))
        contigs.append(Contig(name, letters, {next(tags): gene for gene in found}))
    genes = [item for contig in contigs for item in contig.genes.items()]
    files = {
        ".gff": ["##gff-version 3\n", *map(_gff_rows, contigs), "##FASTA\n", text],
        ".gbk": [line for contig in contigs for line in _genbank_record(contig)],
        ".ffn": [_fasta_record(tag, gene, gene.bases) for tag, gene in genes],
        ".faa": [_fasta_record(tag, gene, gene.protein) for tag, gene in genes],
        ".tsv": [f"{tag}\tCDS\t{len(gene.bases)}\t{gene.product}\n" for tag, gene in genes],
        ".txt": [f"contigs: {len(contigs)}\nCDS: {len(genes)}\n"],
    }
    for suffix, parts in files.items():
        genome.with_suffix(suffix).write_text("".join(parts))


def _wrapped(text: str, width: int, indent: str = "") -> str:
    return indent + f"\n{indent}".join(re.findall(f".{{1,{width}}}", text)) + "\n"


def _fasta_record(tag: str, gene: Gene, letters: bytes) -> str:
    return f">{tag} {gene.product}\n{_wrapped(letters.decode(), 60)}"


def _gff_rows(contig: Contig) -> str:
    return "".join(
        f"{contig.name}\tsimulator\tCDS\t{gene.first}\t{gene.last}\t.\t{gene.strand}\t0\t"
        f"ID={tag};locus_tag={tag};product={gene.product}\n"
        for tag, gene in contig.genes.items()
    )


def _genbank_record(contig: Contig) -> Iterator[str]:
    length = len(contig.letters)
    yield f"LOCUS       {contig.name} {length} bp    DNA     linear   BCT 01-JAN-2020\n"
    yield "DEFINITION  A simulated bacterium.\nFEATURES             Location/Qualifiers\n"
    for tag, gene in contig.genes.items():
        place = f"{gene.first}..{gene.last}"
        yield f"     CDS             {place if gene.strand == '+' else f'complement({place})'}\n"
        yield f'{_INDENT}/locus_tag="{tag}"\n{_INDENT}/product="{gene.product}"\n'
        yield _wrapped(f'/translation="{gene.protein.decode()}"', 58, _INDENT)
    yield "ORIGIN\n"
    groups = " " + " ".join(re.findall(".{1,10}", contig.letters.decode().lower()))
    yield from map("{:9}{}\n".format, range(1, length + 1, 60), re.findall(".{1,66}", groups))
    yield "//\n"
