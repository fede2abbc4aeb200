"""Mounting, unmounting, and what goes wrong in between."""

import contextlib
import errno
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import hrlzfs
from tests.support.genomes import fasta, random_bases, read_files, related_genomes, write_files

FILES = related_genomes(count=3)
NOBODY = 65534
AS_NOBODY = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"
IS_ROOT = os.geteuid() == 0


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture
def folder(tmp_path):
    """Not yet made, and awkward to spell in the kernel's table of mounts."""
    path = tmp_path / "my mnt,\\é"
    yield path
    subprocess.run(["fusermount3", "-uz", path], capture_output=True)


@contextlib.contextmanager
def in_foreground(program, archive, folder):
    command = [program, "mount", "--foreground", archive, folder]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as daemon:
        try:
            while not os.path.ismount(folder):
                assert daemon.poll() is None, daemon.stderr.read()
                time.sleep(0.02)
            yield daemon
        finally:
            daemon.kill()


def in_namespace(script):
    """Run a shell script as root, with a table of mounts that no one else sees."""
    command = ["unshare", "--mount", *([] if IS_ROOT else ["--map-root-user"])]
    return subprocess.run([*command, "sh", "-ec", script], capture_output=True, text=True)


def test_mount_makes_the_folder_and_unmount_empties_it(cli, archive, folder):
    beside = sorted(os.listdir(archive.parent))
    result = cli("mount", os.path.relpath(archive, folder.parent), folder.name, cwd=folder.parent)
    assert result.stdout == b""
    assert read_files(folder) == FILES
    cli("unmount", f"{folder}/")
    assert os.listdir(folder) == []
    assert sorted(os.listdir(archive.parent)) == beside


def test_mounting_with_the_standard_streams_closed(program, archive, folder):
    subprocess.run(
        ["sh", "-c", '"$@" <&- 2>&-', "sh", program, "mount", archive, folder], check=True
    )
    assert read_files(folder) == FILES


def test_times_are_kept_to_the_nanosecond(mount, tmp_path):
    times = dict(zip(FILES, [-1_500_000_001, 0, 4_200_000_000_123_456_789], strict=True))
    inputs = write_files(tmp_path / "in", FILES)
    for name, mtime_ns in times.items():
        os.utime(inputs / name, ns=(0, mtime_ns))
    hrlzfs.build(tmp_path / "a.hrlz", inputs)
    folder = mount(tmp_path / "a.hrlz")
    assert {name: (folder / name).stat().st_mtime_ns for name in FILES} == times


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_unmounts_even_when_busy(program, archive, folder, number):
    with in_foreground(program, archive, folder) as daemon:
        held = os.open(folder / "g0.fa", os.O_RDONLY)
        daemon.send_signal(number)
        assert daemon.wait(60) == 0
        with contextlib.suppress(OSError):
            os.close(held)
        assert os.listdir(folder) == []


def test_a_busy_mount_says_so_and_unmount_ends_the_daemon(cli, refused, program, archive, folder):
    with in_foreground(program, archive, folder) as daemon:
        assert "already mounted" in refused("mount", archive, folder)
        with open(folder / "g0.fa", "rb") as held:
            assert "busy" in refused("unmount", folder)
            assert held.read() == FILES["g0.fa"]
        cli("unmount", folder)
        assert daemon.wait(60) == 0


def test_the_next_mount_recovers_from_a_kill(cli, program, archive, folder):
    with in_foreground(program, archive, folder):
        assert read_files(folder) == FILES
    with pytest.raises(OSError, match="not connected"):
        os.statvfs(folder)
    cli("mount", archive, folder)
    assert read_files(folder) == FILES
    cli("unmount", folder)
    assert os.listdir(folder) == []


def test_unusable_arguments(refused, archive, tmp_path, folder):
    plain = write_files(tmp_path / "plain", FILES)
    assert "not empty" in refused("mount", archive, plain)
    assert "Not a directory" in refused("mount", archive, plain / "g0.fa")
    assert "No such file" in refused("mount", archive, tmp_path / "no" / "such")
    assert "no archive is mounted" in refused("unmount", plain)
    assert "g0.fa" in refused("mount", plain / "g0.fa", folder)
    assert not folder.exists()


def test_without_pyfuse3(refused, archive, folder, tmp_path):
    (tmp_path / "pyfuse3.py").write_text("raise ImportError('not installed')")
    message = refused("mount", archive, folder, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert "libfuse3-dev" in message and "hrlzfs cat" in message


def test_without_the_fuse_device(program, archive, folder):
    command = shlex.join([program, "mount", str(archive), str(folder)])
    result = in_namespace(f"mount -t tmpfs none /dev; {command}")
    (message,) = result.stderr.splitlines()
    assert result.returncode and not folder.exists()
    assert "/dev/fuse" in message and "install fuse3" in message and "hrlzfs cat" in message


def test_an_archive_on_read_only_media(program, archive, tmp_path):
    result = in_namespace(
        f"mount --bind -o ro {archive.parent} {archive.parent}"
        f"; {program} mount {archive} {tmp_path}"
        f"; trap 'umount {tmp_path}' EXIT; cat {tmp_path}/g2.fa"
    )
    assert result.stdout == FILES["g2.fa"].decode(), result.stderr


@pytest.fixture
def public(archive):
    """A folder that every user can enter and write to, with a copy of the archive."""
    folder = Path(tempfile.mkdtemp(dir="/tmp"))
    folder.chmod(0o777)
    Path(shutil.copy(archive, folder / "a.hrlz")).chmod(0o644)
    yield folder
    subprocess.run(["fusermount3", "-uz", folder / "mnt"], capture_output=True)
    shutil.rmtree(folder)


def as_ordinary_user(script, folder):
    """Root gives up its rights, but for reading: Python may be installed in root's home."""
    script = f"cd {folder}; export XDG_STATE_HOME={folder} XDG_CACHE_HOME={folder}; {script}"
    if not IS_ROOT:
        return subprocess.run(["sh", "-ec", script], capture_output=True, text=True)
    # In this namespace alone, /dev/fuse gets the mode that distributions give it.
    return in_namespace(
        f"mkdir {folder}/dev; mount -t tmpfs none {folder}/dev"
        f"; mknod -m 666 {folder}/dev/fuse c 10 229; mount --bind {folder}/dev/fuse /dev/fuse"
        f"; {AS_NOBODY} --inh-caps=+dac_read_search --ambient-caps=+dac_read_search"
        f" sh -ec {shlex.quote(script)}"
    )


def test_an_ordinary_user_can_mount(program, public):
    result = as_ordinary_user(
        f"{program} mount a.hrlz mnt; trap '{program} unmount mnt; ls -A mnt' EXIT"
        "; id -u; cat mnt/g1.fa",
        public,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout == f"{os.geteuid() or NOBODY}\n{FILES['g1.fa'].decode()}"


def test_an_ordinary_user_without_fusermount(program, public):
    result = as_ordinary_user(
        f"PATH={Path(sys.executable).parent} {program} mount a.hrlz mnt", public
    )
    (message,) = result.stderr.splitlines()
    assert "fusermount3" in message and "install" in message and "hrlzfs cat" in message


@pytest.mark.parametrize(
    ("flags", "mode", "admitted"),
    [([], 0o644, False), (["--allow-other"], 0o644, True), (["--allow-other"], 0o640, False)],
)
def test_who_else_gets_in(cli, public, flags, mode, admitted):
    (public / "a.hrlz").chmod(mode)
    result = cli("mount", public / "a.hrlz", public / "mnt", *flags, check=IS_ROOT)
    path = public / "mnt" / "g0.fa"
    if IS_ROOT:
        other = subprocess.run([*AS_NOBODY.split(), "cat", path], capture_output=True)
        assert other.stdout == (FILES["g0.fa"] if admitted else b"")
    elif result.returncode:
        assert flags and b"user_allow_other" in result.stderr
    else:
        # Only root can act as someone else, so check the mode that the kernel enforces.
        assert path.stat().st_mode & 0o777 == mode & 0o444


def test_a_live_mount_keeps_its_files_across_add(mount, make_archive, tmp_path):
    old = dict(list(FILES.items())[1:])
    archive = make_archive(old)
    before = mount(archive)
    hrlzfs.add(archive, [write_files(tmp_path, {"g0.fa": FILES["g0.fa"]})])
    after = mount(archive)
    assert (read_files(before), read_files(after)) == (old, FILES)
    assert all((before / n).stat().st_mtime_ns == (after / n).stat().st_mtime_ns for n in old)


def test_damage_gives_eio_and_a_log_line(mount, make_archive, state_home):
    rng = random.Random(1)
    files = {f"u{n}.fa": fasta([(b"a", random_bases(rng, 1_000_000))]) for n in range(3)}
    archive = make_archive(files, parity=0)
    data = bytearray(archive.read_bytes())
    data[len(data) // 2] ^= 1
    archive.write_bytes(data)
    folder = mount(archive)
    failed = []
    for name, text in files.items():
        try:
            assert (folder / name).read_bytes() == text
        except OSError as error:
            assert error.errno == errno.EIO
            failed.append(name)
    (name,) = failed
    with pytest.raises(OSError, match="Input/output error"):
        (folder / name).with_suffix(".dict").read_bytes()
    assert (folder / name).stat().st_size == len(files[name])
    log = (state_home / "hrlzfs" / "mount.log").read_text().splitlines()
    assert any(str(folder) in line and name in line and "at byte" in line for line in log)


def test_a_connection_aborted_by_an_unmount_is_no_failure(monkeypatch):
    import trio

    from hrlzfs._mount import session

    async def fail(error):
        raise error

    def serve_until(error):
        async def main():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(fail, error)

        monkeypatch.setattr(session.pyfuse3, "main", main)
        trio.run(session.until_unmounted)

    serve_until(ConnectionAbortedError())
    with pytest.raises(Exception, match="nursery"):
        serve_until(PermissionError())
