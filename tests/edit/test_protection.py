"""An archive with no write bit is never replaced, whoever asks."""

import os
import shutil
import types

import pytest

import hrlzfs
from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.transaction import editing
from tests.support.genomes import related_genomes, write_files

FILES = related_genomes(count=2, length=20_000)
# The inputs don't exist, so a call that started on its work would fail in another way.
CALLS = {
    "add": lambda path: hrlzfs.add(path, "missing.fa"),
    "build": lambda path: hrlzfs.build(path, "missing.fa", force=True),
    "rm": lambda path: hrlzfs.rm(path, ["g0.fa"]),
    "mv": lambda path: hrlzfs.mv(path, "g0.fa", "new.fa"),
    "repack": hrlzfs.repack,
    "commit": lambda path: hrlzfs.commit(path, "missing"),
}


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "home").mkdir()
    hrlzfs.build(tmp_path / "home" / "a.hrlz", write_files(tmp_path / "in", FILES))
    return tmp_path / "home" / "a.hrlz"


def damage(archive):
    with archive.open("r+b") as file:
        file.seek(9000)
        file.write(b"damage")


@pytest.mark.parametrize("call", CALLS)
def test_no_call_replaces_it_even_through_a_link(archive, tmp_path, call):
    archive.chmod(0o444)
    (tmp_path / "link").symlink_to(archive)
    before = archive.read_bytes()
    for path in archive, tmp_path / "link":
        with pytest.raises(hrlzfs.ArchiveError, match=f"{path.name}: is write-protected"):
            CALLS[call](path)
    assert archive.read_bytes() == before and os.listdir(archive.parent) == [archive.name]


def test_repair_is_refused_only_if_there_is_something_to_mend(archive, refused):
    sound = archive.read_bytes()
    archive.chmod(0o400)
    assert not hrlzfs.repair(archive)
    archive.chmod(0o600)
    damage(archive)
    archive.chmod(0o400)
    assert "a.hrlz: is write-protected" in refused("repair", archive)
    assert archive.read_bytes() != sound
    archive.chmod(0o460)
    assert hrlzfs.repair(archive) and archive.read_bytes() == sound


def test_protection_that_comes_during_an_edit_counts(archive):
    before = archive.read_bytes()
    with (
        pytest.raises(hrlzfs.ArchiveError, match="write-protected"),
        editing(str(archive), "rm") as edit,
    ):
        edit.write(CatalogEdit([edit.store.catalog[0]]))
        archive.chmod(0o444)
        edit.commit()
    assert archive.read_bytes() == before


def test_repair_on_a_full_disk_says_what_it_needs(archive, monkeypatch):
    damage(archive)
    disk = types.SimpleNamespace(total=1 << 30, free=4096)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    needed = f"needs {archive.stat().st_size:,} bytes free .* the disk has 4,096"
    with pytest.raises(hrlzfs.ArchiveError, match=needed):
        hrlzfs.repair(archive)
    # A filesystem that gives no figures may well have room.
    disk.total = disk.free = 0
    assert hrlzfs.repair(archive)
