"""The mount's names, sizes and permissions, with no FUSE."""

import contextlib
import os
import shutil
import stat
import struct
import tempfile
from pathlib import Path

import pytest

from hrlzfs._archive.catalog import PAGE_FILES
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.stream import ArchiveStream
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._mount.access import ReadAccess
from hrlzfs._mount.archive_view import ROOT, ArchiveView
from hrlzfs._mount.filesystem import Filesystem
from tests.support import samtools_oracle

# Around the folder "a" lie names that sort just before and just after its files.
NAMES = ["a-1.fa", "a.fa", "a/b/c/deep.fa", "a/b/x.fa", "a/y.v2.fa", "a0.fa", "bare", "z/z.fa"]
NAMES += ["twin.fa", "twin.fasta", "taken.fa", "taken.dict/inside.fa"]
FILES = {name: b">%b\nACGT\n" % name.encode() for name in NAMES} | {"uneven.fa": b">u\nA\nACGT\n"}


@contextlib.contextmanager
def serving(archive, list_indexes=False):
    with ArchiveStore(str(archive)) as store:
        yield Filesystem(ArchiveView(store, 5, list_indexes=list_indexes), ReadAccess.private())


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture(scope="module")
def paged_archive(make_archive):
    records = b"".join(b">r%04d\nACGT\n" % number for number in range(3 * PAGE_FILES))
    return make_archive({"sub/many.fa": records}, split_records=True)


@pytest.fixture
def filesystem(archive):
    with serving(archive) as filesystem:
        yield filesystem


def find(filesystem, path):
    file = filesystem.getattr(ROOT)
    for name in path.encode().split(b"/"):
        file = file and filesystem.lookup(file.inode, name)
    return file


def read(filesystem, file, offset, size):
    handle = filesystem.open(file.inode, os.O_RDONLY)
    data = filesystem.reader(handle)[0](offset, size)
    filesystem.release(handle)
    return data


def content(filesystem, path):
    file = find(filesystem, path)
    return file and read(filesystem, file, 0, file.size)


def walk(filesystem, folder=ROOT, parent=ROOT, prefix=""):
    """Yield each file's path, resuming the listing after every entry as the kernel may."""
    handle, position = filesystem.open(folder, os.O_RDONLY), 0
    while entry := next(filesystem.readdir(handle, position), None):
        name, file, position = entry
        assert file == filesystem.getattr(file.inode)
        if name in (b".", b".."):
            assert file.inode == (folder if name == b"." else parent)
            continue
        filesystem.forget(file.inode, 1)
        assert file == filesystem.lookup(folder, name)
        if stat.S_ISDIR(file.mode):
            yield from walk(filesystem, file.inode, folder, f"{prefix}{name.decode()}/")
        else:
            yield prefix + name.decode()
        filesystem.forget(file.inode, 1)
    filesystem.release(handle)


def test_listing_gives_each_stored_file_once(filesystem):
    assert list(walk(filesystem)) == sorted(FILES)
    assert {name: content(filesystem, name) for name in FILES} == FILES


def test_forgotten_inodes_take_no_memory(filesystem):
    assert (
        list(walk(filesystem))
        and list(filesystem._inodes) == [ROOT]
        and not filesystem._inodes[ROOT].children
    )


def test_listing_with_indexes(archive):
    fais = [f"{name}.fai" for name in NAMES]
    stems = ["a-1", "a", "a/b/c/deep", "a/b/x", "a/y.v2", "a0", "bare", "z/z", "uneven"]
    stems += ["twin.fa", "twin.fasta", "taken.fa", "taken.dict/inside"]
    with serving(archive, list_indexes=True) as filesystem:
        assert sorted(walk(filesystem)) == sorted(
            [*FILES, *fais, *(f"{stem}.dict" for stem in stems)]
        )


@pytest.mark.parametrize(
    "path",
    ["b", "a/x.fa", "a/b/x", "zz", "a.fai", "a.fa.fai.fai", "uneven.fa.fai", "a/y.dict", ".dict"],
)
def test_absent_names(filesystem, path):
    assert find(filesystem, path) is None


def test_files_that_compete_for_a_dict_use_their_full_names(filesystem):
    assert find(filesystem, "twin.dict") is None
    for name in "twin.fa", "twin.fasta":
        assert content(filesystem, f"{name}.dict") == samtools_oracle.dictionary(FILES[name])


def test_indexes_have_their_fastas_time(filesystem, archive):
    times = {find(filesystem, name).mtime_ns for name in ("a.fa", "a.fa.fai", "a.dict")}
    assert times == {(archive.parent / "inputs" / "a.fa").stat().st_mtime_ns}


@pytest.mark.parametrize("path", ["a.fa", "a.fa.fai", "a.dict"])
def test_reads_stop_at_the_end(filesystem, path):
    file = find(filesystem, path)
    assert read(filesystem, file, file.size - 3, 4096) == content(filesystem, path)[-3:]
    assert read(filesystem, file, file.size + 1, 4096) == b""


@pytest.mark.parametrize("lost_page", [0, 4])
def test_a_lookup_needs_only_its_own_catalog_page(paged_archive, monkeypatch, lost_page):
    with ArchiveStore(paged_archive) as store:
        lost = store.manifest.catalog_pages[lost_page]
    read = ArchiveStream.read_page
    monkeypatch.setattr(
        ArchiveStream, "read_page", lambda self, at: b"?" if at == lost.page else read(self, at)
    )
    with serving(paged_archive) as filesystem:
        assert content(filesystem, "sub/r1234.fa.fai") == b"r1234\t4\t7\t4\t5\n"
        assert content(filesystem, "sub/r1234.dict") == samtools_oracle.dictionary(
            b">r1234\nACGT\n"
        )
        with pytest.raises(DamagedArchiveError):
            find(filesystem, lost.first_name.decode())
        with pytest.raises(DamagedArchiveError):
            list(walk(filesystem, find(filesystem, "sub").inode))


@pytest.fixture
def shared_file():
    """A file whose folders admit everyone, which pytest's own don't."""
    folder = Path(tempfile.mkdtemp(dir="/tmp"))
    (folder / "a.hrlz").touch()
    yield folder / "a.hrlz"
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    ("folder_mode", "file_mode", "shown"),
    [
        (0o755, 0o644, 0o444),
        (0o755, 0o640, 0o440),
        (0o755, 0o604, 0o404),
        (0o755, 0o600, 0o400),
        (0o711, 0o666, 0o444),
        (0o750, 0o644, 0o440),
        (0o700, 0o644, 0o400),
    ],
)
def test_shared_mode_follows_the_archive_and_its_folders(
    shared_file, folder_mode, file_mode, shown
):
    shared_file.parent.chmod(folder_mode)
    shared_file.chmod(file_mode)
    assert ReadAccess.of_archive(str(shared_file)) == (
        os.geteuid(),
        shared_file.stat().st_gid,
        shown,
    )


def test_an_access_control_list_keeps_others_out(shared_file):
    shared_file.parent.chmod(0o755)
    # Tag, permissions and ID of the owner, one barred user, the group, the mask and the rest.
    rules = [(1, 6, -1), (2, 0, 12345), (4, 4, -1), (16, 4, -1), (32, 4, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *rule) for rule in rules)
    os.setxattr(shared_file, "system.posix_acl_access", acl)
    assert shared_file.stat().st_mode & 0o777 == 0o644
    assert ReadAccess.of_archive(str(shared_file)).admits_only_the_mounter()
