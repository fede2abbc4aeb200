"""`reference`: the sequence that the archive doesn't store as long copies, joined into pieces."""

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
from hrlzfs._search.candidates import CANDIDATE, Candidates, merged
from hrlzfs._search.loci import Locus, candidates_in_file, loci_of
from hrlzfs._search.queries import is_nucleotides
from hrlzfs._search.removed_nodes import RemovedNodes, find_removed_nodes

# A range is printed if no 2 * _REACH bases of it copy earlier ones, and it is _SHORTEST_NEW long
# with _REACH added on each side. A read of 100 bases then finds a seed everywhere.
_REACH, _SHORTEST_NEW = 16, 80
# Each range gets flanks, so that reads across its ends map whole, and ranges within _GAP are
# joined.
_FLANK, _GAP = 100, 500
_SAMPLED_LETTERS = 1000


def reference_pieces(store: ArchiveStore, reader: Reader, progress: Progress) -> Iterator[Locus]:
    """Yield the pieces by file, record and position. Protein is left out."""
    for line in skipped_sequence_warnings(reader, store.catalog):
        warn(line)
    # After `restore`, two names may stand for the same nodes.
    by_nodes = {entry.nodes: entry for entry in reversed(list(store.catalog)) if entry.own_nodes}
    entries = sorted(by_nodes.values())
    with store.checking("the archive"), Threads(usable_cores()) as threads:
        forest = reader.resolver_cache.sections.forest
        removed = find_removed_nodes(
            forest.bounds, [node for entry in entries for node in entry.nodes]
        )
        candidates = _novel_ranges(
            NovelBaseScanner(reader.resolver_cache, threads), removed, progress
        )
    progress.stage("writing", len(entries), "files")
    for entry in entries:
        nodes = reader.nodes(entry)
        if len(own := candidates_in_file(candidates, nodes)):
            is_sure = (forest.alphabets[list(entry.nodes)] != RAW).all()
            for locus in loci_of(reader, entry, own, _FLANK, _GAP):
                sample = locus.start, min(locus.stop, locus.start + _SAMPLED_LETTERS)
                if is_sure or is_nucleotides(reader.letters(entry, *sample)):
                    yield locus
        progress.advance(1)


def _novel_ranges(
    scanner: NovelBaseScanner, removed: RemovedNodes, progress: Progress
) -> Candidates:
    def visit(phrases: Phrases) -> tuple[Phrases, Table]:
        progress.advance(phrases.stop - phrases.start)
        return phrases, phrases.novel_ranges(_REACH)

    progress.stage("finding what is new", scanner.length, "bases")
    found = []
    for phrases, novel in scanner.map_phrases(visit, scanner.length):
        rows = novel[novel[:, STOP] - novel[:, START] >= _SHORTEST_NEW] + np.array(
            [_REACH, -_REACH]
        )
        rows = np.concatenate([rows, removed.claim(rows, phrases)])
        candidates = np.empty(len(rows), CANDIDATE)
        candidates["start"], candidates["stop"] = candidates["low"], candidates["high"] = rows.T
        found.append(candidates)
    return merged(found)
