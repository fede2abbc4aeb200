"""Printed names that commands take back, globs of record IDs, and regions from several files."""

import os
import random

import numpy as np
import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._fasta.bed import read_bed
from hrlzfs._printable import BLANK, CELL_START, escaped, printable, unescaped
from hrlzfs._read.lookup import Lookup
from hrlzfs._tree.newick import format_newick
from hrlzfs._tree.phylogeny import phylogeny_tree
from tests.support.genomes import fasta, random_bases, read_files, reverse_complement, write_files

PIECES = [
    *("\\", "\\", "n", "t", "x3d", "x0a", "x5c", "\n", "\t", "\x1b", "\udce9", "é", "\u2028"),
    *("=", "-", "'", '"', "#", " ", "%20", "*", "[", ":", "(", "7"),
]
RNG = random.Random(1)
GENE, LEFT, RIGHT = (random_bases(RNG, 200) for _ in range(3))


def awkward_names(rng, count):
    """Some are how others are printed, so that the plainest spelling of those is taken."""
    names = {"".join(rng.choices(PIECES, k=rng.randint(1, 4))) for _ in range(count)}
    for _ in range(3):
        taken = {os.fsencode(name) for name in names}.__contains__
        for name in rng.sample(sorted(names), count // 2):
            styles = [escaped(name, taken, also=also) for also in ("", CELL_START)]
            names.add(rng.choice([*styles, printable(name), name.replace(" ", "%20")]))
    return sorted({name.removeprefix("././") for name in names if len(name) < 60}, key=os.fsencode)


def column(output, number, header=False):
    return [os.fsdecode(line.split(b"\t")[number]) for line in output.split(b"\n")[header:-1]]


@pytest.mark.parametrize("seed", range(4))
def test_every_printed_name_stands_for_its_own_file(make_archive, tmp_path, seed):
    rng = random.Random(seed)
    names = awkward_names(rng, 120)
    names += [f"{rng.choice(names)}d/{rng.choice(names)}" for _ in range(30)]
    with ArchiveStore(str(make_archive(dict.fromkeys(names, b"text"), all=True))) as store:
        lookup, stored = Lookup(store), [entry.name for entry in store.catalog if entry.is_file]
        assert len(stored) == len(set(names))
        for name in stored:
            cell, word = lookup.printed(name, True, CELL_START), lookup.printed(name, also=BLANK)
            prefix = os.fsdecode(lookup.header_prefix(name))[:-1]
            assert cell[0] not in "=+-@'\"" and word.isprintable() and " " not in word + prefix
            for text in lookup.printed(name), cell, word:
                assert unescaped(os.fsencode(text)) == name
            for text in os.fsdecode(name), lookup.printed(name), cell, word, prefix:
                assert [entry.name for entry in lookup.find(text)] == [name], text

        parents = [rng.randrange(node) if node else -1 for node in range(len(stored))]
        newick = format_newick(np.array(parents), list(map(lookup.printed, stored)))
    (tmp_path / "tree.nwk").write_bytes(os.fsencode(newick))
    assert phylogeny_tree(str(tmp_path / "tree.nwk"), stored, None).tolist() == parents


def test_the_commands_take_back_what_they_print(cli, make_archive, tmp_path):
    rng = random.Random(9)
    names = {*awkward_names(rng, 12), "a\nb", "a\\nb", "a b", "a%20b", "=1", "\\x3d1", " a b"}
    files = {
        f"{name}.fa": fasta([(rng.choice([b"=c", b"#c", b"c\\n", b"track", b"\x1bc"]), own + GENE)])
        for name in sorted(names, key=lambda name: os.fsencode(f"{name}.fa"))
        if (own := random_bases(rng, 100 + rng.randrange(99)))
    }
    archive, query = make_archive(files), fasta([(b"@q", GENE)])
    everything, inputs = b"".join(files.values()), archive.parent / "inputs"

    def find(form):
        return cli("find", archive, "-", "--format", form, input=query).stdout

    table, matrix, listed = find("tsv"), find("matrix"), column(cli("ls", archive).stdout, 0)
    cells = [cell for number in range(3) for cell in column(table, number)] + column(matrix, 0)
    assert not any(cell[0] in "=+-@'\"" for cell in [*cells, column(matrix, 1)[0]])
    labels = [os.fsdecode(line[1:].split()[0]) for line in find("fasta").split(b"\n")[:-1:2]]
    in_headers = [label.rpartition(".fa#")[0] + ".fa" for label in labels]
    for printed in listed, column(table, 1, True), column(matrix, 0, True), in_headers:
        assert cli("cat", archive, "--", *printed).stdout == everything
    got = cli("get", archive, "*", "--bed", "-", "-n", "0", input=find("bed")).stdout
    assert got.split(b"\n")[1::2] == [GENE] * len(files)
    _, file, record, start, end = (column(table, number)[-1] for number in range(5))
    assert GENE in cli("get", archive, "-n", "0", "--", file, f"{record}:{start}-{end}").stdout

    cli("extract", archive, "-o", tmp_path / "out", "--", *listed)
    assert read_files(tmp_path / "out") == files
    paths = "\n".join(column(cli("build", "--dry-run", inputs).stdout, 2))
    (tmp_path / "tree.nwk").write_bytes(cli("tree", archive).stdout)
    flags = "-o", tmp_path / "again.hrlz", "--from-list", "-", "--tree", tmp_path / "tree.nwk"
    assert b"lacks" not in cli("build", *flags, input=os.fsencode(paths)).stderr
    assert cli("cat", tmp_path / "again.hrlz").stdout == everything


def test_a_name_with_a_newline_beside_one_with_a_backslash(cli, make_archive, tmp_path):
    files = {"a\nb.fa": fasta([(b"c", LEFT)]), "a\\nb.fa": fasta([(b"c", LEFT + RIGHT)])}
    archive = make_archive(files)
    listed = column(cli("ls", archive).stdout, 0)
    assert listed == [r"a\x0ab.fa", r"a\\nb.fa"]
    assert cli("cat", archive, r"a\nb.fa").stdout == files["a\\nb.fa"]
    assert cli("cat", archive, r"a\x0ab.fa.fai").stdout.startswith(b"c\t200\t")
    for name in listed:
        rooted = tmp_path / f"{len(name)}.hrlz"
        hrlzfs.build(rooted, archive, reference=name, tree="star")
        assert f"{name}\t".encode() in next(
            line for line in cli("ls", "-l", rooted).stdout.split(b"\n") if b"\t-\t" in line
        )
        cli("mv", archive, name, "aside.fa")
        cli("mv", archive, "aside.fa", name)
    cli("mv", archive, r"a\x0a*", r"d\t/")
    cli("mv", archive, r"d\t", r"\x3de")
    assert hrlzfs.mv(archive, listed[1], r"as\ntyped.fa") == [r"as\ntyped.fa"]
    assert hrlzfs.rm(archive, r"\x3de/a\nb.fa") == ["=e/a\nb.fa"]


@pytest.mark.parametrize(
    ("text", "names", "parents"),
    [
        ("'a b.fa';\n", [b"a b.fa"], [-1]),
        ("(('a.fa:2')b.fa)'a.fa:1';", [b"a.fa", b"b.fa"], [-1, 0]),
        ("(b.fa)'007';", [b"007", b"b.fa"], [-1, 0]),
        ("('v/A|1':0,v/B:1)100;", [b"v%2FA%7C1.fa", b"v%2FB.fa", b"100.fa"], [-1, 0, -2]),
    ],
)
def test_labels_that_tree_prints_or_that_are_ids(tmp_path, text, names, parents):
    (tmp_path / "tree.nwk").write_text(text)
    assert phylogeny_tree(str(tmp_path / "tree.nwk"), names, None).tolist() == parents


LONG_ID = "v/AB/" + "x/" * 90 + "2020"
IDS = ["v/AA/1|2020", "v/AA/2|2021", "v/AB/1|2020", "plain_2020", LONG_ID]
RECORDS = fasta([(name.encode(), random_bases(RNG, 50)) for name in IDS])


def ids_in(archive, names):
    return sorted(record for name in names for record in archive[name].records)


@pytest.mark.parametrize("folder", ["", "sub/"])
def test_globs_match_the_ids_of_records(make_archive, folder):
    with hrlzfs.open(make_archive({f"{folder}all.fa": RECORDS}, split_records=True)) as archive:
        for glob in "v/AA/*", f"{folder}v/AA/*", "v/AA/*.fa", "*/AA/?|202[01]":
            assert ids_in(archive, archive.glob(glob)) == IDS[:2]
        assert ids_in(archive, archive.glob("*2020")) == sorted({*IDS} - {IDS[1]})
        assert archive.glob("other/v/AA/*") == []


def test_a_glob_does_not_lose_the_suffix_of_other_files(make_archive):
    files = {"s1.fa": fasta([(b"c", LEFT)]), "run1/s2.fa": fasta([(b"c", RIGHT)])}
    files["s1%20b.fa"] = files["s1.fa"]
    assert hrlzfs.rm(make_archive(files), "*1") == ["run1/s2.fa"]


def test_edits_and_inputs_take_globs_of_ids(make_archive):
    choices = {"include": "*2020", "exclude": ["v/AB/*", "*2019"], "reference": IDS[0]}
    path = make_archive({"since2019.fa": RECORDS}, split_records=True, **choices)
    assert hrlzfs.mv(path, "v/AA/*", "aa/") == ["aa/v%2FAA%2F1%7C2020.fa"]
    assert hrlzfs.rm(path, "plain*20") == ["plain_2020.fa"]


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize(
    ("was_split", "is_split", "new", "warns"),
    [
        (True, False, {"new.fa": b">new\nAC\n>other\nGT\n"}, True),
        (True, False, {"new.fa": b">v/AC/1\nAC\n"}, True),
        (True, False, {"new.fa": b">new a>b\nAC\n"}, False),
        (True, True, {"new.fa": b">new\nAC\n>other\nGT\n"}, False),
        (False, False, {"new.fa": b">new\nAC\n>other\nGT\n"}, False),
    ],
)
def test_add_warns_if_it_lacks_split_records(
    make_archive, tmp_path, capsys, was_split, is_split, new, warns, dry_run
):
    path = make_archive({"all.fa": RECORDS}, split_records=was_split)
    inputs = write_files(tmp_path, new)
    hrlzfs.add(path, inputs, split_records=is_split, dry_run=dry_run, verbose=True)
    assert ("--split-records" in capsys.readouterr().err) == warns


@pytest.fixture(scope="module")
def samples(make_archive):
    return make_archive(
        {
            "a.fa": fasta([(b"c", LEFT + GENE), (b"p", RIGHT)]),
            "b.fa": fasta([(b"c", reverse_complement(GENE) + LEFT)]),
            "twice.fa": fasta([(b"d", LEFT), (b"d", RIGHT)]),
        }
    )


def get(cli, *arguments, **options):
    """The letters of each region, and standard error."""
    result = cli("get", *arguments, "-n", "0", **options)
    return result.stdout.split(b"\n")[1::2], result.stderr


HITS = b"c\t200\t400\tq\t1000\t+\ta.fa\nc\t0\t200\tq\t1000\t-\tb.fa\n"


def test_the_file_column_picks_the_file(cli, refused, samples):
    assert get(cli, samples, "*", "--bed", "-", input=HITS) == ([GENE, GENE], b"")
    letters, said = get(cli, samples, "b.fa", "--bed", "-", input=HITS)
    assert letters == [GENE] and b"1 of 2 lines" in said
    _, said = get(cli, samples, "*", "--bed", "-", input=b"d\t0\t9\tq\t1000\t+\ttwice.fa\n")
    assert b"several records named d" in said
    for name, hits, words in [
        ("twice.fa", HITS, "another file"),
        ("*", HITS.replace(b".fa", b"2.fa"), "line 1: "),
        ("*", HITS.replace(b"c\t0", b"p\t0"), "b.fa: no record named 'p'"),
    ]:
        assert words in refused("get", samples, name, "--bed", "-", input=hits)


@pytest.mark.parametrize(
    "text",
    [
        b"c\t0\t200\tq\t0\t+\t0\t200\t0\t1\t200,\t0,\n",
        b"c\t0\t200\tq\t0\t+\tgyrA\n",
        b'"chrom"\t"start"\t"end"\r\n"c"\t0\t200\r\n\t\t\r\n',
        b"\n  # remark\ntrack name=x\n c  0  200.0 ",
        "c\t0\t200\t\t\t\t\n".encode("utf-16"),
    ],
)
def test_other_bed_files(cli, samples, text):
    assert get(cli, samples, "a.fa", "--bed", "-", input=text) == ([LEFT], b"")


def test_positions_as_r_writes_them_but_none_that_is_ambiguous():
    (interval,) = read_bed([b"c\t1e+05\t1.2e+07"], "r.bed")
    assert interval.region == (b"c", 100_000, 12_000_000)
    for position in b"1.000", b"1.23E+06":
        with pytest.raises(hrlzfs.InputError, match="line 1"):
            list(read_bed([b"c\t0\t" + position], "r.bed"))


def test_files_that_lack_a_record_are_counted(cli, refused, samples):
    for flags, text in (["p:1-9"], b""), (["--bed", "-"], b"p\t0\t9\n"):
        letters, said = get(cli, samples, "*", *flags, input=text)
        assert letters == [RIGHT[:9]] and said.startswith(b"2 of 3 files lack")
    result = cli("get", samples, "*", "c:1-9", "x:1-9", check=False)
    assert (result.returncode, result.stdout) == (1, b"") and b"'x' in any of 3" in result.stderr


def test_a_list_of_regions_may_have_blanks_and_quotes(cli, samples):
    text = b"\xef\xbb\xbf  c:1-9\t\r\n \r\n\"c:1-1,0\"\n'p' "
    assert get(cli, samples, "a.fa", "-r", "-", input=text) == ([LEFT[:9], LEFT[:10], RIGHT], b"")
