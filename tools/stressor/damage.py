"""Flipped bits and truncations. Each damaged copy is examined by a forked child, which finds the
kernels loaded and may crash or hang without ending the run.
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
from collections.abc import Iterator, Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import hrlzfs
from hrlzfs._errors import ArchiveError, DamagedArchiveError
from hrlzfs._progress import Progress
from hrlzfs._read.hierarchy import Hierarchy
from hrlzfs._read.verify import verify
from hrlzfs._store.store import Store
from tools.bench.processes import CORES, Failure
from tools.bench.report import Report

_FORK = multiprocessing.get_context("fork")
_HANG_SECONDS = 120
# Reads as large as the kernel's. A file that fails must still give no wrong piece.
_PIECE_BYTES = 1 << 17
# LMDB's page header: number, padding, flags, and the two ends of the free space.
_PAGE_HEADER = struct.Struct("<QHHHH")
_OVERFLOW_PAGE, _META_PAGE, _META_BYTES, _PAGE_SIZE_OFFSET = 4, 8, 152, 40


class Outcome(enum.IntEnum):
    """A child's exit status. Python's own are lower."""

    HARMLESS = 10
    ONLY_VERIFY_OBJECTS = enum.auto()
    SOME_FILES_REFUSED = enum.auto()
    ALL_FILES_REFUSED = enum.auto()
    # The rest are faults.
    WRONG_BYTES = enum.auto()
    VERIFY_MISSED_IT = enum.auto()
    CRASH_OR_HANG = enum.auto()

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Damage(NamedTuple):
    kind: str
    offset: int
    bit: int | None  # None cuts the file at the offset

    def apply(self, archive: bytes) -> bytes:
        if self.bit is None:
            return archive[: self.offset]
        flipped = bytearray(archive)
        flipped[self.offset] ^= 1 << self.bit
        return bytes(flipped)


def random_damage(archive: bytes, flips: int, aimed: int, cuts: int, seed: int) -> list[Damage]:
    rng = random.Random(seed)
    anywhere = range(len(archive))
    kinds: list[tuple[str, Sequence[int], int]] = [
        ("bit flips", anywhere, flips),
        ("bit flips in LMDB's structure", list(_lmdb_structure(archive)), aimed),
    ]
    return [
        *(
            Damage(kind, offset, rng.randrange(8))
            for kind, offsets, count in kinds
            for offset in rng.choices(offsets, k=count)
        ),
        *(Damage("truncations", offset, None) for offset in rng.choices(anywhere, k=cuts)),
    ]


def _lmdb_structure(archive: bytes) -> Iterator[int]:
    """The offset of each byte in a meta page, a page header or a tree node."""
    (page_bytes,) = struct.unpack_from("<I", archive, _PAGE_SIZE_OFFSET)
    for start in range(0, len(archive), page_bytes):
        number, _, flags, lower, upper = _PAGE_HEADER.unpack_from(archive, start)
        if number * page_bytes != start:
            continue
        if flags & (_META_PAGE | _OVERFLOW_PAGE):
            yield from range(start, start + (_META_BYTES if flags & _META_PAGE else 16))
        else:
            yield from range(start, start + lower)
            yield from range(start + upper, start + page_bytes)


def examine(archive: Path, contents: dict[str, bytes]) -> Outcome:
    """Read every file, then verify. Only hrlzfs's own errors are caught."""
    readable = 0
    try:
        with hrlzfs.open(archive) as opened:
            for name, content in contents.items():
                with contextlib.suppress(DamagedArchiveError):
                    if name not in opened or opened[name].size != len(content):
                        return Outcome.WRONG_BYTES
                    right = list(_compare_pieces(opened[name].open(), content))
                    if False in right:
                        return Outcome.WRONG_BYTES
                    readable += all(right)
            with contextlib.suppress(DamagedArchiveError):
                if set(opened) != set(contents):
                    return Outcome.WRONG_BYTES
        with Store(archive) as store, contextlib.suppress(DamagedArchiveError):
            store.summary()
            Hierarchy(store)
        with Store(archive) as store:
            sound = not verify(store, [], 1, Progress()).faults
    except ArchiveError:
        sound = False
    if readable == len(contents):
        return Outcome.HARMLESS if sound else Outcome.ONLY_VERIFY_OBJECTS
    if sound:
        return Outcome.VERIFY_MISSED_IT
    return Outcome.SOME_FILES_REFUSED if readable else Outcome.ALL_FILES_REFUSED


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
    if examine(archive, contents) != Outcome.HARMLESS:
        raise Failure("the undamaged archive doesn't read back")
    sound = archive.read_bytes()

    def trial(copy: Path, damage: Damage) -> None:
        signal.alarm(_HANG_SECONDS)
        copy.write_bytes(damage.apply(sound))
        sys.exit(int(examine(copy, contents)))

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
            if outcome >= Outcome.WRONG_BYTES:
                report.failures.append(f"{damage}: {outcome.label} (exit status {status})")
    table = report.table(f"Damage to an archive of {len(contents):,} files, {len(sound):,} bytes")
    for kind, counts in tally.items():
        table.put(kind, "trials", counts.total())
        for outcome in Outcome:
            table.put(kind, outcome.label, counts[outcome])
