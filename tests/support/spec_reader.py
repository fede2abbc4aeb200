"""A slow, obvious reader, written from docs/format.md and sharing no code with hrlzfs.

It checks that the document is enough, and is the twin of the decoding kernels. It decodes
everything, in order, and notes in `seen` each feature of the format that it meets.
"""

import bisect
import functools
import io
import itertools
import json
import re
import struct
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import lmdb
import zstandard

from tests.support.spec_tokens import Expansion
from tests.support.spec_trailer import PAGE, read_trailer

SECTOR = 2180
SECTORS_PER_VALUE = 30
SLOTS = 512, 4608
# In format 1, in format 2, and there with sited nodes. Codon tables follow the last.
CONTEXTS, UNSITED_CONTEXTS, SITED_CONTEXTS = 219, 396, 699
INDEX_COLUMNS = {
    "kind": 1,
    "pieces": 4,
    "parent": 5,
    "parent start": 7,
    "parent length": 6,
    "piece length": 6,
    "block length": 4,
    "block size": 2,
}
INDEX_2_COLUMNS = INDEX_COLUMNS | {
    "climb": 2,
    "short length": 1,
    "shift": 3,
    "sites": 3,
    "key": 4,
    "gene weight": 1,
    "inherits": 3,
}
CATALOG_COLUMNS = {
    "shared": 2,
    "size": 6,
    "seconds": 7,
    "nanoseconds": 4,
    "records": 5,
    "checksum": 4,
    "layout offset": 7,
    "layout size": 5,
    "layout slot": 2,
    "node count": 4,
    "nodes": 5,
}
CATALOG_2_COLUMNS = CATALOG_COLUMNS | {
    "ending": 1,
    "form": 1,
    "mode": 2,
    "first chunk": 6,
    "chunks": 4,
    "sequence size": 6,
    "both names": 1,
}
CHUNK_COLUMNS = {
    "size": 3,
    "tokens": 1,
    "bundle offset": 7,
    "bundle size": 5,
    "move": 4,
    "length": 4,
}
NODE_COLUMNS = {"length": 6, "distance": 5, "kind": 1, "shift": 3, "bytes": 6, "keys": 4}
LOG_FIELDS = [
    *("number", "time", "command", "message", "added", "changed", "removed"),
    *("undo", "versions", "sections", "whole", "until"),
]
DELTA_COLUMNS = [
    "bundle offset",
    "bundle size",
    "move",
    "seconds",
    "layout offset",
    "layout size",
    "layout slot",
    "key",
]


class Refused(Exception):
    """The archive breaks a rule of the format."""


def must(condition, rule):
    if not condition:
        raise Refused(rule)


def bits(x):
    return x.bit_length()


def unzigzag(x):
    return -(x + 1) // 2 if x % 2 else x // 2


def take(data, count):
    taken = data.read(count)
    must(len(taken) == count, "data ends early")
    return taken


def integer(data, size):
    return int.from_bytes(take(data, size), "little")


# The LMDB file


def read_pack(image):
    """The manifest of an LMDB file's bytes, and its share of the stream."""
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(image)
        options = {"subdir": False, "readonly": True, "lock": False}
        with lmdb.open(file.name, **options) as env, env.begin() as txn:
            rows = dict(txn.cursor())
    head = rows.pop(b"hrlzfs")
    must(zlib.crc32(head[:-4]) == int.from_bytes(head[-4:], "little"), "the first row's checksum")
    data = io.BytesIO(head[:-4])
    number = integer(data, 4)
    must(number in (1, 2, 3), "the format number")
    salt = integer(data, 4) if number == 3 else 0
    (text,) = read_strings(data.read())
    manifest = json.loads(text) | {"format": number, "salt": salt}

    stream = bytearray()
    for v in range(len(rows)):
        value = rows[v.to_bytes(6, "big")]
        for k, start in enumerate(range(0, len(value), SECTOR + 4)):
            sector, s = value[start : start + SECTOR + 4], SECTORS_PER_VALUE * v + k
            checksum = zlib.crc32(sector[:-4], (salt + s) % 2**32)
            must(checksum == int.from_bytes(sector[-4:], "little"), "a sector's checksum")
            stream += sector[:-4]
    first = manifest.get("stream_start", 0)
    must(first + len(stream) == manifest["stream_bytes"], "the stream's length")
    return manifest, bytes(stream)


def read_container(path):
    """The manifest and the stream.

    In format 3 the pages that are in use follow the data, and are listed without their packs.
    """
    file = Path(path).read_bytes()
    slot = file[SLOTS[0] :][:36]
    if not slot.startswith(b"hrlzlast"):
        return read_pack(file)
    must(slot == file[SLOTS[1] :][:36], "the slots are equal")
    *last, checksum = struct.unpack("<3IQII", slot[8:])
    must(checksum == zlib.crc32(slot[:-4]), "a slot's checksum")
    manifest, _ = read_pack(file[last[3] :][: last[0] * PAGE])
    manifest["trailers"] = [row[:5] for row in manifest["packs"]] + [last]
    stream, packs = bytearray(), []
    for pages, _, _, start, salt in manifest["trailers"]:
        own, share = read_pack(file[start:][: pages * PAGE])
        must((own["salt"], own["stream_start"]) == (salt, len(stream)), "the packs follow on")
        packs.append(bytes(len(stream)) + share)
        stream += share[: own["catalog_offset"] - len(stream)]
    for row in manifest["nodes"] + manifest["log"] + manifest["pages"]:
        pack, offset, size = row[-3:]
        row[-3:] = len(stream), size
        stream += packs[pack][offset : offset + size]
    return manifest, bytes(stream)


# Frames and columns


def read_strings(frame):
    content = io.BytesIO(zstandard.ZstdDecompressor().decompress(frame))
    lengths = [integer(content, 4) for _ in range(integer(content, 4))]
    strings = [take(content, length) for length in lengths]
    must(not content.read(), "a zstd frame holds only its strings")
    return strings


def read_columns(frame, widths):
    """The frame's first string, and its columns by name."""
    first, *strings = read_strings(frame)
    must(len(strings) == sum(widths.values()), "the number of strings")
    columns = {}
    for name, width in widths.items():
        planes, strings = strings[:width], strings[width:]
        values = [0] * len(planes[0])
        for place, plane in enumerate(planes):
            must(len(plane) in (0, len(values)), "a column's strings are equally long")
            for row, byte in enumerate(plane):
                values[row] += byte << 8 * place
        if name in DELTA_COLUMNS:
            values = list(from_deltas(values))
        columns[name] = values
    return first, columns


def read_index(frame):
    return read_columns(frame, INDEX_COLUMNS if len(read_strings(frame)) == 36 else INDEX_2_COLUMNS)


def in_full(index, first_node):
    """An index with its parents and a length for every piece, as in format 1."""
    if "climb" not in index:
        return index
    must(len(index["climb"]) == len(index["shift"]) == len(index["kind"]), "a section's nodes")
    parents, listed, latest, depth = [], from_deltas(index["parent"]), {}, -1
    for node, climb in enumerate(index["climb"]):
        depth += 1 - climb
        must(depth >= 0, "no depth is negative")
        if depth:
            parents.append(node - latest[depth - 1])
        else:
            number = next(listed, -1)
            must(0 <= number <= first_node + node, "a parent is an earlier node")
            parents.append(number and first_node + node - (number - 1))
        latest[depth] = node
    long = iter(index["piece length"])
    lengths = [short or next(long, None) for short in index["short length"]]
    must(None not in parents + lengths and not [*listed, *long], "what is listed is what is used")
    far = [first_node + node - back for node, back in enumerate(parents) if back > node]
    far_lengths, far_starts, number, start = list(from_deltas(index["parent length"])), [], 0, 0
    for parent, length, stored in zip(far, far_lengths, index["parent start"], strict=True):
        start += (parent - number) * min(length, 2**19) + unzigzag(stored)
        far_starts.append(start)
        number = parent
    places = {"parent start": far_starts, "parent length": far_lengths}
    return index | places | {"parent": parents, "piece length": lengths}


def from_deltas(stored):
    return itertools.accumulate(map(unzigzag, stored))


# The entropy coder


def read_weights(string, index):
    data = io.BytesIO(string)
    weights = [take(data, 2 * n) for n in take(data, contexts(index))]
    must(not data.read(), "the tables fill their string")
    return weights


def read_tables(string, index, earlier_weights):
    """For each context, where each symbol's slots end."""
    weights, inherits = read_weights(string, index), index.get("inherits", [])
    if inherits:
        must(
            len(inherits) == len(weights) and len({0, *inherits}) == 2,
            "one section is inherited from",
        )
        must(max(inherits) <= len(earlier_weights), "it is an earlier one")
        for c, earlier in itertools.compress(
            enumerate(earlier_weights[max(inherits) - 1]), inherits
        ):
            pairs = itertools.zip_longest(weights[c], earlier, fillvalue=0)
            weights[c] = bytes(own or inherited for own, inherited in pairs)
    tables = dict(enumerate(map(slot_ends, weights)))
    genes = index.get("gene weight", [])
    must(len(genes) in (0, 4096, 8192), "there are up to two gene tables")
    for g, x in itertools.product(range(len(genes) // 4096), range(64)):
        own, first = genes[4096 * g :], SITED_CONTEXTS + 128 * g
        tables[first + x] = slot_ends(bytes(own[64 * x + y] for y in range(64)))
        tables[first + 64 + x] = slot_ends(
            bytes(own[64 * reverse_complement(y) + reverse_complement(x)] for y in range(64))
        )
    return tables


def contexts(index):
    if "shift" not in index:
        return CONTEXTS
    return SITED_CONTEXTS if any(index["shift"]) else UNSITED_CONTEXTS


def bases_of(value, count):
    return [value >> 2 * k & 3 for k in range(count)]


def codon_of(bases):
    return bases[0] + 4 * bases[1] + 16 * bases[2]


@functools.cache
def reverse_complement(codon):
    return codon_of([base ^ 3 for base in reversed(bases_of(codon, 3))])


@functools.cache
def slot_ends(weights):
    must(len(weights) <= 256, "a table has 256 weights")
    total, present = sum(weight**2 for weight in weights), sum(weight != 0 for weight in weights)
    if total == 0:
        return [4096]
    ends, w, p = [], 0, 0
    for weight in weights:
        w, p = w + weight**2, p + (weight != 0)
        ends.append(p + w * (4096 - present) // total)
    return ends


class Coder:
    def __init__(self, block, tables):
        self.data, self.tables = io.BytesIO(block), tables
        self.x = integer(self.data, 4)

    def refill(self):
        if self.x < 2**16:
            self.x = self.x * 2**16 + integer(self.data, 2)

    def symbol(self, context):
        ends, slot = self.tables[context], self.x % 4096
        symbol = bisect.bisect_right(ends, slot)
        start = ends[symbol - 1] if symbol else 0
        self.x = (ends[symbol] - start) * (self.x // 4096) + slot - start
        self.refill()
        return symbol

    def few_bits(self, n):
        self.x, value = divmod(self.x, 2**n)
        self.refill()
        return value

    def raw(self, n):
        return sum(self.few_bits(min(16, n - done)) << done for done in range(0, n, 16))

    def expand(self, s, m):
        e = max(0, (s >> m) - 1)
        return ((s - (e << m)) << e) + self.raw(e)

    def number(self, context, m):
        return self.expand(self.symbol(context), m)

    def finish(self):
        must(self.x == 2**16 and not self.data.read(), "a block ends with its coder")


# Blocks


class Node(NamedTuple):
    start: int
    stop: int
    alphabet: int
    case: int
    piece_ends: list
    parent_start: int
    parent_length: int
    # None unless it is sited.
    shift: int | None

    def coordinate(self, position):
        return position - self.start + self.shift

    def position(self, coordinate):
        return coordinate + self.start - self.shift

    def remaining(self, cursor):
        return min(4, bits(16 * (self.stop - cursor) // (self.stop - self.start)))


class SectionInfo(NamedTuple):
    """What a block needs of its section's index."""

    format: int
    nodes: list
    sites: list
    codon_tables: int


def read_section_info(index, nodes):
    if "sites" not in index:
        return SectionInfo(1, nodes, [], 0)
    must(len(index["sites"]) == 12 and sum(index["sites"]) == len(index["key"]), "lists of sites")
    keys = iter(index["key"])
    sites = [list(itertools.islice(keys, count)) for count in index["sites"]]
    must(all(own == sorted(set(own)) for own in sites), "keys increase")
    return SectionInfo(2, nodes, sites, len(index["gene weight"]) // 2048)


@dataclass
class Diagonal:
    offset: int
    reverse: bool
    left: int
    sparseness: int = 112

    def source(self, position):
        return self.offset - position if self.reverse else self.offset + position


def level(sparseness):
    return min(sparseness >> 4, 13)


def next_sparseness(sparseness, gap):
    return (3 * sparseness + 16 * bits(gap)) >> 2


def next_phase(phase, gap):
    trust, e = divmod(phase, 3)
    if gap % 3 == e:
        return 3 * min(trust + 1, 2) + 2
    return 3 * (trust - 1) + (e - gap - 1) % 3 if trust else 2


class Phrase(NamedTuple):
    start: int
    stop: int
    operation: int
    node: Node
    diagonal: Diagonal | None
    substitutions: dict


class Block:
    """The phrases, literals, rare runs and flips of the positions [start, stop)."""

    def __init__(self, coder, info, start, stop, seen):
        self.info, nodes = info, info.nodes
        self.history, self.distance, self.slots = [], 0, {}
        self.coder, self.start, self.stop, self.seen = coder, start, stop, seen
        self.section_end = nodes[-1].stop
        parts = [(node, max(node.start, start), min(node.stop, stop)) for node in nodes]
        parts = [(node, a, b) for node, a, b in parts if a < b]
        self.phrases, self.rare_runs, self.flips = [], [], []
        for part in parts:
            self.read_phrases(*part)
        self.literals = self.read_literals()
        for node, a, b in parts:
            if node.shift is None:
                self.rare_runs += self.read_runs("rare run", 201, a, b)
            else:
                self.rare_runs += self.read_sited_runs(node, a, b)
            if node.case >= 2:
                self.flips += self.read_runs("flip", 210, a, b)
        coder.finish()
        must(len(self.phrases) <= 4096, "phrases in a block")
        must(sum(len(p.substitutions) for p in self.phrases) <= 4096, "substitutions in a block")
        must(max(len(self.rare_runs), len(self.flips)) <= 2048, "runs in a block")

    def read_phrases(self, node, q, end):
        self.recent = []
        if node.parent_length:
            self.recent.append(Diagonal(node.parent_start - node.start, False, q))
        while q < end:
            limit = min(node.piece_ends[bisect.bisect_right(node.piece_ends, q)], end)
            before = self.before(node, q)
            operation = self.coder.symbol(before)
            self.seen.add(("before", before))
            at_edge = self.info.format == 2 and 102 <= operation <= 105
            if at_edge:
                self.seen.add(("operation", operation))
                operation -= 100
            else:
                self.seen.add(("operation", operation if operation < 12 else 9 + operation % 3))
            diagonal, substitutions = None, {}
            if operation < 2:
                length = self.coder.number(24 if operation else 17 + before, 2)
                stop = q + length if length else limit
            else:
                if at_edge:
                    diagonal = self.read_edge(operation, node, q)
                else:
                    diagonal = self.read_diagonal(operation, node, q, before)
                self.seen.add(("recent list overflows", len(self.recent) == 32))
                self.recent = [diagonal, *self.recent][:32]
                stop, substitutions = self.read_events(operation, node, diagonal, q, limit)
                sources = diagonal.source(q), diagonal.source(stop - 1)
                must(min(sources) >= 0 and max(sources) < q, "a copy's sources come before it")
            must(q < stop <= limit, "a phrase has bases and ends by its limit")
            self.phrases.append(Phrase(q, stop, operation, node, diagonal, substitutions))
            q = stop

    def before(self, node, q):
        if q == node.start:
            return 1
        if q == self.start:
            return 0
        if q in node.piece_ends:
            return 2
        last = self.phrases[-1]
        if last.operation < 2:
            return 3 if last.stop - last.start < 16 else 4
        return 5 if last.operation >= 6 else 6

    def read_edge(self, operation, node, q):
        pieces = [
            (first, end)
            for one in self.info.nodes
            for first, end in itertools.pairwise([one.start, *one.piece_ends])
        ]
        if operation < 4:
            must(node.parent_length, "a copy from the parent has one")
            pieces = [(first, end) for first, end in pieces if end > node.parent_start]
        n = self.coder.number(219 if operation < 4 else 220, 2)
        must(n < len(pieces), "a copy's piece exists")
        first, end = pieces[n]
        return Diagonal(end - 1 + q, True, q) if operation % 2 else Diagonal(first - q, False, q)

    def read_diagonal(self, operation, node, q, before):
        if operation < 6:
            if operation < 4:
                must(node.parent_length, "a copy from the parent has one")
                n = max(0, bits(node.parent_length - 1) - 6)
                source = node.parent_start + (self.coder.symbol(15) << n) + self.coder.raw(n)
            else:
                n = max(0, bits(self.section_end - 1) - 8)
                source = (self.coder.symbol(16) << n) + self.coder.raw(n)
            reverse = operation % 2 == 1
            return Diagonal(source + q if reverse else source - q, reverse, q)

        r, form = divmod(operation - 6, 3)
        must(r < len(self.recent), "a recent diagonal is in the list")
        old = self.recent[r]
        k = 2 * (r > 0) + (before in (3, 4))
        m = unzigzag(self.coder.number((7 if form == 1 else 11) + k, 2)) if form else 0
        move = m - (q - old.left) if form == 2 else m
        if abs(m) < 64:
            del self.recent[r]
        self.seen.add(("recent diagonal", "replaced" if abs(m) < 64 else "kept"))
        self.seen.add(("recent strand and way", (old.reverse, form)))
        return Diagonal(
            old.offset + (-move if old.reverse else move), old.reverse, q, old.sparseness
        )

    def read_events(self, operation, node, diagonal, q, limit):
        cursor, phase, s, substitutions, last = q, 0, diagonal.sparseness, {}, 0
        depth = {2: 14, 3: 14, 4: 15, 5: 15}.get(operation, level(s))
        while True:
            if node.shift is None:
                gap, xor = self.read_event(depth, phase, not substitutions)
            else:
                gap, xor, last = self.read_change(node, cursor, depth, phase, last)
            if not xor:
                break
            must(cursor + gap < limit, "a substitution lies before the limit")
            substitutions[cursor + gap] = xor
            cursor, s = cursor + gap + 1, next_sparseness(s, gap)
            depth, phase = level(s), gap % 3 if self.info.format == 1 else next_phase(phase, gap)
        stop = limit if gap is None else cursor + gap
        diagonal.left, diagonal.sparseness = stop, next_sparseness(s, stop - cursor)
        return stop, substitutions

    def read_event(self, depth, phase, first):
        """The gap and the XOR, which is 0 at the copy's end. At the limit, the gap is None."""
        event = self.coder.symbol(41 + 3 * depth + (2 if first else int(phase == 2)))
        must(event <= 4, "events go up to 4")
        self.seen.add(("event", event))
        if event in (0, 4):
            return self.coder.number(25 + depth, 1) if event else None, 0
        return self.read_gap(depth, phase, event), event

    def read_gap(self, depth, phase, event):
        if phase >= 3:
            self.seen.add(("trusted phase", phase))
        c = 89 + 6 * depth if phase < 3 else 215 + 12 * depth
        g = self.coder.symbol(c + 2 * phase + (event == 2))
        return 3 * self.coder.expand(g // 3, 1) + g % 3

    def site(self, number, min_key, c):
        keys = [key for key in self.info.sites[number] if key >= min_key]
        n = self.coder.number(c, 2)
        must(n < len(keys), "a site exists")
        return keys[n]

    def read_change(self, node, cursor, depth, phase, last):
        """As `read_event`, and the new `last`."""
        min_key, remaining = 4 * node.coordinate(cursor), node.remaining(cursor)
        h = 3 * sum(depth >= bound for bound in (4, 7, 9)) + last if last else 0
        event = self.coder.symbol(396 + 5 * h + remaining)
        must(event <= 10, "a sited node's events go up to 10")
        self.seen.add(("sited event", event))
        if event == 0:
            return None, 0, last
        if event <= 3:
            if not last:
                gap = self.coder.number(461 + remaining, 1)
            elif depth >= 7:
                gap = self.coder.number(461 + 5 * ((depth - 5) >> 1) + remaining, 1)
            else:
                gap = self.read_gap(depth, phase, event)
            self.seen.add(("sited gap", "first" if not last else "long" if depth >= 7 else "short"))
            key, last = min_key + 4 * gap + event, 1
        elif event == 4:
            key = min_key + 4 * self.coder.number(25 + depth, 1)
        elif event <= 8:
            i = event - 5
            key, last = self.site(i, min_key, 486 + 6 * i + (remaining if last else 5)), 2
        else:
            if event == 9:
                self.distance = 1 + self.coder.number(510 + (last == 3), 1)
            must(1 <= self.distance <= len(self.history), "a repeated change exists")
            key, last = self.history[-self.distance], 3
        must(key >= min_key, "changes are in order")
        if key % 4 == 0:
            self.seen.add(("sited end given by", "plain" if event == 4 else "recurrence"))
        self.history.append(key)
        return (key - min_key) >> 2, key % 4, last

    def read_literals(self):
        count = sum(p.stop - p.start for p in self.phrases if p.operation == 0)
        must(count <= 65536, "literals in a block")
        if self.info.codon_tables:
            return self.read_segments(count)
        literals, previous = [], 0
        while len(literals) < count:
            previous = self.coder.symbol(185 + (previous >> 4))
            literals += bases_of(previous, 4)
        return literals

    def read_segments(self, count):
        literals, end, t = [], 0, 0
        while end < count:
            t, skip = divmod(self.coder.symbol(389 + t), 4)
            must(t <= self.info.codon_tables, "a segment's table exists")
            n = self.coder.number(394 + min(t, 1), 2)
            must(end + 12 * n < count, "only the last segment reaches the end")
            end = end + 12 * n if n else count
            self.seen.update([("segment table", t), ("segment skip", skip)])
            literals += bases_of(self.coder.raw(2 * skip), skip)
            while len(literals) < end:
                x = codon_of([0, 0, 0, *literals[-3:]][-3:])
                if t:
                    literals += bases_of(self.coder.symbol(699 + 64 * (t - 1) + x), 3)
                else:
                    literals += bases_of(self.coder.symbol(185 + (x >> 2)), 4)
        return literals

    def read_sited_runs(self, node, a, b):
        runs, cursor, last, spacing, length, letter = [], a, 0, 6, 0, 78
        while cursor < b:
            v, z = spacing // 3, min(bits(length), 6) >> 1
            h = 4 * last - 3 + v if last else 0
            symbol = self.coder.symbol(512 + 5 * h + node.remaining(cursor))
            must(symbol <= 6, "a sited run's symbols go up to 6")
            self.seen.add(("sited run start", symbol))
            if symbol == 0:
                break
            if symbol == 1:
                start = cursor + 1 + self.coder.number(577 + 4 * z + v, 2)
                k = min(bits(start - cursor), 9) // 3
            elif symbol == 2:
                start, k = cursor, 4
            else:
                i = symbol - 3
                c = 593 + 5 * i + (v if last else 4)
                start, k = node.position(self.site(4 + i, node.coordinate(cursor) + 1, c)), 5 + i
            must(start < b, "a run starts within its part")

            here = node.coordinate(start)
            there, old_length, old_letter = self.slots.get(here % 1024, (None, 0, 0))
            symbol = self.coder.symbol(613 + 4 * k + 2 * (there == here) + (b - start < 256))
            must(symbol <= 6, "a sited run's symbols go up to 6")
            self.seen.add(("sited run end", symbol))
            if symbol == 0:
                must(there == here, "a run that is as before is remembered")
                stop, letter, last = start + old_length, old_letter, 3
            elif symbol == 1:
                stop, last = start + 1 + self.coder.number(649 + 4 * min(k, 5) + z, 2), 1
            elif symbol == 2:
                stop, last = b, 2
            else:
                i = symbol - 3
                key = self.site(8 + i, here + 1, 673 + 5 * i + max(k - 4, 0))
                stop, last = node.position(key), 2
            must(stop <= b, "a run ends within its part")
            length = stop - start
            if symbol:
                u = 2 if start == a or stop == b else int(length == 1)
                letter = self.coder.symbol(693 + 2 * u + (letter == 78))
            if runs:
                spacing = min((spacing + bits(start - cursor)) >> 1, 11)
            self.slots[here % 1024] = here, length, letter
            runs.append((start, stop, letter))
            cursor = stop
        return runs

    def read_runs(self, sort, c, a, b):
        """Rows of start, stop and letter."""
        runs, cursor = [], a
        while cursor < b:
            symbol = self.coder.symbol(c + min(len(runs), 2))
            must(symbol <= 2, "run symbols go up to 2")
            self.seen.add((sort, symbol))
            if symbol == 0:
                break
            if symbol == 1:
                start = cursor + self.coder.number(c + 3 + min(len(runs), 1), 3)
                stop = start + 1 + self.coder.number(c + 5 + (start == a), 3)
            else:
                start, stop = b - 1 - self.coder.number(c + 7, 3), b
            must(cursor <= start < stop <= b, "runs are in order and within their part")
            self.seen.add(("over 16 raw bits", stop - start > 2**20))
            runs.append((start, stop, self.coder.symbol(c + 8) if sort == "rare run" else None))
            cursor = stop
        return runs


# Layout pages


def varint(data):
    value = 0
    for shift in itertools.count(0, 7):
        byte = integer(data, 1)
        value += (byte & 127) << shift
        if byte < 128:
            must(value < 2**63 and shift < 63, "a varint has at most 9 bytes")
            return value


class Number(NamedTuple):
    value: int
    digits: int


class LayoutPage:
    def __init__(self, frame, seen):
        self.substreams = [io.BytesIO(string) for string in read_strings(frame)]
        must(len(self.substreams) == 69, "a layout page has 69 strings")
        self.remembered, self.files, self.seen = {}, [], seen

    def line_groups(self, slot):
        """Rows of the code for the letters, the width, the terminator and the tokens."""
        while len(self.files) <= slot:
            self.files.append([self.read_line_group() for _ in range(varint(self.substreams[0]))])
        return self.files[slot]

    def read_line_group(self):
        code, width, terminator = varint(self.substreams[1]), 0, b""
        self.seen.add(("letters code", min(code, 2)))
        if code:
            width, packed = varint(self.substreams[2]), varint(self.substreams[3])
            must(packed < 2**56, "a terminator has at most 7 bytes")
            terminator = packed.to_bytes(7, "little").rstrip(b"\0")
            self.seen.update([("wrapped", width > 0), ("terminator", min(len(terminator), 3))])
        fields = []
        for t in range(32):
            operation = integer(self.substreams[5 + 2 * t], 1)
            self.seen.add(("field", 32 if operation >= 32 else min(operation, 8)))
            if operation == 0:
                break
            fields.append(
                self.read_field(operation, self.substreams[6 + 2 * t], self.remembered.get(t))
            )
            if operation == 5:
                break
            self.remembered[t] = fields[-1]
        self.seen.add(("all 32 fields", len(fields) == 32))
        return code, width, terminator, fields

    def read_field(self, operation, varints, last):
        must(operation != 7, "there is no field operation 7")
        if operation == 1:
            must(last is not None, "a repeated field is remembered")
            return last
        if operation in (2, 3):
            return "letters" if operation == 2 else "stem"
        if operation in (4, 5):
            return take(self.substreams[4], varint(varints))
        if 8 <= operation < 32:
            number = Number(varint(varints), operation - 8)
        else:
            must(isinstance(last, Number), "a delta is from a number")
            delta = unzigzag(varint(varints) if operation == 6 else operation - 32)
            number = Number(last.value + delta, last.digits)
        must(0 <= number.value < 10**18, "a number is below 10^18")
        self.seen.add(("padded", len(str(number.value)) < number.digits))
        return number


def stem(name):
    last = name.split(b"/")[-1]
    kept = last.rpartition(b".")[0] or last
    return re.sub(rb"%([0-9A-Fa-f]{2})", lambda match: bytes([int(match[1], 16)]), kept)


def spell_field(field, name, letters):
    if isinstance(field, Number):
        return str(field.value).zfill(field.digits).encode()
    if isinstance(field, bytes):
        return field
    return stem(name) if field == "stem" else str(letters).encode()


# The whole archive


class File(NamedTuple):
    text: bytes
    mtime_ns: int


class Archive:
    """`files` maps each name to its File. Forged archives need `checksums=False`.

    In format 3, `snapshots` maps each snapshot's number to its files.
    """

    def __init__(self, path, checksums=True):
        self.checksums, self.weights = checksums, []
        self.seen, self.nodes, self.files, self.layout_pages = set(), [], {}, {}
        # A byte for each position. `rare` holds None outside rare runs.
        self.bases, self.case_mask, self.rare = bytearray(), bytearray(), []
        manifest, self.stream = read_container(path)
        for section in manifest["sections"]:
            self.read_section(*section)
        if checksums and manifest["format"] == 2:
            self.read_file(Path(path).read_bytes(), manifest)
        if checksums and manifest["format"] == 3:
            self.read_trailers(bytearray(Path(path).read_bytes()), manifest)
        self.format, self.rows, self.chunks = manifest["format"], {}, []
        for page in manifest["chunks"] if self.format >= 2 else ():
            self.read_chunk_page(*page)
        for first_name, count, *place in manifest["pages"]:
            self.read_catalog_page(self.part(*place), count, self.files, self.rows)
            must(list(self.files)[-count] == first_name.encode("latin-1"), "a page's first name")
        if self.format == 3:
            self.read_history(manifest)
            self.read_node_index(manifest)
        self.note_several("LMDB values", len(self.stream) / (SECTOR * SECTORS_PER_VALUE))
        self.note_several("sections", len(manifest["sections"]))
        self.note_several("catalog pages", len(manifest["pages"]))
        self.note_several("layout pages", len(self.layout_pages))

    def read_file(self, file, manifest):
        count, stripes, spares = struct.unpack_from("<3I", file, file.rindex(b"hrlzpar2") + 8)
        must(not read_trailer(file, count, stripes, spares), "the file ends with its trailer")
        must(bool(spares) == bool(manifest["parity"]), "there is parity if it was asked for")
        self.note_several("stripes", stripes)
        for first, count, offset in manifest.get("value_runs", ()):
            for v in range(first, first + count):
                sector, at = SECTORS_PER_VALUE * v, offset + 2**16 * (v - first)
                must(
                    file[at : at + SECTOR] == self.part(SECTOR * sector, SECTOR), "a value's place"
                )
                self.seen.add(("manifest", "value runs"))

    def read_trailers(self, file, manifest):
        for slot in SLOTS:
            file[slot : slot + 36] = bytes(36)
        self.trailers = trailers = manifest["trailers"]
        stops = [start for _, _, _, start, _ in trailers[1:]] + [len(file)]
        for trailer, stop in zip(trailers, stops, strict=True):
            rest = read_trailer(bytes(file[trailer[3] : stop]), *trailer)
            is_padding = len(rest) < PAGE and not any(rest) and stop % PAGE == 0
            must(not rest or (is_padding and stop < len(file)), "only zeros lie between packs")
            must(bool(trailer[2]) == bool(manifest["parity"]), "parity is as it was asked for")
        self.note_several("packs", len(trailers))

    def read_history(self, manifest):
        self.log, self.tags, self.snapshots = [], manifest["tags"], {}
        for count, *place in manifest["log"]:
            rows = json.loads(*read_strings(self.part(*place)))
            must(len(rows) == count, "a page's snapshots")
            self.log += (dict(zip(LOG_FIELDS, row, strict=True)) for row in rows)
        must(self.log[-1]["number"] == manifest["snapshot"], "the log ends with the latest")
        must(self.log[-1]["versions"][-1] == manifest["version"], "and with its version")
        files = self.files
        for row in reversed(self.log):
            self.snapshots[row["number"]] = files
            for place in reversed(row["undo"]):
                files = self.undone(files, self.part(*place))
            self.seen.update([("snapshot", "before purged ones")] * (row["until"] is not None))
        must(self.snapshots.keys() >= set(self.tags.values()), "a tag names a snapshot")
        self.seen.update([("snapshot", "tagged")] * bool(self.tags))
        self.note_several("log pages", len(manifest["log"]))

    def undone(self, files, record):
        names, pages, old, new = read_strings(record)
        self.seen.update(("undo", k) for k, part in enumerate([names, pages, new]) if part)
        if new:
            return {
                old + name[len(new) :] if name.startswith(new) else name: file
                for name, file in files.items()
            }
        files, removed, data = dict(files), {}, io.BytesIO(pages)
        for name in names.split(b"\0") if names else ():
            del files[name]
        while data.tell() < len(pages):
            count = integer(data, 2)
            self.read_catalog_page(take(data, integer(data, 4)), count, removed, {})
        must(files.keys().isdisjoint(removed), "what comes back isn't there")
        return files | removed

    def read_node_index(self, manifest):
        bounds = [0, *itertools.accumulate(section[0] for section in manifest["sections"])]
        for first, count, *place in manifest["nodes"]:
            keys, columns = read_columns(self.part(*place), NODE_COLUMNS)
            own = self.nodes[bounds[first] : bounds[first + count]]
            must(columns["length"] == [n.stop - n.start for n in own], "the nodes' lengths")
            must(columns["kind"] == [4 * n.alphabet + n.case for n in own], "their kinds")
            must(len(keys) == 4 * sum(columns["keys"]), "their keys")
            self.seen.add(("manifest", "node index"))

    def note_several(self, things, count):
        if count > 1:
            self.seen.add(("several", things))

    def part(self, offset, size):
        must(0 <= offset <= offset + size <= len(self.stream), "a part lies in the stream")
        return self.stream[offset : offset + size]

    def read_section(self, node_count, bases, blocks, offset, block_bytes, index_bytes):
        string, index = read_index(self.part(offset + block_bytes, index_bytes))
        index = in_full(index, len(self.nodes))
        must(len(index["kind"]) == node_count, "a section's nodes")
        must(len(index["block length"]) == len(index["block size"]) == blocks, "its blocks")
        must(sum(index["piece length"]) == sum(index["block length"]) == bases, "its bases")
        must(sum(index["block size"]) == block_bytes, "its bytes")
        tables, info = (
            read_tables(string, index, self.weights),
            read_section_info(index, self.read_nodes(index)),
        )
        self.weights.append(read_weights(string, index))
        self.seen.update([("tables", "inherited")] * any(index.get("inherits", [])))
        self.note_several("blocks", blocks)
        for length, size in zip(index["block length"], index["block size"], strict=True):
            must(1 <= length <= 2**28, "a block's length")
            coder, start = Coder(self.part(offset, size), tables), len(self.bases)
            self.apply(Block(coder, info, start, start + length, self.seen))
            offset += size

    def read_nodes(self, index):
        first, start = len(self.nodes), len(self.bases)
        must(sum(index["pieces"]) == len(index["piece length"]), "a section's pieces")
        must(all(index["piece length"]), "no piece is empty")
        lengths, shifts = iter(index["piece length"]), iter(index.get("shift", []))
        earlier = zip(index["parent start"], index["parent length"], strict=True)
        for kind, pieces, back in zip(index["kind"], index["pieces"], index["parent"], strict=True):
            alphabet, case = divmod(kind, 4)
            must(kind <= 8, "a node's kind")
            bounds = list(itertools.accumulate(itertools.islice(lengths, pieces), initial=start))
            must(back <= len(self.nodes), "a parent is a node")
            parent, where = (0, 0), "none"
            if back:
                node = self.nodes[-back]
                parent, where = (node.start, node.stop - node.start), "same section"
                if len(self.nodes) - back < first:
                    must(next(earlier, None) == parent, "an earlier parent is where the index says")
                    where = "earlier section"
            self.seen.update([("alphabet", alphabet), ("case", case), ("parent", where)])
            self.seen.add(("pieces", min(pieces, 2)))
            shift = unzigzag(stored - 1) if (stored := next(shifts, 0)) else None
            self.nodes.append(Node(start, bounds[-1], alphabet, case, bounds[1:], *parent, shift))
            start = bounds[-1]
        return self.nodes[first:]

    def apply(self, block):
        literals = iter(block.literals)
        for start, stop, operation, node, diagonal, substitutions in block.phrases:
            for p in range(start, stop):
                if diagonal:
                    source = diagonal.source(p)
                    base = self.bases[source] ^ (3 * diagonal.reverse) ^ substitutions.get(p, 0)
                else:
                    base = next(literals) if operation == 0 else 0
                self.bases.append(base)
                self.case_mask.append(self.case_mask[source] if diagonal and node.case == 3 else 0)
            # Later phrases of the same block copy the plane with its flips made.
            for a, b, _ in block.flips:
                for p in range(max(a, start), min(b, stop)):
                    self.case_mask[p] ^= 1
        self.rare += [None] * (block.stop - block.start)
        for start, stop, letter in block.rare_runs:
            self.rare[start:stop] = [letter] * (stop - start)

    def letters(self, node):
        letters = bytearray()
        if node.alphabet == 2:
            must(all((end - node.start) % 4 == 0 for end in node.piece_ends), "whole letters")
            for p in range(node.start, node.stop, 4):
                letters.append(sum(self.bases[p + i] << 2 * i for i in range(4)))
            return letters
        alphabet = [b"ACGT", b"ACGU"][node.alphabet]
        for p in range(node.start, node.stop):
            letter = bytes([alphabet[self.bases[p]] if self.rare[p] is None else self.rare[p]])
            letters += letter.lower() if node.case == 1 or self.case_mask[p] else letter
        return letters

    def read_chunk_page(self, count, offset, size):
        _, columns = read_columns(self.part(offset, size), CHUNK_COLUMNS)
        must(all(len(column) == count for column in columns.values()), "a page's chunks")
        earlier = 0
        for size, tokens, *bundle, move, length in zip(*columns.values(), strict=True):
            self.chunks.append((size, tokens, bundle, earlier + move, length))
            earlier += length

    def bundle(self, offset, size, is_dictionary=False):
        data = io.BytesIO(self.part(offset, size))
        dictionary_bundle, used, prefix = (
            (integer(data, 8), integer(data, 4)),
            integer(data, 4),
            None,
        )
        if dictionary_bundle[1]:
            must(not is_dictionary, "a dictionary bundle has no dictionary")
            content = take(io.BytesIO(self.bundle(*dictionary_bundle, True)), used)
            prefix = zstandard.ZstdCompressionDict(content, zstandard.DICT_TYPE_RAWCONTENT)
            self.seen.add(("bundle", "with a dictionary"))
        return zstandard.ZstdDecompressor(dict_data=prefix).decompress(data.read())

    def read_chunks(self, row, nodes):
        genome, text = b"".join(map(self.letters, nodes)), b""
        for number in range(row["first chunk"], row["first chunk"] + row["chunks"]):
            size, tokens, bundle, start, length = self.chunks[number]
            data = self.bundle(*bundle)[start : start + length]
            if tokens:
                expansion = Expansion(data, genome)
                self.seen.update(("text operation", operation) for operation in expansion.seen)
                data = expansion.text
            must(len(data) == size, "a chunk's size")
            text += data
        return text

    def read_catalog_page(self, frame, count, files, rows):
        widths = CATALOG_COLUMNS if self.format == 1 else CATALOG_2_COLUMNS
        string, columns = read_columns(frame, widths)
        numbers, rests, name = iter(columns.pop("nodes")), string.split(b"\0"), b""
        must(len(rests) / count in ([1] if self.format == 1 else [2, 3]), "a page's strings")
        rests, notes, leaves = (rests[n * count :][:count] or [b""] * count for n in range(3))
        must(all(len(one) == count for one in columns.values()), "a page's files")
        must(max(map(len, leaves)) <= 255, "a first name's length")
        if self.format >= 2:
            columns["nanoseconds"] = list(itertools.accumulate(columns["nanoseconds"]))
        for k, rest in enumerate(rests):
            row = {"ending": 0, "form": 0} | {title: column[k] for title, column in columns.items()}
            must(
                max(row["shared"], row["ending"]) <= len(name),
                "a name shares no more than there is",
            )
            name = name[: row["shared"]] + rest + name[len(name) - row["ending"] :]
            must(name > next(reversed(files), b""), "names are sorted")
            path = name.removesuffix(b"/") if row["form"] == 4 else name
            must(not {b"", b".", b".."} & set(path.split(b"/")), "a name's parts")
            own = row["nodes"] = list(itertools.islice(numbers, row["node count"]))
            must(len(own) == row["node count"] and (own or row["form"]), "a file's nodes")
            must(all(number < len(self.nodes) for number in own), "a file's nodes exist")
            self.note_several("nodes in a file", len(own))
            if leaves[k]:
                self.seen.add(("entry", "renamed"))
            nodes = [self.nodes[number] for number in own]
            text = self.read_entry(leaves[k] or name, row, notes[k], nodes)
            must(len(text) == row["size"], "a file's size")
            checksum = zlib.crc32(text) % (2**32 if self.format == 1 else 2**24)
            must(not self.checksums or checksum == row["checksum"], "a file's checksum")
            files[name] = File(text, row["seconds"] * 10**9 + row["nanoseconds"])
            rows[name] = row

    def read_entry(self, name, row, note, nodes):
        if row["form"] == 0:
            return self.read_text(name, row, nodes)
        if row["form"] == 2:
            must(
                len(self.read_text(name, row, nodes)) == row["sequence size"], "its sequence's size"
            )
        must(row["form"] <= 5, "a form")
        return note if row["form"] >= 4 else self.read_chunks(row, nodes)

    def read_text(self, name, row, nodes):
        letters, piece_ends = bytearray(), []
        for node in nodes:
            per_letter = 4 if node.alphabet == 2 else 1
            piece_ends += [len(letters) + (e - node.start) // per_letter for e in node.piece_ends]
            letters += self.letters(node)
        place = row["layout offset"], row["layout size"]
        if place not in self.layout_pages:
            self.layout_pages[place] = LayoutPage(self.part(*place), self.seen)
        must(0 <= row["layout slot"] < 1024, "a layout slot")

        text, used, records = bytearray(), 0, 0
        for code, width, terminator, fields in self.layout_pages[place].line_groups(
            row["layout slot"]
        ):
            must(not code or used < len(letters), "a line group's letters exist")
            count = max(0, code - 1)
            if code == 1:
                count = piece_ends[bisect.bisect_right(piece_ends, used)] - used
            own, used = letters[used : used + count], used + count
            head = b"".join(spell_field(field, name, count) for field in fields)
            records += head.startswith(b">")
            text += head
            width = width or count or 1
            for start in range(0, len(own), width):
                text += own[start : start + width] + terminator
        must(used == len(letters), "the line groups use all the letters")
        must(records == row["records"], "a file's records")
        return bytes(text)
