"""Which files are taken, what they are called, and what the user is told of the rest."""

import gzip
import os
import tarfile

import pytest

import hrlzfs
from hrlzfs._errors import InputError
from hrlzfs._inputs.report import NoticeKind
from tests.support.genomes import read_files, write_files
from tests.support.packing import take, tar_of, zip_of

A, C, G = (b">c\n%s\n" % (base * 8) for base in (b"A", b"C", b"G"))
GFF = b"##gff-version 3\n"
STRAINS = b">virus/New Town/A1|1\nAAAA\n>virus/New Town/B2|2\nCCCC\n>other strain\nGGGG\n"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(here):
    return write_files(
        here, {"run/s1/contigs.fa": A, "run/s2/contigs.fa": A, "run/s3/contigs.fa": G}
    )


def names(cli):
    return cli("ls", "a.hrlz").stdout.decode().split()


@pytest.mark.parametrize(
    "given",
    [
        ["run/s1/contigs.fa", "run/s2/contigs.fa"],
        ["run/s1", "./run//s2/"],
        ["run/s1/../s2/contigs.fa", "{here}/run/s1"],
    ],
)
def test_names_that_would_clash_start_below_the_common_folder(run, given):
    taken = take(*(path.format(here=run) for path in given))
    assert taken.files == {"s1/contigs.fa": A, "s2/contigs.fa": A}
    assert f"below {run}/run;" in taken.report.notes[0]


def test_clashes_inside_containers_and_among_records_move_the_root_too(here):
    write_files(here, {"x/all.tar": tar_of({"g.fa": A}), "y/all.zip": zip_of({"g.fa": C})})
    assert take("x/all.tar", "y/all.zip").files == {"x/g.fa": A, "y/g.fa": C}
    assert take("x", "y/all.zip", split_records=True).files == {"x/c.fa": A, "y/c.fa": C}


def test_a_linked_sample_folder_keeps_the_name_of_the_link(run):
    write_files(run, {"elsewhere/out/contigs.fa": C})
    (run / "run/s9").symlink_to("../elsewhere/out")
    (run / "alias").symlink_to("run")
    assert list(take("run/s1", "run/s9").files) == ["s1/contigs.fa", "s9/contigs.fa"]
    assert list(take("run/s9", base="alias").files) == ["s9/contigs.fa"]
    assert list(take("run/s9/../out", base=".").files) == ["elsewhere/out/contigs.fa"]


def test_base_must_be_a_folder_above_every_input(run):
    with pytest.raises(InputError, match=r"run/s2: it lies outside --base run/s1"):
        take("run/s1", "run/s2", base="run/s1")
    with pytest.raises(InputError, match="must be a folder"):
        take("run", base="absent")


def test_one_name_in_every_sample_folder(cli, run):
    assert (
        b"--base" in cli("build", "-o", "a.hrlz", "run/s1/contigs.fa", "run/s2/contigs.fa").stderr
    )
    assert b"--base" not in cli("add", "a.hrlz", "--base", "run", "run/s3").stderr
    assert names(cli) == ["s1/contigs.fa", "s2/contigs.fa", "s3/contigs.fa"]
    cli("verify", "a.hrlz", "--against", "run/s1/contigs.fa", "run/s3/contigs.fa")
    cli("verify", "a.hrlz", "--against", "run/s3", "--base", "run")


@pytest.mark.parametrize(
    "added, warning",
    [
        ("s9", b"contigs.fa lies at another depth than s1/contigs.fa"),
        ("s8", b"s8.fa lies at another depth"),
        ("above", b"run/s1/contigs.fa is stored already, as s1/contigs.fa"),
        ("run/s3", b"contigs.fa is stored already, as s3/contigs.fa"),
        ("later", None),
    ],
)
def test_add_warns_of_names_that_look_wrongly_rooted(cli, run, added, warning):
    more = {
        "s9/contigs.fa": C,
        "s8/s8.fa": C,
        "above/run/s1/contigs.fa": A,
        "later/s4/contigs.fa": A,
    }
    hrlzfs.build("a.hrlz", write_files(run, more) / "run")
    told = cli("add", "a.hrlz", added).stderr
    assert (b"--base" in told) == bool(warning) and (warning or b"") in told


def test_identical_files_of_one_name_are_stored_once(cli, here):
    write_files(here / "in", {"g.fa": A, "g.fa.gz": gzip.compress(A), "x.tar": tar_of({"g.fa": A})})
    assert b"found 3 files twice" in cli("build", "-o", "a.hrlz", "in", "in/g.fa").stderr
    assert names(cli) == ["g.fa"]
    assert b"can be deleted" in cli("verify", "a.hrlz", "--against", "in").stderr


def test_clashing_ids_fall_back_to_the_whole_header(cli, refused, here):
    write_files(here, {"all.fa": STRAINS, "new.fa": b">virus/New Town/C3|3\nTT\n>other one\nTT\n"})
    told = cli("build", "-o", "a.hrlz", "--split-records", "-", input=STRAINS).stderr
    first = ["other.fa", "virus%2FNew%20Town%2FA1%7C1.fa", "virus%2FNew%20Town%2FB2%7C2.fa"]
    assert names(cli) == first and b"named 2 records by the whole header" in told
    assert hrlzfs.add("a.hrlz", "all.fa", split_records=True).unchanged == 3
    cli("add", "a.hrlz", "--split-records", "new.fa")
    assert set(names(cli)) == {*first, "other%20one.fa", "virus%2FNew%20Town%2FC3%7C3.fa"}
    for original in "all.fa", "new.fa":
        cli("verify", "a.hrlz", "--against", "--split-records", original)
    assert cli("cat", "a.hrlz", "virus/New Town/B2|2").stdout.endswith(b"CCCC\n")
    assert "3 files with the ID virus/New" in refused("cat", "a.hrlz", "virus/New")
    revised = b">other strain\nAAAA\n"
    assert "different file" in refused("add", "-q", "a.hrlz", "--split-records", "-", input=revised)


def test_a_record_is_found_by_its_id(cli, refused, here):
    write_files(here, {"in/2020/all.fa": b">v/AA/1\nACGT\n>v/AB/1\nGGCC\n>MN9.3\nTT\n"})
    hrlzfs.build("a.hrlz", "in", split_records=True)
    for name in "v/AB/1", "v/AB/1.fa", "2020/v/AB/1":
        assert cli("cat", "a.hrlz", name).stdout == b">v/AB/1\nGGCC\n"
    assert cli("get", "a.hrlz", "MN9.3", "MN9.3").stdout == b">MN9.3\nTT\n"
    assert "did you mean" not in refused("cat", "a.hrlz", "v/AC/1")


NCBI = {
    "data/G1/genomic.fna.gz": gzip.compress(A),
    "data/G1/cds.fna": C,
    "data/G1/protein.faa": b">p\nMKLE\n",
    "data/G2/genomic.fna": G,
}


@pytest.mark.parametrize("packing", ["in", "x.tar", "x.zip"])
@pytest.mark.parametrize(
    "include, exclude, expected",
    [
        (["*.fna"], [], "G1/cds.fna G1/genomic.fna G2/genomic.fna"),
        (["*.fna.gz", "*.faa"], [], "G1/genomic.fna G1/protein.faa"),
        (["data/G1/*"], ["cds*"], "G1/genomic.fna G1/protein.faa"),
        ([], ["G1"], "G2/genomic.fna"),
        ([], ["./data/G1/"], "G2/genomic.fna"),
        (["genomic.fna"], ["*2/*"], "G1/genomic.fna"),
    ],
)
def test_include_and_exclude(here, packing, include, exclude, expected):
    write_files(
        write_files(here / "in", NCBI).parent, {"x.tar": tar_of(NCBI), "x.zip": zip_of(NCBI)}
    )
    taken = take(packing, include=include, exclude=exclude)
    assert sorted(taken.files) == [f"data/{name}" for name in expected.split()]
    assert len(taken.notices(NoticeKind.SKIPPED)) == len(NCBI) - len(taken.files)
    assert taken.report.notes == []


def test_a_file_that_is_not_chosen_is_not_opened(here):
    write_files(here / "in", {"g.fna": A, "bad.fa.gz": b"\x1f\x8b", "x.tar": tar_of({"t.fna": C})})
    (here / "in/lost.fa").symlink_to("nowhere")
    assert take("in", include=["*.fna"]).files == {"g.fna": A, "t.fna": C}
    assert take("in/g.fna", "in/bad.fa.gz", include=["*.fna"]).files == {"g.fna": A}
    taken = take("in", exclude=["*.fa", "*.tar", "*.fsa"])
    assert (taken.files, taken.report.notes) == ({"g.fna": A}, ["--exclude *.fsa matches nothing"])


def test_patterns_choose_records_too(here):
    write_files(here, {"all.fa": b">a1\nA\n>a2\nC\n>b1\nG\n"})
    assert list(take("all.fa", split_records=True, include=["a?.fa"], exclude=["*2*"]).files) == [
        "a1.fa"
    ]
    assert len(take("all.fa", split_records=True, include=["all.fa"]).files) == 3


def test_a_dry_run_lists_everything_and_writes_nothing(cli, here):
    notes = {f"{number}.gff": GFF for number in range(30)}
    write_files(here / "in", {"sub/g.fa.gz": gzip.compress(A), "tab\t.fa": C, **notes})
    before = read_files(here)
    rows = cli("build", "-o", "a.hrlz", "--dry-run", "in").stdout.decode().splitlines()
    assert rows[:2] == ["store\tsub/g.fa\tin/sub/g.fa.gz", "store\ttab\\t.fa\tin/tab\\t.fa"]
    assert sorted(rows[2:]) == sorted(f"skip\tin/{name}\tit looks like GFF" for name in notes)
    assert read_files(here) == before and os.listdir(here) == ["in"]

    hrlzfs.build("a.hrlz", "in", include="sub")
    before = read_files(here)
    summary = hrlzfs.add("a.hrlz", "in", exclude="*.gff", dry_run=True)
    assert summary.stored == (("tab\t.fa", "in/tab\t.fa"),)
    assert summary.already_stored == (("sub/g.fa", "in/sub/g.fa.gz"),)
    assert summary.left_out[0] == ("in/0.gff", "--exclude *.gff matches it")
    assert read_files(here) == before


def test_whatever_is_passed_over_is_named_by_every_command(cli, here):
    notes = {f"{number}.gff": GFF for number in range(30)}
    links = tar_of({"t.fa": C, "linked.fa": (tarfile.SYMTYPE, "/b.fa")})
    write_files(here / "in", {"a.fa": A, **notes, "z.tar": links, "z.zip": zip_of({"b.fna": G})})
    for command in ["build", "-o", "a.hrlz"], ["add", "a.hrlz"], ["verify", "a.hrlz", "--against"]:
        told = cli(*command, "in").stderr.decode()
        assert "skipped 32 files" in told and "and 24 more" in told
        assert all(f"in/{name}: it " in told for name in ("0.gff", "z.tar:linked.fa", "z.zip"))
    assert "do not delete" in told and "can be deleted" not in told


def test_verify_says_whether_the_originals_can_go(cli, here):
    write_files(here / "in", {"a.fa": A})
    hrlzfs.build("in/a.hrlz", "in")
    assert (
        b"can be deleted, but in/a.hrlz lies among"
        in cli("verify", "in/a.hrlz", "--against", "in").stderr
    )
    os.rename("in/a.hrlz", "a.hrlz")
    assert cli("verify", "a.hrlz", "--against", "in").stderr.endswith(
        b"the originals can be deleted\n"
    )
    for content in gzip.compress(A) + b"more", gzip.compress(C):
        write_files(here / "in", {"a.fa": content})
        assert b"do not delete" in cli("verify", "a.hrlz", "--against", "in", check=False).stderr
