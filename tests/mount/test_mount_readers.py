"""The tools that people use, on a real mount and on the originals."""

import errno
import mmap
import os
import random
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pyfaidx
import pysam
import pytest
from Bio import SeqIO

from tests.support.genomes import read_files, related_genomes

GENOMES = related_genomes(count=5, length=400_000)
ODD_NAMES = ["two words.fa", "café.fa", os.fsdecode(b"\xff\xfe.fa"), "new\nline.fa", "n" * 255]
FILES = GENOMES | {f"sub/folder/{name}": b">odd\nACGT\n" for name in ODD_NAMES} | {"empty.fa": b""}


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture(scope="module")
def originals(archive):
    return archive.parent / "inputs"


@pytest.fixture(scope="module")
def folder(mounted, archive):
    with mounted(archive) as folder:
        yield folder


@pytest.fixture
def copies(originals, tmp_path):
    """Somewhere for the tools to write their indexes."""
    return shutil.copytree(originals, tmp_path / "copies")


def shell(command, folder):
    return subprocess.run(command, shell=True, cwd=folder, capture_output=True, check=True)


@pytest.mark.parametrize(
    "command",
    [
        "samtools faidx g3.fa contig_2:1000-2000 contig_1:1-1 contig_3",
        "samtools dict < g3.fa",
        "seqkit stats -T g1.fa g2.fa",
        "seqkit faidx g3.fa contig_2:1000-2000",
        r"printf 'contig_2\t100\t900\n' | bedtools getfasta -fi g3.fa -bed -",
        "minimap2 -x asm5 -t 1 g0.fa g3.fa",
        "tail -c 1000 g4.fa; tail -n 3 g1.fa",
        r"find . -name '*.fa' -printf '%p %s %T@\0' | sort -z",
        "du -b g0.fa empty.fa sub/folder/*",
    ],
)
def test_a_command_gives_what_it_gives_on_the_originals(folder, copies, command):
    expected = shell(command, copies).stdout
    result = shell(command, folder)
    assert result.stdout == expected != b""
    assert b"index" not in result.stderr.lower() or "minimap2" in command


def test_pysam(folder, copies):
    with pysam.FastaFile(folder / "g2.fa") as ours, pysam.FastaFile(copies / "g2.fa") as plain:
        assert (ours.references, ours.lengths) == (plain.references, plain.lengths)
        assert ours.fetch("contig_3", 70, 5000) == plain.fetch("contig_3", 70, 5000)


@pytest.mark.filterwarnings("error")
def test_pyfaidx(folder, copies):
    with pyfaidx.Fasta(folder / "g2.fa") as ours, pyfaidx.Fasta(copies / "g2.fa") as plain:
        assert list(ours.keys()) == list(plain.keys())
        assert ours["contig_3"][70:5000].seq == plain["contig_3"][70:5000].seq


def test_biopython(folder, originals):
    ours, plain = (SeqIO.index(str(place / "g2.fa"), "fasta") for place in (folder, originals))
    assert {key: ours[key].seq for key in ours} == {key: plain[key].seq for key in plain}
    ours.close()
    plain.close()


def test_shared_mmap(mount, archive):
    with (
        open(mount(archive) / "g4.fa", "rb") as file,
        mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED, mmap.PROT_READ) as mapped,
    ):
        assert mapped[-5000:] == GENOMES["g4.fa"][-5000:]
        assert mapped[:] == GENOMES["g4.fa"]


@pytest.mark.parametrize("command", ["cp -r --no-preserve=mode", "rsync -r --chmod=u+w"])
def test_copies_are_exact(folder, tmp_path, command):
    shell(f"{command} {folder}/. .", tmp_path)
    assert read_files(tmp_path) == FILES


def test_diff_is_silent_even_after_an_index_was_opened(folder, originals):
    assert (folder / "g0.fa.fai").read_bytes() and (folder / "g0.dict").read_bytes()
    assert shell(f"diff -r . {originals}", folder).stdout == b""


def test_list_indexes(mount, archive):
    listed = mount(archive, "--list-indexes")
    assert sorted(path.name for path in listed.glob("g1*")) == ["g1.dict", "g1.fa", "g1.fa.fai"]
    # The longest name leaves no room for a suffix.
    assert len(os.listdir(listed / "sub/folder")) == 3 * len(ODD_NAMES) - 2


def test_du_and_df(folder, archive):
    assert int(shell("du -B1 g0.fa", folder).stdout.split()[0]) - len(GENOMES["g0.fa"]) in range(
        512
    )
    kind, size, files = shell("df -B1 --output=fstype,size,itotal .", folder).stdout.split()[-3:]
    assert (kind, int(files)) == (b"fuse.hrlzfs", len(FILES))
    assert int(size) - archive.stat().st_size in range(4096)


@pytest.mark.parametrize(
    "change",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.with_name("new.fa").touch(),
        lambda path: path.with_name("new").mkdir(),
        lambda path: path.rename(path.with_name("other.fa")),
        lambda path: path.unlink(),
        lambda path: path.chmod(0o777),
    ],
)
def test_changes_are_refused(folder, change):
    with pytest.raises(OSError) as caught:
        change(folder / "g0.fa")
    assert caught.value.errno == errno.EROFS


def test_eight_readers_with_a_small_cache(mount, archive):
    folder = mount(archive, "--cache-size", "1M")

    def read_at_random(seed):
        rng = random.Random(seed)
        for _ in range(100):
            name = rng.choice(list(GENOMES))
            offset, size = rng.randrange(len(GENOMES[name])), rng.randrange(1, 70_000)
            with open(folder / name, "rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)
                assert (
                    os.pread(file.fileno(), size, offset) == GENOMES[name][offset : offset + size]
                )
        return (folder / name).with_suffix(".dict").read_bytes().count(b"@SQ")

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(read_at_random, range(8))) == [3] * 8


def test_a_long_listing_has_exact_sizes(mount, make_archive):
    records = {f"r{n}.fa": b">r%d\n%b\n" % (n, b"ACGT" * (1 + n % 17)) for n in range(3000)}
    folder = mount(make_archive({"all.fa": b"".join(records.values())}, split_records=True))
    listed = [(entry.name, entry.stat().st_size) for entry in os.scandir(folder)]
    assert sorted(listed) == sorted((name, len(text)) for name, text in records.items())


def test_copies_from_the_mount_are_writable(make_archive, mount, tmp_path):
    subprocess.run(
        ["cp", "-r", mount(make_archive({"s/g.fa": b">a\n"})) / "s", tmp_path], check=True
    )
    assert all((tmp_path / name).stat().st_mode & 0o200 for name in ("s", "s/g.fa"))


@pytest.mark.parametrize(
    "others",
    [["g.faa"], ["g.faa", "g.ffn", "g.fsa"], ["g.fa"]],
    ids=["proteins", "prokka", "unmarked"],
)
def test_the_genome_owns_the_dictionary(make_archive, mount, others):
    genome, protein = b">c\nACGTACGT\n", b">p\n" + b"MKLEPQ" * 50 + b"\n"
    files = {name: b">gene\nACGT\n" if name in ("g.ffn", "g.fsa") else protein for name in others}
    folder = mount(make_archive({"g.fna": genome, **files}))
    assert (folder / "g.dict").read_bytes() == subprocess.check_output(
        ["samtools", "dict"], input=genome
    )
