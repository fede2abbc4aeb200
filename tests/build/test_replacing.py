"""What a build may replace, and who may read the archive afterwards."""

import gzip
import os
import subprocess

import pytest

import hrlzfs
from tests.support.genomes import write_files
from tests.support.packing import tar_of, zip_of

A, C = b">a\nAAAA\n", b">c\nCCCC\n"
NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
SEQUENCE = {
    "1.fa": A,
    "titled": b"My genome\n" + A,
    "1.fa.gz": gzip.compress(A),
    "cut.gz": gzip.compress(A)[:-9],
    "wide": A.decode().encode("utf-16"),
    "1.gbk": b"LOCUS       X 4 bp\nORIGIN\n//\n",
    "reads": gzip.compress(b"@r\nAC\n+\nII\n"),
    "bare.seq": b"ACGT\nACGT\n",
    "x.tgz": gzip.compress(tar_of({"README": b"Hello", "g.fa": A})),
    "x.zip": zip_of({"README": b"Hello", "g.fa": A}),
    "misnamed.hrlz": A,
}


@pytest.fixture
def archive(tmp_path):
    hrlzfs.build(tmp_path / "a.hrlz", write_files(tmp_path, {"a.fa": A, "c.fa": C}) / "a.fa")
    return tmp_path / "a.hrlz"


def acl_of(path):
    return subprocess.check_output(
        ["getfacl", "-cnE", path], text=True, stderr=subprocess.DEVNULL
    ).split()


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize("name", SEQUENCE)
def test_no_archive_replaces_sequence(tmp_path, name, force):
    write_files(tmp_path, {name: SEQUENCE[name], "2.fa": C})
    (tmp_path / "link").symlink_to(name)
    for output in name, "link":
        with pytest.raises(hrlzfs.ArchiveError, match="name is probably missing") as caught:
            hrlzfs.build(tmp_path / output, tmp_path / "2.fa", force=force)
        assert "--force" not in str(caught.value)
    assert (tmp_path / name).read_bytes() == SEQUENCE[name]


def test_a_forgotten_name_is_pointed_out(refused, tmp_path):
    write_files(tmp_path, {"g/1.fa": A, "g/2.fa": C})
    assert "probably missing" in refused("build", "--force", "-o", "g/1.fa", "g/2.fa", cwd=tmp_path)
    assert "probably missing" in refused("build", "-o", "g", "g/2.fa", cwd=tmp_path)
    assert "name comes first" in refused("add", "g/1.fa", "g/2.fa", cwd=tmp_path)


@pytest.mark.parametrize("content", [b"", b"an old note\n", b"\0\1\2" * 999])
def test_force_replaces_anything_else(tmp_path, content):
    write_files(tmp_path, {"out": content, "a.fa": A})
    assert hrlzfs.build(tmp_path / "out", tmp_path / "a.fa", force=True).files == 1


@pytest.mark.parametrize("entries", [None, "u:nobody:r", "g:1234:rw,u:77:-"])
def test_rewriting_keeps_the_mode_and_the_access_list(archive, entries):
    archive.chmod(0o600)
    os.setxattr(archive, "user.note", b"kept")
    if entries:
        subprocess.run(["setfacl", "-m", entries, archive], check=True)
    subprocess.run(["setfacl", "-dm", "u:99:rw", archive.parent], check=True)
    before = acl_of(archive), archive.stat().st_mode
    hrlzfs.add(archive, archive.parent / "c.fa")
    hrlzfs.build(archive, archive.parent / "c.fa", force=True)
    assert (acl_of(archive), archive.stat().st_mode) == before
    assert os.getxattr(archive, "user.note") == b"kept"


@as_root
def test_rewriting_keeps_the_owner_and_group(archive):
    os.chown(archive, NOBODY, 1234)
    hrlzfs.add(archive, archive.parent / "c.fa")
    assert (archive.stat().st_uid, archive.stat().st_gid) == (NOBODY, 1234)


@as_root
@pytest.mark.parametrize(
    "before, after",
    [
        ("u::rw,g::r,o::-", "user::rw- group::--- other::---"),
        ("u::rw,g::-,o::r", "user::rw- group::--- other::---"),
        ("u::rw,g::rw,o::r", "user::rw- group::r-- other::r--"),
        ("u::rw,u:7:r,g::r,o::-", "user::rw- user:7:r-- group::--- mask::r-- other::---"),
    ],
)
def test_where_the_group_cannot_be_kept_access_narrows(program, archive, before, after):
    os.chown(archive, NOBODY, 1234)
    subprocess.run(["setfacl", "--set", before, archive], check=True)
    command = ["setpriv", "--bounding-set=-chown", program, "add", archive, archive.parent / "c.fa"]
    subprocess.run(command, check=True)
    assert archive.stat().st_gid != 1234 and acl_of(archive) == after.split()
