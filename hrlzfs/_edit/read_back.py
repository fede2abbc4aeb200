"""Reading a draft back, before it takes the place of the only other copy of its files."""

from collections.abc import Sequence

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build.memory import MemoryBudget
from hrlzfs._kernels.threads import Threads
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress
from hrlzfs._read.genome_tree import depth_first
from hrlzfs._read.reader import Reader

# Threads would only take turns at smaller files.
_LARGE_BYTES = 1 << 18


def read_back(draft: ArchiveStore, entries: Sequence[Entry], progress: Progress) -> None:
    """Raises DamagedArchiveError unless each file matches the checksum that its input had."""
    budget = MemoryBudget(None)
    reader, size = Reader(draft, budget.cache_bytes), sum(entry.size for entry in entries)

    def read(entry: Entry) -> None:
        for chunk in reader.stream(entry):
            progress.advance(len(chunk))

    progress.stage("verifying", size, "bytes")
    most_threads = min(usable_cores(), budget.most_threads)
    with Threads(most_threads if size > _LARGE_BYTES * len(entries) else 1) as threads:
        threads.map(read, depth_first(entries))
