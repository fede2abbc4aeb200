"""What an overlay copies, and what becomes of virtual names. No FUSE."""

import errno
import gzip
import os

import pytest

import hrlzfs
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._mount.archive_view import ROOT
from hrlzfs._read.reader import Reader
from tests.overlay.conftest import FILES, G0, G1, G3
from tests.support import samtools_oracle
from tests.support.folder_games import get, overlaid, plain_files, put, texts


def is_there(folder, path):
    try:
        folder.find(path)
    except FileNotFoundError:
        return False
    return True


def test_renaming_removing_and_touching_copy_nothing(archive, changes):
    before = archive.read_bytes()
    with overlaid(archive, changes) as folder:
        folder.rename("old", "new")
        folder.rename("g.fa", "new/deep/i.fa")
        folder.unlink("z.fa")
        folder.chmod("new/h.fa", 0o600)
        folder.utime("new/h.fa", 77)
    with overlaid(archive, changes) as folder:
        assert texts(folder) == {"new/h.fa": G1, "new/deep/i.fa": G0}
        assert folder.status("new/h.fa") == (0o100600, len(G1), 77)
    assert plain_files(changes) == {} and archive.read_bytes() == before


def test_opening_to_write_copies_unless_it_truncates(archive, changes, monkeypatch):
    with overlaid(archive, changes) as folder:
        before = folder.status("old/h.fa"), folder.status("old")[2]
        reading = folder.open("old/h.fa", os.O_RDONLY)
        writing = folder.open("old/h.fa", os.O_RDWR)
        assert plain_files(changes) == {"old/h.fa": G1}
        assert (folder.status("old/h.fa"), folder.status("old")[2]) == before
        folder.write(writing, b"!", 1)
        assert folder.read(reading, 3, 0) == b">!" + G1[2:3]
        monkeypatch.delattr(Reader, "read")
        put(folder, "g.fa", b"new")
        folder.truncate("z.fa", 0)
    assert plain_files(changes).items() >= {("g.fa", b"new"), ("z.fa", b"")}


def test_damage_leaves_no_half_copy(archive, changes, monkeypatch):
    with overlaid(archive, changes) as folder:
        monkeypatch.setattr(Reader, "read", lambda _, entry, *span: b"x" * entry.size)
        with pytest.raises(DamagedArchiveError):
            folder.open("g.fa", os.O_RDWR)
    assert not [path for path in changes.rglob("*") if path.name.startswith(("g.fa", "copy"))]


@pytest.mark.parametrize("change", ["write", "unlink", "rename", "rename over"])
def test_virtual_names_never_describe_old_content(archive, changes, change):
    names = ["z.fa.fai", "z.dict", "z.fa.dict", "z.fa.gz", "z.fa.gz.fai", "z.fa.gz.gzi"]
    with overlaid(archive, changes) as folder:
        folder.overlay.make(ROOT, b"link.fa", 0o120000, b"z.fa")
        names.append("link.fa.fai")
        assert all(not folder.find(name).is_cacheable for name in names)
        assert get(folder, "link.fa.fai") == samtools_oracle.fai(G3)
        {
            "write": lambda: put(folder, "z.fa", b"A", os.O_WRONLY | os.O_APPEND),
            "unlink": lambda: folder.unlink("z.fa"),
            "rename": lambda: folder.rename("z.fa", "old/y.fa"),
            "rename over": lambda: folder.rename("g.fa", "z.fa"),
        }[change]()
        left = {name: get(folder, name) for name in names if is_there(folder, name)}
        if change == "rename":
            assert gzip.decompress(get(folder, "old/y.fa.gz")) == G3
            assert get(folder, "old/y.dict") == samtools_oracle.dictionary(G3)
    indexes = dict.fromkeys(["z.fa.fai", "link.fa.fai"], samtools_oracle.fai(G0))
    indexes |= dict.fromkeys(["z.dict", "z.fa.dict"], samtools_oracle.dictionary(G0))
    assert left == (indexes if change == "rename over" else {})


def test_a_changed_genome_does_not_hand_its_dict_to_its_proteins(make_archive, changes):
    with overlaid(make_archive({"g.fna": G0, "g.faa": b">p\nMEFIL\n"}), changes) as folder:
        put(folder, "g.ffn", G1)
        assert get(folder, "g.dict") == samtools_oracle.dictionary(G0)
        put(folder, "g.fna", G1)
        assert not is_there(folder, "g.dict")


@pytest.mark.parametrize("name", ["z.fa.fai", "z.dict", "z.fa.gz"])
def test_virtual_names_can_be_written_over_moved_and_removed(archive, changes, name):
    with overlaid(archive, changes) as folder:
        virtual = get(folder, name)
        put(folder, name, b"more", os.O_WRONLY | os.O_APPEND)
        assert get(folder, name) == virtual + b"more" and name in folder.names("")
        folder.unlink(name)
        assert not is_there(folder, name)
        put(folder, name, b"own", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        folder.rename("g.fa.fai", "kept")
        assert not is_there(folder, "g.fa.fai") and get(folder, "z.fa") == G3
    assert plain_files(changes) == {name: b"own", "kept": samtools_oracle.fai(G0)}


def test_listed_indexes_follow_their_files(archive, changes):
    with overlaid(archive, changes, list_indexes=True) as folder:
        folder.rename("g.fa", "old/k.fa")
        put(folder, "old/h.fa", G0)
        assert folder.names("old") == ["deep", "h.fa", "k.dict", "k.fa", "k.fa.fai"]
        for name in folder.listing("old/deep"):
            folder.unlink(f"old/deep/{name}")
        folder.rmdir("old/deep")


@pytest.mark.parametrize("change", ["unlink", "rename", "write", "rename over", "other suffix"])
def test_a_listed_original_name_stands_for_its_file(archive, changes, change):
    with overlaid(archive, changes, original_names=True) as folder:
        assert folder.names("") == ["g.fa", "old", "z.fa.gz"]
        packed = get(folder, "z.fa.gz")
        act, expected = {
            "unlink": (lambda: folder.unlink("z.fa.gz"), {}),
            "rename": (lambda: folder.rename("z.fa.gz", "y.fa.gz"), {"y.fa.gz": packed}),
            "write": (lambda: put(folder, "z.fa.gz", b"new"), {"z.fa.gz": b"new"}),
            "rename over": (lambda: folder.rename("g.fa", "z.fa.gz"), {"z.fa.gz": G0}),
            "other suffix": (lambda: folder.rename("z.fa.gz", "y.bgz"), {"y.bgz": packed}),
        }[change]
        act()
        found = texts(folder)
    assert {name: found[name] for name in found.keys() - FILES.keys()} == expected
    assert "z.fa" not in found and bool(plain_files(changes)) == (
        change in ("write", "other suffix")
    )


def test_the_records_are_out_of_reach(archive, changes):
    with overlaid(archive, changes) as folder:
        assert not is_there(folder, ".hrlzfs-changes")
        with pytest.raises(PermissionError):
            folder.mkdir(".hrlzfs-changes")
        with pytest.raises(OSError, match=os.strerror(errno.ENAMETOOLONG)):
            folder.mkdir("old/" + "x" * 256)
        assert texts(folder) == FILES


def test_a_link_put_in_a_folders_place_is_not_followed(archive, changes, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    with overlaid(archive, changes) as folder:
        folder.mkdir("new")
        (changes / "new").rmdir()
        (changes / "new").symlink_to(tmp_path / "elsewhere")
        with pytest.raises(OSError):
            folder.overlay.create(folder.known[-1], b"file", 0o644)
    assert not os.listdir(tmp_path / "elsewhere")


def test_forgotten_inodes_take_no_memory(archive, changes):
    with overlaid(archive, changes) as folder:
        put(folder, "old/deep/new", b"x")
        folder.rename("old", "older")
        folder.unlink("g.fa")
        texts(folder)
        folder.forget_all()
        table = folder.overlay._inodes
        assert list(table) == [ROOT] and not table[ROOT].children


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_a_user_can_change_files_in_read_only_folders(tmp_path, monkeypatch):
    (tmp_path / "in/shut/inner").mkdir(parents=True)
    (tmp_path / "in/shut/inner/g.fa").write_bytes(G0)
    for name in "shut", "shut/inner":
        (tmp_path / "in" / name).chmod(0o555)
    hrlzfs.build(tmp_path / "a.hrlz", tmp_path / "in", all=True)
    os.chown(tmp_path, 65534, -1)
    monkeypatch.chdir(tmp_path)
    # Nothing can be imported once we are that user.
    commit = hrlzfs.commit
    os.seteuid(65534)
    try:
        with overlaid("a.hrlz", "changes") as folder:
            put(folder, "shut/inner/g.fa", G1)
            assert folder.status("shut/inner")[0] == 0o40555
        commit("a.hrlz", "changes")
    finally:
        os.seteuid(0)
    assert not os.listdir("changes")
    with overlaid("a.hrlz", "changes") as folder:
        assert texts(folder) == {"shut/inner/g.fa": G1} and folder.status("shut")[0] == 0o40555
