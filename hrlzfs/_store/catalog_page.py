"""One page of the catalog, in either format. Listing needs this, so no numpy."""

import itertools
import operator
from collections.abc import Sequence

from hrlzfs._codec.columns import from_steps, pack_columns, require, to_steps, unpack_columns
from hrlzfs._inputs.member import NO_MODE
from hrlzfs._limits import MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_NAME_PART_BYTES, MAX_NESTING
from hrlzfs._store.entry import Entry, Form
from hrlzfs._store.manifest import Manifest, PagePlace

PAGE_FILES = 1024
# By format. A file's checksum is only there to expose a faulty coder: sectors have their own.
CHECKSUM_MASKS = {1: (1 << 32) - 1, 2: (1 << 24) - 1}

_MAX_PAGE_BYTES = 1 << 28
_NANOSECONDS = 10**9
# These keep the step between any two files within its column, whatever `add` puts between them.
_MAX_SECONDS, _MAX_LAYOUT_SIZE, _MAX_LAYOUT_SLOT = 1 << 53, 1 << 31, 1023
_MAX_LINK_BYTES = 4095
# Bytes per value of: shared prefix, size, seconds, nanoseconds, records, checksum,
# layout offset, layout size, layout slot, node count, nodes.
_FIRST_WIDTHS = (2, 6, 7, 4, 5, 4, 7, 5, 2, 4, 5)
# Then: shared ending, form, mode, first chunk, chunks, sequence size, twin.
_WIDTHS = {1: _FIRST_WIDTHS, 2: (*_FIRST_WIDTHS, 1, 1, 2, 6, 4, 6, 1)}


def encode_page(entries: Sequence[Entry]) -> bytes:
    fields = list(zip(*entries, strict=True))
    names, sizes, mtimes, records, checksums, *layouts, nodes = fields[:9]
    forms, modes, firsts, chunks, lengths, notes, twins, leaves = fields[9:]
    # A tar file can state any time.
    farthest = _MAX_SECONDS * _NANOSECONDS
    times = [0, *(max(-farthest, min(mtime, farthest)) for mtime in mtimes)]
    steps = [divmod(now - before, _NANOSECONDS) for before, now in itertools.pairwise(times)]
    shared, endings, middles = zip(*map(_difference, [b"", *names], names), strict=True)
    columns = [
        shared,
        sizes,
        to_steps(itertools.accumulate(seconds for seconds, _ in steps)),
        [nanoseconds for _, nanoseconds in steps],
        records,
        [checksum & CHECKSUM_MASKS[2] for checksum in checksums],
        *map(to_steps, layouts),
        [len(own) for own in nodes],
        list(itertools.chain.from_iterable(nodes)),
        endings,
        forms,
        [mode - NO_MODE for mode in modes],
        firsts,
        chunks,
        lengths,
        twins,
    ]
    strings = [*middles, *notes, *(leaves if any(leaves) else ())]
    return pack_columns(b"\0".join(strings), columns, _WIDTHS[2])


def _difference(before: bytes, name: bytes) -> tuple[int, int, bytes]:
    """How many bytes the names share at the start and at the end, and what lies between."""
    most = min(len(before), len(name))
    differing = int.from_bytes(before[:most], "big") ^ int.from_bytes(name[:most], "big")
    shared = most - (differing.bit_length() + 7) // 8
    # A suffix alone: digits that agree by chance would only add noise.
    suffix = name[max(shared, name.rfind(b".")) :] if b"." in name[shared:] else b""
    ending = len(suffix) if before.endswith(suffix) and len(suffix) < 256 else 0
    return shared, ending, name[shared : len(name) - ending]


class Page:
    def __init__(
        self, frame: bytes, place: PagePlace, next_name: bytes | None, manifest: Manifest
    ) -> None:
        count, is_first_format = place.files, manifest.format == 1
        text, columns = unpack_columns(frame, _WIDTHS[manifest.format], _MAX_PAGE_BYTES)
        strings = text.split(b"\0", 3 * PAGE_FILES)
        lists = (1,) if is_first_format else (2, 3)
        require(len(strings) / count in lists, "its columns disagree")
        middles, notes, leaves = (strings[n * count :][:count] or [b""] * count for n in range(3))
        self._nodes = columns.pop(len(_FIRST_WIDTHS) - 1)
        require({*map(len, columns)} == {count}, "its columns disagree")
        later: list[Sequence[int]] = [[0] * count] * 7 if is_first_format else [*columns[10:]]
        shared, sizes, seconds, nanoseconds, records, checksums, *layouts, counts = columns[:10]
        endings, forms, modes, *chunk_columns, twins = later
        self._node_bounds = list(itertools.accumulate(counts, initial=0))
        require(self._node_bounds[-1] == len(self._nodes), "its columns disagree")
        require(max(*sizes, *chunk_columns[2]) <= MAX_FILE_BYTES, "a file is impossibly large")
        self.names = _names(shared, endings, middles)
        require(self.names[0] == place.first_name, "its names are out of order")
        require(next_name is None or self.names[-1] < next_name, "its names are out of order")
        _check_names(self.names, forms, notes, sizes)
        require(max(map(len, leaves)) <= MAX_NAME_PART_BYTES, "a name is too long")
        require(max(modes) <= 0o4000 and max(twins) <= 1, "a mode is impossible")

        fractions = nanoseconds if is_first_format else itertools.accumulate(nanoseconds)
        self._times = [
            whole * _NANOSECONDS + fraction
            for whole, fraction in zip(from_steps(seconds), fractions, strict=True)
        ]
        farthest = max(map(abs, self._times)) // _NANOSECONDS
        require(farthest <= _MAX_SECONDS + 4 * is_first_format, "a time is impossible")
        offsets, lengths, slots = places = list(map(from_steps, layouts))
        require(
            min(map(min, places)) >= 0
            and max(lengths) <= _MAX_LAYOUT_SIZE
            and max(slots) <= _MAX_LAYOUT_SLOT
            # `add` would drop a layout that lay beyond the bytes it keeps.
            and max(map(operator.add, offsets, lengths)) <= manifest.catalog_offset,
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
        self._after: list[Sequence[object]] = [forms, modes, *chunk_columns, notes, twins, leaves]

    def entry(self, row: int) -> Entry:
        nodes = tuple(self._nodes[self._node_bounds[row] : self._node_bounds[row + 1]])
        fields = [column[row] for column in self._before]
        return Entry._make([*fields, nodes, *[column[row] for column in self._after]])

    def entries(self) -> list[Entry]:
        nodes = (tuple(self._nodes[a:b]) for a, b in itertools.pairwise(self._node_bounds))
        rows = zip(*self._before, nodes, *self._after, strict=True)
        return list(map(tuple.__new__, itertools.repeat(Entry), rows))


def _names(shared: Sequence[int], endings: Sequence[int], middles: list[bytes]) -> list[bytes]:
    names, name = [], b""
    for start, end, middle in zip(shared, endings, middles, strict=True):
        before, name = name, name[:start] + middle + (name[-end:] if end else b"")
        if not before < name or len(name) > MAX_NAME_BYTES + name.endswith(b"/"):
            require(False, "its names are out of order or too long")
        names.append(name)
    return names


def _check_names(
    names: list[bytes], forms: Sequence[int], notes: list[bytes], sizes: Sequence[int]
) -> None:
    if any(forms) or any(notes):
        for name, form, note, size in zip(names, forms, notes, sizes, strict=True):
            if form == Form.LINK:
                sound = 0 < len(note) == size <= _MAX_LINK_BYTES
            elif form == Form.FOLDER:
                sound = name.endswith(b"/") and not note and not size
            else:
                sound = form < Form.FOLDER and b"/" not in note
            require(sound, "an entry is of no known form")
        names = [n[:-1] if form == Form.FOLDER else n for n, form in zip(names, forms, strict=True)]
    joined = b"/".join(names)
    parts = set(joined.split(b"/"))
    require(
        parts.isdisjoint((b"", b".", b".."))
        and max(map(len, parts)) <= MAX_NAME_PART_BYTES
        and all(name.count(b"/") < MAX_NESTING for name in names if len(name) > MAX_NESTING),
        "a name would leave its folder or is too long",
    )
