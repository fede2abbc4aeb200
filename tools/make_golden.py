"""Made the archives in tests/golden: `tools/python -m tools.make_golden FOLDER`.

Those stay as they are, since they stand for archives that users hold. A later release may choose
other phrases and so write other bytes; a new format gets new archives beside the old.
"""

import hashlib
import os
import random
import sys
import tempfile
import urllib.parse
from pathlib import Path

import hrlzfs

Files = dict[bytes, bytes]

_COMPLEMENT = bytes.maketrans(b"ACGTacgt", b"TGCAtgca")
_YEAR_NS = 365 * 86400 * 10**9
_rng = random.Random(1)


def _letters(length: int, alphabet: bytes = b"ACGT") -> bytes:
    return bytes(_rng.choices(alphabet, k=length))


def _flip(letters: bytes) -> bytes:
    return letters.translate(_COMPLEMENT)[::-1]


def _evolve(letters: bytes, changes: int) -> bytes:
    """Substitutions, insertions, deletions and replaced stretches, which keep the case."""
    result = bytearray(letters)
    for _ in range(changes):
        place = _rng.randrange(len(result))
        removed, added = _rng.choice([(1, 1)] * 12 + [(0, 2), (3, 0), (0, 40), (90, 0), (30, 31)])
        new = _letters(added)
        result[place : place + removed] = new.lower() if result[place] >= ord("a") else new
    return bytes(result)


def _record(header: bytes, letters: bytes, width: int = 60, end: bytes = b"\n") -> bytes:
    lines = [letters[start : start + width] for start in range(0, len(letters), width)]
    return end.join([b">" + header, *lines, b""])


def _assembly(letters: bytes, contigs: int) -> bytes:
    """Shuffled contigs on either strand."""
    cuts = sorted(_rng.sample(range(1, len(letters)), contigs - 1))
    parts = [letters[a:b] for a, b in zip([0, *cuts], [*cuts, len(letters)], strict=True)]
    _rng.shuffle(parts)
    return b"".join(
        _record(b"contig_%03d length=%d" % (number, len(part)), _rng.choice([part, _flip(part)]))
        for number, part in enumerate(parts, 1)
    )


def _genomes() -> list[Files]:
    """A family with donors, masking and repeats, in a build and two additions."""
    root, other, virus = _letters(9000), _letters(3000), _letters(1500)
    child = _evolve(root, 60)
    guest = _evolve(child[:4000] + other[:700] + child[4000:] + _flip(other[900:1500]), 30)
    masked = b"".join(
        _rng.choice([bytes.lower, bytes.upper])(root[start : start + 150])
        for start in range(0, len(root), 150)
    )
    # More diagonals than the list of recent ones holds, and then the same ones again.
    sources = _rng.sample(range(4000), 36)
    mosaic = b"".join(
        root[sources[k % 36 if k < 36 else k - 30] + 70 * k :][:70] for k in range(50)
    )
    first = {
        b"root.fa": _record(b"chromosome", root),
        b"other.fa": _record(b"plasmid", other, 80),
        b"strains/child.fa": _assembly(child, 5),
        b"strains/guest.fa": _record(b"guest", guest),
        b"strains/far/distant.fa": _assembly(_evolve(child, 400), 3),
        b"strains/mosaic.fa": _record(b"mosaic", mosaic + root[5000:]),
        b"masked/a.fa": _record(b"a", masked),
        b"masked/b.fa": _assembly(_evolve(masked, 20), 2),
        b"gaps.fa": _record(b"g", b"NN" + root[2:900] + b"N" * 700 + root[1600:3000] + b"RYKnnn"),
        b"viruses.fa": b"".join(_record(b"v%d" % k, _evolve(virus, 4)) for k in range(8)),
        b"tandem.fa": _record(b"t", _letters(37) * 60 + b"A" * 500),
    }
    second = {
        b"added.fa": _assembly(_evolve(guest, 25), 4),
        b"masked/c.fa": _record(b"c", _evolve(masked, 10)[:-40] + b"acgt" * 5),
    }
    back = _flip(_evolve(child, 9)) + virus
    third = {b"again.fa": _record(b"y", back[:1000]) + _record(b"z", back[1000:])}
    return [first, second, third]


def _texts() -> list[Files]:
    """Alphabets, headers, line layouts and names."""
    bases = _letters(300)
    numbers = [b"7", b"8", b"007", b"009", b"5000000", b"5000900", b"4999000", b"9" * 25]
    files = {
        b"rna.fa": _record(b"r", _letters(400, b"ACGU") + b"NT"),
        b"protein.faa": _record(b"p", _letters(300, b"MKVLEQFPIWmkv*")) * 2,
        b"lower.fa": _record(b"l", bases.lower() + b"nn-"),
        b"mixed.fa": _record(b"m", bases[:90].lower() + bases[90:250] + bases[250:].lower()),
        b"empty.fa": b"",
        b"headers only.fa": b">a\n>\n>b",
        b"numbers.fa": b"".join(_record(b"n" + number, bases[:25]) for number in numbers),
        b"tokens.fa": _record(b" ".join(b"%d" % k for k in range(40)), bases) * 2,
        b"hCoV%2F19.fa": _record(b"hCoV/19 one", bases, 70) + _record(b"hCoV/19 two", bases, 999),
        b"crlf.fa": b"\xef\xbb\xbf; note\r\n" + _record(b"c", bases, end=b"\r\n") + b"\r\n",
        b"ragged.fa": b">r\nACGTAC\nACG\n\nACGT ACGT \t\nACGTACGTAC" + b" " * 9 + b"\nAC",
        b"caf\xe9/\xff\n.fa": _record(b"caf\xe9", bases),
        "β/deep/er/β.fa".encode(): _record("β".encode(), _flip(bases)),
    }
    return [files]


def _large() -> list[Files]:
    """More than a catalog page and an LMDB value hold, and a number of over 16 raw bits."""
    files = {b"%d.fa" % k: _record(b"%d" % k, _letters(k % 7)) for k in range(1030)}
    files[b"long.fa"] = _record(b"long", _letters(250_000) + b"N" * 1_100_000 + b"ACGT")
    return [files]


def _write(archive: Path, steps: list[Files]) -> None:
    """The archive, and beside it a line per file: SHA-256, mtime in ns and the quoted name."""
    lines = []
    for files in steps:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in files.items():
                path = Path(folder, os.fsdecode(name))
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(text)
                mtime = _rng.randrange(-9 * _YEAR_NS, 60 * _YEAR_NS) if len(files) < 99 else 0
                os.utime(path, ns=(mtime, mtime))
                digest = hashlib.sha256(text).hexdigest()
                lines.append(f"{digest} {path.stat().st_mtime_ns} {urllib.parse.quote(name)}\n")
            if files is steps[0]:
                hrlzfs.build(archive, folder)
            else:
                hrlzfs.add(archive, folder)
    archive.with_suffix(".txt").write_text("".join(lines))


if __name__ == "__main__":
    for title, make in {"genomes": _genomes, "texts": _texts, "large": _large}.items():
        _write(Path(sys.argv[1], f"format1-{title}.hrlz"), make())
