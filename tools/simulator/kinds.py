"""The kinds of collection, and the rates that set them apart."""

from dataclasses import dataclass, replace
from typing import NamedTuple


class Stretches(NamedTuple):
    """Random stretches that together cover about `share` of a genome."""

    share: float
    mean_length: int


_NONE = Stretches(0.0, 1)


@dataclass(frozen=True)
class Kind:
    # The ancestor.
    length: int
    chromosome_length: int = 250_000_000
    repeats: Stretches = _NONE
    soft_masked: bool = False
    gaps: Stretches = _NONE
    several_species: bool = False
    annotated: bool = False  # full of genes; each genome gets a folder with their annotation

    # Evolution, as totals from the root to an average leaf. The tree's height is the same for
    # any number of genomes, so a larger collection samples the same population more densely.
    substitutions: float = 0.0  # per base
    indels: float = 0.0  # per base
    inversions: Stretches = _NONE
    transfers: Stretches = _NONE  # mobile genes, which any lineage can take up
    recombinations: Stretches = _NONE  # the same locus, from a distant relative

    # What one genome alone has.
    novelty: Stretches = _NONE
    dropouts: Stretches = _NONE  # runs of N
    remasking: Stretches = _NONE  # where its repeat masker disagreed with the others'
    contig_length: int | None = None  # None keeps chromosomes whole
    line_width: int | None = 80  # None puts each record on one line


_BACTERIA = Kind(
    length=2_000_000,
    repeats=Stretches(0.01, 1200),
    substitutions=3e-3,
    indels=2e-4,
    inversions=Stretches(0.04, 40_000),
    transfers=Stretches(0.08, 6000),
    recombinations=Stretches(0.15, 5000),
    dropouts=Stretches(1e-4, 100),
    contig_length=100_000,
)

KINDS = {
    "bacteria": _BACTERIA,
    "virus": Kind(
        length=30_000,
        substitutions=1.3e-3,
        indels=4e-5,
        dropouts=Stretches(0.01, 250),
        line_width=60,
    ),
    "clonal": replace(
        _BACTERIA,
        length=4_400_000,
        substitutions=1e-4,
        indels=1e-5,
        transfers=Stretches(0.003, 1400),
        recombinations=_NONE,
        contig_length=20_000,
        line_width=60,
    ),
    "eukaryote": Kind(
        length=25_000_000,
        chromosome_length=5_000_000,
        repeats=Stretches(0.35, 500),
        soft_masked=True,
        gaps=Stretches(0.002, 5000),
        substitutions=3e-3,
        indels=4e-4,
        inversions=Stretches(0.01, 50_000),
        transfers=Stretches(0.01, 2000),
        recombinations=Stretches(1.0, 30_000),
        dropouts=Stretches(5e-4, 500),
        remasking=Stretches(0.005, 40),
        line_width=60,
    ),
    "human": Kind(
        length=59_000_000,
        repeats=Stretches(0.45, 600),
        gaps=Stretches(0.05, 300_000),
        substitutions=5e-4,
        indels=5e-5,
        inversions=Stretches(0.001, 20_000),
        transfers=Stretches(2e-4, 600),
        recombinations=Stretches(4.0, 30_000),
        line_width=None,
    ),
    "annotated": replace(_BACTERIA, annotated=True, repeats=_NONE),
    "mixture": replace(_BACTERIA, several_species=True),
    "novel": replace(_BACTERIA, novelty=Stretches(2.5, 50_000)),  # with overlaps, 92% is covered
}
