"""Puts a whole collection together."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from tools.simulator.ancestor import MobileElements, given_ancestor, random_ancestor
from tools.simulator.annotation import annotate
from tools.simulator.assembly import Assembly
from tools.simulator.evolution import Evolution
from tools.simulator.kinds import KINDS


def simulate(
    folder: Path,
    genomes: int,
    length: int | None = None,
    seed: int = 1,
    kind_name: str = "bacteria",
    ancestor: Path | None = None,
    chromosomes: int | None = None,
) -> list[Path]:
    """Write one FASTA file per genome into a new or empty folder, and return their paths."""
    kind = KINDS[kind_name]
    if ancestor and kind.several_species:
        raise ValueError(f"{ancestor}: a mixture of species can't descend from one given genome")
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder}: is not empty")
    length = ancestor.stat().st_size if ancestor else length or kind.length
    if chromosomes:
        kind = replace(kind, chromosome_length=-(-length // chromosomes))
    rng = np.random.default_rng(seed)
    elements = MobileElements(rng, kind, length)
    paths = [folder / f"{kind_name}_{number:06d}.fa" for number in range(1, genomes + 1)]
    if kind.annotated:
        paths = [folder / path.stem / f"{path.stem}.fna" for path in paths]
    # Shuffled, so that the order of the names says nothing about the tree.
    shuffled = rng.permutation(genomes)
    species = math.isqrt(genomes - 1) + 1 if kind.several_species else 1
    for members in np.array_split(shuffled, species):
        size = math.ceil(length * rng.uniform(0.4, 1.6)) if kind.several_species else length
        evolution = Evolution(rng, kind, elements)
        assemblies = [Assembly(paths[member], kind) for member in members]
        windows = (
            given_ancestor(ancestor) if ancestor else random_ancestor(rng, kind, size, elements)
        )
        for window in windows:
            for parent in {paths[member].parent for member in members}:
                parent.mkdir(parents=True, exist_ok=True)
            breaks = len(window.letters) // kind.contig_length if kind.contig_length else 0
            hard_places = rng.integers(len(window.letters), size=breaks).tolist()
            descendants = evolution.descendants(window.letters, len(assemblies))
            for assembly, letters in zip(assemblies, descendants, strict=True):
                assembly.append(rng, window._replace(letters=letters), hard_places)
    for path in paths if kind.annotated else ():
        annotate(rng, path)
    return paths
