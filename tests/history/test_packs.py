"""Edits that append a pack: their cost, their readers, and damage to any of the packs."""

import os
import random
import shutil

import pytest

import hrlzfs
from hrlzfs._archive import appending as appender
from hrlzfs._archive.store import ArchiveStore
from tests.support.archives import spoilt, stored
from tests.support.genomes import related_genomes, write_files
from tools.bench.web_server import serving
from tools.stressor.damage import is_sound

G0, G1, G2 = related_genomes(count=3, length=40_000).values()
SNAPSHOTS = {1: {"a.fa": G0, "b.fa": G1}, 2: {"a.fa": G0, "b.fa": G1, "c.fa": G2}}
SNAPSHOTS[3] = LATEST = {"b.fa": G1, "c.fa": G2}
pytestmark = pytest.mark.filterwarnings("ignore:.*(is being healed|only the snapshots)")


@pytest.fixture
def archive(tmp_path, appending):
    hrlzfs.build(path := tmp_path / "a.hrlz", write_files(tmp_path / "in", SNAPSHOTS[1]))
    hrlzfs.add(path, write_files(tmp_path / "new", {"c.fa": G2}))
    hrlzfs.rm(path, "a.fa")
    return path


def trailers(path):
    with ArchiveStore(path) as store:
        return [*(pack.trailer for pack in store.manifest.packs), store.last_pack.trailer]


def test_an_edit_writes_only_its_pack_and_the_slots(archive):
    before, inode = archive.read_bytes(), archive.stat().st_ino
    hrlzfs.mv(archive, "b.fa", "z.fa")
    after = archive.read_bytes()
    assert archive.stat().st_ino == inode and len(trailers(archive)) == 4
    assert after[8192 : len(before)] == before[8192:] and len(after) - len(before) < 32_000


def test_size_and_waste_decide_between_appending_and_writing_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(appender, "_MOST_REWRITTEN_BYTES", 1 << 20)
    files = {"0": random.Random(1).randbytes(3 << 20)}
    hrlzfs.build(path := tmp_path / "a.hrlz", write_files(tmp_path / "in", files), all=True)
    counts = []
    for number in range(8):
        hrlzfs.mv(path, str(number), str(number + 1))
        counts.append(len(trailers(path)))
    assert counts[:2] == [2, 3] and 1 in counts and stored(path, at=1) == files


def test_a_hard_link_stays_as_it_was(archive, tmp_path):
    os.link(archive, frozen := tmp_path / "frozen.hrlz")
    before = frozen.read_bytes()
    hrlzfs.rm(archive, "b.fa")
    assert frozen.read_bytes() == before and stored(archive) == {"c.fa": G2}
    assert stored(archive, at=1) == SNAPSHOTS[1]


def test_open_readers_keep_their_snapshot(archive):
    with (
        serving(archive) as server,
        ArchiveStore(server.url) as remote,
        ArchiveStore(archive) as local,
        hrlzfs.open(archive) as opened,
    ):
        hrlzfs.rm(archive, "*")
        remote.source._pages.clear()
        assert remote.read(0, 5000) == local.read(0, 5000) and stored(server.url) == {}
        assert {name: genome.open().read() for name, genome in opened.items()} == LATEST


def test_a_copy_that_is_cut_off_is_never_an_older_snapshot(archive, refused):
    sound, (first, second, last) = archive.read_bytes(), trailers(archive)
    for size in first.end, first.next_start, second.end, last.start, last.start + 9000:
        archive.write_bytes(sound[:size])
        for attempt in stored, hrlzfs.repair, lambda path: hrlzfs.rm(path, "b.fa"):
            with pytest.raises(hrlzfs.DamagedArchiveError, match="cut short"):
                attempt(archive)
        assert stored(archive, at=1) == SNAPSHOTS[1] and archive.read_bytes() == sound[:size]
    assert "up to snapshot 2" in refused("verify", archive)


def test_any_4_kb_of_any_pack_are_healed_and_repaired(archive):
    sound = archive.read_bytes()
    for offset in [*range(0, len(sound) - 4096, 3001), len(sound) - 4096]:
        archive.write_bytes(spoilt(sound, (offset, 4096)))
        assert {number: stored(archive, at=number) for number in SNAPSHOTS} == SNAPSHOTS, offset
        assert hrlzfs.repair(archive) and archive.read_bytes() == sound, offset


def test_losing_the_last_pack_leaves_the_earlier_snapshots(archive):
    sound, last = archive.read_bytes(), trailers(archive)[-1]
    archive.write_bytes(spoilt(sound, (last.start, len(sound))))
    for when in None, 3, "2999-01-01":
        with pytest.raises(hrlzfs.DamagedArchiveError):
            stored(archive, at=when)
    assert [stored(archive, at=number) for number in (1, 2)] == [SNAPSHOTS[1], SNAPSHOTS[2]]


def test_verify_names_a_lost_file_of_an_earlier_snapshot(tmp_path, appending, cli):
    files = {"kept": b"x", "old.bin": random.Random(1).randbytes(3 << 20)}
    hrlzfs.build(path := tmp_path / "a.hrlz", write_files(tmp_path / "in", files), all=True)
    hrlzfs.rm(path, "old.bin")
    path.write_bytes(spoilt(path.read_bytes(), (1 << 20, 200_000)))
    result = cli("verify", path, check=False)
    assert result.returncode == 1 and b"old.bin" in result.stderr


def test_another_archives_pack_is_never_taken_for_its_own(archive, tmp_path):
    other = shutil.copy(archive, tmp_path / "other.hrlz")
    hrlzfs.rm(archive, "b.fa")
    hrlzfs.rm(other, "c.fa")
    start = trailers(archive)[-1].start
    archive.write_bytes(archive.read_bytes()[:start] + other.read_bytes()[start:])
    with pytest.raises(hrlzfs.DamagedArchiveError):
        stored(archive)


def test_an_unpublished_pack_is_ignored_and_then_cut_off(archive):
    before = archive.read_bytes()
    hrlzfs.rm(archive, "b.fa")
    archive.write_bytes(before + archive.read_bytes()[len(before) :])
    assert is_sound(archive, LATEST)
    hrlzfs.rm(archive, "c.fa")
    assert is_sound(archive, {"b.fa": G1}) and archive.stat().st_size == trailers(archive)[-1].end
