"""Packed inputs give what tar, unzip and zcat give, however they were written."""

import gzip
import os
import random
import struct
import subprocess
import tarfile
import zipfile

import pytest

import hrlzfs
from hrlzfs._errors import InputError
from hrlzfs._inputs import unpack
from hrlzfs._inputs.decompress import decompress
from hrlzfs._inputs.report import NoticeKind
from tests.support.genomes import awkward_fasta, fasta, random_bases, read_files, write_files
from tests.support.packing import COMPRESSORS, SUFFIXES, bgzip, piped, shell, take, tar_of, zip_of

SMALL, OTHER = b">a\nACGTACGT\n", b">b\nGGCC\n"
LARGE = fasta([(b"a", random_bases(random.Random(1), 200_000))])
LONG_NAME = "deep/" * 25 + "g.fa"
FILES = {"a.fa": LARGE, "sub/b c.fa": SMALL, "sub/é.fa": OTHER, "empty.fa": b"", LONG_NAME: SMALL}


def fasta_in(folder):
    return {name: text for name, text in read_files(folder).items() if name.endswith(".fa")}


@pytest.fixture
def folder(tmp_path):
    write_files(tmp_path / "in", FILES)
    (tmp_path / "out").mkdir()
    return tmp_path


@pytest.mark.parametrize(
    "script",
    [
        *(f"tar --format={kind} -cf x in" for kind in ("gnu", "oldgnu", "ustar", "posix")),
        "tar --format=v7 --exclude=deep -cf x in",
        "tar -czf x -C in .",
        "tar -g snapshot -cf x in",
        "tar --format=posix -g snapshot -cf x in",
        "tar -V label -cf x in",
        "tar -b 1 -cf x in",
        "tar -cf x in in/a.fa",
        "tar -cf x in; echo AC >> in/a.fa; tar -rf x in/a.fa",
        "tar -cf x in/a.fa; tar -cf y in/sub; tar -Af x y",
        "tar -cf y in/a.fa; tar -cf z in/sub; cat y z > x",
        "tar -cf x in; echo signature >> x",
        "ln in/a.fa in/z.fa; tar -cf x in; rm in/?.fa; echo '>n' | tee in/a.fa; tar -rf x in/a.fa",
        "seq -f '>%g' 999 > in/h.fa; truncate -s 1M in/h.fa; tar -Scf x in",
        "seq -f '>%g' 999 > in/h.fa; truncate -s 1M in/h.fa; tar --format=posix -Scf x in",
        "tar -c in | bgzip > x",
        "tar --zstd -cf x in",
        "bsdtar -czf - in > x",
        "bsdtar --format=pax -cJf x in",
        "git init -q in; cd in; git add .; git -c user.name=x -c user.email=x commit -qm x;"
        " git archive HEAD > ../x",
    ],
)
def test_tar_files_give_what_tar_extracts(folder, script):
    shell(f"{script}; cd {folder}; tar -xf x -C out", folder)
    assert take(folder / "x").files == fasta_in(folder / "out") != {}


@pytest.mark.parametrize(
    "script",
    [
        *(f"zip -qr {flags} x.zip in" for flags in ("", "-0", "-9 -D", "-fz", "-X", "-Z bzip2")),
        "zip -qr - in | cat > x.zip",
        "echo comment | zip -qrz x.zip in",
        "7z a -bso0 x.zip in",
        "7z a -bso0 -mm=Deflate64 x.zip in",
        "bsdtar -a -cf x.zip in",
        "bsdtar --format zip --options zip64 -cf - in > x.zip",
        "zip -qr y.zip in; cat /bin/true y.zip > x.zip; zip -qA x.zip",
        "zip -qr x.zip in; echo signature >> x.zip",
        "cp in/a.fa in/$'caf\\xe9.fa'; rm -r in/sub; zip -qr x.zip in",
        "cd in; zip -q ../x.zip ../in/a.fa",
    ],
)
def test_zip_files_give_what_unzip_extracts(folder, script):
    shell(
        f"export LC_ALL=C.UTF-8; {script}; cd {folder}; unzip -qq x.zip -d out || [ $? = 1 ]",
        folder,
    )
    taken = take(folder / "x.zip")
    assert taken.files == fasta_in(folder / "out") != {}
    for name, time in taken.times.items():
        assert abs(time - (folder / "out" / name).stat().st_mtime_ns) <= 2 * 10**9


def test_zip_files_from_windows_and_python(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as packed:
        for name in ("run\\s1\\", "run\\s1\\g.fa", "cafX.fa"):
            member = zipfile.ZipInfo(name)
            member.create_system = 0
            packed.writestr(member, b"" if name.endswith("\\") else SMALL)
        packed.writestr("lzma.fa", LARGE, zipfile.ZIP_LZMA)
        packed.writestr("twice.fa", SMALL)
        with pytest.warns(UserWarning, match="Duplicate"):
            packed.writestr("twice.fa", OTHER)
    (tmp_path / "x.zip").write_bytes((tmp_path / "x.zip").read_bytes().replace(b"cafX", b"caf\x82"))
    expected = {"run/s1/g.fa": SMALL, "café.fa": SMALL, "lzma.fa": LARGE, "twice.fa": OTHER}
    assert take(tmp_path / "x.zip").files == expected


def test_a_zip_file_with_more_members_than_the_old_format_counts(tmp_path):
    files = {f"{number}.fa": SMALL for number in range(66_000)}
    (tmp_path / "x.zip").write_bytes(zip_of(files, zipfile.ZIP_STORED))
    assert take(tmp_path / "x.zip").files == files


def test_what_a_zip_file_holds_besides_genomes_is_named(folder):
    write_files(
        folder, {"in/inner.zip": zip_of({"i.fa": SMALL}), "in/t.tar": tar_of({"t.fa": SMALL})}
    )
    shell("ln -s a.fa in/link.fa; cd in; zip -qry ../x.zip .", folder)
    taken = take(folder / "x.zip")
    assert taken.files == {**FILES, "t.fa": SMALL}
    skipped = taken.notices(NoticeKind.SKIPPED)
    assert "symbolic link" in skipped.pop(f"{folder}/x.zip:link.fa")
    assert "name it as an input" in skipped.pop(f"{folder}/x.zip:inner.zip") and not skipped


def test_zip_files_that_cannot_be_trusted_are_refused(folder, monkeypatch):
    whole = zip_of({"a.fa": LARGE, "b.fa": SMALL})
    nested = zip_of({"inner.zip": whole, "c.fa": LARGE}, zipfile.ZIP_STORED)
    entry = whole.rindex(b"PK\x01\x02")
    shell("zip -qr -P secret locked.zip in; zip -qr -0 -s 64k split.zip in", folder)
    for content, cause in [
        *((whole[:cut], "cut off") for cut in (4, 100, len(whole) // 2, len(whole) - 1)),
        (nested[: len(whole) + 100], "cut off"),
        (whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:], "a.fa: the zip data is"),
        (whole[: entry + 42] + bytes(4) + whole[entry + 46 :], "members overlap"),
        (whole[: entry + 24] + struct.pack("<I", 3) + whole[entry + 28 :], "size or checksum"),
        ((folder / "locked.zip").read_bytes(), "encrypted"),
        ((folder / "split.zip").read_bytes(), "one part of several"),
        (zip_of({"d/" * 64 + "g.fa": SMALL}), "more than 64 deep"),
    ]:
        (folder / "x.zip").write_bytes(content)
        with pytest.raises(InputError, match=f"x.zip.*{cause}"):
            take(folder / "x.zip")
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 100_000)
    with pytest.raises(InputError, match="expands to more than"):
        take(write_files(folder, {"x.zip": whole}) / "x.zip")


@pytest.mark.parametrize(
    "script, warned",
    [
        ("gzip -c in/a.fa", False),
        ("pigz -i -b 32 -C comment -c in/a.fa", False),
        ("gzip -c in/a.fa; bgzip -c in/a.fa; bgzip < /dev/null; gzip < in/a.fa", False),
        ("gzip -c in/a.fa; head -c 1000 /dev/zero", False),
        ("gzip -c in/a.fa; printf x", True),
        ("gzip -c in/a.fa; printf '\\0\\0\\0\\1index'", True),
        ("bgzip -c in/a.fa; echo '<html>'", True),
    ],
)
def test_gzip_files_give_what_zcat_prints(folder, script, warned):
    shell(f"({script}) > g.fa.gz", folder)
    taken = take(folder / "g.fa.gz")
    printed = subprocess.run(["zcat", folder / "g.fa.gz"], capture_output=True).stdout
    assert taken.files == {"g.fa": printed} and printed.startswith(LARGE)
    assert bool(taken.notices(NoticeKind.IGNORED)) == warned


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_streams_may_end_anywhere_in_what_is_read(kind):
    """The decoders are fed 128 kB at a time, so this moves a boundary over a whole stream."""
    compress, name = COMPRESSORS[kind], kind.replace("bgzip", "gzip")
    first, second = compress(SMALL), compress(OTHER)
    for padding in range(
        (128 << 10) - 2 * len(first) - len(second) - 2, (128 << 10) - len(first) + 2
    ):
        data = first + bytes(padding) + first + second
        assert b"".join(decompress(iter([data]), name, "g", pytest.fail)) == SMALL * 2 + OTHER


def cut_streams():
    blocks, framed = bgzip(LARGE), piped("pzstd", "-q")(LARGE)
    first = int.from_bytes(blocks[16:18], "little") + 1
    return {
        "after a block": blocks[:first],
        "before the closing block": blocks[:-28],
        "inside a block's header": blocks[: first + 10],
        "and joined to a gzip": blocks[:first] + gzip.compress(SMALL),
        "and padded": blocks[:first] + bytes(512),
        "in the second of two": blocks + blocks[:first],
        "in a gzip's magic": gzip.compress(SMALL) + b"\x1f",
        "before a frame of pzstd": framed + framed[:12],
        "at the start": b"",
    }


@pytest.mark.parametrize("way", cut_streams())
def test_a_cut_off_stream_is_refused_at_any_depth(tmp_path, way):
    cut = cut_streams()[way]
    inner = tar_of({"g.fa.gz": cut, "whole.fa": SMALL})
    packings = {"g.fa.gz": cut, "x.tgz": gzip.compress(inner), "x.zip": zip_of({"in.tar": inner})}
    for name in write_files(tmp_path, packings).iterdir():
        with pytest.raises(InputError, match=r"g\.fa\.gz: .*cut off"):
            take(name)


def test_a_whole_tar_file_in_a_cut_off_stream_is_refused(tmp_path):
    (tmp_path / "x.tgz").write_bytes(bgzip(tar_of({"g.fa": SMALL}))[:-28])
    with pytest.raises(InputError, match=r"x\.tgz: the gzip data is cut off"):
        take(tmp_path)


def test_one_run_names_every_bad_input_up_to_a_screenful(cli, tmp_path):
    cut = gzip.compress(LARGE)[:300]
    bad = {"a.fa.gz": cut, "b.fa": b"@r\nAC\n+\nII\n", "c.fa": b">" + b"x" * (2 << 20) + b"\n"}
    packed = tar_of({"d.fa.gz": cut, "good.fa": SMALL, "e.fa.gz": cut})
    write_files(tmp_path / "in", {**bad, "good.fna": SMALL, "x.tar": packed, "z.fa.gz": cut})
    for command in (
        ["build", "-o", "a.hrlz", "in"],
        ["build", "--dry-run", "in/z.fa.gz", "in/x.tar"],
    ):
        result = cli(*command, "-q", cwd=tmp_path, check=False)
        named = {line.split(": ")[1] for line in result.stderr.decode().splitlines()}
        expected = {"x.tar:d.fa.gz", "x.tar:e.fa.gz", "z.fa.gz", *(bad if "-o" in command else ())}
        assert result.returncode == 1 and named == {f"in/{name}" for name in expected}
    write_files(tmp_path / "many", {f"{number}.fa.gz": cut for number in range(50)})
    lines = cli("build", "-qo", "a.hrlz", "many", cwd=tmp_path, check=False).stderr.splitlines()
    assert len(lines) == 21 and b"more bad inputs" in lines[-1]
    assert sorted(os.listdir(tmp_path)) == ["in", "many"]


@pytest.mark.parametrize("through_a_pipe", [False, True])
@pytest.mark.parametrize("split", [[], ["--split-records"]])
def test_updated_members_and_hard_links_need_a_second_pass(cli, tmp_path, through_a_pipe, split):
    members = [
        ("a.fa", b">old\nAA\n"),
        ("old.fa", (tarfile.LNKTYPE, "a.fa")),
        ("b.fa.gz", gzip.compress(OTHER)[:-3]),
        ("gone.fa", b">gone\nCC\n"),
        ("a.fa", SMALL),
        ("b.fa.gz", gzip.compress(OTHER)),
        ("gone.fa", (tarfile.SYMTYPE, "a.fa")),
    ]
    packed = gzip.compress(tar_of({"inner.tar": tar_of(members)}))
    (tmp_path / "x").write_bytes(packed)
    given = [*split, "-" if through_a_pipe else "x"]
    told = cli("build", "-o", "a.hrlz", *given, input=packed, cwd=tmp_path).stderr
    assert told.count(b"a later member of the same name replaces it") == 3
    cli("extract", "a.hrlz", "-o", "out", cwd=tmp_path)
    assert read_files(tmp_path / "out") == {"a.fa": SMALL, "b.fa": OTHER, "old.fa": b">old\nAA\n"}
    cli("verify", "a.hrlz", "--against", *given, input=packed, cwd=tmp_path)


def test_a_zip_file_may_come_through_a_pipe(cli, tmp_path):
    cli("build", "-o", tmp_path / "a.hrlz", "-", input=zip_of({"sub/a.fa": LARGE}))
    assert cli("cat", tmp_path / "a.hrlz", "sub/a.fa").stdout == LARGE


@pytest.mark.parametrize("seed", range(6))
def test_every_packing_of_a_random_folder_gives_the_same_archive(tmp_path, seed):
    rng = random.Random(seed)
    parts = ["s1", "run 2", "é", "-x", "a.b", "[x]", "y" * 90]
    genomes, on_disk = {}, {"README": b"Hello there\n", "s1/g.gff": b"##gff-version 3\n"}
    for number in range(rng.randint(1, 12)):
        leaf = f"g{number}{rng.choice(['.fa', '.fna', '.FASTA', ' 1.fa'])}"
        name = "/".join([*rng.choices(parts, k=rng.randrange(4)), leaf])
        text = genomes[name] = rng.choice([awkward_fasta(rng)] * 5 + [b"", LARGE])
        for kind in rng.sample([None, None, *COMPRESSORS], rng.choice([1, 1, 2])):
            on_disk[name + SUFFIXES.get(kind, "")] = COMPRESSORS[kind](text) if kind else text
    write_files(tmp_path / "in", on_disk)
    shell("cd in; tar -cf ../x.tar .; zip -qr ../x.zip .; zip -qr -fz -0 ../x64.zip .", tmp_path)
    packings = ["in", "x.tar", "x.zip", "x64.zip"]
    for kind, compress in COMPRESSORS.items():
        packings += [f"x.tar{SUFFIXES[kind]}", f"each.{kind}"]
        each = {name + SUFFIXES[kind]: compress(text) for name, text in genomes.items()}
        write_files(tmp_path, {packings[-2]: compress((tmp_path / "x.tar").read_bytes())})
        write_files(tmp_path / packings[-1], each)
    for packing in packings:
        hrlzfs.build(tmp_path / "a.hrlz", tmp_path / packing, force=True)
        with hrlzfs.open(tmp_path / "a.hrlz") as archive:
            assert {name: one.open().read() for name, one in archive.items()} == genomes, packing
