"""Encodes and decodes one page of the catalog. `ls` needs this, so it must not import numpy."""

import itertools
import operator
from collections.abc import Sequence

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.manifest import Manifest
from hrlzfs._codec.checks import require
from hrlzfs._codec.columns import (
    from_byte_planes,
    from_deltas,
    pack_columns,
    pack_strings,
    to_byte_planes,
    to_deltas,
    unpack_columns,
    unpack_strings,
    zigzag,
)
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._limits import MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_NAME_PART_BYTES, MAX_NESTING

PAGE_FILES = 1024
# By format. A file's checksum is only there to expose a faulty coder: sectors have their own.
CHECKSUM_MASKS = {1: (1 << 32) - 1, 2: (1 << 24) - 1, 3: (1 << 24) - 1}

_MAX_PAGE_BYTES = 1 << 28
_NANOSECONDS = 10**9
# These keep the step between any two files within its column, whatever `add` puts between them.
_MAX_SECONDS, _MAX_LAYOUT_SIZE, _MAX_LAYOUT_SLOT = 1 << 53, 1 << 31, 1023
_MAX_LINK_BYTES = 4095
# Bytes per value of: shared prefix, size, seconds, nanoseconds, records, checksum,
# layout offset, layout size, layout slot, node count, nodes.
_FIRST_WIDTHS = (2, 6, 7, 4, 5, 4, 7, 5, 2, 4, 5)
# Then: shared ending, form, mode, first chunk, chunks, sequence size, both names.
_WIDTHS = {1: _FIRST_WIDTHS, 2: (*_FIRST_WIDTHS, 1, 1, 2, 6, 4, 6, 1)}


def encode_page(entries: Sequence[Entry], quickly: bool = False) -> bytes:
    """Encode entries that are sorted by name, as formats 2 and 3 do."""
    fields = list(zip(*entries, strict=True))
    names, sizes, mtimes, records, checksums, *layouts, nodes = fields[:9]
    kinds, modes, firsts, chunks, lengths, suffixes_or_targets, both_names, layout_names = fields[
        9:
    ]
    # A tar file can state any time.
    farthest, times = _MAX_SECONDS * _NANOSECONDS, mtimes
    if max(times) > farthest or min(times) < -farthest:
        times = tuple(max(-farthest, min(mtime, farthest)) for mtime in mtimes)
    steps = list(map(operator.sub, times, (0, *times)))
    shared, endings, middles = _front_coded(names)
    mask = CHECKSUM_MASKS[2]
    columns = [
        shared,
        sizes,
        zigzag([step // _NANOSECONDS for step in steps]),
        [step % _NANOSECONDS for step in steps],
        records,
        [checksum & mask for checksum in checksums],
        *map(to_deltas, layouts),
        list(map(len, nodes)),
        list(itertools.chain.from_iterable(nodes)),
        endings,
        kinds,
        [mode - NO_MODE for mode in modes],
        firsts,
        chunks,
        lengths,
        both_names,
    ]
    strings = [*middles, *suffixes_or_targets, *(layout_names if any(layout_names) else ())]
    return pack_columns(b"\0".join(strings), columns, _WIDTHS[2], quickly)


def with_prefix_replaced(frame: bytes, old: bytes, new: bytes) -> tuple[bytes, list[bytes]]:
    """Replace the prefix `old` of all a page's names. Returns the new page, and its names."""
    strings = unpack_strings(frame, 1 + sum(_WIDTHS[2]), _MAX_PAGE_BYTES)
    shared, endings = from_byte_planes(strings[1:3]), strings[1 + sum(_FIRST_WIDTHS)]
    middles = strings[0].split(b"\0", PAGE_FILES)[: len(shared)]
    require(0 < len(shared) == len(endings) == len(middles), "its columns disagree")
    require(
        middles[0].startswith(old) and min(shared[1:], default=len(old)) >= len(old),
        "its names are out of order",
    )
    names = [new + name[len(old) :] for name in _names(shared, endings, middles)]
    # A name that would overflow the column is refused later.
    moved = [0, *((count + len(new) - len(old)) & 0xFFFF for count in shared[1:])]
    strings[:3] = new + strings[0][len(old) :], *to_byte_planes(moved, _FIRST_WIDTHS[0])
    return pack_strings(strings, quickly=True), names


def _front_coded(names: Sequence[bytes]) -> tuple[list[int], list[int], list[bytes]]:
    """For each name: how many bytes it shares with the one before at each end, and the rest."""
    width = max(map(len, names))
    numbers = [int.from_bytes(name.ljust(width, b"\0"), "big") for name in names]
    differing = map(int.bit_length, map(operator.xor, numbers, [0, *numbers]))
    shared = [width - (bits + 7 >> 3) for bits in differing]
    # A suffix alone: digits that agree by chance would only add noise.
    dots = [name.rfind(b".", start) for name, start in zip(names, shared, strict=True)]
    endings = [
        len(name) - dot if dot >= 0 and len(name) - dot < 256 and before.endswith(name[dot:]) else 0
        for before, name, dot in zip([b"", *names], names, dots, strict=False)
    ]
    parts = zip(names, shared, endings, strict=True)
    return shared, endings, [name[start : -end or None] for name, start, end in parts]


class CatalogPage:
    def __init__(self, frame: bytes, count: int, manifest: Manifest) -> None:
        is_first_format = manifest.format == 1
        text, columns = unpack_columns(frame, _WIDTHS[min(manifest.format, 2)], _MAX_PAGE_BYTES)
        strings = text.split(b"\0", 3 * PAGE_FILES)
        lists = (1,) if is_first_format else (2, 3)
        require(len(strings) / count in lists, "its columns disagree")
        middles, suffixes_or_targets, layout_names = (
            strings[n * count :][:count] or [b""] * count for n in range(3)
        )
        self._nodes = columns.pop(len(_FIRST_WIDTHS) - 1)
        require({*map(len, columns)} == {count}, "its columns disagree")
        later: list[Sequence[int]] = [[0] * count] * 7 if is_first_format else [*columns[10:]]
        shared, sizes, seconds, nanoseconds, records, checksums, *layouts, counts = columns[:10]
        endings, kinds, modes, *chunk_columns, both_names = later
        self._node_bounds = list(itertools.accumulate(counts, initial=0))
        require(self._node_bounds[-1] == len(self._nodes), "its columns disagree")
        require(max(*sizes, *chunk_columns[2]) <= MAX_FILE_BYTES, "a file is impossibly large")
        self.names = _names(shared, endings, middles)
        _check_names(self.names, kinds, suffixes_or_targets, sizes)
        require(max(map(len, layout_names)) <= MAX_NAME_PART_BYTES, "a name is too long")
        require(max(modes) <= 0o4000 and max(both_names) <= 1, "a mode is impossible")

        fractions = nanoseconds if is_first_format else itertools.accumulate(nanoseconds)
        self._times = [
            whole * _NANOSECONDS + fraction
            for whole, fraction in zip(from_deltas(seconds), fractions, strict=True)
        ]
        farthest = max(map(abs, self._times)) // _NANOSECONDS
        require(farthest <= _MAX_SECONDS + 4 * is_first_format, "a time is impossible")
        offsets, lengths, slots = places = list(map(from_deltas, layouts))
        require(
            min(map(min, places)) >= 0
            and max(lengths) <= _MAX_LAYOUT_SIZE
            and max(slots) <= _MAX_LAYOUT_SLOT
            # `add` would drop a layout that lay beyond the bytes it keeps.
            and max(map(operator.add, offsets, lengths)) <= manifest.data_bytes,
            "a layout's place is impossible",
        )
        self._before: list[Sequence[object]] = [
            self.names,
            sizes,
            self._times,
            records,
            checksums,
            *places,
        ]
        modes = [mode + NO_MODE for mode in modes]
        self._after: list[Sequence[object]] = [
            kinds,
            modes,
            *chunk_columns,
            suffixes_or_targets,
            both_names,
            layout_names,
        ]

    def entry(self, row: int) -> Entry:
        nodes = tuple(self._nodes[self._node_bounds[row] : self._node_bounds[row + 1]])
        fields = [column[row] for column in self._before]
        return Entry._make([*fields, nodes, *[column[row] for column in self._after]])

    def entries(self) -> list[Entry]:
        bounds = self._node_bounds
        nodes = map(tuple(self._nodes).__getitem__, map(slice, bounds, bounds[1:]))
        rows = zip(*self._before, nodes, *self._after, strict=True)
        return list(map(tuple.__new__, itertools.repeat(Entry), rows))


def _names(shared: Sequence[int], endings: Sequence[int], middles: list[bytes]) -> list[bytes]:
    # Or a long name could be repeated a thousand times before it is checked.
    require(max(shared) <= MAX_NAME_BYTES + 1, "its names are out of order or too long")
    name, parts = b"", zip(shared, endings, middles, strict=True)
    names = [
        name := name[:start] + middle + name[-end:] if end else name[:start] + middle
        for start, end, middle in parts
    ]
    require(
        all(map(operator.lt, [b"", *names], names))
        and (
            max(map(len, names)) <= MAX_NAME_BYTES
            or all(len(name.removesuffix(b"/")) <= MAX_NAME_BYTES for name in names)
        ),
        "its names are out of order or too long",
    )
    return names


def _check_names(
    names: list[bytes], kinds: Sequence[int], suffixes_or_targets: list[bytes], sizes: Sequence[int]
) -> None:
    if any(kinds) or any(suffixes_or_targets):
        for name, kind, text_field, size in zip(
            names, kinds, suffixes_or_targets, sizes, strict=True
        ):
            if kind == EntryKind.LINK:
                sound = 0 < len(text_field) == size <= _MAX_LINK_BYTES
            elif kind == EntryKind.FOLDER:
                sound = name.endswith(b"/") and not text_field and not size
            else:
                sound = kind < EntryKind.FOLDER and b"/" not in text_field
            require(sound, "an entry is of no known form")
        names = [
            n[:-1] if kind == EntryKind.FOLDER else n for n, kind in zip(names, kinds, strict=True)
        ]
    joined = b"/".join(names)
    parts = set(joined.split(b"/"))
    require(
        parts.isdisjoint((b"", b".", b".."))
        and max(map(len, parts)) <= MAX_NAME_PART_BYTES
        and max(map(bytes.count, names, itertools.repeat(b"/"))) < MAX_NESTING,
        "a name would leave its folder or is too long",
    )
