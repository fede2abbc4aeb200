"""An archive that is overwritten while it is open gives its old bytes, or an error."""

import contextlib
import errno
import os
import random
import shutil
import subprocess
import types
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._io import local_file as source
from hrlzfs._pack import last_pack
from hrlzfs._pack.sectors import PAYLOAD_BYTES, with_checksum
from hrlzfs._progress import Progress
from hrlzfs._read.extract import extract
from hrlzfs._read.verify import verify
from tests.support.archives import write_archive
from tests.support.genomes import fasta, write_files
from tools.bench.web_server import serving

GOLDEN = Path(__file__).parents[1] / "golden"
CHANGED = "has changed.*open or mount it again"
pytestmark = pytest.mark.filterwarnings("error")


def noise(seed):
    rng = random.Random(seed)
    bases = rng.randbytes(200_000).translate(b"ACGT" * 64)
    return {"g.fa": fasta([(b"r", bases)]), "r.bin": rng.randbytes(1_500_000)}


OLD = noise(1)


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    def archive_of(files, **options):
        folder = tmp_path_factory.mktemp("overwriting")
        inputs = write_files(folder / "in", files)
        for name in files:
            os.utime(inputs / name, (1e9, 1e9))
        hrlzfs.build(folder / "a.hrlz", inputs, all=True, **options)
        return folder / "a.hrlz"

    return archive_of


@pytest.fixture(scope="module")
def old(build):
    return build(OLD)


@pytest.fixture(scope="module")
def other(build, old):
    path = build(noise(2))
    assert path.stat().st_size == old.stat().st_size
    return path


@pytest.fixture(scope="module")
def twin(build, old):
    """Differs in one byte of one file."""
    data, at = OLD["r.bin"], len(OLD["r.bin"]) // 2
    path = build(OLD | {"r.bin": data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]})
    assert path.stat().st_size == old.stat().st_size
    return path


@pytest.fixture
def live(old, tmp_path):
    return Path(shutil.copy(old, tmp_path / "live.hrlz"))


def shell(command, live, new):
    variables = os.environ | {"LIVE": str(live), "NEW": str(new)}
    subprocess.run(command, shell=True, check=True, env=variables, cwd=live.parent)


def read(archive):
    return {name: archive[name].open().read() for name in OLD}


KEEPING_THE_TIME = 'touch -r "$LIVE" time; cp "$NEW" "$LIVE"; touch -r time "$LIVE"'
HALF_WAY = 'dd if="$NEW" of="$LIVE" bs=1200k count=1 conv=notrunc status=none'
OVERWRITES = [
    'cp "$NEW" "$LIVE"',
    KEEPING_THE_TIME,
    'rsync -I --inplace "$NEW" "$LIVE"',
    HALF_WAY,
    'truncate -s 500k "$LIVE"',
    ': > "$LIVE"',
]
HARMLESS = [
    'touch "$LIVE"',
    'chmod 600 "$LIVE"',
    'ln "$LIVE" link',
    'mv "$LIVE" moved',
    'rm "$LIVE"',
    'cp "$NEW" new; mv new "$LIVE"',
    'cp "$LIVE" same; cp same "$LIVE"',
]


@pytest.mark.parametrize("command", OVERWRITES)
@pytest.mark.parametrize("new", ["other", "twin"])
def test_an_overwrite_is_refused(live, command, new, request):
    with hrlzfs.open(live) as archive:
        shell(command, live, request.getfixturevalue(new))
        with pytest.raises(hrlzfs.ArchiveError, match=CHANGED) as caught:
            read(archive)
    assert not isinstance(caught.value, hrlzfs.DamagedArchiveError)


@pytest.mark.parametrize("command", HARMLESS)
def test_what_keeps_the_bytes_keeps_the_reader(live, other, command):
    with hrlzfs.open(live) as archive, ArchiveStore(live) as opened:
        shell(command, live, other)
        assert read(archive) == OLD
        assert not verify(opened, [], 1, Progress()).faults


def test_a_reader_recovers_once_the_old_bytes_are_back(live, old, other):
    with hrlzfs.open(live) as archive:
        for command in ': > "$LIVE"', HALF_WAY:
            shell(command, live, other)
            with pytest.raises(hrlzfs.ArchiveError, match=CHANGED):
                read(archive)
            shutil.copyfile(old, live)
        assert read(archive) == OLD


WORK = {
    "verify": lambda opened, _: verify(opened, [], 1, Progress()),
    "extract": lambda opened, folder: extract(
        opened, str(folder / "out"), [], False, 2, Progress()
    ),
    "edit": lambda opened, folder: write_archive(folder / "draft", old=opened),
}


@pytest.mark.parametrize("command", [KEEPING_THE_TIME, HALF_WAY])
@pytest.mark.parametrize("work", WORK)
def test_commands_stop_and_blame_no_damage(live, other, tmp_path, command, work):
    with ArchiveStore(live) as opened:
        opened.catalog.readable()
        shell(command, live, other)
        with pytest.raises(hrlzfs.ArchiveError, match=CHANGED):
            WORK[work](opened, tmp_path)
    assert not (tmp_path / "out/r.bin").exists()


@pytest.mark.parametrize("command", [KEEPING_THE_TIME, 'cp "$NEW" new; mv new "$LIVE"'])
def test_an_edit_leaves_an_archive_that_came_after_its_last_read(live, twin, command, monkeypatch):
    usual = Workspace.publish
    monkeypatch.setattr(
        Workspace, "publish", lambda *own: (shell(command, live, twin), usual(*own))
    )
    with pytest.raises(hrlzfs.ArchiveError, match=CHANGED):
        hrlzfs.rm(live, "g.fa")
    assert live.read_bytes() == twin.read_bytes()


def test_find_stops(live, other):
    with hrlzfs.open(live) as archive:
        shell(KEEPING_THE_TIME, live, other)
        with pytest.raises(hrlzfs.ArchiveError, match=CHANGED):
            list(archive.find({"q": b"".join(OLD["g.fa"].splitlines()[9:19]).decode()}))


def test_cat_prints_one_line_and_only_old_bytes(program, build, other, tmp_path):
    data = random.Random(3).randbytes(6_000_000)
    live = build({"r.bin": data})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([program, "cat", live], bufsize=0, **pipes) as cat:
        first = cat.stdout.read(1)
        shutil.copyfile(other, live)
        rest, said = cat.communicate()
    assert cat.returncode == 1 and data.startswith(first + rest)
    assert said.count(b"\n") == 1 and b"open or mount it again" in said


def test_a_build_stops_if_an_archive_among_its_inputs_is_overwritten(
    live, other, tmp_path, monkeypatch
):
    usual = source.LocalFile.read

    def overwriting(file, offset, size):
        if size > 60_000 and file.name == str(live):
            monkeypatch.undo()
            shutil.copyfile(other, live)
        return usual(file, offset, size)

    monkeypatch.setattr(source.LocalFile, "read", overwriting)
    with pytest.raises(hrlzfs.HrlzfsError, match=CHANGED):
        hrlzfs.build(tmp_path / "new.hrlz", live, all=True)
    assert not (tmp_path / "new.hrlz").exists()


@pytest.mark.parametrize("has_overlay", [False, True])
def test_a_mount_gives_eio_and_says_to_mount_again(
    mount, live, other, tmp_path, state_home, has_overlay
):
    folder = mount(live, *["--overlay", tmp_path / "changes"] * has_overlay)
    live.touch()
    assert (folder / "g.fa").read_bytes() == OLD["g.fa"]
    shell(KEEPING_THE_TIME, live, other)
    with pytest.raises(OSError, match="Input/output error"):
        (folder / "r.bin").read_bytes()
    lines = (state_home / "hrlzfs/mount.log").read_text().splitlines()
    own = [line for line in lines if str(folder) in line]
    assert own and all(line.endswith("open or mount it again") for line in own)


@pytest.mark.parametrize("command", [OVERWRITES[0], HALF_WAY])
def test_page_checksums_notice_an_overwrite_that_the_times_hide(live, other, monkeypatch, command):
    """An NFS client shows old times for a while."""
    status = live.stat()
    frozen = types.SimpleNamespace(**vars(os) | {"fstat": lambda _: status})
    monkeypatch.setattr(source, "os", frozen)
    with hrlzfs.open(live) as archive:
        shell(command, live, other)
        for name in OLD:
            with pytest.raises(hrlzfs.ArchiveError, match="open or mount it again"):
                archive[name].open().read(100_000)


def test_format_2s_checksums_that_are_read_late_are_never_the_new_archives(tmp_path, monkeypatch):
    monkeypatch.setattr(last_pack, "MOST_KEPT_TABLES", 0)
    live = Path(shutil.copyfile(GOLDEN / "format2-codings.hrlz", tmp_path / "live.hrlz"))
    with ArchiveStore(live) as opened:
        opened.last_pack.healer._tables.clear()
        shell(KEEPING_THE_TIME, live, GOLDEN / "format2-folder.hrlz")
        with pytest.raises(hrlzfs.ArchiveError, match=CHANGED):
            opened.read(0, 100)


@pytest.mark.parametrize("is_small", [True, False])
def test_format_1_has_no_page_checksums_and_is_guarded_too(tmp_path, monkeypatch, is_small):
    monkeypatch.setattr(source, "_MOST_HASHED_BYTES", is_small << 30)
    live = Path(shutil.copyfile(GOLDEN / "format1-large.hrlz", tmp_path / "live.hrlz"))
    with ArchiveStore(live) as opened:
        first, ((place, _),) = opened.read(0, PAYLOAD_BYTES), opened.stream.file_ranges(0, 1)
        live.chmod(0o600)
        if is_small:
            live.touch()
        assert opened.read(0, PAYLOAD_BYTES) == first
        with open(live, "r+b") as file:
            os.pwrite(file.fileno(), with_checksum(first[::-1]), place)
        with pytest.raises(hrlzfs.ArchiveError, match=CHANGED):
            opened.read(0, PAYLOAD_BYTES)


@pytest.mark.parametrize("call", ["pread", "fstat"])
def test_a_stale_nfs_handle_is_no_damage(live, monkeypatch, call):
    def stale(*_):
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    with hrlzfs.open(live) as archive, ArchiveStore(live) as opened:
        monkeypatch.setattr(source, "os", types.SimpleNamespace(**vars(os) | {call: stale}))
        for work in lambda: read(archive), lambda: verify(opened, [], 1, Progress()):
            with pytest.raises(hrlzfs.ArchiveError, match=r"file server.*mount it again") as caught:
                work()
            assert "damaged" not in str(caught.value)


def test_damage_that_comes_after_opening_is_still_healed(live):
    with (
        hrlzfs.open(live) as archive,
        pytest.warns(RuntimeWarning, match=r"written to.*being healed"),
    ):
        with open(live, "r+b") as file:
            os.pwrite(file.fileno(), bytes(4096), 900_000)
        assert read(archive) == OLD


@pytest.mark.parametrize("command", [OVERWRITES[0], 'touch "$LIVE"', 'truncate -s 9k "$LIVE"'])
@pytest.mark.parametrize("new", ["other", "twin"])
def test_a_server_is_judged_by_content_too(live, command, new, request):
    with serving(live) as server, hrlzfs.open(server.url) as archive:
        shell(command, live, request.getfixturevalue(new))
        refusal = pytest.raises(hrlzfs.ArchiveError, match=CHANGED)
        with contextlib.nullcontext() if "touch" in command else refusal:
            assert read(archive) == OLD


@pytest.mark.parametrize("has_overlay", [False, True])
def test_damage_never_looks_like_the_end_of_a_file(mount, live, tmp_path, has_overlay):
    """Linux cuts a read short where the damage begins, so the next read has to fail."""
    with open(live, "r+b") as file:
        os.pwrite(
            file.fileno(), bytes(60_000), live.read_bytes().index(OLD["r.bin"][-200_000:][:9])
        )
    folder = mount(live, *["--overlay", tmp_path / "changes"] * has_overlay)
    got = b""
    with open(folder / "r.bin", "rb", 0) as file, pytest.raises(OSError) as caught:
        while part := file.read(1 << 23):
            got += part
    assert caught.value.errno == errno.EIO and got and OLD["r.bin"].startswith(got)
    assert (folder / "r.bin").stat().st_size == len(OLD["r.bin"])
    for command in "cat {} > copy", "cp {} copy":
        done = subprocess.run(command.format(folder / "r.bin"), shell=True, cwd=tmp_path)
        assert done.returncode == 1


def test_touching_it_during_every_read_is_harmless(live, monkeypatch):
    usual, times = source.LocalFile.read, iter(range(1, 40))

    def touching(file, offset, size):
        if time := next(times, None):
            os.utime(live, (time, time))
        return usual(file, offset, size)

    monkeypatch.setattr(source.LocalFile, "read", touching)
    with hrlzfs.open(live) as archive:
        assert read(archive) == OLD
