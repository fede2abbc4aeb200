"""`log`, `tag`, `diff`, `restore`, `--at`, and the flags that every edit takes."""

import datetime
import json
import os
import subprocess
import time

import pytest

import hrlzfs
from hrlzfs._archive.transaction import editing
from tests.conftest import TIMEOUT
from tests.support.archives import stored
from tests.support.genomes import read_files, related_genomes, write_files
from tools.bench.web_server import serving

G0, G1, G2, G3 = related_genomes(count=4, length=5000).values()
FIRST = {"a.fa": G0, "b.fa": G1, "run/c.fa": G2}
LATEST = {"a.fa": G3, "moved/c.fa": G2}
DAY = 86_400


@pytest.fixture
def archive(tmp_path, monkeypatch):
    """Four snapshots, at noon of 1 to 4 January 1970."""
    path = tmp_path / "a.hrlz"
    edits = [
        lambda: hrlzfs.build(path, write_files(tmp_path / "in", FIRST), message="first"),
        lambda: hrlzfs.rm(path, "b.fa", message="withdrawn\tby\nemail"),
        lambda: hrlzfs.add(path, write_files(tmp_path / "new", {"a.fa": G3}), replace=True),
        lambda: hrlzfs.mv(path, "run", "moved"),
    ]
    for day, edit in enumerate(edits):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", str(day * DAY + DAY // 2))
        edit()
    monkeypatch.delenv("SOURCE_DATE_EPOCH")
    hrlzfs.tag(path, "paper", at=1)
    return path


def rows(result):
    return [line.split("\t") for line in result.stdout.decode().splitlines()]


def test_the_log(archive, cli):
    table = rows(cli("log", archive, env=os.environ | {"TZ": "UTC"}))
    assert table[-1] == ["1", "1970-01-01T12:00:00.000+00:00", "paper", "build", *"300", "first"]
    assert [row[3:7] for row in table[:3]] == [["mv", *"010"], ["add", *"010"], ["rm", *"001"]]
    assert set(map(len, table)) == {8}
    assert hrlzfs.log(archive)[2].message == "withdrawn\tby\nemail"
    for name, numbers in {"b.fa": [2, 1], "a.fa": [3, 1], "run/*": [4, 1], "moved": [4]}.items():
        assert [one.number for one in hrlzfs.log(archive, name)] == numbers


def test_differences(archive, cli):
    assert rows(cli("diff", archive)) == [["R", "run/c.fa", "moved/c.fa"]]
    assert rows(cli("diff", archive, "paper", 3)) == [["M", "a.fa"], ["D", "b.fa"]]
    assert [change[:2] for change in hrlzfs.diff(archive, 2, 1)] == [("A", "b.fa")]


def test_a_time_means_the_last_snapshot_up_to_then(archive):
    noon = datetime.datetime(1970, 1, 2, 12, tzinfo=datetime.timezone.utc)
    times = {noon: 2, "1970-01-02T11:59:59Z": 1, "1970-01-03T13:00+01:00": 3, "2000-01-01": 4}
    for when, number in times.items():
        with hrlzfs.open(archive, at=when) as opened:
            assert opened.snapshot == number


@pytest.mark.parametrize("when", ["0", "5", "papr", "1969-12-30", "1970-13-01"])
def test_an_unknown_snapshot_gets_one_line_that_says_what_there_is(archive, refused, when):
    line = refused("ls", archive, "--at", when)
    assert all(part in line for part in (str(archive), when, "1 to 4", "paper"))


def test_every_reading_command_takes_a_snapshot(either_way, archive, cli, mount, tmp_path):
    hrlzfs.build(plain := tmp_path / "plain.hrlz", tmp_path / "in")
    record, query = G1[1:].split()[0].decode(), tmp_path / "query.fa"
    query.write_bytes(G1[:200])
    for name, *words in ["ls"], ["cat"], ["get", "b.fa", f"{record}:1-9"], ["find", query]:
        assert cli(name, archive, *words, "--at", "paper").stdout == cli(name, plain, *words).stdout
    assert json.loads(cli("info", archive, "--at", 1, "--json").stdout)["files"] == 3
    assert b"b.fa" in cli("tree", archive, "--at", 1).stdout
    cli("verify", archive, "--at", 1, "--against", tmp_path / "in")
    cli("extract", archive, "--at", 1, "-o", tmp_path / "out")
    assert read_files(tmp_path / "out") == read_files(mount(archive, "--at", 1)) == FIRST
    with serving(archive) as server:
        assert stored(server.url, at="paper") == FIRST and stored(server.url) == LATEST


def test_a_restore_can_be_undone(archive, cli):
    cli("restore", archive, "b.fa", "--at", "paper")
    assert stored(archive) == LATEST | {"b.fa": G1}
    cli("restore", archive, "--at", 1, "-m", "back")
    assert stored(archive) == FIRST and hrlzfs.log(archive)[0].message == "back"
    hrlzfs.restore(archive, at=4)
    assert stored(archive) == LATEST
    with pytest.raises(hrlzfs.UnknownNameError):
        hrlzfs.restore(archive, "b.fa", at=2)


@pytest.mark.parametrize("tag", ["7", "2026-01-01", "", "a\tb", "paper"])
def test_a_tag_that_could_mean_something_else_is_refused(archive, tag):
    before = archive.read_bytes()
    with pytest.raises(hrlzfs.HrlzfsError):
        hrlzfs.tag(archive, tag)
    assert archive.read_bytes() == before


def test_repack_keeps_the_tagged_snapshots_and_says_what_lives_on(archive, cli, refused):
    said = cli("repack", archive).stderr.decode()
    assert "paper" in said and "b.fa" in said
    assert [one.number for one in hrlzfs.log(archive)] == [4, 1]
    assert stored(archive, at="paper") == FIRST and stored(archive) == LATEST
    # Snapshot 1 would be the wrong answer for a time at which a purged one was the latest.
    assert "purged" in refused("ls", archive, "--at", "1970-01-03T00:00Z")
    cli("tag", archive, "paper", "--delete")
    hrlzfs.repack(archive)
    assert [one.number for one in hrlzfs.log(archive)] == [4]


def test_a_build_from_an_archive_takes_no_history(archive, tmp_path):
    hrlzfs.build(tmp_path / "b.hrlz", archive)
    assert [one.tags for one in hrlzfs.log(tmp_path / "b.hrlz")] == [()]


def test_a_dry_run_changes_nothing(archive, cli, tmp_path):
    before = archive.read_bytes(), sorted(os.listdir(tmp_path))
    for name, *words in (
        ["rm", "a.fa"],
        ["mv", "a.fa", "z.fa"],
        ["add", tmp_path / "in/b.fa"],
        ["restore", "--at", 1],
        ["tag", "second"],
        ["repack"],
    ):
        result = cli(name, archive, *words, "--dry-run")
        assert b"would" in result.stdout + result.stderr
        assert (archive.read_bytes(), sorted(os.listdir(tmp_path))) == before


def test_a_writer_may_queue_behind_another(archive, program, refused):
    with editing(str(archive), "rm"):
        assert "--wait" in refused("rm", archive, "a.fa")
        commands = [["rm", archive, "a.fa"], ["mv", archive, "moved", "again"]]
        queue = [subprocess.Popen([program, *words, "--wait"]) for words in commands]
        time.sleep(1)
        assert [one.poll() for one in queue] == [None, None]
    assert [one.wait(TIMEOUT) for one in queue] == [0, 0] and stored(archive) == {"again/c.fa": G2}


def test_a_table_can_join_genomes(archive, cli, refused, tmp_path):
    table = write_files(tmp_path / "more", {"samples.tsv": b"a\t1\n", "notes": b"x"})
    assert "--all" in refused("add", archive, table / "samples.tsv")
    cli("add", "--all", archive, table / "samples.tsv")
    hrlzfs.add(archive, table / "notes")
    assert stored(archive) == LATEST | read_files(table) and stored(archive, at=4) == LATEST
