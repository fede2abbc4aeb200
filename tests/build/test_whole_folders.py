"""`build --all`: everything comes back, and annotation costs little."""

import gzip
import json
import os
import random
import stat
import subprocess
import tarfile

import pytest

import hrlzfs
from hrlzfs._archive import bundles
from hrlzfs._archive.entry import EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build import bundling
from hrlzfs._build.genome_guessing import GenomeGuesser
from hrlzfs._build.memory import RESERVED_BYTES
from hrlzfs._mount.access import ReadAccess
from tests.support.annotations import lab_files, spoilt
from tests.support.genomes import awkward_files, fasta, random_bases, read_files, write_files
from tests.support.packing import bgzip, shell, tar_of, zip_of

LAB = lab_files()
GENOME, GFF = LAB["s0/s0.fna"], LAB["s0/s0.gff"].partition(b"##FASTA")[0]
NOISE = random.Random(1).randbytes(2_500_000)
AS_THEY_ARE = {
    "reads.fq.gz": gzip.compress(b"@r\nACGT\n+\nIIII\n"),
    "cut.fq.gz": gzip.compress(NOISE[:9000])[:-99],
    "a.bam": bgzip(b"BAM\x01" + bytes(99)),
    "calls.vcf.gz": bgzip(b"##fileformat=VCFv4.2\n"),
    "old.tar.gz": gzip.compress(tar_of({"g.fa": GENOME})),
    "old.zip": zip_of({"g.fa": GENOME}),
    "wide.fa": GENOME.decode().encode("utf-16"),
    "trace.fsa": b"ABIF\0e" + NOISE[:999],
    "plain.fa.gz": GENOME,
    "one line.fa": b">" + b"x" * 1_100_000,
    "noise.bin": NOISE,
    "copy/noise.bin": NOISE,
    "old.hrlz": b"\0",
    "empty": b"",
    ".hidden/caf\udce9": "é\n".encode() * 999,
}


def snapshot(folder):
    """Each path's type, mode, time and content."""
    found = {}
    for top, folders, files in os.walk(folder):
        for path in (os.path.join(top, name) for name in folders + files):
            status, content = os.lstat(path), None
            if stat.S_ISLNK(status.st_mode):
                content = os.readlink(path)
            elif stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    content = file.read()
            found[os.path.relpath(path, folder)] = status.st_mode, status.st_mtime_ns, content
    return found


def entries_of(archive):
    with ArchiveStore(archive) as store:
        return {os.fsdecode(entry.name): entry for entry in store.catalog}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab") / "in"
    write_files(
        folder, {**LAB, **AS_THEY_ARE, **{f"odd/{k}": v for k, v in awkward_files().items()}}
    )
    script = """mkdir -p none/at/all; chmod 2750 none; chmod 500 s2; chmod 751 empty
        chmod 400 a.bam
        ln -s s0/s0.fna best.fa; ln -s ../s1 s0/next; ln -s nowhere gone.fa
        ln -s loop loop; ln -s .. up
        touch -d '1965-02-03 04:05:06.7' empty none; touch -h -d 2001-02-03 best.fa"""
    shell(script, folder)
    hrlzfs.build(folder.parent / "a.hrlz", folder, all=True)
    return folder.parent / "a.hrlz", folder


def test_everything_comes_back_through_the_mount_and_extract(cli, lab, mount, tmp_path):
    archive, folder = lab
    cli("extract", archive, "-o", tmp_path)
    cli("extract", archive, "-o", tmp_path, "--force")
    assert snapshot(mount(archive)) == snapshot(tmp_path) == snapshot(folder)
    assert cli("verify", archive, "--against", folder).stderr.endswith(
        b"originals can be deleted\n"
    )


def test_each_file_is_stored_in_the_form_that_suits_it(cli, lab):
    forms = {name: entry.kind for name, entry in entries_of(lab[0]).items()}
    expected = {
        "fna": EntryKind.FASTA,
        "log": EntryKind.PLAIN,
        "faa": EntryKind.GENES,
        "ffn": EntryKind.GENES,
    }
    assert all(forms[name] == expected.get(name[-3:], EntryKind.ANNOTATED) for name in LAB)
    assert forms["odd/protein.fa"] == EntryKind.FASTA
    info = json.loads(cli("info", "--json", lab[0]).stdout)
    assert len(NOISE) < info["bytes"]["other files"] < 1.03 * len(NOISE)
    assert sum(info["bytes"].values()) == lab[0].stat().st_size and min(info["bytes"].values()) >= 0
    assert info["files"] == len(cli("ls", "-l", lab[0]).stdout.splitlines())
    assert cli("tree", lab[0]).stdout.count(b"s1/s1.") == 4


def test_regions_and_indexes_of_annotation_genes_and_links(cli, refused, lab, mount):
    archive, folder = lab
    point, record = mount(archive), GENOME[1 : GENOME.index(b"\n")].decode()
    region = cli("get", archive, "s0/s0.fna", f"{record}:100-900").stdout.upper()
    for name in "s0/s0.gbk", "s0/s0.embl", "s0/s0.gff", "best.fa":
        assert cli("get", archive, name, f"{record}:100-900").stdout.upper() == region
    assert "holds no sequence" in refused("get", archive, "s0/s0.log", "x")
    assert "no stored file" in refused("cat", archive, "gone.fa")
    for name in "s1/s1.faa", "s1/s1.ffn", "best.fa":
        command = ["samtools", "faidx", folder / name, "--fai-idx", "/dev/stdout"]
        assert (point / f"{name}.fai").read_bytes() == subprocess.check_output(command)
    assert (point / "s0/s0.dict").read_bytes() == subprocess.check_output(
        ["samtools", "dict"], input=GENOME
    )
    assert not (point / "s0/s0.gbk.fai").exists() and not (point / "s0/s0.log.dict").exists()
    with hrlzfs.open(archive) as opened:
        assert set(opened) == {*LAB, *AS_THEY_ARE, "best.fa", *opened.glob("odd")}
        assert opened["s0/s0.gbk"].records == opened["best.fa"].records
        header, *lines = LAB["s1/s1.faa"].split(b">")[2].splitlines()
        assert (
            opened["s1/s1.faa"].fetch(header.split()[0].decode(), 5) == b"".join(lines).decode()[5:]
        )
        assert opened["noise.bin"].records == {}


def test_any_range_reads_with_any_cache(lab):
    rng, files = random.Random(2), {**LAB, "noise.bin": NOISE}
    with hrlzfs.open(lab[0], cache_size=0) as archive:
        for name in rng.choices([*files, *["noise.bin"] * 5], k=200):
            offset, size = rng.randrange(len(files[name])), rng.choice([1, 999, 1_200_000])
            file = archive[name].open().detach()
            file.seek(offset)
            assert file.read(size) == files[name][offset : offset + size]


@pytest.mark.parametrize(
    "packing", ["tar --format=posix -czf x -C in .", "cd in; zip -qry ../x.zip .; mv ../x.zip ../x"]
)
def test_a_named_container_gives_its_folders_links_and_modes(cli, tmp_path, packing):
    write_files(
        tmp_path / "in",
        {"a/g.fa": GENOME, "a/run.sh": b"true\n", "x.tar": tar_of({"t.fa": GENOME})},
    )
    shell(
        f"mkdir -m700 in/b; ln -s a/g.fa in/l; chmod 755 in/a/run.sh;"
        f"find in | xargs touch -h -d 2020-02-02; {packing}",
        tmp_path,
    )
    cli("build", "--all", "-o", "a.hrlz", "x", cwd=tmp_path)
    cli("extract", "a.hrlz", "-o", "out", cwd=tmp_path)
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "in")


@pytest.mark.parametrize("seed", range(5))
def test_spoilt_annotation_comes_back_exactly(cli, make_archive, mount, tmp_path, seed):
    rng = random.Random(seed)
    files = {
        name: spoilt(rng, text) for name, text in lab_files(4, 12, seed, introns=seed % 2).items()
    }
    archive = make_archive(files, all=True)
    cli("extract", archive, "-o", tmp_path)
    assert read_files(tmp_path) == read_files(mount(archive)) == files


@pytest.mark.parametrize("introns, most", [(False, 1.7), (True, 2)])
def test_annotation_costs_less_than_the_genomes_do(make_archive, introns, most):
    files = lab_files(6, 200, introns=introns)
    genomes = {name: text for name, text in files.items() if name.endswith(".fna")}
    assert (
        make_archive(files, all=True).stat().st_size < most * make_archive(genomes).stat().st_size
    )


def test_compressed_sequence_and_annotation_come_back_decompressed(cli, mount, tmp_path):
    plain = {
        "g.fna": GENOME,
        "g.gbk": LAB["s0/s0.gbk"],
        "g.embl": LAB["s0/s0.embl"],
        "g.gff": GFF,
        "unsaid": GFF,
    }
    kept = {
        "t.gff.gz": bgzip(GFF),
        "t.gff.gz.tbi": b"\0",
        "other.fa": GENOME,
        "other.fa.gz": gzip.compress(b">x\n"),
    }
    write_files(
        tmp_path / "in",
        {**{f"{name}.gz": gzip.compress(text) for name, text in plain.items()}, **kept},
    )
    cli("build", "--all", "-o", "a.hrlz", "in", cwd=tmp_path)
    assert read_files(mount(tmp_path / "a.hrlz")) == {**plain, **kept}
    cli("verify", "a.hrlz", "--against", "in", cwd=tmp_path)
    write_files(tmp_path / "in", {"cut.gff.gz": gzip.compress(GFF)[:-9]})
    with pytest.raises(hrlzfs.InputError, match=r"cut\.gff\.gz: the gzip data is cut off"):
        hrlzfs.add(tmp_path / "a.hrlz", tmp_path / "in")


def test_links_that_lead_out_are_followed(cli, mount, tmp_path):
    write_files(
        tmp_path, {"in/a/g.fa": GENOME, "in/z.fa.gz": gzip.compress(GENOME), "far/f.txt": b"far\n"}
    )
    script = """ln -s f.txt far/near; cd in; ln -s ../far/f.txt file
        ln -s ../far folder; ln -s /dev/null null
        ln -s $PWD/a/g.fa absolute; ln -s ../../in/a a/roundabout; ln -s z.fa.gz y.fa.gz"""
    shell(script, tmp_path)
    assert (
        b"made 2 links relative" in cli("build", "--all", "-o", "a.hrlz", "in", cwd=tmp_path).stderr
    )
    found = {
        name: content
        for name, (_, _, content) in snapshot(mount(tmp_path / "a.hrlz")).items()
        if content
    }
    assert found == {
        **dict.fromkeys(["a/g.fa", "y.fa", "z.fa"], GENOME),
        **dict.fromkeys(["file", "folder/f.txt"], b"far\n"),
        **{"folder/near": "f.txt", "null": "/dev/null", "absolute": "a/g.fa", "a/roundabout": "."},
    }


def test_privileges_and_devices_are_not_kept(cli, tmp_path):
    shell("mkdir in; echo x > in/tool; chmod 6755 in/tool; mkfifo in/pipe", tmp_path)
    told = cli("build", "--all", "-o", "a.hrlz", "in", cwd=tmp_path).stderr
    assert b"in/tool: its mode is 6755" in told and b"in/pipe: it is a device" in told
    cli("extract", "a.hrlz", "-o", "out", cwd=tmp_path)
    assert {name: mode for name, (mode, _, _) in snapshot(tmp_path / "out").items()} == {
        "tool": 0o100755
    }


def test_stored_modes_only_narrow_who_may_read_a_mount():
    group_only = ReadAccess(0, 0, 0o440)
    assert [group_only.shown_mode(stat.S_IFREG, mode) for mode in (0o777, 0o604, 0o2750)] == [
        0o770,
        0o600,
        0o750,
    ]
    assert ReadAccess(0, 0, 0o400).shown_mode(stat.S_IFDIR, 0o755) == 0o700


def test_extract_writes_through_no_stored_link(cli, refused, tmp_path):
    (tmp_path / "outside").mkdir()
    link = ("a", (tarfile.SYMTYPE, str(tmp_path / "outside")))
    write_files(
        tmp_path,
        {
            "both": tar_of([link, ("a/x", b"x")]),
            "link": tar_of([link]),
            "file": tar_of({"a/x": b"x"}),
        },
    )
    assert "needs as a folder" in refused("build", "--all", "-qo", "a.hrlz", "both", cwd=tmp_path)
    for name in "link", "file":
        cli("build", "--all", "-o", f"{name}.hrlz", name, cwd=tmp_path)
    assert "needs as a folder" in refused("add", "-q", "link.hrlz", "file", cwd=tmp_path)
    cli("extract", "link.hrlz", "-o", "out", cwd=tmp_path)
    assert "symbolic link" in refused("extract", "file.hrlz", "-o", "out", "--force", cwd=tmp_path)
    assert os.listdir(tmp_path / "outside") == []


def test_an_archive_remembers_all(cli, tmp_path):
    files, archive = lab_files(3, 200), tmp_path / "a.hrlz"
    first = {name: text for name, text in files.items() if name < "s2" or name.endswith(".fna")}
    hrlzfs.build(archive, write_files(tmp_path / "in", {**first, "noise": NOISE}), all=True)
    before = archive.stat().st_size
    write_files(tmp_path / "in", {**files, "same noise": NOISE})
    (tmp_path / "in/new").mkdir()
    lacking = cli("verify", archive, "--against", tmp_path / "in", check=False)
    assert (
        lacking.returncode == 1
        and b"s2.log is not in" in lacking.stderr
        and b"new/ is not in" in lacking.stderr
    )
    assert hrlzfs.add(archive, tmp_path / "in").files == 7
    assert entries_of(archive)["s2/s2.faa"].kind == EntryKind.GENES
    assert archive.stat().st_size - before <= 16384
    cli("verify", archive, "--against", tmp_path / "in")


def test_without_all_a_build_points_to_it(cli, tmp_path):
    assert (
        b"build --all"
        in cli("build", "-o", tmp_path / "a.hrlz", write_files(tmp_path / "in", LAB)).stderr
    )
    assert {entry.kind for entry in entries_of(tmp_path / "a.hrlz").values()} == {EntryKind.FASTA}


def test_a_folder_with_no_sequence_can_gain_some(cli, make_archive, mount, tmp_path):
    archive = make_archive({"notes.txt": b"Hello\n"}, all=True)
    assert cli("ls", "-l", archive).stdout.startswith(b"notes.txt\t6\t0\t-\t")
    cli("add", archive, write_files(tmp_path, {"g.fa": GENOME}))
    assert read_files(mount(archive)) == {"notes.txt": b"Hello\n", "g.fa": GENOME}


def test_later_bundles_lean_on_the_first_and_threads_change_nothing(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(bundling, "_BUNDLE_BYTES", 50_000)
    folder = write_files(tmp_path / "in", lab_files(6, 200))
    for threads in 1, 3:
        hrlzfs.build(
            tmp_path / f"{threads}.hrlz",
            folder,
            all=True,
            threads=threads,
            memory=RESERVED_BYTES + (9 << 20),
        )
    assert (tmp_path / "1.hrlz").read_bytes() == (tmp_path / "3.hrlz").read_bytes()
    cli("verify", tmp_path / "1.hrlz", "--against", folder)
    with ArchiveStore(tmp_path / "1.hrlz") as store:
        table = bundles.ChunkTable(store.manifest.chunk_pages, store.read, store.cache_budget)
        places = {chunk.bundle for chunk in table.range(0, len(table))}
        assert sum(bundles.base_of(store.read(*place)) is not None for place in places) > 5


def test_a_genome_too_large_to_hold_is_searched_on_disk(make_archive):
    bases = random_bases(random.Random(3), 5_000_000)
    genes = fasta([(b"g%d" % at, bases[at : at + 900]) for at in range(0, len(bases), 99_999)])
    archive = make_archive(
        {"g.fa": fasta([(b"c", bases)]), "g.ffn": genes},
        all=True,
        memory=RESERVED_BYTES + (9 << 20),
    )
    assert entries_of(archive)["g.ffn"].kind == EntryKind.GENES
    with hrlzfs.open(archive) as opened:
        assert opened["g.ffn"].open().read() == genes


@pytest.mark.parametrize(
    "name, genome",
    [
        ("flat/s1.faa", "flat/s1.fna"),
        ("flat/s10.hypotheticals.faa", "flat/s10.fna"),
        ("ncbi/B/protein.faa", "ncbi/B/GCF_2_genomic.fna"),
        ("proteins/GCF_1_protein.faa", "ncbi/A/GCF_1_genomic.fna"),
        ("run/b/contigs.faa", "run/b/contigs.fna"),
    ],
)
def test_names_lead_to_the_likeliest_genome(name, genome):
    genomes = (
        "flat/s1.fna flat/s10.fna flat/s2.fna ncbi/A/GCF_1_genomic.fna ncbi/B/GCF_2_genomic.fna"
    )
    samples = GenomeGuesser(
        [*genomes.encode().split(), *(b"run/%c/contigs.fna" % one for one in b"abcd")]
    )
    assert samples.candidates(name.encode())[0] == genome.encode()
