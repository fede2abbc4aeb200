"""Takes an archive apart and puts it together again, with valid checksums over any content."""

import itertools
import json
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import lmdb
import zstandard

from tests.support import spec_reader as spec


def flat_tables(contexts):
    """Every symbol gets 16 slots in every context, so any symbol can be written anywhere."""
    return bytes([128]) * contexts + bytes([1]) * (256 * contexts)


def symbol_bits(context):
    return 8 if context < spec.SITED_CONTEXTS else 6


@dataclass
class Step:
    """A symbol in a context, or raw bits if the context is None."""

    context: int | None
    bits: int
    value: int


class Recorder(spec.Coder):
    """Notes the steps of decoding a block."""

    def __init__(self, block, tables):
        super().__init__(block, tables)
        self.steps = []

    def symbol(self, context):
        self.steps.append(Step(context, symbol_bits(context), super().symbol(context)))
        return self.steps[-1].value

    def few_bits(self, n):
        self.steps.append(Step(None, n, super().few_bits(n)))
        return self.steps[-1].value


class Player(spec.Coder):
    """Answers a decoder with the given values and then zeros, and notes the steps it took."""

    def __init__(self, values):
        self.values, self.steps = itertools.chain(values, itertools.repeat(0)), []

    def symbol(self, context):
        return self.few_bits(symbol_bits(context), context)

    def few_bits(self, n, context=None):
        spec.must(len(self.steps) < 20_000, "the block would be too large to write")
        self.steps.append(Step(context, n, next(self.values) % 2**n))
        return self.steps[-1].value

    def finish(self):
        pass


def encode(steps):
    """A block for flat tables."""
    x, words = 2**16, []
    for step in reversed(steps):
        slots, precision = (1, step.bits) if step.context is None else (4096 >> step.bits, 12)
        if x >= slots << 32 - precision:
            words.append(x % 2**16)
            x >>= 16
        x = (x // slots << precision) + x % slots + step.value * slots
    return struct.pack(f"<I{len(words)}H", x, *reversed(words))


def zigzag(x):
    return 2 * x if x >= 0 else -2 * x - 1


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def column_strings(columns, widths):
    strings = []
    for name, width in widths.items():
        values = columns[name]
        if name in spec.DELTA_COLUMNS:
            values = [zigzag(b - a) for a, b in itertools.pairwise([0, *values])]
        strings += [bytes(value >> 8 * place & 255 for value in values) for place in range(width)]
    return strings


def pack_frame(strings):
    lengths = struct.pack(f"<{len(strings) + 1}I", len(strings), *map(len, strings))
    return zstandard.compress(lengths + b"".join(strings), 1)


def hollow_frame(size):
    """A zstd frame that states this content size, and has one empty block."""
    return b"\x28\xb5\x2f\xfd\xc0\x00" + struct.pack("<Q", size) + b"\x01\x00\x00"


def seal(data, start=0):
    return data + struct.pack("<I", zlib.crc32(data, start))


@dataclass
class Section:
    tables: bytes
    index: dict
    blocks: list
    # Of the original: its outline, and each block's first position, end and steps.
    info: spec.SectionInfo
    scripts: list

    def replay(self, number, values):
        """Rewrite a block as if its steps had these values. Says whether it is still valid."""
        start, stop, _ = self.scripts[number]
        player, valid = Player(values), True
        try:
            spec.Block(player, self.info, start, stop, set())
        except spec.Refused:
            valid = False
        self.tables = flat_tables(spec.contexts(self.index))
        if "gene weight" in self.index:
            self.index["inherits"] = []
            self.index["gene weight"] = [1] * len(self.index["gene weight"])
        self.blocks = [encode(steps) for _, _, steps in self.scripts]
        self.blocks[number] = encode(player.steps)
        self.index["block size"] = list(map(len, self.blocks))
        return valid


@dataclass
class Page:
    rests: list
    columns: dict

    def names(self):
        pairs = zip(self.columns["shared"], self.rests, strict=False)
        return list(itertools.accumulate(pairs, lambda a, b: a[: b[0]] + b[1], initial=b""))[1:]

    def rename(self, row, name):
        """Give a file another name, and keep the names in order."""
        names = self.names()
        names[row] = name
        self.rests, self.columns["shared"] = sorted(names), [0] * len(names)


def first_format_page(archive):
    """The mutations know one kind of catalog, and tests/archive forges the other."""
    rows = [
        archive.rows[name]
        | {"shared": 0, "checksum": zlib.crc32(text), "seconds": 0, "nanoseconds": 0}
        for name, (text, _) in archive.files.items()
    ]
    columns = {title: [row[title] for row in rows] for title in spec.CATALOG_COLUMNS}
    return Page(list(archive.files), columns | {"nodes": list(itertools.chain(*columns["nodes"]))})


class Forgery:
    """Change any attribute, then `save`. Places and counts are worked out anew.

    `edit_manifest(fields)` may change them afterwards, and `pack(strings)` makes each frame.
    """

    def __init__(self, path):
        original = spec.Archive(path)
        self.manifest, _ = spec.read_container(path)
        self.format, self.edit_manifest, self.pack = 1, None, pack_frame
        self.sections, self.pages, nodes = [], [], iter(original.nodes)
        for count, _, _, offset, block_bytes, index_bytes in self.manifest["sections"]:
            frame = original.part(offset + block_bytes, index_bytes)
            tables, index = spec.read_index(frame)
            info = spec.read_section_info(index, list(itertools.islice(nodes, count)))
            section, slots = (
                Section(tables, index, [], info, []),
                spec.read_tables(tables, index, original.weights),
            )
            start = info.nodes[0].start
            for length, size in zip(index["block length"], index["block size"], strict=True):
                section.blocks.append(original.part(offset, size))
                recorder = Recorder(section.blocks[-1], slots)
                spec.Block(recorder, info, start, start + length, set())
                section.scripts.append((start, start + length, recorder.steps))
                start, offset = start + length, offset + size
            self.sections.append(section)
        self.layouts = {
            place: spec.read_strings(original.part(*place)) for place in original.layout_pages
        }
        for _, _, *place in self.manifest["pages"] if original.format == 1 else ():
            string, columns = spec.read_columns(original.part(*place), spec.CATALOG_COLUMNS)
            self.pages.append(Page(string.split(b"\0"), columns))
        self.pages = self.pages or [first_format_page(original)]

    def save(self, path):
        stream, sections, pages = bytearray(), [], []

        def append(data):
            stream.extend(data)
            return [len(stream) - len(data), len(data)]

        for section in self.sections:
            index, place = section.index, append(b"".join(section.blocks))
            widths = spec.INDEX_2_COLUMNS if "climb" in index else spec.INDEX_COLUMNS
            strings = [section.tables, *column_strings(index, widths)]
            counts = len(index["kind"]), sum(index["block length"]), len(index["block length"])
            sections.append([*counts, *place, append(self.pack(strings))[1]])
        moves = {place: append(self.pack(strings)) for place, strings in self.layouts.items()}
        catalog_offset = len(stream)
        for page in self.pages:
            columns = {name: list(values) for name, values in page.columns.items()}
            offsets, sizes = columns["layout offset"], columns["layout size"]
            for row, place in enumerate(zip(offsets, sizes, strict=False)):
                offsets[row], sizes[row] = moves.get(place, place)
            strings = [b"\0".join(page.rests), *column_strings(columns, spec.CATALOG_COLUMNS)]
            pages.append(
                [page.rests[0].decode("latin-1"), len(page.rests), *append(self.pack(strings))]
            )
        fields = self.manifest | {"sections": sections, "pages": pages}
        fields |= {"catalog_offset": catalog_offset, "stream_bytes": len(stream)}
        if self.edit_manifest:
            self.edit_manifest(fields)
        head = struct.pack("<I", self.format) + self.pack([json.dumps(fields).encode()])
        write_container(path, head, bytes(stream))
        return path


def write_container(path, head, stream):
    starts = range(0, len(stream), spec.SECTOR)
    sectors = [seal(stream[start : start + spec.SECTOR], s) for s, start in enumerate(starts)]
    Path(path).unlink(missing_ok=True)
    options = {"subdir": False, "lock": False, "sync": False, "lib_version": 0}
    with lmdb.open(str(path), **options) as env, env.begin(write=True) as txn:
        for v, first in enumerate(range(0, len(sectors), spec.SECTORS_PER_VALUE)):
            txn.put(v.to_bytes(6, "big"), b"".join(sectors[first : first + spec.SECTORS_PER_VALUE]))
        txn.put(b"hrlzfs", seal(head))
