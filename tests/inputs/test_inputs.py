"""Finding, decompressing, sniffing and naming inputs."""

import gzip
import os
import random
import re
import subprocess
import tarfile
import tracemalloc

import pytest

from hrlzfs._errors import InputError
from hrlzfs._inputs import unpack
from hrlzfs._inputs.batch_reader import BatchReader, InputBatch
from hrlzfs._inputs.chunks import CHUNK_BYTES
from hrlzfs._inputs.clashes import clashing_names
from hrlzfs._inputs.decompress import decompress
from hrlzfs._inputs.finder import InputFinder
from hrlzfs._inputs.list_files import read_list
from hrlzfs._inputs.names import record_file_name
from hrlzfs._inputs.options import InputOptions
from hrlzfs._inputs.record_cutter import RecordCutter
from hrlzfs._inputs.report import NoticeKind
from tests.support.genomes import awkward_fasta, awkward_files, fasta, random_bases, write_files
from tests.support.packing import COMPRESSORS, each_compressor, take, tar_of

SMALL = b">a\nACGTACGT\n"
LARGE = fasta([(b"a", random_bases(random.Random(1), 300_000))])
FASTQ = b"@read1\nACGT\n+\n>III\n"
GFF = b"##gff-version 3\nc1\t.\tgene\t1\t4\t.\t+\t.\tID=g\n##FASTA\n>c1\nACGT\n"
README = b"Genomes\n\n> These are the strains of the spring survey.\n\nAsk in the lab for more.\n"


def read(*paths, split=False):
    """({name: text}, how many files were skipped)."""
    taken = take(*paths, split_records=split)
    return taken.files, len(taken.notices(NoticeKind.SKIPPED))


@each_compressor
def test_compression_is_recognised_by_content(tmp_path, compress):
    files = {
        "a.fa.gz": compress(LARGE),
        "b": compress(SMALL) + compress(b"") + compress(LARGE),
        "c.FA.XZ": compress(b""),
        "d.fa.zst": SMALL,
        "e.fa.gz": gzip.compress(compress(SMALL)),
    }
    expected = {"a.fa": LARGE, "b": SMALL + LARGE, "c.FA": b"", "d.fa": SMALL, "e.fa": SMALL}
    assert read(write_files(tmp_path, files)) == (expected, 0)


@each_compressor
def test_cut_or_damaged_compression_is_refused(tmp_path, compress):
    first, second = compress(SMALL), compress(LARGE)
    flipped = bytearray(second)
    flipped[len(second) // 2] ^= 4
    for broken in [second[:20], second[:-1], second[:40_000], second[:1], flipped]:
        (tmp_path / "g.fa.gz").write_bytes(first + broken)
        with pytest.raises(InputError, match=r"g\.fa\.gz: the \w+ data is (cut off|damaged)"):
            read(tmp_path)


@pytest.mark.parametrize("kind", ["gzip", "xz", "bzip2", "zstd"])
def test_a_highly_compressed_file_expands_in_bounded_memory(kind):
    packed = COMPRESSORS[kind](b"A" * (10 << 20)) * 12
    tracemalloc.start()
    sizes = [len(chunk) for chunk in decompress(iter([packed]), kind, "g", print)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(sizes) == 120 << 20 and max(sizes) <= CHUNK_BYTES and peak < 80 << 20


def test_zstd_with_a_long_window_and_skippable_frames(tmp_path):
    long = subprocess.run(["zstd", "--long=31"], input=LARGE, capture_output=True, check=True)
    (tmp_path / "g.fa.zst").write_bytes(b"\x50\x2a\x4d\x18\x02\0\0\0hi" + long.stdout)
    assert read(tmp_path) == ({"g.fa": LARGE}, 0)


@pytest.mark.parametrize("suffix", [".fa", ""])
def test_every_awkward_file_is_taken_from_a_folder(tmp_path, suffix):
    files = {name[:-3] + suffix: text for name, text in awkward_files().items()}
    files[os.fsdecode(b"sub folder/caf\xe9 \xc3\xa9.fas")] = SMALL
    assert read(write_files(tmp_path, files)) == (files, 0)


def test_other_files_in_a_folder_are_each_named_with_a_reason(tmp_path):
    others = {
        "README": README,
        "README.md": b"> Only a quotation\n",
        "notes": README.partition(b"\n\n")[2],
        "notes16.txt": README.decode().encode("utf-16"),
        "g.fa.fai": b"a\t8\t3\t8\t9\n",
        "g.gff": GFF,
        "g.gff.gz": gzip.compress(GFF),
        "reads": FASTQ,
        "empty.log": b"",
        ".gitkeep": b"",
        "._g.fa": b"\0\x05\x16\x07\0\x02\0\0Mac OS X",
    }
    ours = {"old.hrlz": b"\0", ".a.hrlzfs-work/spool.fa": SMALL, ".a.hrlzfs-work/lock": b""}
    write_files(tmp_path, {"g.fa": SMALL, "primers.txt": SMALL, **others, **ours})
    os.mkfifo(tmp_path / "pipe")
    taken = take(tmp_path)
    assert taken.files == {"g.fa": SMALL, "primers.txt": SMALL}
    skipped = taken.notices(NoticeKind.SKIPPED)
    assert skipped.keys() == {
        f"{tmp_path}/{name}" for name in [*others, "old.hrlz", ".a.hrlzfs-work", "pipe"]
    }
    assert "GFF" in skipped[f"{tmp_path}/g.gff.gz"] and "pipe" in skipped[f"{tmp_path}/pipe"]


@pytest.mark.parametrize(
    "content, cause",
    [
        (FASTQ, "looks like FASTQ"),
        (b"LOCUS       X 4 bp\nORIGIN\n//\n", "looks like GenBank"),
        (gzip.compress(b"BAM\x01\0\0\0\0"), "looks like BAM"),
        (GFF, "looks like GFF"),
        (b"<!DOCTYPE html>\n>", "looks like a web page"),
        (b"\x1f\x9d\x90\0", "packed with compress"),
        (b"ACGT\nACGT\n", "no line starts with '>'"),
        (b"\x89PNG\0\n>", "binary data"),
        (FASTQ.decode().encode("utf-16"), "looks like FASTQ"),
        (SMALL.decode().encode("utf-16")[:-1], "UTF-16 text is cut off"),
    ],
)
def test_what_should_be_fasta_and_is_not_is_refused(tmp_path, content, cause):
    write_files(tmp_path, {"named": content, "folder/g.fa": content})
    for given, culprit in [("named", "named"), ("folder", "folder/g.fa")]:
        with pytest.raises(InputError, match=f"{culprit}: .*{cause}"):
            read(tmp_path / given)


@pytest.mark.parametrize("name", ["g.fa", "g.txt"])
@pytest.mark.parametrize("order", ["", "-le", "-be"])
@pytest.mark.parametrize("encoding", ["utf-16", "utf-32"])
def test_wide_text_is_taken_as_utf8(tmp_path, name, encoding, order):
    text = ">café 🧬\r\n".encode() + LARGE * 8
    marks = ["", "\ufeff"] if order else [""]
    for mark in marks:
        write_files(tmp_path, {name: (mark + text.decode()).encode(encoding + order)})
        taken = take(tmp_path)
        assert taken.files == {name: text}
        assert encoding.upper() in taken.notices(NoticeKind.CONVERTED)[str(tmp_path / name)]


def test_tar_files_keep_paths_and_times_but_stay_below_the_top(tmp_path):
    members = {
        "./set/a.fa": LARGE,
        "../b.fa.gz": gzip.compress(SMALL),
        "/x/../../c.fa": b"",
        ">first.fa": SMALL,
        "README": README,
        "link.fa": (tarfile.SYMTYPE, "/etc/passwd"),
        "set/inner.tar": tar_of({"d.fa": SMALL}),
    }
    write_files(tmp_path, {"sub/all.tgz": gzip.compress(tar_of(members), 1)})
    files = {"set/a.fa": LARGE, "b.fa": SMALL, "c.fa": b"", ">first.fa": SMALL, "set/d.fa": SMALL}
    assert read(tmp_path / "sub/all.tgz") == (files, 2)
    assert read(tmp_path) == ({f"sub/{name}": text for name, text in files.items()}, 2)
    assert set(take(tmp_path).times.values()) == {1234 * 10**9}


def test_a_tar_file_never_loses_members_unnoticed(tmp_path):
    whole = tar_of({"a.fa": SMALL, "b.fa": SMALL})
    flipped = whole[:1030] + b"?" + whole[1031:]
    for broken in [*(whole[:cut] for cut in (300, 515, 600, 1024, 1100, 2048)), flipped]:
        (tmp_path / "all.tar").write_bytes(broken)
        with pytest.raises(InputError, match=r"all\.tar: the tar file is cut off or damaged"):
            read(tmp_path)


def test_hard_links_in_a_tar_file_become_copies(tmp_path):
    members = {"a.fa": LARGE, "z.fa": SMALL, "README": README}
    members |= {name: (tarfile.LNKTYPE, "a.fa") for name in ("b.fa", "c/d.fa", "a.fa/")}
    members["notes"] = (tarfile.LNKTYPE, "README")
    (tmp_path / "all.tar.gz").write_bytes(gzip.compress(tar_of(members), 1))
    assert read(tmp_path) == ({"a.fa": LARGE, "z.fa": SMALL, "b.fa": LARGE, "c/d.fa": LARGE}, 2)


def test_limits_are_enforced(tmp_path, monkeypatch):
    layered = SMALL
    for _ in range(9):
        layered = gzip.compress(layered)
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 100_000)
    for content, cause in [
        (layered, "more than 8 layers"),
        (gzip.compress(LARGE, 1), "expands to more than 100,000 bytes"),
        (tar_of({"x" * 256: SMALL}), "longer than 255 bytes"),
        (tar_of({"d/" * 64 + "g.fa": SMALL}), "more than 64 deep"),
        (tar_of({("d" * 200 + "/") * 20 + "g.fa": SMALL}), "longer than 4,000 bytes"),
    ]:
        (tmp_path / "input").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "input")


def test_clashes_are_found_before_any_work(tmp_path):
    files = {"x/A.fa": SMALL, "x/A.fa.gz": gzip.compress(LARGE), "y/B.gz": SMALL, "y/B/C.fa": SMALL}
    write_files(tmp_path, files)
    for given, cause in [
        (["x"], r"x/A\.fa and .*x/A\.fa\.gz would both be stored as A\.fa"),
        (["y"], r"stored as B, which .*y/B/C\.fa needs as a folder"),
        (["y", "absent"], "absent: No such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            take(*(tmp_path / path for path in given), consume=pytest.fail)
    assert clashing_names([b"a/b/c/d", b"a-", b"a"]) == {b"a": b"a", b"a/b/c/d": b"a"}


def test_names_that_are_not_stored_do_not_clash(tmp_path):
    for folder in "xy":
        files = {"README": README, "all.tar": tar_of({f"{folder}.fa": SMALL})}
        write_files(tmp_path / folder, files)
    assert read(tmp_path / "x", tmp_path / "y") == ({"x.fa": SMALL, "y.fa": SMALL}, 2)


def test_links_are_followed_and_loops_end(tmp_path):
    write_files(tmp_path, {"in/sub/a.fa": SMALL, "elsewhere/b.fa": LARGE})
    links = {"sub/up": "..", "top": "..", "self": "self", "more": "../elsewhere", "gone": "x"}
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    assert read(tmp_path / "in") == ({"sub/a.fa": SMALL, "more/b.fa": LARGE}, 4)
    (tmp_path / "in/lost.fa").symlink_to("x")
    with pytest.raises(InputError, match=r"lost\.fa: No such file"):
        read(tmp_path / "in")


@pytest.mark.parametrize("text", [SMALL, LARGE], ids=["small", "large"])
@pytest.mark.parametrize("change", [lambda t: t + t, lambda t: t[:-3], bytes.lower])
def test_a_genome_that_changes_is_refused_but_a_log_may_grow(tmp_path, text, change):
    write_files(tmp_path, {"g.fa": text, "log": b"started\n"})
    os.utime(tmp_path / "g.fa", (1, 1))
    sources = InputFinder().find([str(tmp_path)])
    write_files(tmp_path, {"g.fa": change(text), "log": b"started\ngoing\n"})
    reading = BatchReader(InputBatch(sources, InputOptions()))
    _, report = reading.feed(lambda members: [list(member.chunks) for member in members])
    assert list(report.faults.values()) == [
        f"{tmp_path}/g.fa: the file changed while it was being read"
    ]
    assert [notice.origin for notice in report.notices] == [f"{tmp_path}/log"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_lists_of_inputs(tmp_path, encoding):
    (tmp_path / "list").write_bytes('a.fa\r\n\r\n \n"b c.fa" \né.fa'.encode(encoding))
    assert read_list(str(tmp_path / "list")) == ["a.fa", "b c.fa", "é.fa"]


def test_records_are_cut_alike_wherever_chunks_end():
    rng = random.Random(3)
    for _ in range(300):
        text = awkward_fasta(rng)
        line_end = b"\n" if b"\n" in text else b"\r"
        starts = [m.end() for m in re.finditer(b"(^|^\xef\xbb\xbf|%s)(?=>)" % line_end, text)]
        bounds = [0, *starts[1:], len(text)]
        expected = [
            (
                text[start + 1 :].splitlines()[0].strip() if text[start + 1 :] else b"",
                text[bounds[k] : bounds[k + 1]],
            )
            for k, start in enumerate(starts)
        ]
        first = min(text.find(line_end) + 2 if line_end in text else len(text), len(text))
        step = rng.choice([1, 7, 500]) if len(text) < 5000 else 500
        first = max(first, 4)
        chunks = [text[:first], *(text[i : i + step] for i in range(first, len(text), step))]
        cut = [(name, b"".join(parts)) for name, parts in RecordCutter(iter(chunks), "g")]
        assert cut == expected


def test_split_records_get_safe_names(tmp_path):
    records = {"a.fa": b">a x\nAC\n", "%2E.%2Fb%7Cc.fa": b">../b|c\nGT\n", "unnamed.fa": b">\nA"}
    write_files(tmp_path, {"sub/all.fa": b"".join(records.values()), "none.fa": b""})
    expected = {"none.fa": b"", **{f"sub/{name}": text for name, text in records.items()}}
    assert read(tmp_path, split=True) == (expected, 0)
    one, other = (record_file_name(b"x" * 10_000 + last) for last in (b"1", b"2"))
    assert one != other and len(one + b".fai") == 255
