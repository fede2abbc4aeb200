"""Flipped bits, overwritten stretches and truncations. Each damaged copy is read, verified and
repaired by a forked child, which finds the kernels loaded and may crash or hang without ending the
run.
"""

import collections
import contextlib
import enum
import multiprocessing
import multiprocessing.connection
import random
import signal
import struct
import sys
from collections.abc import Iterator, Mapping, Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import numpy as np

import hrlzfs
from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import ArchiveError, DamagedArchiveError
from hrlzfs._progress import Progress, suppressing_warnings
from hrlzfs._read.genome_tree import GenomeTree
from hrlzfs._read.verify import verify
from tools.bench.processes import CORES, Failure
from tools.bench.report import Report

_FORK = multiprocessing.get_context("fork")
_HANG_SECONDS, _STRETCH_BYTES = 300, 4096
# Reads as large as the kernel's. A file that fails must still give no wrong piece.
_PIECE_BYTES = 1 << 17
# LMDB's page header: number, padding, flags, and the two ends of the free space.
_PAGE_HEADER = struct.Struct("<QHHHH")
_OVERFLOW_PAGE, _META_PAGE, _META_BYTES, _PAGE_SIZE_OFFSET = 4, 8, 152, 40


class Outcome(enum.IntEnum):
    """A child's exit status. Python's own are lower."""

    HEALED_AND_REPAIRED = 10
    READ_BUT_NOT_REPAIRED = enum.auto()
    SOME_FILES_REFUSED = enum.auto()
    ALL_FILES_REFUSED = enum.auto()
    # The rest are faults.
    WRONG_BYTES = enum.auto()
    VERIFY_WAS_WRONG = enum.auto()
    REPAIR_WAS_WRONG = enum.auto()
    CRASH_OR_HANG = enum.auto()

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Damage(NamedTuple):
    kind: str
    # Whether the parity promises to heal it.
    is_covered: bool
    offset: int
    # XORed in there. None cuts the file at the offset.
    mask: bytes | None

    def apply(self, archive: bytes) -> bytes:
        if self.mask is None:
            return archive[: self.offset]
        changed = np.frombuffer(archive, np.uint8).copy()
        changed[self.offset : self.offset + len(self.mask)] ^= np.frombuffer(self.mask, np.uint8)
        return changed.tobytes()


def random_damage(path: Path, counts: Mapping[str, int], seed: int) -> list[Damage]:
    """`counts` has the numbers that tools/stress takes as flags."""
    rng, archive = random.Random(seed), path.read_bytes()
    with ArchiveStore(path) as store:
        longest, size = archive_statistics(store)["survives_burst_bytes"], len(archive)

    def flips(kind: str, offsets: Sequence[int], count: int) -> Iterator[Damage]:
        for offset in rng.choices(offsets, k=count):
            yield Damage(kind, True, offset, bytes([1 << rng.randrange(8)]))

    def bursts(kind: str, length: int, count: int) -> Iterator[Damage]:
        for _ in range(count):
            # The two ends hold what all else is found by, so they get more than their share.
            offset = min(max(rng.randrange(-length, size), 0), size - length)
            yield Damage(kind, length <= longest, offset, rng.randbytes(length))

    def cuts(kind: str, most: int, count: int) -> Iterator[Damage]:
        for _ in range(count):
            yield Damage(kind, most <= _STRETCH_BYTES, size - rng.randint(1, most), None)

    return [
        *flips("a bit anywhere", range(size), counts["flips"]),
        *flips("a bit in LMDB's structure", list(_lmdb_structure(archive)), counts["aimed"]),
        *bursts("4 kB overwritten", _STRETCH_BYTES, counts["stretches"]),
        *cuts("a tail of up to 4 kB lost", _STRETCH_BYTES, counts["tails"]),
        *bursts(f"the longest covered burst, {longest:,} bytes", longest, counts["bursts"]),
        *bursts("three times that", min(3 * longest, size), counts["bursts"]),
        *cuts("cut anywhere", size, counts["truncations"]),
    ]


def _lmdb_structure(archive: bytes) -> Iterator[int]:
    """The offset of each byte in a meta page, a page header or a tree node."""
    (page_bytes,) = struct.unpack_from("<I", archive, _PAGE_SIZE_OFFSET)
    for start in range(0, len(archive) - page_bytes, page_bytes):
        number, _, flags, lower, upper = _PAGE_HEADER.unpack_from(archive, start)
        if number * page_bytes != start:
            continue
        if flags & (_META_PAGE | _OVERFLOW_PAGE):
            yield from range(start, start + (_META_BYTES if flags & _META_PAGE else 16))
        else:
            yield from range(start, start + lower)
            yield from range(start + upper, start + page_bytes)


def examine(archive: Path, contents: dict[str, bytes], sound: bytes) -> Outcome:
    """Read every file of a damaged archive, verify and repair. Only hrlzfs's errors are caught."""
    damaged, readable = archive.read_bytes(), _readable_files(archive, contents)
    if readable is None:
        return Outcome.WRONG_BYTES
    is_said_repairable = False
    with contextlib.suppress(ArchiveError), ArchiveStore(archive) as store:
        with contextlib.suppress(DamagedArchiveError):
            archive_statistics(store)
            GenomeTree(store)
        verdict = verify(store, [], 1, Progress())
        if not verdict.faults:
            return Outcome.VERIFY_WAS_WRONG
        is_said_repairable = "can be repaired" in verdict.repair_advice
    try:
        is_repaired = hrlzfs.repair(archive)
    except ArchiveError:
        is_repaired = False
    if archive.read_bytes() != (sound if is_repaired else damaged):
        return Outcome.REPAIR_WAS_WRONG
    if is_repaired != is_said_repairable:
        return Outcome.VERIFY_WAS_WRONG
    if readable == len(contents):
        return Outcome.HEALED_AND_REPAIRED if is_repaired else Outcome.READ_BUT_NOT_REPAIRED
    return Outcome.SOME_FILES_REFUSED if readable else Outcome.ALL_FILES_REFUSED


def is_sound(archive: Path, contents: dict[str, bytes]) -> bool:
    """Whether it holds just these files, and `verify` finds no fault."""
    if _readable_files(archive, contents) != len(contents):
        return False
    with ArchiveStore(archive) as store:
        return not verify(store, [], 1, Progress()).faults


def _readable_files(archive: Path, contents: dict[str, bytes]) -> int | None:
    """None after any wrong byte or name."""
    readable = 0
    with contextlib.suppress(ArchiveError), hrlzfs.open(archive) as opened:
        for name, content in contents.items():
            with contextlib.suppress(DamagedArchiveError):
                if name not in opened or opened[name].size != len(content):
                    return None
                right = list(_compare_pieces(opened[name].open(), content))
                if False in right:
                    return None
                readable += all(right)
        if set(opened) != set(contents):
            return None
    return readable


def _compare_pieces(file: BinaryIO, content: bytes) -> Iterator[bool | None]:
    """Whether each piece is right, or None where it is refused."""
    for start in range(0, len(content), _PIECE_BYTES):
        try:
            file.seek(start)
            yield file.read(_PIECE_BYTES) == content[start : start + _PIECE_BYTES]
        except DamagedArchiveError:
            yield None


def damage_trials(
    archive: Path, contents: dict[str, bytes], damages: Sequence[Damage], report: Report
) -> None:
    if not is_sound(archive, contents):
        raise Failure("the undamaged archive doesn't read back")
    sound = archive.read_bytes()

    def trial(copy: Path, damage: Damage) -> None:
        signal.alarm(_HANG_SECONDS)
        copy.write_bytes(damage.apply(sound))
        with suppressing_warnings():
            sys.exit(int(examine(copy, contents, sound)))

    tally: dict[str, collections.Counter[Outcome]] = collections.defaultdict(collections.Counter)
    running: dict[int, tuple[BaseProcess, Path, Damage]] = {}
    waiting = collections.deque(damages)
    free = [archive.with_name(f"damaged-{slot}.hrlz") for slot in range(CORES)]
    while waiting or running:
        while waiting and free:
            copy, damage = free.pop(), waiting.popleft()
            child: BaseProcess = _FORK.Process(target=trial, args=(copy, damage), daemon=True)
            child.start()
            running[child.sentinel] = child, copy, damage
        for sentinel in multiprocessing.connection.wait(list(running)):
            child, copy, damage = running.pop(cast(int, sentinel))
            child.join()
            free.append(copy)
            status = child.exitcode
            outcome = next((known for known in Outcome if known == status), Outcome.CRASH_OR_HANG)
            tally[damage.kind][outcome] += 1
            allowed = (
                Outcome.HEALED_AND_REPAIRED if damage.is_covered else Outcome.ALL_FILES_REFUSED
            )
            if outcome > allowed:
                place = f"{damage.kind}, at byte {damage.offset}"
                report.failures.append(f"{place}: {outcome.label} (exit status {status})")
    table = report.table(f"Damage to an archive of {len(contents):,} files, {len(sound):,} bytes")
    for kind, counts in tally.items():
        table.put(kind, "trials", counts.total())
        for outcome in Outcome:
            table.put(kind, outcome.label, counts[outcome])
