import fcntl
import shutil
import signal
import subprocess

import pytest

from tests.support.genomes import related_genomes, write_files
from tests.support.tool_runner import report_of
from tools.bench.processes import started
from tools.stressor.damage import is_sound

FILES = related_genomes(count=4, length=200_000)
OLD = {name: FILES[name] for name in ("g0.fa", "g1.fa")}
WRITERS = {"build": ["build", "-o"], "force": ["build", "--force", "-o"], "add": ["add"]}


@pytest.fixture(scope="module")
def old_archive(make_archive):
    return make_archive(OLD)


@pytest.fixture
def inputs(tmp_path):
    return write_files(tmp_path / "inputs", FILES)


@pytest.fixture
def archive(tmp_path, old_archive):
    """A copy of the old archive, alone in its folder."""
    (tmp_path / "home").mkdir()
    return shutil.copy(old_archive, tmp_path / "home" / "a.hrlz")


def snapshot(archive):
    return {path: path.is_file() and path.read_bytes() for path in archive.parent.rglob("*")}


def held_midway(program, *arguments):
    """Start a writer on standard input. It can't finish while that stays open."""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    # A shell starts background jobs, such as a test run, with Ctrl-C ignored.
    return started(["env", "--default-signal=INT", program, *arguments, "-"], **pipes)


def feed(process):
    """Returns once the writer has read, because the pipe can't hold it all."""
    fcntl.fcntl(process.stdin, fcntl.F_SETPIPE_SZ, 4096)
    process.stdin.write(FILES["g2.fa"])


def test_kills_at_random_moments_lose_nothing(inputs):
    (rows,) = report_of("stressor", "kills", inputs, "--kills", 1)["tables"].values()
    edits = ["add --replace", "rm", "mv", "repack", "repair", "mount --overlay", "commit"]
    assert list(rows) == ["build", "build --force", "add", *edits]
    for row in rows.values():
        assert (row["kills"], row["lost"]) == (1, 0)


@pytest.mark.parametrize(
    ("writer", "stop"), [*((name, signal.SIGINT) for name in WRITERS), ("add", signal.SIGTERM)]
)
def test_a_signal_leaves_the_folder_as_it_was(program, archive, writer, stop):
    if writer == "build":
        archive.unlink()
    before = snapshot(archive)
    with held_midway(program, *WRITERS[writer], archive) as process:
        feed(process)
        process.send_signal(stop)
        assert process.wait(60) == 128 + stop
        assert process.stderr.read().decode().splitlines()[-1].endswith(f"stopped by {stop.name}")
    assert snapshot(archive) == before


def test_a_second_writer_is_refused_while_the_first_runs(program, refused, archive, inputs):
    with held_midway(program, "add", archive) as first:
        feed(first)
        assert "another hrlzfs is writing" in refused("add", archive, inputs)
        assert "another hrlzfs is writing" in refused("build", "--force", "-o", archive, inputs)
        first.stdin.close()
        assert first.wait(600) == 0
    assert is_sound(archive, OLD | {"stdin.fa": FILES["g2.fa"]})


def test_of_two_adds_at_once_whatever_succeeds_is_kept(program, archive, inputs):
    with (
        started([program, "add", archive, inputs / "g2.fa"]) as first,
        started([program, "add", archive, inputs / "g3.fa"]) as second,
    ):
        statuses = {"g2.fa": first.wait(600), "g3.fa": second.wait(600)}
    landed = {name: FILES[name] for name, status in statuses.items() if status == 0}
    assert landed
    assert is_sound(archive, OLD | landed)


@pytest.mark.parametrize(
    ("writer", "free_bytes"), [("build", 20_480), ("force", 0), ("add", 40_960)]
)
def test_a_full_disk_leaves_the_folder_as_it_was(
    program, archive, inputs, tmp_path, writer, free_bytes
):
    if writer == "build":
        archive.unlink()
    before = snapshot(archive)
    # The small disk exists only inside the namespace, so its content is copied out at the end.
    script = """
        mount -t tmpfs -o size=$1 tmpfs disk && cp -a home/. disk || exit 99
        shift; "$@"; status=$?
        rm -r home; cp -a disk home; exit $status
    """
    size = sum(map(len, before.values())) + free_bytes
    (tmp_path / "disk").mkdir()
    command = [program, "--quiet", *WRITERS[writer], "disk/a.hrlz", inputs]
    result = subprocess.run(
        ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", str(size), *command],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    (message,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert "disk/a.hrlz" in message and "No space left" in message
    assert snapshot(archive) == before
