"""The commands build, add, ls, cat and info, and what all commands share."""

import contextlib
import gzip
import json
import os
import pty
import resource
import signal
import subprocess
import sys

import click
import pytest

from hrlzfs._cli.main import cli as commands
from hrlzfs._cli.options import SIZE
from hrlzfs._cli.terminal import progress_line
from hrlzfs._cli.units import duration, scaled
from tests.support.genomes import read_files, related_genomes, write_files

GENOMES = related_genomes(4, 100_000)
ODD_NAME = os.fsdecode(b"two\nlines \x1b[31m caf\xe9.fa")
FILES = {**GENOMES, "sub/x.fa": b">x\nACGT\n", "sub/y.fa": b"", ODD_NAME: b">odd\nGG\n"}


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


def on_terminal(*command):
    """What a terminal is sent when it is both standard output and standard error."""
    screen, device = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    process = subprocess.Popen(command, stdout=device, stderr=device, env=environment)
    os.close(device)
    shown = b""
    with contextlib.suppress(OSError):
        while data := os.read(screen, 4096):
            shown += data
    os.close(screen)
    assert process.wait() == 0, shown
    return shown


def limited(limit, amount):
    return lambda: resource.setrlimit(limit, (amount, amount))


def test_build_reports_in_one_line_and_needs_force_to_replace(cli, refused, archive, tmp_path):
    write_files(tmp_path / "in", GENOMES)
    result = cli("build", "-o", "a.hrlz", "in", cwd=tmp_path)
    size, total = (tmp_path / "a.hrlz").stat().st_size, sum(map(len, GENOMES.values()))
    report = f"a.hrlz: 4 files, {scaled(total)} in, {scaled(size)} out, ratio {total / size:.1f}, "
    assert result.stdout == b"" and result.stderr.decode().splitlines()[-1].startswith(report)
    assert b"\r" not in result.stderr
    assert "--force" in refused("build", "-o", "a.hrlz", "in/g1.fa", cwd=tmp_path)
    assert cli("build", "-q", "--force", "-o", "a.hrlz", "in/g1.fa", cwd=tmp_path).stderr == b""
    assert cli("ls", tmp_path / "a.hrlz").stdout == b"g1.fa\n"


def test_inputs_from_a_list_a_pipe_and_standard_input(cli, tmp_path):
    write_files(tmp_path, {**GENOMES, "list": b"g0.fa\r\n\r\ng1.fa\r\n", "more/README": b"Hello\n"})
    reading, writing = os.pipe()
    os.write(writing, b">piped\nAC\n")
    os.close(writing)
    arguments = ["-o", "a.hrlz", "-", f"/dev/fd/{reading}", "more", "--from-list", "list"]
    piped = gzip.compress(GENOMES["g2.fa"])
    result = cli("build", *arguments, input=piped, cwd=tmp_path, pass_fds=[reading])
    os.close(reading)
    assert b"skipped 1 " in result.stderr
    cli("extract", "a.hrlz", "-o", "out", cwd=tmp_path)
    assert read_files(tmp_path / "out") == {
        "g0.fa": GENOMES["g0.fa"],
        "g1.fa": GENOMES["g1.fa"],
        "stdin.fa": GENOMES["g2.fa"],
        str(reading): b">piped\nAC\n",
    }


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["absent.fa"], "absent.fa: No such file"),
        (["good.fa", "reads.fq"], "reads.fq: not a FASTA file: it looks like FASTQ"),
        (["good.fa", "cut.fa.gz"], "cut.fa.gz: the gzip data is cut off"),
        (["--split-records", "twice.fa"], "record 2 of twice.fa would both be stored as a.fa"),
        (["documents"], "no FASTA"),
        (["--from-list", "good.fa"], "not a list of paths"),
        (["good.fa", "--memory", "lots"], "not a size"),
        ([], "Missing INPUT"),
    ],
)
def test_a_refused_build_leaves_nothing_behind(refused, archive, tmp_path, arguments, cause):
    files = {
        "good.fa": GENOMES["g0.fa"],
        "reads.fq": b"@r\nAC\n+\nII\n",
        "cut.fa.gz": gzip.compress(GENOMES["g1.fa"])[:-900],
        "twice.fa": b">a\nAC\n>a\nGT\n",
        "documents/README": b"Hello\n",
    }
    before = sorted(write_files(tmp_path, files).rglob("*"))
    assert cause in refused("build", "-q", "-o", "a.hrlz", *arguments, cwd=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


def test_an_unreadable_input_is_refused_by_name(program, tmp_path):
    write_files(tmp_path / "in", GENOMES).joinpath("g2.fa").chmod(0)
    # Root reads anything, unless it gives up the right to.
    mortal = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    command = [*mortal, program, "build", "-q", "-o", "a.hrlz", "in"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert (result.returncode, result.stderr) == (1, b"hrlzfs: in/g2.fa: Permission denied\n")


def test_70000_inputs_under_a_low_file_limit(cli, tmp_path):
    names = [f"{number:05}.fa" for number in range(70_000)]
    texts = [b">r\n%s\n" % (b"ACGT" * number) for number in range(1, 8)]
    write_files(tmp_path, dict(zip(names, texts, strict=False)))
    for number in range(len(texts), len(names)):
        os.link(tmp_path / names[number % len(texts)], tmp_path / names[number])
    few_files = limited(resource.RLIMIT_NOFILE, 1024)
    cli("build", "-o", tmp_path / "a.hrlz", tmp_path, preexec_fn=few_files)
    assert cli("ls", tmp_path / "a.hrlz").stdout.decode().split() == names
    assert cli("cat", tmp_path / "a.hrlz", *names[-7:]).stdout == b"".join(texts)


def test_add_reports_new_and_unchanged_files(cli, make_archive, tmp_path):
    archive = make_archive({"g0.fa": GENOMES["g0.fa"]})
    report = cli("add", archive, write_files(tmp_path, GENOMES)).stderr.decode().splitlines()[-1]
    assert "3 files" in report and "1 already stored" in report
    assert cli("cat", archive).stdout == b"".join(GENOMES.values())


def test_ls_keeps_each_name_on_its_line(cli, program, archive):
    names = [b"g0.fa", b"g1.fa", b"g2.fa", b"g3.fa", b"sub/x.fa", b"sub/y.fa"]
    assert cli("ls", archive).stdout.splitlines() == [*names, b"two\\nlines \\x1b[31m caf\xe9.fa"]
    shown = on_terminal(program, "ls", archive).splitlines()
    assert shown == [*names, rb"two\nlines \x1b[31m caf\xe9.fa"]
    assert cli("cat", archive, shown[-1].decode()).stdout == FILES[ODD_NAME]


def test_ls_long(cli, make_archive):
    archive = make_archive(GENOMES, tree="star", reference="g2.fa")
    rows = [line.split("\t") for line in cli("ls", "-l", archive).stdout.decode().splitlines()]
    assert [row[:4] for row in rows] == [
        [name, str(len(text)), "3", "-" if name == "g2.fa" else "g2.fa"]
        for name, text in GENOMES.items()
    ]
    *children, root = sorted(int(row[4]) for row in rows)
    assert children[0] > 0 and children[-1] < root / 3 and 24_000 < root < 27_000


def test_cat_takes_names_and_folders(cli, archive):
    assert cli("cat", archive).stdout == b"".join(FILES.values())
    assert cli("cat", archive, "g3.fa", "sub/", "./g0.fa").stdout == b"".join(
        FILES[name] for name in ("g3.fa", "sub/x.fa", "g0.fa")
    )


@pytest.mark.parametrize(
    "typed, hint",
    [("g2.fs", "mean g2.fa?"), ("X.fa", "mean sub/x.fa?"), ("qq\x1b", r"qq\x1b; `hrlzfs ls`")],
)
def test_a_mistyped_name_gets_a_suggestion(refused, archive, typed, hint):
    assert hint in refused("cat", archive, "g0.fa", typed)


def test_info_accounts_for_every_byte(cli, archive):
    info = json.loads(cli("info", "--json", archive).stdout)
    size, total = archive.stat().st_size, sum(map(len, FILES.values()))
    assert (info["files"], info["records"], info["input_bytes"]) == (7, 14, total)
    assert info["archive_bytes"] == sum(info["bytes"].values()) == size
    assert info["ratio"] == round(total / size, 2)
    text = cli("info", archive).stdout.decode()
    assert f"{size:,}" in text and all(part in text for part in info["bytes"])


@pytest.mark.parametrize("command", ["ls", "cat", "info", "verify"])
def test_what_is_not_an_archive_is_refused(refused, archive, command):
    assert "g0.fa: not an hrlzfs archive" in refused(command, archive.parent / "inputs/g0.fa")


@pytest.mark.parametrize("command", ["ls", "info", "--help"])
def test_quick_commands_import_no_numpy(archive, command):
    python = [sys.executable, "-X", "importtime", "-m", "hrlzfs"]
    result = subprocess.run([*python, command, archive], capture_output=True, check=True)
    assert b"click" in result.stderr and b"numpy" not in result.stderr


def test_version_and_examples_in_help(cli):
    assert cli("--version").stdout == b"hrlzfs 2.0.0\n"
    for name, command in commands.commands.items():
        assert f"hrlzfs {name} " in command.get_help(click.Context(command)).split("Examples:")[1]


def test_progress_is_drawn_on_a_terminal_and_removed(program, archive, tmp_path):
    shown = on_terminal(program, "verify", archive)
    *drawn, last = shown.split(b"\r\x1b[K")
    assert any(line.startswith(b"verifying: 0% of ") for line in drawn)
    assert last.startswith(b"%s is sound" % bytes(archive))
    assert on_terminal(program, "--quiet", "verify", archive) == b""


def test_amounts():
    line = progress_line("Reading", 50_000_000, 999_900_000, "bytes", 4.0)
    assert line == "Reading: 5% of 1.00 GB, 12.5 MB/s, 1 min 16 s left"
    assert progress_line("Scoring", 5000, None, "pairs", 2) == "Scoring: 5,000 pairs, 2,500 pairs/s"
    assert [duration(seconds) for seconds in (0.31, 59.7, 7300)] == [
        "0.3 s",
        "1 min 0 s",
        "2 h 1 min",
    ]
    sizes = {"4096": 4096, "2G": 2 << 30, "1.5m": 3 << 19, "64 KiB": 1 << 16, "1MB": 1 << 20}
    assert {text: SIZE(text) for text in sizes} == sizes
    for text in ("", "0", "-1G", "1,5G", "1e9", "9" * 400):
        with pytest.raises(click.BadParameter):
            SIZE(text)


def test_a_closed_pipe_ends_quietly_and_a_full_disk_does_not(program, archive):
    def run(script):
        return subprocess.run(["sh", "-c", script, program, archive], capture_output=True)

    result = run('"$0" cat -q "$1" | head -c 9')
    assert (result.stdout, result.stderr) == (b">contig_1", b"")
    for command in ("cat -q", "ls"):
        result = run(f'"$0" {command} "$1" >/dev/full')
        assert result.returncode == 1
        assert result.stderr == b"hrlzfs: standard output: No space left on device\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_build_and_cleans_up(program, archive, tmp_path, number):
    command = [program, "build", "-q", "-o", tmp_path / "a.hrlz", "-"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        # A shell starts background jobs with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as build:
        # More than a pipe holds, so the build is under way when this returns.
        build.stdin.write(GENOMES["g0.fa"] * 2)
        build.stdin.flush()
        build.send_signal(number)
        assert build.wait(60) == 128 + number
        assert build.stderr.read().decode() == f"hrlzfs: stopped by {number.name}\n"
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("command", ["build", "extract"])
def test_a_write_that_fails_is_one_line_and_leaves_no_file(
    cli, refused, archive, tmp_path, command
):
    cli("verify", archive)  # Kernels couldn't be saved under the limit.
    given = archive if command == "extract" else archive.parent / "inputs"
    small_files = limited(resource.RLIMIT_FSIZE, 4)
    line = refused(command, "-q", given, "-o", tmp_path / "out", preexec_fn=small_files)
    assert f"{tmp_path}/out" in line and ("too large" in line or "No space" in line)
    assert set(read_files(tmp_path)) <= {"out/sub/y.fa"}
