"""Random changes to a Forgery. Each takes it and a random generator."""

import itertools

from tests.support.forgery import Section, encode, hollow_frame, pack_frame, varint
from tests.support.spec_reader import CONTEXTS, INDEX_COLUMNS, SITED_CONTEXTS, SectionInfo, contexts

NAMES = [b"", b".", b"..", b"../up.fa", b"/abs.fa", b"a/../../b", b"a//b", b"a/", b"a/./b"]
NAMES += [
    b"x" * 256,
    b"x/" * 64 + b"x",
    b"x/" * 65 + b"x",
    b"\x1b[2J\n.fa",
    b"\xff",
    b"root.fa.fai",
]
JSON_VALUES = [None, True, 1.5, float("nan"), "", "\x1b[2J", "\ud800", [], [[]], {}, {"a": {}}]


def odd_number(rng, old):
    """Near the old value, small, or near a power of two."""
    power = 1 << rng.choice([8, 16, 28, 32, 40, 48, 55, 56, 62, 63, rng.randrange(64)])
    base = rng.choice([old, old, old, 0, 0, power, power, -(power >> 1), rng.randrange(64)])
    return base + rng.choice([-1, -1, 0, 1, 1, 4, -4])


def spoil(rng, data):
    """Replace, insert or remove a few bytes."""
    at = rng.randint(0, len(data))
    new = rng.choice([rng.randbytes(1), bytes([rng.randrange(9)]), varint(abs(odd_number(rng, 0)))])
    removed, added = rng.choice([(1, new)] * 5 + [(0, new), (1, b""), (len(data), b"")])
    return data[:at] + added + data[at + removed :]


def spoil_column(rng, values):
    way = rng.randrange(8)
    if not values or way == 0:
        values.append(odd_number(rng, 0))
        return
    a, b = rng.randrange(len(values)), rng.randrange(len(values))
    if way == 1:
        del values[a]
    elif way == 2:
        values[a], values[b] = values[b], values[a]
    elif way == 3:
        values[a] = values[b]
    elif way == 4:
        # The sum stays, so this gets past the checks of totals.
        moved = rng.choice([1, 4, values[a], rng.randint(0, abs(values[a]))])
        values[a] -= moved
        values[b] += moved
    else:
        values[a] = odd_number(rng, values[a])


def block_steps(forgery, rng):
    """Change what a block says, and code it properly. Returns whether it is still valid."""
    section = rng.choice(forgery.sections)
    number = rng.randrange(len(section.scripts))
    steps = section.scripts[number][2]
    values = [step.value for step in steps]
    # By context first, or nearly every change would be to a literal.
    kinds = [min(step.context, SITED_CONTEXTS) if step.context else step.context for step in steps]
    for kind in rng.choices([*dict.fromkeys(kinds), *[None] * 20], k=rng.choice([1, 1, 1, 3])):
        at = rng.choice([k for k, other in enumerate(kinds) if other == kind] or [0])
        near = [values[at] + 1, values[at] - 1]
        values[at] = rng.choice([*near, rng.randrange(12), rng.randrange(101, 107), -1, 0])
    return section.replay(number, values)


def block_bytes(forgery, rng):
    section = rng.choice(forgery.sections)
    number = rng.randrange(len(section.blocks))
    section.blocks[number] = spoil(rng, section.blocks[number])
    section.index["block size"] = list(map(len, section.blocks))


def tables(forgery, rng):
    section = rng.choice(forgery.sections)
    count = contexts(section.index)
    pairs, weights = section.tables[:count], section.tables[count:]
    others = [
        bytes(count),
        pairs + rng.randbytes(len(weights)),
        pairs + bytes([255]) * len(weights),
    ]
    section.tables = rng.choice([*others, *(spoil(rng, section.tables) for _ in range(3))])


def sites_and_genes(forgery, rng):
    """Keeps the index well formed, so that blocks are decoded with what they weren't made for."""
    index = rng.choice(forgery.sections).index
    if "shift" not in index:
        return tables(forgery, rng)
    way = rng.randrange(4)
    if way == 0:
        index["gene weight"] = list(rng.randbytes(4096 * rng.randrange(3)))
    elif way == 1:
        index["shift"][rng.randrange(len(index["shift"]))] = rng.choice([0, 2, 3, 2**24 - 1])
    elif way == 2:
        move = rng.choice([-1, 1, 4, -(2**30), 2**30])
        index["key"] = [key + move for key in index["key"]]
    else:
        index["sites"], index["key"] = [0] * 12, []
    return None


def index_column(forgery, rng):
    spoil_column(rng, rng.choice(list(rng.choice(forgery.sections).index.values())))


def huge_node(forgery, rng):
    """One more node, of up to 2^38 zeros that decode properly."""
    blocks, length = rng.choice([(1, 2**21), (1, 2**32 - 1), (1024, 2**28), (1024, 2**28 + 1)])
    index = {column: [] for column in INDEX_COLUMNS}
    index |= {"kind": [0], "pieces": [1], "parent": [0], "piece length": [blocks * length]}
    index |= {"block length": [length] * blocks, "block size": [4] * blocks}
    # Each context has one symbol: 1, for zeros, at a block's or a node's start, and else 0.
    certain = bytes([1, 1]) + bytes(CONTEXTS - 2) + bytes([0, 1, 0, 1])
    info = SectionInfo(1, [], [], 0)
    forgery.sections.append(Section(certain, index, [encode([])] * blocks, info, []))
    if rng.random() < 0.5:
        forgery.pages[0].columns["nodes"][0] = sum(len(s.info.nodes) for s in forgery.sections)


def layout_stream(forgery, rng):
    streams = rng.choice(list(forgery.layouts.values()))
    number = rng.choice([0, 1, 2, 3, *(k for k, stream in enumerate(streams[:16]) if stream)])
    streams[number] = spoil(rng, streams[number])


def layout_text(forgery, rng):
    """Keeps every size, so that odd text reaches the code for records and indexes."""
    streams = rng.choice(list(forgery.layouts.values()))
    for number in 3, 4:
        rate = rng.choice([0, 0.03, 0.5])
        streams[number] = bytes(
            rng.choice(b">>@\n\n\r \tA") if byte < 128 and rng.random() < rate else byte
            for byte in streams[number]
        )


def catalog_column(forgery, rng):
    spoil_column(rng, rng.choice(list(rng.choice(forgery.pages).columns.values())))


def name(forgery, rng):
    page = rng.choice(forgery.pages)
    other = rng.choice(page.names())
    related = [other, other + b"/inner.fa", other.partition(b"/")[0], spoil(rng, other)]
    page.rename(rng.randrange(len(page.rests)), rng.choice([rng.choice(NAMES), *related]))


def manifest(forgery, rng):
    def edit(fields):
        holder, key = fields, rng.choice(list(fields))
        while holder[key] and isinstance(holder[key], list | dict) and rng.random() < 0.85:
            holder = holder[key]
            key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        way = rng.randrange(6)
        if way == 0:
            del holder[key]
        elif way == 1 and isinstance(holder, dict):
            holder[key + rng.choice(["\x1b[2J", "\ud800"])] = holder.pop(key)
        elif way > 2 and isinstance(holder[key], int):
            holder[key] = odd_number(rng, holder[key])
        else:
            holder[key] = rng.choice(JSON_VALUES)

    forgery.edit_manifest = edit


def frame(forgery, rng):
    chosen = rng.randrange(len(forgery.sections) + len(forgery.layouts) + len(forgery.pages) + 1)
    numbers = itertools.count()

    def pack(strings):
        if next(numbers) != chosen:
            return pack_frame(strings)
        at, declared = rng.randrange(len(strings)), abs(odd_number(rng, 2**31)) % 2**64
        changed = [*strings[:at], spoil(rng, strings[at]), *strings[at + 1 :]]
        hollow, whole = hollow_frame(declared), pack_frame(strings)
        return rng.choice([hollow, pack_frame(changed), pack_frame(strings[1:]), spoil(rng, whole)])

    forgery.pack = pack


MUTATIONS = [
    *[block_steps] * 4,
    *[index_column, catalog_column, layout_stream, manifest] * 2,
    *[block_bytes, tables, sites_and_genes, huge_node, layout_text, name, frame],
]
