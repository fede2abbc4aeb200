"""Fixtures that run the command line, build archives and mount them."""

import contextlib
import subprocess
import sysconfig
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._kernels.loader import load_kernels
from tests.support.fork_server import fork_server
from tests.support.genomes import write_files

# It only stops a hang.
TIMEOUT = 600


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on the tests' names, and bytes such as a gzip hold the time."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """Start with the files that compile or take minutes, so that none runs alone at the end."""
    slow = "test_plain_numba", "test_fuzz", "test_chunk_coder", "test_address_space", "crash/"
    items.sort(key=lambda item: not any(part in item.location[0] for part in slow))


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Or the first command to need a kernel would print a line more."""
    load_kernels()


@pytest.fixture(scope="session", autouse=True)
def state_home(tmp_path_factory):
    """Keeps the mounts' log out of the user's home."""
    folder = tmp_path_factory.mktemp("state")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder))
        yield folder


@pytest.fixture(scope="session")
def program():
    return str(Path(sysconfig.get_path("scripts"), "hrlzfs"))


@pytest.fixture(scope="session")
def forked():
    with fork_server() as run:
        yield run


@pytest.fixture(scope="session")
def cli(program, forked):
    """cli("ls", path) runs the command and captures its output as bytes.

    It must succeed, unless check=False. Other keywords go to `subprocess.run`. With any but `cwd`,
    and for `mount`, the command starts as a user's does. Otherwise it is forked, which is quicker.
    """

    def run(*arguments, check=True, **options):
        command = [program, *map(str, arguments)]
        if options.keys() - {"cwd"} or "mount" in command or len(command) > 500:
            result = subprocess.run(command, capture_output=True, timeout=TIMEOUT, **options)
        else:
            result = forked(command, **options)
        assert not check or result.returncode == 0, result.stderr.decode(errors="replace")
        return result

    return run


@pytest.fixture(scope="session")
def refused(cli):
    """refused("ls", path) expects a failure with a one-line message, and returns that line."""

    def run(*arguments, **options):
        result = cli(*arguments, check=False, **options)
        lines = result.stderr.decode(errors="replace").splitlines()
        assert result.returncode > 0 and len(lines) == 1, (result.returncode, lines)
        return lines[0]

    return run


@pytest.fixture(scope="session")
def make_archive(tmp_path_factory):
    """make_archive({name: text}, **options) returns a new archive's path.

    The originals lie beside it, in the folder "inputs".
    """

    def build(files, **options):
        folder = tmp_path_factory.mktemp("archive")
        hrlzfs.build(folder / "test.hrlz", [write_files(folder / "inputs", files)], **options)
        return folder / "test.hrlz"

    return build


@pytest.fixture(scope="session")
def mounted(cli, tmp_path_factory):
    """`with mounted(archive, *flags) as folder:` is a real mount."""

    @contextlib.contextmanager
    def mount(archive, *flags):
        folder = tmp_path_factory.mktemp("mnt")
        try:
            cli("mount", archive, folder, *flags)
            yield folder
        finally:
            subprocess.run(["fusermount3", "-uz", folder], capture_output=True)

    return mount


@pytest.fixture
def mount(mounted):
    """mount(archive, *flags) returns a folder that stays mounted until the test ends."""
    with contextlib.ExitStack() as mounts:
        yield lambda *arguments: mounts.enter_context(mounted(*arguments))
