"""`extract` and `verify`, on sound archives and on damaged ones."""

import functools
import gzip
import os
import random
import shutil
import signal

import pytest

import hrlzfs
from hrlzfs._errors import DamagedArchiveError, HrlzfsError
from hrlzfs._read.output_folder import OutputFolder
from hrlzfs._read.worker_processes import run_in_processes
from tests.support.genomes import fasta, random_bases, read_files, related_genomes, write_files

FILES = {**related_genomes(5), "a/b/deep.fa": b">d\nACGT", "a/empty.fa": b""}
UNRELATED = {f"u{k}.fa": fasta([(b"u", random_bases(random.Random(k), 200_000))]) for k in range(4)}


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture(scope="module")
def damaged(make_archive):
    """An archive with no parity and one bit flipped, and the files that no longer read."""
    path = make_archive(UNRELATED, parity=0)
    data = bytearray(path.read_bytes())
    data[len(data) * 3 // 8] ^= 1
    path.write_bytes(data)
    lost = set()
    with hrlzfs.open(path) as opened:
        for name in opened:
            try:
                opened[name].open().read()
            except DamagedArchiveError:
                lost.add(name)
    assert 0 < len(lost) < len(UNRELATED)
    return path, lost


def times(folder):
    return {name: (folder / name).stat().st_mtime_ns for name in read_files(folder)}


@pytest.mark.parametrize("threads", [1, 3])
def test_extract_restores_bytes_and_times(cli, archive, tmp_path, threads):
    cli("extract", archive, "-o", tmp_path / "new/out", "--threads", threads)
    assert read_files(tmp_path / "new/out") == FILES
    assert times(tmp_path / "new/out") == times(archive.parent / "inputs")


def test_extract_takes_names_and_folders(cli, refused, archive, tmp_path):
    assert "no file named g9.fa" in refused("extract", archive, "-o", tmp_path, "g1.fa", "g9.fa")
    assert os.listdir(tmp_path) == []
    cli("extract", archive, "-o", tmp_path, "g1.fa", "a/b", "g1.fa")
    assert read_files(tmp_path) == {name: FILES[name] for name in ("g1.fa", "a/b/deep.fa")}


def test_extract_overwrites_only_with_force(cli, refused, archive, tmp_path):
    write_files(tmp_path, {"g3.fa": b"mine"})
    assert "g3.fa exists; --force" in refused("extract", archive, "-o", tmp_path)
    assert read_files(tmp_path) == {"g3.fa": b"mine"}
    cli("extract", archive, "-o", tmp_path, "--force")
    assert read_files(tmp_path) == FILES


def test_extract_follows_no_link_out_of_its_folder(cli, refused, archive, tmp_path):
    outside, out = write_files(tmp_path / "outside", {"kept": b"mine"}), tmp_path / "out"
    out.mkdir()
    (out / "a").symlink_to(outside)
    (out / "g0.fa").symlink_to(outside / "kept")
    assert "out/a is a symbolic link" in refused("extract", archive, "-o", out, "--force")
    with pytest.raises(OSError, match="a/late"):
        OutputFolder(str(out), True).write(b"a/late.fa", [b">"], 0)
    (out / "a").unlink()
    cli("extract", archive, "-o", out, "--force")
    assert read_files(out) == FILES and read_files(outside) == {"kept": b"mine"}


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_file_gets_its_name_only_when_whole(tmp_path, monkeypatch, unnamed_files):
    def failing():
        yield b"half"
        assert (tmp_path / "g.fa").read_bytes() == b"old"
        raise KeyboardInterrupt

    if not unnamed_files:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)  # As kernels that lack it see it.
    careful, forceful = OutputFolder(str(tmp_path), False), OutputFolder(str(tmp_path), True)
    careful.write(b"g.fa", [b"o", b"ld"], 0)
    with pytest.raises(FileExistsError):
        careful.write(b"g.fa", [b"new"], 0)
    with pytest.raises(KeyboardInterrupt):
        forceful.write(b"g.fa", failing(), 0)
    assert read_files(tmp_path) == {"g.fa": b"old"}
    forceful.write(b"g.fa", [b"new"], 0)
    assert read_files(tmp_path) == {"g.fa": b"new"}


def test_extract_saves_what_damage_has_not_reached(cli, damaged, tmp_path):
    path, lost = damaged
    result = cli("extract", path, "-o", tmp_path, check=False)
    assert result.returncode == 1
    assert read_files(tmp_path) == {name: UNRELATED[name] for name in UNRELATED.keys() - lost}
    assert {n for n in UNRELATED if f"{n} was not extracted" in result.stderr.decode()} == lost


def test_verify_names_what_damage_has_reached(cli, damaged):
    path, lost = damaged
    result = cli("verify", "--quiet", path, check=False)
    assert result.returncode == 1
    assert {name for name in UNRELATED if f"{name} can't be read" in result.stderr.decode()} == lost


def test_verify_against_the_originals(cli, refused, archive, tmp_path):
    originals = shutil.copytree(archive.parent / "inputs", tmp_path / "in")
    (originals / "g0.fa").unlink()
    write_files(originals, {"g0.fa.gz": gzip.compress(FILES["g0.fa"]), "README": b"Hello\n"})
    report = cli("verify", archive, "--against", originals).stderr
    assert b"7 originals identical" in report and b"neither stored nor compared: 1" in report
    listed = cli("verify", archive, "--from-list", "-", input=b"g1.fa\n", cwd=originals)
    assert b"1 original identical" in listed.stderr

    changed = FILES["g1.fa"][:-2] + b"N\n"
    write_files(originals, {"g1.fa": changed, "new.fa": b">n\nA\n", "copy.fa": FILES["g2.fa"]})
    result = cli("verify", "-q", archive, "--against", "in", check=False, cwd=tmp_path)
    assert result.returncode == 1
    assert result.stderr.decode().splitlines() == [
        "hrlzfs: in/copy.fa is not in the archive as copy.fa, but its content is, as g2.fa",
        "hrlzfs: in/g1.fa differs from the stored g1.fa",
        "hrlzfs: in/new.fa is not in the archive as new.fa",
        f"hrlzfs: {archive} failed verification: 3 faults",
    ]


def test_verify_never_passes_by_comparing_nothing(refused, archive, tmp_path):
    assert "no FASTA files" in refused("verify", archive, "--against", tmp_path)
    assert "Missing INPUT" in refused("verify", archive, "--against")
    assert "--against" in refused("verify", archive, tmp_path)


def test_verify_against_split_records(cli, tmp_path):
    text, path = FILES["g0.fa"], tmp_path / "a.hrlz"
    cli("build", "-o", path, "--split-records", "-", input=text)
    assert cli("ls", path).stdout == b"contig_1.fa\ncontig_2.fa\ncontig_3.fa\n"
    result = cli("verify", path, "--against", "--split-records", "-", input=text)
    assert b"3 originals identical" in result.stderr


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_share_the_tasks_and_no_failure_goes_unseen():
    def work(tasks, send):
        for task in tasks:
            send(task)
            if task == 100:
                trouble()

    def run():
        received = []
        run_in_processes(work, 256, 3, received.append)
        return sorted(received)

    trouble = int
    assert run() == list(range(256))
    trouble = functools.partial(os.stat, "absent")
    with pytest.raises(FileNotFoundError, match="absent"):
        run()
    trouble = functools.partial(signal.raise_signal, signal.SIGKILL)
    with pytest.raises(HrlzfsError, match="a worker process died"):
        run()
