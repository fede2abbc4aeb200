"""`reference`: what the archive doesn't store as long copies, joined into pieces."""

from collections.abc import Iterator

import numpy as np

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._fasta.letters import RAW
from hrlzfs._kernels.arrays import Table
from hrlzfs._kernels.packed import START, STOP
from hrlzfs._kernels.threads import Threads
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress, warn
from hrlzfs._read.novel_bases import NovelBaseScanner
from hrlzfs._read.phrases import Phrases
from hrlzfs._read.reader import Reader
from hrlzfs._read.skipped_sequence import skipped_sequence_warnings
from hrlzfs._search.loci import Locus, loci_of, marks_on_letters
from hrlzfs._search.marks import MARK, Marks, merged
from hrlzfs._search.orphans import Orphans, find_orphans
from hrlzfs._search.queries import is_nucleotides

# A stretch is new if it has no exact copy of twice the first, and is as long as the second with
# that much on each side. A read of 100 bases then has something to seed on everywhere.
_REACH, _SHORTEST_NEW = 16, 80
# Each is given flanks, so that reads across its ends map whole, and near ones are joined.
_FLANK, _GAP = 100, 500
_SAMPLED_LETTERS = 1000


def reference_pieces(store: ArchiveStore, reader: Reader, progress: Progress) -> Iterator[Locus]:
    """By file, record and position. Protein is left out."""
    for line in skipped_sequence_warnings(reader, store.catalog):
        warn(line)
    entries = [entry for entry in store.catalog if entry.own_nodes]
    with store.checking("the archive"), Threads(usable_cores()) as threads:
        forest = reader.resolver_cache.sections.forest
        orphans = find_orphans(forest.bounds, [node for entry in entries for node in entry.nodes])
        marks = _new_stretches(NovelBaseScanner(reader.resolver_cache, threads), orphans, progress)
    progress.stage("writing", len(entries), "files")
    for entry in entries:
        nodes = reader.nodes(entry)
        if len(own := marks_on_letters(marks, nodes)):
            is_sure = (forest.alphabets[list(entry.nodes)] != RAW).all()
            for locus in loci_of(reader, entry, own, _FLANK, _GAP):
                sample = locus.start, min(locus.stop, locus.start + _SAMPLED_LETTERS)
                if is_sure or is_nucleotides(reader.letters(entry, *sample)):
                    yield locus
        progress.advance(1)


def _new_stretches(novelty: NovelBaseScanner, orphans: Orphans, progress: Progress) -> Marks:
    def visit(phrases: Phrases) -> tuple[Phrases, Table]:
        progress.advance(phrases.stop - phrases.start)
        return phrases, phrases.novel_ranges(_REACH)

    progress.stage("finding what is new", novelty.length, "bases")
    found = []
    for phrases, novel in novelty.map_phrases(visit, novelty.length):
        rows = novel[novel[:, STOP] - novel[:, START] >= _SHORTEST_NEW] + np.array(
            [_REACH, -_REACH]
        )
        rows = np.concatenate([rows, orphans.claim(rows, phrases)])
        marks = np.empty(len(rows), MARK)
        marks["start"], marks["stop"] = marks["low"], marks["high"] = rows.T
        found.append(marks)
    return merged(found)
