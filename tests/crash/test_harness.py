"""The checks must catch the usual mistakes in replacing a file, and pass a careful writer."""

import contextlib
import ctypes
import os
import sys

import pytest

from tests.support.crashes import Work, file_in


def replace_file(mistake):
    def unless_ignored(step):
        return contextlib.suppress(*[OSError] * (mistake == f"ignores a failed {step}"))

    def sync(descriptor, what):
        if mistake != f"doesn't sync the {what}":
            with unless_ignored(f"sync of the {what}"):
                os.fsync(descriptor)

    name = "file" if mistake == "writes in place" else "draft"
    try:
        file = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        with unless_ignored("write"):
            os.write(file, b"new")
        if mistake != "sets the mode after the sync":
            os.fchmod(file, 0o640)
        sync(file, "file")
        os.fchmod(file, 0o640)
        os.close(file)
        if mistake == "removes the old file first":
            os.unlink("file")
        os.rename(name, "file")
        sync(os.open(".", os.O_RDONLY), "folder")
    except OSError as error:
        print(error, file=sys.stderr)
        sys.exit(1)


def work_on_a_file(folder, action):
    folder.mkdir()
    (folder / "file").write_bytes(b"old")
    return Work(folder, action, lambda tree: file_in(tree, "file"))


def test_a_careful_writer_passes(tmp_path):
    work = work_on_a_file(tmp_path / "disk", lambda: replace_file(None))
    assert " ".join(work.calls) == "create write chmod fsync chmod close rename fsync"
    work.check_power_cuts()
    work.check_failures()
    work.check_kills()
    assert work.needed_syncs() == ["draft", "disk"]


@pytest.mark.parametrize(
    ("mistake", "check"),
    [
        ("writes in place", Work.check_kills),
        ("removes the old file first", Work.check_kills),
        ("doesn't sync the file", Work.check_power_cuts),
        ("doesn't sync the folder", Work.check_power_cuts),
        ("sets the mode after the sync", Work.check_power_cuts),
        ("ignores a failed write", Work.check_failures),
        ("ignores a failed sync of the file", Work.check_failures),
        ("ignores a failed sync of the folder", Work.check_failures),
    ],
)
def test_a_mistake_is_caught(tmp_path, mistake, check):
    work = work_on_a_file(tmp_path / "disk", lambda: replace_file(mistake))
    with pytest.raises(AssertionError):
        check(work)


def test_calls_from_within_a_c_library_are_seen(tmp_path):
    def write_with_stdio():
        libc = ctypes.CDLL(None)
        libc.fopen.restype = ctypes.c_void_p
        stream = ctypes.c_void_p(libc.fopen(b"file", b"w"))
        libc.fputs(b"new", stream)
        libc.fclose(stream)

    assert work_on_a_file(tmp_path / "disk", write_with_stdio).calls == ["create", "write", "close"]
