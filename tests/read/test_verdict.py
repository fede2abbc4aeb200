"""What `verify --against` says about deleting the originals, and what `verify` says of damage."""

import gzip
import hashlib
import lzma
import os
import random
import stat
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.verdict import verdict_lines
from hrlzfs._inputs.options import InputOptions
from hrlzfs._progress import Progress, suppressing_warnings
from hrlzfs._read.extract import extract
from hrlzfs._read.original_inputs import read_originals
from hrlzfs._read.verify import verify
from tests.support.genomes import fasta, random_bases, read_files, write_files
from tests.support.packing import shell

GENOME, OTHER = b">c\nACGTACGTAC\n", b">d\nGGCCTT\n"
PACKED = gzip.compress(GENOME)
MD5, SHA256 = (hashlib.new(kind, PACKED).hexdigest().encode() for kind in ("md5", "sha256"))
YES = "the originals can be deleted"
PERHAPS = f"if the differences above don't matter, {YES}"
NO = "do not delete the originals unless you can accept the differences above"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """The current folder, in which the folder "in" has one genome."""
    before = os.umask(0o022)
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path / "in", {"a.fa": OTHER})
    yield tmp_path
    os.umask(before)


def told(*inputs, archive="a.hrlz", meanwhile="", **input_options):
    """The lines about the inputs, and those of the verdict."""
    with ArchiveStore(archive) as store:
        originals = read_originals(
            store, inputs or ["in"], InputOptions(**input_options), 1, Progress()
        )
        assert not verify(store, originals.files, 1, Progress()).faults
        if meanwhile:
            shell(meanwhile, ".")
        return [*originals.report.lines(), *verdict_lines(store, originals)]


def built(*inputs, all=True, **input_options):
    hrlzfs.build("a.hrlz", inputs or "in", all=all, force=True, **input_options)
    return told(*inputs, **input_options)


def line_on(origin, lines):
    return " ".join(line for line in lines if line.startswith(f"  {origin}"))


def extracted(archive="a.hrlz"):
    """The mode of each file and folder."""
    with ArchiveStore(archive) as store:
        assert not extract(store, "out", (), False, 1, Progress()).faults
    return {
        os.path.relpath(path, "out"): stat.S_IMODE(os.stat(path).st_mode)
        for top, folders, files in os.walk("out")
        for path in (os.path.join(top, name) for name in folders + files)
    }


@pytest.mark.parametrize("whole", [False, True])
def test_an_ordinary_folder_gets_only_the_parity_and_the_conclusion(cli, here, whole):
    write_files(here / "in", {"sub/.hidden.fa": GENOME})
    hrlzfs.build("a.hrlz", "in", all=whole)
    sound, parity, last = cli("verify", "a.hrlz", "--against", "in").stderr.decode().splitlines()
    assert "2 originals identical" in sound and last == YES
    assert parity.startswith("its parity survives one burst of 4,096 bad bytes, or 2 bad 4 kB")


def test_the_lack_of_parity_is_said():
    hrlzfs.build("a.hrlz", "in", parity=0)
    assert told()[0].startswith("it has no parity")


@pytest.mark.parametrize(
    "script, origin, text, conclusion",
    [
        ("gzip a.fa", "in/a.fa.gz", "compressed bytes aren't kept", YES),
        ("gzip -k a.fa", "in/a.fa.gz", "compressed bytes aren't kept", YES),
        ("gzip a.fa; mv a.fa.gz a.fa", "in/a.fa", "compressed bytes aren't kept", YES),
        ("gzip a.fa; gzip < a.fa.gz > b.fa.gz.gz", "in/b.fa.gz.gz", "won't open", PERHAPS),
        ("bgzip -i a.fa", "in/a.fa.gz.gzi", "make a new one", PERHAPS),
        ("gzip a.fa; echo x > a.fa.gz.sig", "in/a.fa.gz.sig", "signature", NO),
        ("ln a.fa b.fa", "in/a.fa, in/b.fa", "hard links", PERHAPS),
        ("ln -s $PWD/a.fa b.fa", "in/b.fa", "it leads to a.fa", PERHAPS),
        ("echo x > ../far; ln -s ../far b", "in/b", "copy of its target", PERHAPS),
        ("mkdir ../far; ln -s ../far b", "in/b", "copy of its target", PERHAPS),
        ("ln -s .. up", "in/up", "leads out of the archive", PERHAPS),
        ("gzip a.fa; ln -s a.fa b.fa", "in/b.fa", "dangles now", PERHAPS),
        ("chmod 4755 a.fa", "in/a.fa", "its mode is 4755", NO),
        ("mkdir -m 4755 d", "in/d/", "its mode is 4755", NO),
        ("setfacl -m u:1234:r a.fa", "in/a.fa", "system.posix_acl_access", NO),
        ("setfacl -dm u:1234:r .", "in/", "system.posix_acl_default", NO),
        ("chmod 700 .", "in/", "more users can read the archive", YES),
    ],
)
def test_what_comes_back_changed_is_named(here, script, origin, text, conclusion):
    shell(script, here / "in")
    lines = built()
    assert text in line_on(origin, lines) and lines[-1] == conclusion, lines


@pytest.mark.parametrize(
    "script, origin, text",
    [
        ("mkdir -p d/e", "in/d/e/:", "empty folder"),
        ("ln -s a.fa b.fa", "in/b.fa", "copy of its target"),
        ("chmod 600 a.fa", "in/a.fa", "its mode isn't stored"),
        ("mkdir -m 700 d; mv a.fa d", "in/d/", "its mode isn't stored"),
        ("iconv -t UTF-16 a.fa > b.fa", "in/b.fa", "UTF-16"),
        ("ln a.fa b.fa; tar cf x.tar ?.fa; rm ?.fa", "in/x.tar:b.fa", "copy of its target"),
    ],
)
def test_what_only_all_would_keep_is_named(here, script, origin, text):
    shell(script, here / "in")
    lines = built(all=False)
    assert text in line_on(origin, lines) and lines[-1] == PERHAPS, lines


def test_links_that_stay_as_they_are_are_no_difference(here):
    shell("mkdir d; ln -s ../a.fa d/b; ln -s d e; ln -s e/b c; ln -s no x; ln -s y y", here / "in")
    shell("ln -s /dev/null null; ln -s . top", here / "in")
    assert built()[1:] == [YES]


def test_an_original_name_that_is_not_gzip_will_not_open(here):
    write_files(here / "in", {"g.fa.xz": lzma.compress(GENOME)})
    assert "old name won't open" in line_on("in/g.fa.xz", built())


@pytest.mark.parametrize("whole", [False, True])
def test_extended_attributes_are_named(here, whole):
    os.setxattr("in/a.fa", "user.strain", b"K-12")
    lines = built(all=whole)
    assert "user.strain" in line_on("in/a.fa", lines) and lines[-1] == NO
    shell("tar --xattrs -cf x.tar in", here)
    assert "user.strain" in line_on("x.tar:in/a.fa", built("x.tar", all=whole))


def test_owners_are_named_if_they_are_not_ours(monkeypatch):
    hrlzfs.build("a.hrlz", "in", all=True)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    lines = told()
    assert "owner and group aren't stored" in line_on("in/", lines) and lines[-1] == YES


LISTS = {
    "md5checksums.txt": MD5 + b"  ./sub/g 1.fna.gz\n",
    "SHA256SUMS": SHA256 + b" *sub/g 1.fna.gz\r\n",
    "CHECKSUMS": b"12345     1 g 1.fna.gz\n",
    "manifest.json": b'{"path": "sub/g 1.fna.gz",\n "md5": "%b"}' % MD5,
    "bsd.txt": b"MD5 (sub/g 1.fna.gz) = " + MD5.upper(),
    "files.tsv": b"%b\tother\n" % MD5 * 9000 + b"sub/g 1.fna.gz\t" + MD5,
    "files.txt": b"4038471504 31 sub/g 1.fna.gz\n",
    "all.sfv": b"sub/g 1.fna.gz 1C291CA3\n",
    "all.md5.gz": gzip.compress(MD5 + b"  sub/g 1.fna.gz\n"),
    "windows.md5": (MD5.decode() + "  sub\\g 1.fna.gz\r\n").encode("utf-16"),
    "sub/g 1.fna.gz.md5": MD5,
}


@pytest.mark.parametrize("name", LISTS)
def test_checksums_of_compressed_bytes_are_named(here, name):
    write_files(here / "in", {"sub/g 1.fna.gz": PACKED, name: LISTS[name]})
    lines = built()
    assert "checksum" in line_on(f"in/{name}", lines) and lines[-1] == NO


def test_checksums_that_still_hold_are_not_named(here):
    files = {
        "g.fna.gz": PACKED,
        "reads.fq.gz": gzip.compress(b"@r\nA\n+\nI\n"),
        "md5.txt": b"%b  ./g.fna\n%b  reads.fq.gz\n%b  big.fna.gz\n" % (MD5, MD5, MD5),
        "g.dict": b"@HD\tVN:1.0\n@SQ\tSN:c\tM5:%b\tUR:file:/in/g.fna.gz\n" % MD5,
        "CRC_samples.txt": b"g.fna.gz\n",
        "run.log": b"commit %b\nread g.fna.gz\n" % MD5,
    }
    write_files(here / "in", files)
    lines = built()
    assert "checksum" not in " ".join(lines) and lines[-1] == YES


def test_checksums_that_are_skipped_or_were_stored_before_are_named(here):
    write_files(here / "in", {"g.fna.gz": PACKED, "md5.txt": MD5 + b"  g.fna.gz\n"})
    assert "will fail" in line_on("in/md5.txt", built(all=False))
    built()
    assert "will fail" in line_on("a.hrlz:md5.txt", told("in/g.fna.gz"))


@pytest.mark.parametrize("packing", ["", "tar cf ../x .", "zip -qry ../x.zip .; mv ../x.zip ../x"])
def test_links_to_decompressed_files_keep_their_data(here, packing):
    write_files(here / "in", {"d/db.seq.gz": PACKED, "z.fa.gz": PACKED})
    script = "ln -s d/db.seq.gz b.fa.gz; ln -s b.fa.gz c; ln -s d e; ln -s e/../z.fa.gz y.fa.gz"
    shell(f"{script}; {packing}", here / "in")
    lines = built("x" if packing else "in")
    assert lines[-1] == PERHAPS and any("and 1 more: the link comes back" in one for one in lines)
    assert packing == "" or "unpacked" in line_on("x:", lines)
    extracted()
    assert all((here / "out" / name).read_bytes() == GENOME for name in ("b.fa", "c", "y.fa"))
    assert os.readlink("out/e") == "d"


def test_a_link_that_will_dangle_is_named(here):
    shell("ln -s a.fa b; ln -s b c", here / "in")
    lines = built(split_records=True)
    assert "will dangle" in line_on("in/b, in/c", lines) and lines[-1] == NO
    assert "a file for each record" in line_on("in/a.fa", lines)
    assert "will dangle" in line_on("in/b, in/c", built(exclude=("a.fa",)))
    write_files(here / "in", {"a.fa": b">a\nA\n>z\nC\n"})
    assert "only one record" in line_on("in/b, in/c", built(split_records=True))


@pytest.mark.parametrize("seed", range(20))
def test_a_link_that_works_comes_back_with_the_same_text(here, seed):
    rng, paths = random.Random(seed), ["in", "in/d", "in/d/e", "far"]
    for number, suffix in enumerate([".fa", ".fa.gz", ".seq.gz", ".txt", ".fa.xz"] * 2):
        paths.append(f"{rng.choice(paths[:4])}/f{number}{suffix}")
        pack = {"gz": gzip.compress, "xz": lzma.compress}.get(suffix[-2:], bytes)
        write_files(here, {paths[-1]: pack(b">%d\nACGT\n" % number)})
    shell("mkdir -p in/d/e far", here)
    links = {}
    for number in range(12):
        folder, target = rng.choice(paths[:3]), rng.choice(paths[1:])
        if os.path.isdir(target):
            target = os.path.join(target, rng.choice(["", *sorted(os.listdir(target))]))
        written = here / target if rng.random() < 0.3 else os.path.relpath(target, folder)
        paths.append(f"{folder}/l{number:02}{rng.choice(['', '.fa.gz'])}")
        os.symlink(written, paths[-1])
        if os.path.isfile(paths[-1]):
            links[f"out{folder[2:]}/l{number:02}"] = Path(paths[-1]).resolve().name[1]
    assert "dangle" not in " ".join(built())
    shell("rm -r in far", here)
    extracted()
    for stem, number in links.items():
        (path,) = here.glob(f"{stem}*")
        assert path.read_bytes() == f">{number}\nACGT\n".encode()


@pytest.mark.parametrize(
    "script, origin, text, conclusion",
    [
        ("chmod 600 d/a.fa", "in/d/a.fa", "lets more users in", NO),
        ("chmod 700 d", "in/d/", "lets more users in", NO),
        ("chmod 755 d/a.fa", "in/d/a.fa", "mode differs", PERHAPS),
        ("touch -d @5 d/a.fa", "in/d/a.fa", "time differs", PERHAPS),
    ],
)
def test_modes_and_times_are_compared(here, script, origin, text, conclusion):
    shell("mkdir d; mv a.fa d", here / "in")
    built()
    shell(script, here / "in")
    lines = told()
    assert text in line_on(origin, lines) and lines[-1] == conclusion


@pytest.mark.parametrize("name", ["a.fa", "new.fa"])
def test_a_file_that_is_written_during_the_check_is_named(name):
    built()
    lines = told(meanwhile=f"echo A >> in/{name}")
    assert "new or changed" in line_on(f"in/{name}", lines) and lines[-1] == NO


@pytest.mark.parametrize("whole", [False, True])
def test_only_the_archives_own_work_folder_is_passed_over_in_silence(here, whole):
    folders = "run.hrlzfs-work", ".x.hrlzfs-work", "d/.a.hrlz.hrlzfs-work", ".hrlzfs-changes"
    files = {f"{folder}/g.fa": GENOME for folder in (*folders, "old.hrlz")}
    write_files(here / "in", {**files, "f.hrlzfs-work": GENOME})
    assert hrlzfs.build("in/a.hrlz", "in", all=whole).files == 7
    write_files(here / "in", {".a.hrlz.hrlzfs-work/lock": b"", ".a.hrlz.hrlzfs-work/draft": b"x"})
    assert told(archive="in/a.hrlz")[1:] == [f"{YES}, but in/a.hrlz lies among them: move it first"]
    os.rename("in/a.hrlz", "a.hrlz")
    lines = told()
    assert "another archive's work folder" in line_on("in/.a.hrlz.hrlzfs-work", lines)
    assert lines[-1].startswith("do not delete")


@pytest.mark.parametrize("packing", ["", "--acls", "--xattrs"])
def test_the_mask_of_an_acl_does_not_become_the_groups_rights(here, packing):
    shell("mkdir -m 700 d; chmod 600 a.fa; setfacl -m u:1234:rwx a.fa d", here / "in")
    shell(f"tar {packing} -cf x -C in .", here)
    assert built("x" if packing else "in")[-1] == NO
    assert extracted() == {"a.fa": 0o600, "d": 0o700}


@pytest.mark.parametrize(
    "inputs, options",
    [
        (["in"], {"include": "b.fa"}),
        (["x.tar"], {"include": "b.fa"}),
        (["all.hrlz"], {"include": "shut/d/*.fa"}),
        (["in/shut/d/b.fa"], {"base": "in"}),
    ],
)
def test_a_subset_keeps_the_modes_of_its_folders(here, inputs, options):
    write_files(here / "in", {"shut/d/b.fa": GENOME, "other/c.fa": GENOME})
    shell("chmod 700 in/shut; tar cf x.tar -C in .", here)
    hrlzfs.build("all.hrlz", "in", all=True)
    hrlzfs.build("a.hrlz", inputs, all=True, **options)
    assert extracted() == {"shut": 0o700, "shut/d": 0o755, "shut/d/b.fa": 0o644}


@pytest.mark.parametrize("split_records", [False, True])
def test_files_taken_out_of_a_private_folder_are_closed_themselves(here, split_records):
    write_files(here / "in", {"shut/d/c.fa": GENOME})
    os.chmod("in/shut", 0o700)
    hrlzfs.build("all.hrlz", "in", all=True)
    hrlzfs.build("a.hrlz", "all.hrlz", split_records=split_records)
    assert extracted()["shut/d/c.fa"] == 0o600


@pytest.mark.parametrize("order", [("open", "shut"), ("shut", "open")])
@pytest.mark.parametrize("is_added", [False, True])
def test_folders_of_one_name_merge_into_the_narrower(here, order, is_added):
    write_files(here, {"open/d/b.fa": GENOME, "shut/d/c.fa": OTHER})
    os.chmod("shut/d", 0o700)
    hrlzfs.build("a.hrlz", order[:1] if is_added else order, all=True)
    if is_added:
        hrlzfs.add("a.hrlz", order[1])
    assert extracted() == {"d": 0o700, "d/b.fa": 0o644, "d/c.fa": 0o644}


def test_a_merged_archive_is_as_private_as_its_inputs(cli, here):
    hrlzfs.build("open.hrlz", "in")
    hrlzfs.build("shut.hrlz", write_files(here / "more", {"b.fa": GENOME}))
    os.chmod("shut.hrlz", 0o440)
    for _ in "new", "replaced":
        hrlzfs.build("a.hrlz", ["open.hrlz", "shut.hrlz"], force=True)
        assert stat.S_IMODE(os.stat("a.hrlz").st_mode) == 0o640
        os.chmod("a.hrlz", 0o644)
    assert b"let more users read it than shut.hrlz" in cli("add", "open.hrlz", "shut.hrlz").stderr


def outlook_after(spoil, files, **options):
    """The outlook for an archive of the files once it is spoilt. It is extracted too."""
    os.unlink("in/a.fa")
    path = write_files(Path("in"), files)
    hrlzfs.build("a.hrlz", path, **options)
    with open("a.hrlz", "r+b") as file:
        spoil(file, os.path.getsize("a.hrlz"))
    with suppressing_warnings(), ArchiveStore("a.hrlz") as store:
        extract(store, "out", (), False, 1, Progress())
        return verify(store, [], 1, Progress()).repair_advice


def zero_the_middle(file, size):
    os.pwrite(file.fileno(), bytes(13_000), size // 3)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("others", [{}, {"d/small.fa": OTHER}], ids=["alone", "with another"])
def test_extract_is_promised_only_if_it_saves_something(here, whole, others):
    genome = fasta([(b"g", random_bases(random.Random(1), 400_000))])
    outlook = outlook_after(zero_the_middle, {"d/g.fa": genome, **others}, all=whole)
    assert read_files(here / "out") == others
    ending = "files lost: 1; `extract` saves the others" if others else "every file is lost"
    assert outlook == f"it can't be repaired, as the damage is beyond its parity; {ending}"


def test_lost_parity_is_told_from_none():
    def cut_off_the_trailer(file, _):
        file.truncate(file.read().index(b"hrlzpar3"))

    assert "as its parity is lost; no file" in outlook_after(cut_off_the_trailer, {"g.fa": GENOME})


def test_a_file_that_is_refused_is_not_blamed_on_damage(monkeypatch):
    def stream(_, entry):
        raise hrlzfs.DamagedArchiveError(f"{entry.name} needs more memory than there is")
        yield

    hrlzfs.build("a.hrlz", "in")
    monkeypatch.setattr("hrlzfs._read.reader.Reader.stream", stream)
    with ArchiveStore("a.hrlz") as store:
        outlook = verify(store, [], 1, Progress()).repair_advice
    assert outlook == "files that can't be read, and that `repair` won't help: 1"


def test_a_lack_of_memory_is_not_taken_for_the_loss_of_every_file(monkeypatch):
    def decode_manifest(*_):
        raise MemoryError

    hrlzfs.build("a.hrlz", "in")
    monkeypatch.setattr("hrlzfs._archive.store.decode_manifest", decode_manifest)
    with pytest.raises(hrlzfs.DamagedArchiveError, match=r"more memory than there is$"):
        hrlzfs.repair("a.hrlz")
