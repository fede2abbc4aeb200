"""A path means what it means to the kernel, and slips get advice."""

import os
import subprocess

import pytest

import hrlzfs
from tests.support.genomes import read_files, write_files

A, C = b">a\nAAAA\n", b">c\nCCCC\n"


def go_through_every_command(cli, folder, **options):
    """`folder` is given as it stands, and holds `in/a.fa` and `c.fa`."""
    archive, point = f"{folder}/a.hrlz", f"{folder}/mnt"
    cli("build", "-o", archive, f"{folder}/in", **options)
    cli("add", archive, f"{folder}/c.fa", **options)
    cli("verify", archive, "--against", f"{folder}/in", f"{folder}/c.fa", **options)
    cli("extract", archive, "-o", f"{folder}/out", **options)
    cli("mount", archive, point, **options)
    try:
        assert (
            subprocess.check_output(["cat", f"{point}/a.fa", f"{point}/c.fa"], **options) == A + C
        )
    finally:
        cli("unmount", point, **options)


@pytest.mark.parametrize("name", [b"caf\xe9", b"a b,c\\d#%s", b"two\nlines", b"x" * 255])
def test_any_bytes_may_be_in_a_path(cli, tmp_path, name):
    folder = write_files(tmp_path / os.fsdecode(name), {"in/a.fa": A, "c.fa": C})
    go_through_every_command(cli, folder)
    assert read_files(folder / "out") == {"a.fa": A, "c.fa": C}
    with hrlzfs.open(os.fsencode(folder / "a.hrlz")) as archive:
        assert list(archive) == ["a.fa", "c.fa"]


def test_dot_dot_after_a_link_leads_where_the_kernel_says(cli, tmp_path):
    write_files(tmp_path / "far", {"in/a.fa": A, "c.fa": C})
    (tmp_path / "link").symlink_to("far/in")
    go_through_every_command(cli, "link/..", cwd=tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["far", "link"]


def test_the_archive_and_the_mount_point_may_be_links(cli, tmp_path):
    write_files(tmp_path, {"in/a.fa": A, "c.fa": C, "far/point/x": b""})
    (tmp_path / "far/point/x").unlink()
    (tmp_path / "mnt").symlink_to("far/point")
    (tmp_path / "a.hrlz").symlink_to("far/real.hrlz")
    go_through_every_command(cli, ".", cwd=tmp_path)
    assert (tmp_path / "a.hrlz").is_symlink() and (tmp_path / "far/real.hrlz").is_file()


def test_the_current_folder_may_be_too_deep_to_spell_out(program, tmp_path):
    script = f"""
        for level in $(seq 22); do mkdir {"d" * 200}; cd -P {"d" * 200}; done
        printf '>a\\nAC\\n' > a.fa; {program} build -o a.hrlz .; {program} verify a.hrlz --against .
        {program} cat a.hrlz"""
    assert subprocess.check_output(["bash", "-ec", script], cwd=tmp_path) == b">a\nAC\n"


def test_slips_with_a_mount_say_what_to_do(cli, refused, tmp_path, mount):
    archive = write_files(tmp_path, {"a.fa": A, "c.fa": C}) / "a.hrlz"
    hrlzfs.build(archive, tmp_path / "a.fa")
    assert f"try `hrlzfs mount {archive} {tmp_path}`" in refused("mount", tmp_path, archive)
    point = mount(archive)
    assert f"try `hrlzfs unmount {point}`" in refused("unmount", archive)
    told = cli("add", "a.hrlz", "c.fa", cwd=tmp_path).stderr.decode()
    assert f"{point} keeps showing the old files" in told
