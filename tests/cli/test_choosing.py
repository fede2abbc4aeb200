"""Choosing stored files and records, and how they are printed."""

import gzip
import os
import re
import resource
import subprocess

import pytest

import hrlzfs
from tests.support.genomes import awkward_files, fasta, read_files, related_genomes, write_files

GENOMES = related_genomes(2, 3000)
FILES = {
    "g0.fa": GENOMES["g0.fa"],
    "g[0].fa": b">x\nAC",
    "sub/deep/g1.fa": GENOMES["g1.fa"],
    "sub/p q.faa": b">p one\nMKLE\n>p two\nMK\n>e\n",
}


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("*.fa", ["g0.fa", "g[0].fa", "sub/deep/g1.fa"]),
        ("g[0].fa", ["g[0].fa"]),
        ("g[0-9].fa", ["g0.fa"]),
        ("./sub/*", ["sub/deep/g1.fa", "sub/p q.faa"]),
        ("s?b/d*p/", ["sub/deep/g1.fa"]),
    ],
)
def test_a_name_may_be_a_glob(cli, archive, tmp_path, name, expected):
    assert cli("ls", archive, name, name).stdout.decode().splitlines() == expected
    assert cli("cat", archive, name).stdout == b"".join(FILES[one] for one in expected)
    cli("extract", archive, "-o", tmp_path, name)
    assert read_files(tmp_path) == {one: FILES[one] for one in expected}
    with hrlzfs.open(archive) as opened:
        assert opened.glob(name) == expected


@pytest.mark.parametrize("command", ["ls", "cat"])
def test_a_glob_that_matches_nothing_is_an_error(refused, archive, command):
    assert "no file like *.gff" in refused(command, archive, "g0.fa", "*.gff")


def test_ls_lists_every_record(cli, archive):
    rows = cli("ls", "--records", archive, "*.faa", "g[0].fa").stdout.decode().splitlines()
    assert rows == ["g[0].fa\tx\t2", "sub/p q.faa\tp\t4", "sub/p q.faa\tp\t2", "sub/p q.faa\te\t0"]


def test_cat_prints_the_indexes_that_the_mount_has(cli, refused, archive, mount):
    folder = mount(archive)
    for name in "g0.fa.fai", "sub/deep/g1.dict", "g0.fa.dict":
        assert cli("cat", archive, name).stdout == (folder / name).read_bytes() != b""
    assert "no file named" in refused("cat", archive, "sub/p q.faa.fai")
    with hrlzfs.open(archive) as opened:
        assert opened["g0.fa"].fai() == (folder / "g0.fa.fai").read_bytes()
        assert opened["sub/p q.faa"].fai() is None


def test_cat_warns_when_it_joins_two_lines(cli, archive):
    joined = cli("cat", archive, "g[0].fa", "g0.fa")
    assert joined.stdout == FILES["g[0].fa"] + FILES["g0.fa"]
    assert b"g[0].fa has no final newline, so g0.fa" in joined.stderr
    assert cli("cat", archive, "g0.fa", "g[0].fa").stderr == b""


def test_prefixed_names(cli, archive):
    assert cli("cat", "--prefix-names", archive, "g[0].fa", "*.faa").stdout == (
        b">g[0].fa#x\nAC\n>sub/p%20q.faa#p one\nMKLE\n>sub/p%20q.faa#p two\nMK\n>sub/p%20q.faa#e\n"
    )
    printed = cli("get", "--prefix-names", archive, "*g[01].fa", "contig_1:1-2").stdout.split()
    assert printed[::2] == [b">g0.fa#contig_1:1-2", b">sub/deep/g1.fa#contig_1:1-2"]


def test_prefixes_go_into_every_kind_of_header_wherever_chunks_end(cli, make_archive):
    files = {**awkward_files(), "many.fa": b">r\nAC\n>\n" * 100_000}
    expected = b""
    for name, text in sorted(files.items()):
        start = rb"(^|^\xef\xbb\xbf|%b)>[ \t]*" % (b"\n" if b"\n" in text else b"\r")
        expected += re.sub(start, lambda found, name=name: found[0] + name.encode() + b"#", text)
        expected += b"\n" * (text[-1:] not in b"\n")
    assert cli("cat", "--prefix-names", make_archive(files)).stdout == expected


@pytest.mark.parametrize(
    "encode", [bytes, gzip.compress, lambda text: text.decode().encode("utf-16")]
)
def test_bed_regions_are_those_of_bedtools(cli, archive, tmp_path, encode):
    rows = b"contig_1\t0\t70\tg\t0\t+\ncontig_2\t9\t30\th\t0\t-\n"
    write_files(tmp_path, {"plain.bed": rows, "g.fa": FILES["g0.fa"]})
    command = ["bedtools", "getfasta", "-s", "-fi", "g.fa", "-bed", "plain.bed"]
    sequences = subprocess.check_output(command, cwd=tmp_path).split()[1::2]
    bed = encode(b"track name=x\r\n# note\r\n\r\n" + rows.replace(b"\n", b"\r\n"))
    printed = cli("get", archive, "g0.fa", "--bed", "-", "-n0", input=bed).stdout.split()
    assert printed == [b">contig_1:1-70", sequences[0], b">contig_2:10-30/rc", sequences[1]]


@pytest.mark.parametrize(
    "row, cause",
    [
        (b"contig_1\t5", "line 1"),
        (b"contig_1 9 5", "ends before"),
        (b"x\t1\t2", "no record named 'x'"),
    ],
)
def test_a_bad_bed_line_is_named(refused, archive, row, cause):
    assert cause in refused("get", archive, "g0.fa", "--bed", "-", input=row)


def test_get_can_keep_the_width_of_each_record(cli, make_archive):
    bases = b"ACGT" * 50
    text = (
        fasta([(b"a", bases)], 70) + fasta([(b"b", bases)], 11) + b">c\n" + bases * 30_000 + b"\n"
    )
    archive = make_archive({"g.fa": text})
    assert cli("get", archive, "g.fa", "-n", "same", "a", "b", "c").stdout == text
    assert cli("get", archive, "g.fa", "a").stdout == fasta([(b"a", bases)], 60)


def test_reading_needs_nothing_writable(cli, archive):
    expected = cli("get", archive, "g[0].fa", "x").stdout

    def no_writing():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    assert (
        cli("get", archive, "g[0].fa", "x", preexec_fn=no_writing).stdout == expected == b">x\nAC\n"
    )


@pytest.mark.parametrize(
    "typed, offered",
    [
        ("ver", ["plain,verify"]),
        ("build --ex", ["plain,--exclude"]),
        ("cat ", ["file,"]),
        ("cat {} ", ["plain,g0.fa", "plain,g[0].fa", "plain,sub/"]),
        ("get {} sub/d", ["plain,sub/deep/g1.fa"]),
        ("extract {} -o x g0", ["plain,g0.fa"]),
        ("ls absent.hrlz ", []),
    ],
)
def test_shell_completion(cli, archive, typed, offered):
    words = f"hrlzfs {typed.format(archive)}"
    asking = {
        "_HRLZFS_COMPLETE": "bash_complete",
        "COMP_WORDS": words,
        "COMP_CWORD": str(words.count(" ")),
    }
    assert cli(env=os.environ | asking).stdout.decode().split() == offered


def test_the_completion_script_is_valid(cli):
    script = cli(env=os.environ | {"_HRLZFS_COMPLETE": "bash_source"}).stdout
    assert b"_hrlzfs_completion" in subprocess.check_output(["bash"], input=script + b"complete -p")
