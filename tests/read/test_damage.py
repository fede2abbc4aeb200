import random

import lmdb
import pytest

from tests.support.genomes import read_files, related_genomes, write_files
from tests.support.tool_runner import report_of
from tools.stressor.damage import Outcome, examine

FILES = related_genomes(count=5, length=60_000)
COMMANDS = [["ls", "-l"], ["info"], ["cat"], ["verify"], ["tree"]]


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


def test_covered_damage_is_healed_and_the_rest_gives_no_wrong_byte(archive):
    counts = {"flips": 25, "aimed": 26, "stretches": 20, "tails": 5, "bursts": 9, "truncations": 8}
    flags = [word for name, count in counts.items() for word in (f"--{name}", count)]
    (rows,) = report_of("stressor", "flips", archive.parent / "inputs", *flags)["tables"].values()
    *covered, beyond, cut = rows.values()
    assert [row["healed and repaired"] for row in covered] == list(counts.values())[:-1]
    for row in beyond, cut:
        assert row["some files refused"] + row["all files refused"] > 0


def test_the_examination_notices_wrong_bytes_a_missing_file_and_a_wrong_repair(archive, tmp_path):
    sound, changed, copy = archive.read_bytes(), FILES["g3.fa"][:-2] + b"N\n", tmp_path / "copy"

    def outcome(files, original=sound, content=sound[:-1]):
        copy.write_bytes(content)
        return examine(copy, files, original)

    assert outcome(FILES) == Outcome.HEALED_AND_REPAIRED
    assert outcome(FILES | {"g3.fa": changed}) == Outcome.WRONG_BYTES
    assert outcome(FILES | {"absent.fa": changed}) == Outcome.WRONG_BYTES
    assert outcome(FILES, original=sound + b"x") == Outcome.REPAIR_WAS_WRONG
    assert outcome(FILES, content=sound) == Outcome.VERIFY_WAS_WRONG


def test_commands_refuse_a_truncated_archive(refused, archive, tmp_path):
    content = archive.read_bytes()
    cut = tmp_path / "cut.hrlz"
    cut.write_bytes(content[: len(content) // 3])
    for command in COMMANDS:
        assert "cut.hrlz" in refused(*command, cut)


def test_commands_refuse_another_programs_lmdb_file(refused, tmp_path):
    path = tmp_path / "other.mdb"
    rng = random.Random(1)
    with lmdb.open(str(path), subdir=False, lock=False) as other, other.begin(write=True) as writer:
        for _ in range(300):
            writer.put(rng.randbytes(6), rng.randbytes(rng.randrange(5000)))
    content = path.read_bytes()
    inputs = write_files(tmp_path / "inputs", FILES)
    for command in COMMANDS:
        assert "not an hrlzfs archive" in refused(*command, path)
    assert "not an hrlzfs archive" in refused("add", path, inputs)
    assert "not an hrlzfs archive" in refused("mount", path, tmp_path / "mnt")
    assert path.read_bytes() == content


def test_damage_stays_with_the_files_that_depend_on_it(cli, make_archive, tmp_path):
    files = {f"{seed}.fa": related_genomes(1, 300_000, seed)["g0.fa"] for seed in range(3)}
    damaged = make_archive(files, parity=0)
    content = bytearray(damaged.read_bytes())
    content[len(content) // 2] ^= 4
    damaged.write_bytes(content)

    extraction = cli("extract", damaged, "-o", tmp_path, check=False)
    saved = read_files(tmp_path)
    (lost,) = files.keys() - saved.keys()
    assert saved == {name: files[name] for name in files if name != lost}
    for result in extraction, *(cli(one, damaged, check=False) for one in ("verify", "repair")):
        assert result.returncode == 1
        assert [name for name in files if name.encode() in result.stdout + result.stderr] == [lost]


def test_eight_readers_get_right_bytes_from_a_small_cache(archive):
    flags = ["--seconds", 2, "--cache-size", "64K"]
    (rows,) = report_of("stressor", "soak", archive.parent / "inputs", *flags)["tables"].values()
    assert rows["inputs"]["right reads"] > 0
