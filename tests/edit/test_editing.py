"""`rm`, `mv`, `add --replace`, `repack`, and archives as inputs."""

import gzip
import os
import random
import shutil
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from tests.support import spec_reader
from tests.support.annotations import lab_files
from tests.support.archives import stored
from tests.support.genomes import fasta, random_bases, read_files, related_genomes, write_files

GENOMES = related_genomes(count=4, length=3000)
# Headers that repeat the name's stem are stored as that.
FILES = {
    name: text.replace(b">", b">%b " % Path(name).stem.encode())
    for name, text in zip(
        ["sample1.fa", "run/sample2.fa", "run/deep/sample3.fa", "other/sample2.fa"],
        GENOMES.values(),
        strict=True,
    )
}


def visible(archive):
    with ArchiveStore(archive) as store:
        return [
            (e.name, e.size, e.mtime_ns, e.mode, e.suffix_or_target, e.has_both_names)
            for e in store.catalog
        ]


@pytest.fixture(scope="module")
def template(make_archive):
    return make_archive(FILES, reference="sample1.fa")


@pytest.fixture
def archive(template, tmp_path):
    return shutil.copy(template, tmp_path / "a.hrlz")


@pytest.fixture
def lab(tmp_path):
    files = lab_files(2, 6) | {
        "twin.fa": b">t\nACGT\n",
        "reads.fq.gz": gzip.compress(b"@r\nA\n+\n!\n"),
    }
    folder = write_files(tmp_path / "lab", files | {"twin.fa.gz": gzip.compress(files["twin.fa"])})
    (folder / "link").symlink_to("s0")
    (folder / "empty").mkdir(0o700)
    hrlzfs.build(tmp_path / "lab.hrlz", folder, all=True)
    return tmp_path / "lab.hrlz"


def test_removing_a_root_keeps_the_others_and_parses_nothing(cli, archive):
    with ArchiveStore(archive) as store:
        before = store.read(0, store.manifest.data_bytes)
    assert b"hrlzfs repack" in cli("rm", archive, "sample1.fa", "run/").stderr
    assert stored(archive) == {"other/sample2.fa": FILES["other/sample2.fa"]}
    with ArchiveStore(archive) as store:
        assert store.read(0, len(before)) == before
        summary = archive_statistics(store)
    assert (summary["files"], summary["input_bytes"]) == (1, len(FILES["other/sample2.fa"]))
    assert summary["removed_bytes"] + summary["input_bytes"] == sum(map(len, FILES.values()))
    assert b"(removed)" in cli("ls", "-l", archive).stdout


def test_an_archive_may_be_emptied_and_filled_again(cli, mount, archive, template):
    assert hrlzfs.rm(archive, "*") == sorted(FILES)
    assert not os.listdir(mount(archive)) and not cli("ls", "-l", archive).stdout
    assert hrlzfs.repack(archive).files == 0
    for command in "verify", "info", "cat", "tree":
        cli(command, archive)
    hrlzfs.add(archive, template)
    assert stored(archive) == FILES


def test_genes_outlive_their_genome(lab):
    expected = stored(lab)
    for name in hrlzfs.rm(lab, ["*.fna", "*.gbk", "*.gff", "*.embl", "link"]):
        expected.pop(name, None)
    assert stored(lab) == expected and "s0/s0.faa" in expected
    hrlzfs.repack(lab)
    assert stored(lab) == expected


@pytest.mark.parametrize(
    ("old", "new", "renamed"),
    [
        ("sample1.fa", "a/b.fasta", {"sample1.fa": "a/b.fasta"}),
        ("./sample1.fa", "run", {"sample1.fa": "run/sample1.fa"}),
        ("run/deep/", "top", {"run/deep/sample3.fa": "top/sample3.fa"}),
        ("run/deep", ".", {"run/deep/sample3.fa": "deep/sample3.fa"}),
        ("other", "new/", {"other/sample2.fa": "new/other/sample2.fa"}),
        ("*[13].fa", "run/deep", {"sample1.fa": "run/deep/sample1.fa"}),
        ("run/d*", "x/", {"run/deep/sample3.fa": "x/deep/sample3.fa"}),
    ],
)
def test_moving(archive, old, new, renamed):
    assert hrlzfs.mv(archive, old, new) == list(renamed.values())
    expected = {renamed.get(name, name): text for name, text in FILES.items()}
    assert stored(archive) == expected
    assert {
        name.decode(): file.text for name, file in spec_reader.Archive(archive).files.items()
    } == expected


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("sample1.fa", "run/sample2.fa", "there already"),
        ("run/sample2.fa", "other", "there already"),
        ("*[23].fa", "other/", "there already"),
        ("sample1.fa", "sample1.fa", "stay where it is"),
        ("*2.fa", "all/", "several files"),
        ("*.fa", "one.fa", "4 names match"),
        ("run", "run/deep", "into itself"),
        ("run", "sample1.fa/x", "is a file"),
        ("run", "x" * 256, "longer than 255"),
        ("run", "d/" * 62 + "d", "nested"),
        ("missing.fa", "x", "no file named"),
        *(("run", name, "is no name") for name in ("", "/x", "../x", "a//b", "a\0")),
    ],
)
def test_a_bad_move_changes_nothing(archive, template, old, new, cause):
    with pytest.raises(hrlzfs.HrlzfsError, match=cause):
        hrlzfs.mv(archive, old, new)
    assert archive.read_bytes() == template.read_bytes() and len(os.listdir(archive.parent)) == 1


def test_one_unknown_name_stops_rm(refused, archive, template):
    assert "did you mean sample1.fa" in refused("rm", archive, "run", "sampel1.fa")
    assert archive.read_bytes() == template.read_bytes()


def test_an_original_name_can_be_moved(make_archive):
    archive = make_archive({"g.fa.gz": gzip.compress(GENOMES["g0.fa"])})
    assert hrlzfs.mv(archive, "g.fa.gz", "h.fa.gz") == ["h.fa"]
    assert hrlzfs.rm(archive, "h.fa.gz") == ["h.fa"]


def test_random_edits_of_many_pages_agree_with_a_dict(make_archive):
    rng, model = random.Random(1), {}
    for folder in "abc":
        model |= {
            f"{folder}/{folder}_rec{n}.fa": b">%b_rec%d\nACGT\n" % (folder.encode(), n)
            for n in range(1400)
        }
    joined = {
        f"{top}/all.fa": b"".join(model[name] for name in model if name[0] == top) for top in "abc"
    }
    archive = make_archive(joined, split_records=True)
    for turn in range(30):
        name, target = rng.choice(sorted(model)), rng.choice(sorted(model))
        old = rng.choice([name, name.rpartition("/")[0] or name])
        inside = [one for one in model if one == old or one.startswith(old + "/")]
        new = rng.choice([f"{rng.choice('0bz')}{turn}", f"{target}-{turn}"])
        if turn % 10 == 9 and len(inside) < len(model):
            hrlzfs.rm(archive, old)
            model = {one: model[one] for one in model.keys() - inside}
        elif not new.startswith(old + "/"):
            hrlzfs.mv(archive, old, new)
            model |= {new + one[len(old) :]: model.pop(one) for one in inside}
        with hrlzfs.open(archive) as opened:
            assert list(opened) == sorted(model)
    assert stored(archive) == model


def test_format_1_can_be_edited_and_repacked(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "golden/format1-genomes.hrlz", tmp_path / "a")
    expected = stored(path)
    hrlzfs.repack(packed := shutil.copy(path, tmp_path / "b"))
    assert stored(packed) == expected and ArchiveStore(packed).manifest.format == 3
    hrlzfs.mv(path, "masked", "moved")
    assert stored(path) == {
        name.replace("masked/", "moved/"): one for name, one in expected.items()
    }


@pytest.mark.parametrize("change", ["same", "start", "end", "longer", "shorter", "empty"])
def test_replacing_from_a_pipe(cli, make_archive, change):
    # Longer than the pieces in which it is compared.
    old = fasta([(b"r", b"ACGTTGCA" * 700_000)])
    new = {
        "same": old,
        "start": b">s" + old[2:],
        "end": old[:-2] + b"N\n",
        "longer": old + b"ACGT\n",
        "shorter": old[:-61],
        "empty": b"",
    }[change]
    archive = make_archive({"stdin.fa": old})
    line = cli("add", "--replace", archive, "-", input=new).stderr
    assert (b"1 already stored" if change == "same" else b"1 replaced") in line
    assert stored(archive) == {"stdin.fa": new}


def test_replacing_in_a_whole_folder(lab):
    folder = lab.parent / "lab"
    for name in "s0/s0.fna", "s1/s1.gbk", "s1/s1.faa":
        (folder / name).write_bytes(
            (folder / name.replace(name[:2], "s0" if "1" in name else "s1")).read_bytes()
        )
    (folder / "link").unlink()
    (folder / "link").write_bytes(b"s0")
    before = lab.read_bytes()
    with pytest.raises(hrlzfs.InputError, match="use --replace"):
        hrlzfs.add(lab, folder)
    planned = hrlzfs.add(lab, folder, replace=True, dry_run=True)
    assert lab.read_bytes() == before
    done = hrlzfs.add(lab, folder, replace=True)
    assert planned.files == done.files == 4 and "link" in done.replaced
    assert sorted(planned.replaced) == sorted(done.replaced)
    assert stored(lab) | {"twin.fa.gz": (folder / "twin.fa.gz").read_bytes()} == read_files(folder)


def test_repack_leaves_nothing_of_removed_files(lab, tmp_path):
    secret = random_bases(random.Random(5), 40_000)
    files = {
        "withdrawn.fa": fasta([(b"patient", secret)]),
        "consent": random.Random(6).randbytes(999),
    }
    before = visible(lab)
    with ArchiveStore(lab) as store:
        size = store.manifest.stream_stop
    hrlzfs.add(lab, [write_files(tmp_path / "new", files) / name for name in files])
    hrlzfs.rm(lab, list(files))
    assert files["consent"][:50] in b"".join(
        spec_reader.Archive(lab).bundle(*chunk[2]) for chunk in spec_reader.Archive(lab).chunks
    )
    lab.chmod(0o640)
    hrlzfs.repack(lab)
    after = spec_reader.Archive(lab)
    assert not any(files["consent"][:50] in after.bundle(*chunk[2]) for chunk in after.chunks)
    assert secret[:50] not in b"".join(map(after.letters, after.nodes))
    assert len(after.stream) < 1.02 * size and visible(lab) == before
    assert lab.stat().st_mode & 0o777 == 0o640


def test_repack_refuses_damage_that_nothing_heals(make_archive):
    archive = make_archive(GENOMES, parity=0)
    with ArchiveStore(archive) as store:
        first = store.read(0, 16)
    damaged = archive.read_bytes().replace(first, bytes(16))
    archive.write_bytes(damaged)
    with pytest.raises(hrlzfs.DamagedArchiveError):
        hrlzfs.repack(archive)
    assert archive.read_bytes() == damaged


def test_an_archive_is_no_original_of_itself_and_must_be_named(refused, archive, tmp_path):
    assert "the archive itself" in refused("verify", archive, "--against", archive)
    assert "like an archive" in refused(
        "build", "-o", tmp_path / "b", "-", input=archive.read_bytes()
    )


def test_merging_and_taking_a_subset(cli, make_archive, template, tmp_path):
    other = make_archive({"sample1.fa": FILES["sample1.fa"], "more/g.fa": GENOMES["g1.fa"]})
    merged = tmp_path / "merged.hrlz"
    assert b"found 1 file twice" in cli("build", "-o", merged, template, other).stderr
    assert stored(merged) == FILES | {"more/g.fa": GENOMES["g1.fa"]}
    assert b"can be deleted" in cli("verify", merged, "--against", template, other).stderr
    hrlzfs.build(merged, merged, force=True, include="run", exclude="deep")
    assert list(stored(merged)) == ["run/sample2.fa"]
    with pytest.raises(hrlzfs.InputError, match="would both be stored as sample1"):
        hrlzfs.build(tmp_path / "x.hrlz", [template, make_archive({"sample1.fa": b">r\nA\n"})])


def test_a_whole_archive_as_an_input(lab, tmp_path):
    hrlzfs.build(tmp_path / "copy.hrlz", lab, all=True)
    assert visible(tmp_path / "copy.hrlz") == visible(lab)
    summary = hrlzfs.build(tmp_path / "fasta.hrlz", lab)
    expected = {name: text for name, text in stored(lab).items() if text.startswith(b">")}
    assert stored(tmp_path / "fasta.hrlz") == expected
    assert (f"{lab}:s0/s0.gbk", "it isn't FASTA") in summary.left_out
    hrlzfs.build(tmp_path / "split.hrlz", lab, split_records=True, include="t.fa")
    assert stored(tmp_path / "split.hrlz") == {"t.fa": b">t\nACGT\n"}
