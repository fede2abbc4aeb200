"""An archive may be larger than the address space that `ulimit -v` allows."""

import random
import resource
import shutil

from hrlzfs._build.memory import MemoryBudget

LIMIT = 400 << 20


def limit_address_space():
    resource.setrlimit(resource.RLIMIT_AS, (LIMIT, LIMIT))


def test_every_writer_handles_an_archive_larger_than_the_limit(cli, tmp_path):
    def run(*arguments):
        return cli(*arguments, cwd=tmp_path, preexec_fn=limit_address_space).stdout

    (tmp_path / "in").mkdir()
    # Repeats that lie this far apart, and never start a chunk alike, don't compress.
    noise = random.Random(1).randbytes((16 << 20) + 1)
    with open(tmp_path / "in" / "noise.bin", "wb") as file:
        file.writelines([noise] * (LIMIT // len(noise) + 1))
    (tmp_path / "g.fa").write_bytes(b">g\nACGT\n")
    try:
        run("build", "--all", "-o", "a.hrlz", "in")
        run("add", "a.hrlz", "g.fa")
        with open(tmp_path / "a.hrlz", "r+b") as file:
            file.seek(LIMIT // 2)
            file.write(b"damage")
        run("repair", "a.hrlz")
        run("repack", "a.hrlz")
        assert run("cat", "a.hrlz", "g.fa") == b">g\nACGT\n"
        run("rm", "a.hrlz", "g.fa")
        run("verify", "a.hrlz", "--against", "in")
        assert (tmp_path / "a.hrlz").stat().st_size > LIMIT
    finally:
        shutil.rmtree(tmp_path)


def test_a_build_starts_no_more_threads_than_the_limit_has_room_for(monkeypatch):
    assert MemoryBudget(64 << 30).most_threads > 100
    for gigabytes, threads in (0.5, 1), (3, 4):
        monkeypatch.setattr(resource, "getrlimit", lambda _, size=gigabytes: [int(size * 2**30)])
        assert MemoryBudget(64 << 30).most_threads == threads
