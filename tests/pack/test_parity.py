"""The trailer, healing in memory, `verify`'s outlook and `repair`."""

import errno
import json
import os
import random
import shutil
import warnings
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._archive.integrity import check_integrity
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._io.local_file import LocalFile
from hrlzfs._pack.trailer import plan_trailer
from tests.support import spec_reader
from tests.support.archives import spoilt, stored, write_archive
from tests.support.genomes import read_files, related_genomes, write_files

FILES = related_genomes(count=5, length=60_000)
GOLDEN = Path(__file__).parents[1] / "golden"
pytestmark = pytest.mark.filterwarnings("ignore:.*is being healed")


@pytest.fixture(scope="module")
def sound(make_archive):
    return make_archive(FILES).read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.hrlz"


def shape_by_spec(path):
    """The numbers of stripes and of parity records in each, once every byte has been checked."""
    ((_, *shape, _, _),) = spec_reader.Archive(path).trailers
    return tuple(shape)


def soundness(path):
    with ArchiveStore(path) as store:
        return check_integrity(store)


def test_any_plan_fits_the_code_and_is_about_what_was_asked_for():
    rng = random.Random(1)
    for _ in range(3000):
        pages, percent = int(3 * 10 ** rng.uniform(0, 8)), rng.choice([0.01, 0.5, 1, 2.5, 30, 100])
        trailer = plan_trailer(pages, percent)
        assert (
            len(trailer.pages_of(0)) + trailer.parity_per_stripe <= 256 and trailer.stripes <= pages
        )
        assert (
            trailer.longest_burst >= 4096 and len(trailer.parity_of(0)) == trailer.parity_per_stripe
        )
        if percent >= 1 and pages > 5000:
            assert trailer.parity_records == pytest.approx(pages * percent / 100, rel=0.05)


def test_any_4_kb_are_healed_and_repaired(sound, path):
    for offset in [*range(0, len(sound) - 4096, 1021), len(sound) - 4096]:
        path.write_bytes(spoilt(sound, (offset, 4096)))
        assert stored(path) == FILES, offset
        assert hrlzfs.repair(path) and path.read_bytes() == sound, offset


def test_any_two_bytes_are_repaired_also_in_both_copies_of_the_checksums(sound, path):
    rng, table = random.Random(1), sound.index(b"hrlzpar3") + 42
    pairs = [(table, len(sound) - 9), *(rng.sample(range(len(sound)), 2) for _ in range(20))]
    for pair in pairs:
        path.write_bytes(spoilt(sound, *((offset, 1) for offset in pair)))
        assert hrlzfs.repair(path) and path.read_bytes() == sound, pair


def test_without_checksums_a_changed_page_is_never_vouched_for(sound, path):
    table, padding = sound.index(b"hrlzpar3") + 42, 2000
    path.write_bytes(damaged := spoilt(sound, (padding, 1), (table, 1), (len(sound) - 9, 1)))
    with pytest.raises(hrlzfs.DamagedArchiveError, match="no file is lost"):
        hrlzfs.repair(path)
    assert path.read_bytes() == damaged and stored(path) == FILES


@pytest.mark.parametrize("change", [-1, -4096, -8000, 1, 30_000])
def test_a_lost_or_added_tail_is_repaired(sound, path, change):
    path.write_bytes((sound + bytes(30_000))[: len(sound) + change])
    assert stored(path) == FILES and soundness(path).is_repairable
    assert hrlzfs.repair(path) and path.read_bytes() == sound


def test_the_loss_of_the_whole_trailer_is_noticed(sound, path):
    path.write_bytes(sound[: sound.index(b"hrlzpar3")])
    assert "bytes cut off its end" in soundness(path).faults[0] and stored(path) == FILES
    hrlzfs.repack(path)
    assert not soundness(path).faults and stored(path) == FILES
    golden = (GOLDEN / "format2-folder.hrlz").read_bytes()
    path.write_bytes(golden[: golden.index(b"hrlzpar2")])
    assert soundness(path) == ([f"{path}: its parity and checksums are gone"], False)


def test_a_long_burst_is_spread_over_the_stripes(path):
    write_archive(path, stream := random.Random(2).randbytes(5 << 20), parity=3)
    sound = path.read_bytes()
    with ArchiveStore(path) as store:
        trailer = store.last_pack.trailer
    assert shape_by_spec(path) == trailer[1:3] and trailer.stripes > 4 and trailer.tables > 1
    length, border = trailer.longest_burst, trailer.pages * 4096
    for offset in 0, 1_000_001, border - length // 2, border - 1, len(sound) - length:
        path.write_bytes(spoilt(sound, (offset, length)))
        with ArchiveStore(path) as store:
            assert store.read(0, len(stream)) == stream
        assert hrlzfs.repair(path) and path.read_bytes() == sound
    path.write_bytes(spoilt(sound, (1_000_001, length + 4096)))
    assert not soundness(path).is_repairable


def test_a_page_that_the_disk_refuses_is_healed(sound, path, monkeypatch):
    path.write_bytes(sound)
    usual = LocalFile.read

    def read(file, offset, size):
        if offset < 5 * 4096 and offset + size > 4 * 4096:
            raise OSError(errno.EIO, "Input/output error")
        return usual(file, offset, size)

    monkeypatch.setattr(LocalFile, "read", read)
    assert stored(path) == FILES and soundness(path).is_repairable


def test_a_sound_archive_is_read_without_its_parity(make_archive, monkeypatch):
    path = make_archive(FILES, parity=100)
    usual, ends = LocalFile.read, []
    monkeypatch.setattr(
        LocalFile, "read", lambda f, *span: ends.append(sum(span)) or usual(f, *span)
    )
    checksums_end = path.read_bytes().index(b"hrlzpar3") + 5 * 4096
    assert stored(path) == FILES and max(ends) <= checksums_end < path.stat().st_size


def test_the_trailer_of_a_stored_archive_is_not_taken_for_its_own(sound, tmp_path, path):
    golden = (GOLDEN / "format1-genomes.hrlz").read_bytes()
    for other in sound, (GOLDEN / "format2-folder.hrlz").read_bytes():
        path.write_bytes(golden + other[-12_000:])
        with ArchiveStore(path) as store:
            assert store.last_pack.healer is None


def test_the_api_warns_once(sound, path):
    path.write_bytes(spoilt(sound, (15_000, 4096)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert stored(path) == FILES
    assert [f"hrlzfs repair {path}" in str(one.message) for one in caught] == [True]


def test_commands_heal_warn_once_and_repair(sound, path, tmp_path, cli, mount, state_home):
    path.write_bytes(damaged := spoilt(sound, (15_000, 4096)))
    path.chmod(0o640)
    before = path.stat()
    result = cli("extract", path, "-o", tmp_path / "out", "--threads", 2)
    assert read_files(tmp_path / "out") == FILES and result.stderr.count(b"is being healed") == 1
    assert read_files(mount(path)) == FILES and path.read_bytes() == damaged
    assert (state_home / "hrlzfs/mount.log").read_text().count(f"{path} is damaged, and is") == 1
    result = cli("verify", path, check=False)
    assert result.returncode == 1 and b"it can be repaired" in result.stderr
    assert b"is repaired" in cli("repair", path).stderr and path.read_bytes() == sound
    after = path.stat()
    assert (after.st_mode, after.st_mtime_ns) == (before.st_mode, before.st_mtime_ns)
    assert not hrlzfs.repair(path) and path.stat().st_ino == after.st_ino != before.st_ino
    assert sorted(os.listdir(tmp_path)) == ["a.hrlz", "out"]


def test_an_archive_whose_start_is_lost_is_still_an_input(sound, path, tmp_path):
    path.write_bytes(spoilt(sound, (10, 4200)))
    hrlzfs.build(tmp_path / "b.hrlz", path)
    assert stored(tmp_path / "b.hrlz") == FILES


def test_beyond_repair_nothing_changes(sound, path, refused):
    path.write_bytes(damaged := spoilt(sound, (0, 20_000)))
    for command in "verify", "repair":
        assert "can't be repaired, and every file is lost" in refused(command, path)
    assert path.read_bytes() == damaged and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("percent", [0, 60])
def test_every_rewrite_keeps_the_setting(percent, tmp_path, path, cli, mounted):
    cli("build", "-o", path, write_files(tmp_path / "in", FILES), "--parity", percent)
    with mounted(path, "--overlay", tmp_path / "changes") as folder:
        (folder / "written.fa").write_bytes(b">w\nACGT\n")
    for rewrite in (
        lambda: hrlzfs.commit(path, tmp_path / "changes"),
        lambda: hrlzfs.add(path, write_files(tmp_path / "new", {"new.fa": b">n\nAC\n"})),
        lambda: hrlzfs.mv(path, "g1.fa", "moved.fa"),
        lambda: hrlzfs.rm(path, "g2.fa"),
        lambda: hrlzfs.repack(path),
    ):
        rewrite()
        content = path.read_bytes()
        assert shape_by_spec(path) == (1, content.index(b"hrlzpar3") // 4096 * percent // 100)
    hrlzfs.repack(path, parity=1)
    info = json.loads(cli("info", "--json", path).stdout)
    assert (info["parity_percent"], info["survives_burst_bytes"]) == (1, 4096)
    assert sum(info["bytes"].values()) == path.stat().st_size


def test_without_parity_changed_padding_is_still_found(make_archive):
    path = make_archive(FILES, parity=0)
    path.write_bytes(spoilt(path.read_bytes(), (2000, 1)))
    assert len(soundness(path).faults) == 1 and not soundness(path).is_repairable


def test_format_1_has_no_parity_until_it_is_edited(path):
    shutil.copy(GOLDEN / "format1-genomes.hrlz", path)
    assert not hrlzfs.repair(path)
    hrlzfs.mv(path, "viruses.fa", "moved.fa")
    assert shape_by_spec(path) == (1, 2)


@pytest.mark.parametrize("title", ["codings", "folder"])
def test_golden_archives_are_repaired(title, path):
    golden = (GOLDEN / f"format2-{title}.hrlz").read_bytes()
    path.write_bytes(spoilt(golden, (9000, 4096)))
    assert hrlzfs.repair(path) and path.read_bytes() == golden


@pytest.mark.parametrize("percent", [-1, 101, float("nan")])
def test_an_impossible_amount_is_refused(percent, tmp_path, path):
    with pytest.raises(hrlzfs.InputError, match="from 0 to 100"):
        hrlzfs.build(path, write_files(tmp_path / "in", FILES), parity=percent)
    assert not path.exists()
