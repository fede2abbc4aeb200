"""The format is what docs/format.md says, and golden archives always open."""

import functools
import hashlib
import itertools
import json
import os
import random
import urllib.parse
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._archive.entry import EntryKind
from hrlzfs._build import bundling
from tests.support import spec_reader
from tests.support.annotations import lab_files
from tests.support.archives import stored
from tests.support.genomes import (
    awkward_fasta,
    awkward_files,
    read_files,
    related_genomes,
    write_files,
)

TITLES = ["1-genomes", "1-texts", "1-large", "2-codings", "2-folder", "3-packs"]
GOLDEN = [Path(__file__).parents[1] / "golden" / f"format{title}.hrlz" for title in TITLES]
each_golden = pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.stem)
BOTH = [False, True]
FEATURES = {
    "alphabet": range(3),
    "case": range(4),
    "pieces": range(3),
    "parent": ["none", "same section", "earlier section"],
    "before": range(7),
    # 9 to 11 stand for the three ways of using any recent diagonal but the first.
    "operation": range(12),
    "recent diagonal": ["replaced", "kept"],
    "recent list overflows": BOTH,
    "recent strand and way": list(itertools.product(BOTH, range(3))),
    "event": range(5),
    "rare run": range(3),
    "flip": range(3),
    "over 16 raw bits": BOTH,
    "letters code": range(3),
    "wrapped": BOTH,
    "terminator": range(4),
    # 8 stands for every new number, and 32 for every small step.
    "field": [*range(7), 8, 32],
    "padded": BOTH,
    "all 32 fields": BOTH,
    "several": [
        "LMDB values",
        "sections",
        "blocks",
        "catalog pages",
        "layout pages",
        "nodes in a file",
    ],
}
FORMAT_2_FEATURES = {
    "operation": range(102, 106),
    "trusted phase": [3, 4, 5, 8],
    "segment table": range(5),
    "segment skip": range(4),
    "sited event": range(11),
    "sited gap": ["first", "short", "long"],
    "sited end given by": ["plain", "recurrence"],
    "sited run start": range(7),
    "sited run end": range(7),
    "tables": ["inherited"],
    "manifest": ["value runs"],
    "several": ["stripes"],
    "entry": ["renamed"],
    "bundle": ["with a dictionary"],
    "text operation": [
        *range(0x80, 0x8D),
        *(0x90, 0x98, 0xA0, 0xC0, 0xE0),
        *itertools.product(["spelling"], range(4)),
    ],
}
FORMAT_3_FEATURES = {
    "several": ["packs", "log pages"],
    "undo": range(3),
    "snapshot": ["tagged", "before purged ones"],
    "manifest": ["node index"],
}

read_by_spec = functools.cache(spec_reader.Archive)


def recorded(path):
    """{name: (SHA-256, mtime)}, as noted from the originals."""
    rows = map(str.split, path.with_suffix(".txt").read_text().splitlines())
    return {urllib.parse.unquote_to_bytes(name): (sha, int(mtime)) for sha, mtime, name in rows}


def sha256(text):
    return hashlib.sha256(text).hexdigest()


def pairs(features):
    return {(feature, value) for feature, values in features.items() for value in values}


def content(path):
    if path.is_symlink():
        return os.fsencode(path.readlink())
    return b"" if path.is_dir() else path.read_bytes()


def test_golden_archives_use_every_feature():
    archives = list(map(read_by_spec, GOLDEN))
    first, second, third = (
        set().union(*(a.seen for a in archives if a.format == k)) for k in (1, 2, 3)
    )
    assert third - second - first == pairs(FORMAT_3_FEATURES)
    assert first == pairs(FEATURES) and second - first == pairs(FORMAT_2_FEATURES)
    assert {row["form"] for row in archives[-2].rows.values()} == set(range(6))
    files = {name: file for archive in archives for name, file in archive.files.items()}
    assert files[b"empty.fa"].text == b""
    assert {b"caf\xe9/\xff\n.fa", b"strains/far/distant.fa"} <= files.keys()
    assert min(file.mtime_ns for file in files.values()) < 0


@each_golden
def test_the_specification_reads_golden_archives(path):
    files = read_by_spec(path).files
    assert {name: (sha256(text), mtime) for name, (text, mtime) in files.items()} == recorded(path)


@each_golden
def test_the_package_reads_golden_archives(path, cli, tmp_path):
    cli("verify", path)
    cli("extract", path, "-o", tmp_path)
    expected = {tmp_path / os.fsdecode(name): noted for name, noted in recorded(path).items()}
    assert {one: (sha256(content(one)), one.lstat().st_mtime_ns) for one in expected} == expected
    assert {tmp_path / name for name in read_files(tmp_path)} <= expected.keys()


def test_both_readers_give_every_golden_snapshot():
    noted, slow = json.loads(GOLDEN[-1].with_suffix(".json").read_text()), read_by_spec(GOLDEN[-1])
    assert list(map(int, noted)) == list(slow.snapshots) and slow.tags.keys() == {
        "paper",
        "revision",
    }
    for number, lines in noted.items():
        expected = {name: sha for sha, _, name in map(str.split, lines) if not name.endswith("/")}
        by_spec = {name.decode(): file.text for name, file in slow.snapshots[int(number)].items()}
        for files in by_spec, stored(GOLDEN[-1], at=number):
            assert {name: sha256(files[name]) for name in files if name[-1] != "/"} == expected


@each_golden
def test_ranges_equal_the_slow_decoder(path):
    rng = random.Random(1)
    with hrlzfs.open(path, cache_size=0) as archive:
        slow = read_by_spec(path)
        for name, (text, _) in slow.files.items():
            if slow.rows[name]["form"] >= EntryKind.FOLDER:
                continue
            file = archive[os.fsdecode(name)].open().detach()
            for _ in range(min(50, len(text) // 20)):
                offset, size = rng.randrange(len(text)), rng.choice([1, 33, 5000])
                file.seek(offset)
                assert file.read(size) == text[offset : offset + size], (name, offset, size)


@pytest.mark.parametrize("golden", [GOLDEN[0], *GOLDEN[-2:]], ids=lambda path: path.stem)
def test_a_golden_archive_can_be_added_to(golden, tmp_path):
    before, path = read_by_spec(golden).files, tmp_path / "copy.hrlz"
    path.write_bytes(golden.read_bytes())
    text = read_by_spec(GOLDEN[0]).files[b"masked/b.fa"].text.replace(b"ACGTA", b"ACTTA")
    hrlzfs.add(path, write_files(tmp_path / "new", {"new.fa": text}))
    after = spec_reader.Archive(path)
    latest, earlier, *_ = after.snapshots.values()
    assert after.format == 3 and latest.pop(b"new.fa").text == text and latest == earlier == before


@pytest.mark.parametrize(
    ("files", "options"),
    [
        (related_genomes(), {}),
        (related_genomes(length=5000), {"parser": "greedy", "donors": False}),
        (awkward_files(), {}),
        ({f"{seed}.fa": awkward_fasta(random.Random(seed)) for seed in range(60)}, {}),
    ],
    ids=["genomes", "greedy", "awkward", "random"],
)
def test_new_archives_follow_the_specification(make_archive, files, options):
    found = spec_reader.Archive(make_archive(files, **options)).files
    assert {name.decode(): file.text for name, file in found.items()} == files


def test_whole_folders_follow_the_specification(monkeypatch, tmp_path):
    monkeypatch.setattr(bundling, "_BUNDLE_BYTES", 5000)
    files = {**lab_files(3, 12, introns=True), "s0/noise": random.Random(1).randbytes(1_100_000)}
    folder = write_files(tmp_path / "in", files)
    (folder / "link").symlink_to("s0")
    hrlzfs.build(tmp_path / "a.hrlz", folder, all=True)
    archive = spec_reader.Archive(tmp_path / "a.hrlz")
    expected = {**files, "link": b"s0", "s0/": b"", "s1/": b"", "s2/": b""}
    for name, (text, mtime) in archive.files.items():
        status = (folder / name.decode()).lstat()
        assert (text, mtime) == (expected.pop(name.decode()), status.st_mtime_ns)
        assert archive.rows[name]["mode"] - 1 == status.st_mode & 0o777
    assert not expected and {row["form"] for row in archive.rows.values()} == set(range(6))
    assert ("bundle", "with a dictionary") in archive.seen
