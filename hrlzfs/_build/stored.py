"""What `add` needs of the archive that it extends: its nodes, their bases and their copies."""

import functools
import itertools
import os
import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager

import numpy as np

from hrlzfs._build.executor import Worker
from hrlzfs._build.nodes import STORED
from hrlzfs._build.pool import Batch
from hrlzfs._codec.grammar import ALPHABET, CASE, MIXED, NODE_COLUMNS, NODE_START
from hrlzfs._fasta.letters import RAW, Bases
from hrlzfs._inputs.account import refuse
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile
from hrlzfs._inputs.clashes import StoredNames, clash_line, contested_names
from hrlzfs._inputs.member import Content, Member
from hrlzfs._inputs.originals import Original
from hrlzfs._kernels.arrays import Ints, Packed, new_packed
from hrlzfs._parse.case import runs_of
from hrlzfs._read.cache import SharedCache
from hrlzfs._read.follow import BASES_PLANE, CASE_PLANE, MAX_BASES
from hrlzfs._read.reader import Reader
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.sections import Sections
from hrlzfs._read.stored_names import stored_digest, stored_names
from hrlzfs._store.entry import Entry, Form
from hrlzfs._store.revision import Edit
from hrlzfs._store.store import Store

_BATCH_BASES = 8 * MAX_BASES


class Stored:
    """For `build`, `store` is None and there is nothing."""

    def __init__(self, store: Store | None, cache_size: int, edit: Edit) -> None:
        """`edit` is made to the catalog before any file joins it."""
        self.store, self.edit = store, edit
        # What the stream holds, and what the catalog is to keep of it.
        self.held = list(store.catalog) if store else []
        gone = {entry.name for entry in edit.gone}
        kept = (entry for entry in self.held if entry.name not in gone)
        self._by_name = {entry.name: entry for entry in (*kept, *edit.new)}
        self.entries = self._by_name.values()
        self.names = stored_names(store, self.entries) if store else StoredNames()
        rows, parents = [np.zeros((0, NODE_COLUMNS), np.int64)], [np.zeros(0, np.int64)]
        self.length = 0
        if store:
            with store.checking("the tree"):
                for index in Sections(store):
                    rows.append(index.nodes[:-1])
                    parents.append(index.parents)
                    self.length = int(index.nodes[-1, NODE_START])
        self._rows, self.parents = np.concatenate(rows), np.concatenate(parents)
        self._cache_size = min(cache_size, 2 * self.length)

    def drop(self, names: Iterable[bytes]) -> list[bytes]:
        """Make way for files of these names. Returns those that were stored."""
        gone = [self._by_name.pop(name) for name in names if name in self._by_name]
        self.edit = self.edit._replace(gone=[*self.edit.gone, *gone])
        return [entry.name for entry in gone]

    def checking(self) -> AbstractContextManager[None]:
        assert self.store
        return self.store.checking("the archive")

    def genomes(self) -> list[Entry]:
        """The files whose own letters are all nucleotides."""
        unfit = set(np.flatnonzero(self._rows[:, ALPHABET] == RAW).tolist())
        return [one for one in self.entries if one.own_nodes and unfit.isdisjoint(one.nodes)]

    def parts(self) -> Ints:
        """The nodes, as a survey would describe them."""
        lengths = np.diff(self._rows[:, NODE_START], append=self.length)
        return np.stack([np.full_like(lengths, STORED), lengths, self._rows[:, ALPHABET]], axis=1)

    def batches(self, worker: Worker) -> list[Batch]:
        store, local = self.store, threading.local()
        if store is None:
            return []
        mixed = bool((self._rows[:, CASE] >= MIXED).any())
        shared = SharedCache(store, self._cache_size * worker.threads.count)
        no_runs = np.zeros((0, 3), np.int64)

        def decode(start: int) -> Batch:
            if not hasattr(local, "resolver"):
                local.resolver = Resolver(shared)
            length = min(_BATCH_BASES, self.length - start)
            with store.checking("the archive"):
                packed = _plane(local.resolver, BASES_PLANE, start, length)
                cases = _plane(local.resolver, CASE_PLANE, start, length) if mixed else None
            lower = no_runs if cases is None else runs_of(cases, 0, length)
            worker.advance(length)
            # The bases under rare letters are settled, so those letters no longer matter.
            return worker.keeper.keep(length, Bases(packed, no_runs, lower))

        return worker.threads.map(decode, range(0, self.length, _BATCH_BASES))

    def copies(self) -> Ints:
        assert self.store
        with self.checking():
            return Resolver(SharedCache(self.store, 0)).phrases(0, self.length).copies

    def differs(self, original: Original) -> bool:
        entry = self._by_name[original.name]
        return stored_digest(entry, self._reader.stream(entry)) != original.digest

    def unless_stored(self, member: Member) -> Member | Original:
        """The member whole if it differs from the stored file of its name, and else its digest.

        What the two share is read from the archive again, so even a pipe is read only once.
        """
        entry = self._by_name[member.name]
        if (member.traits.content == Content.LINK) != (entry.form == Form.LINK):
            return member
        stored, shared = ChunkFile(filter(None, self._reader.stream(entry))), 0
        rest: Iterable[bytes] = ()
        for chunk in member.chunks:
            if stored.read(len(chunk)) != chunk:
                rest = itertools.chain([chunk], member.chunks)
                break
            shared += len(chunk)
        if not rest and shared == entry.size:
            return Original(member.name, member.origin, b"", entry.size, entry.checksum)
        start = (
            self._reader.read(entry, offset, min(CHUNK_BYTES, shared - offset))
            for offset in range(0, shared, CHUNK_BYTES)
        )
        return member._replace(chunks=itertools.chain(start, rest))

    @functools.cached_property
    def _reader(self) -> Reader:
        assert self.store
        return Reader(self.store, self._cache_size)

    def check_additions(self, new: dict[bytes, str], repeats: list[Original]) -> None:
        """`new` has each new name's origin. A repeat must have the stored file's content too."""
        if self.store is None:
            return
        path, entries = self.store.path, self._by_name
        faults = [
            f"{one.origin}: {path} already has a different file of that name; "
            "use --replace, rename it, or keep its folders in its name with --base"
            for one in repeats
            if self.differs(one)
        ]
        rivals: dict[bytes, list[tuple[bytes, str]]] = {}
        for name, prize in contested_names([*entries, *new]).items():
            origin = new.get(name) or f"{path}:{os.fsdecode(name)}"
            rivals.setdefault(prize, []).append((name, origin))
        refuse([*faults, *map(clash_line, rivals.values())])


def _plane(resolver: Resolver, plane: int, start: int, length: int) -> Packed:
    packed = new_packed(length)
    for done in range(0, length, MAX_BASES):
        count = min(MAX_BASES, length - done)
        words = (count + 31) // 32
        packed[done // 32 : done // 32 + words] = resolver.plane(plane, start + done, count)[:words]
    return packed
