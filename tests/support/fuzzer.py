"""Forges archives with valid checksums over bad content, and uses them in every way.

Each use must give an HrlzfsError or sound bytes. Each case runs in a process of its own, with
caps on its time and address space. With NUMBA_BOUNDSCHECK=1 a bad index in a kernel fails too,
and searching and `add` are left out, since they would compile most of the package again.
"""

import argparse
import collections
import contextlib
import faulthandler
import os
import random
import re
import resource
import signal
import subprocess
import sys
import tempfile
import traceback
import zlib
from pathlib import Path

from click.testing import CliRunner

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.main import cli
from hrlzfs._fasta.indexes import SamtoolsIndexes
from hrlzfs._kernels.targets import BOUNDS_CHECKED
from hrlzfs._progress import Progress
from hrlzfs._read.reader import Reader
from hrlzfs._search.reference import reference_pieces
from tests.support import spec_reader
from tests.support.aimed_cases import AIMED_CASES
from tests.support.forged_folders import FOLDER_MUTATIONS, FolderForgery, use_folder
from tests.support.forgery import Forgery
from tests.support.genomes import fasta, read_files, write_files
from tests.support.mutations import MUTATIONS, block_steps
from tests.support.samples import coding_genome, contigs, outbreak

GOLDEN = Path(__file__).parents[1] / "golden"
SEEDS = [GOLDEN / f"format1-{title}.hrlz" for title in ("genomes", "texts")]
FOLDER_SEED = GOLDEN / "format2-folder.hrlz"
# A case's exit status is 10 + its outcome's place here.
OUTCOMES = ["refused", "partly read", "read with other bytes", "verified"]
CPU_SECONDS, WALL_SECONDS, SPARE_ADDRESS_BYTES = 120, 600, 1 << 30
# The slow reader and `add` decode every base, and a sound forgery may hold 2^38 of them.
MOST_JUDGED_BASES, MOST_ADDED_TO_BASES = 1 << 18, 1 << 24


def refusable():
    return contextlib.suppress(hrlzfs.HrlzfsError)


def succeeds(*arguments):
    with refusable():
        result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        assert b"\x1b" not in result.stdout_bytes, "an escape code was printed"
        return result.exit_code == 0
    return False


def read_ranges(path, rng):
    """Each listed file's entry and its bytes, unchecked, or None if it can't be read."""
    files = {}
    with refusable(), ArchiveStore(path) as store:
        reader = Reader(store, rng.choice([0, 1 << 20]))
        for entry in store.catalog.readable()[0]:
            files[entry.name] = entry, None
            offset, size = rng.randint(0, entry.size), rng.choice([1, 70, 5000])
            with refusable():
                part = reader.read(entry, offset, size)
                text = reader.read(entry, 0, entry.size)
                files[entry.name] = entry, text
                assert len(text) == entry.size and part == text[offset : offset + size]
                indexes = SamtoolsIndexes(reader.layout(entry))
                indexes.fai()
                dictionary = indexes.dictionary(lambda at, n, text=text: text[at : at + n])
                assert len(dictionary) == indexes.dictionary_size()
    return files


def fetch_records(path):
    with refusable(), hrlzfs.open(path, cache_size=0) as archive:
        for genome in archive.values():
            with refusable():
                for record, length in genome.records.items():
                    assert len(genome.fetch(record)) == length


def declared_bases(path):
    with refusable(), ArchiveStore(path) as store:
        return sum(section.bases for section in store.manifest.sections)
    return 0


def by_specification(path):
    """{name: bytes}, or None if the slow reader refuses the archive."""
    # It is written for clarity, and so has many ways to fail on a forgery.
    with contextlib.suppress(Exception):
        manifest, _ = spec_reader.read_container(path)
        if sum(section[1] for section in manifest["sections"]) <= MOST_JUDGED_BASES:
            files = spec_reader.Archive(path, checksums=False).files
            return {name: file.text for name, file in files.items()}
    return None


def extract(path, sound):
    """It must save exactly the files whose checksums pass, and nothing outside its target."""
    outer = path.parent / "outer"
    outer.mkdir()
    succeeds("extract", path, "-o", outer / "target", "--threads", 1)
    saved = {os.fsencode(name): text for name, text in read_files(outer).items()}
    assert saved == {b"target/" + name: text for name, text in sound.items()}


def search(path, sound, rng):
    letters = re.sub(rb"[^ACGT]", b"", rng.choice([*sound.values(), b""]))
    with refusable(), hrlzfs.open(path) as archive:
        for hit in archive.find({"q": letters[-200:].decode().ljust(20, "A")}, threads=1):
            assert len(hit.sequence) == hit.end + 1 - hit.start
    with refusable(), ArchiveStore(path) as store:
        assert all(
            one.start < one.stop for one in reference_pieces(store, Reader(store), Progress())
        )


def add(path, sound, rng):
    """It must keep every file that could be read, and leave the archive alone if it refuses."""
    before, new = path.read_bytes(), path.parent / "new.fa"
    new.write_bytes(rng.choice([*sound.values(), b""])[:9000] + fasta([(b"new", b"ACGT" * 50)]))
    try:
        hrlzfs.add(path, new, threads=1, memory=400 << 20)
    except hrlzfs.HrlzfsError:
        assert path.read_bytes() == before
    else:
        after = {name: text for name, (_, text) in read_ranges(path, rng).items()}
        assert after.items() >= (sound | {b"new.fa": new.read_bytes()}).items()


def use(path, rng, valid=None):
    """Returns one of OUTCOMES. `valid`, if known, is whether all blocks follow the format."""
    files = read_ranges(path, rng)
    texts = {name: text for name, (_, text) in files.items() if text is not None}
    sound = {name: t for name, t in texts.items() if zlib.crc32(t) == files[name][0].checksum}
    assert valid is None or valid == (len(texts) == len(files)), f"a block is valid: {valid}"
    if expected := by_specification(path):
        assert texts.items() <= expected.items(), "the slow reader gives other bytes"
    fetch_records(path)
    for command in ["ls"], ["ls", "-l"], ["info"], ["info", "--json"], ["tree"]:
        succeeds(*command, path)
    verified = succeeds("verify", path, "--threads", 1)
    assert not verified or len(sound) == len(files), "verify passed over damage"
    extract(path, sound)
    if not BOUNDS_CHECKED and declared_bases(path) <= MOST_ADDED_TO_BASES:
        search(path, sound, rng)
        add(path, sound, rng)
    return OUTCOMES[3 if verified else 2 if len(sound) < len(texts) else bool(texts)]


def fresh_seeds():
    """Sections as they are written now: one with codons and sites, and one with neither."""
    genes = {"genes.fa": fasta([(b"genes", coding_genome(random.Random(1), 120_000))])}
    for files in genes | outbreak(65, 2000), contigs():
        with tempfile.TemporaryDirectory() as folder:
            path, inputs = Path(folder, "fresh.hrlz"), write_files(Path(folder, "in"), files)
            # In another process, or bounds checks would compile the whole builder again.
            command = [sys.executable, "-m", "hrlzfs", "build", "-q", "-o", path, inputs]
            subprocess.run(command, check=True, env=os.environ | {"NUMBA_BOUNDSCHECK": "0"})
            yield Forgery(path)


def aimed_case(forgeries, title, folder):
    change, _ = AIMED_CASES[title]
    change(forgeries[0])
    return use(forgeries[0].save(Path(folder, "forged.hrlz")), random.Random(0))


def random_case(forgeries, number, folder):
    rng = random.Random(number)
    forgery, mutation = rng.choice(forgeries), MUTATIONS[number % len(MUTATIONS)]
    valid = mutation(forgery, rng)
    if mutation is not block_steps and rng.random() < 0.2:
        mutation(forgery, rng)
    return use(forgery.save(Path(folder, "forged.hrlz")), rng, valid)


def folder_case(forgery, number, folder):
    rng = random.Random(number)
    rng.choice(FOLDER_MUTATIONS)(forgery, rng)
    path = forgery.save(Path(folder, "forged.hrlz"))
    saved, verified = use_folder(path, forgery), succeeds("verify", path, "--threads", 1)
    return OUTCOMES[3 if verified else saved > 0]


def isolated(function, *arguments):
    """The function's outcome in a capped child process, or None if that fails or is killed."""
    sys.stdout.flush()
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return dict(enumerate(OUTCOMES, 10)).get(status)
    status = 1
    try:
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + SPARE_ADDRESS_BYTES,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS + 1))
        signal.alarm(WALL_SECONDS)
        for number in signal.SIGXCPU, signal.SIGALRM:
            faulthandler.register(number, chain=True)
        status = 10 + OUTCOMES.index(function(*arguments))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def main():
    parser = argparse.ArgumentParser(prog="tools/fuzz", description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000, help="random ones; 10,000 by default")
    parser.add_argument("--first", type=int, default=0, help="the first one's number, its seed")
    options = parser.parse_args()
    faulthandler.enable()
    forgeries, counts = [*map(Forgery, SEEDS), *fresh_seeds()], collections.Counter()
    # This also loads the kernels, once for all the children.
    for forgery in forgeries:
        with tempfile.TemporaryDirectory() as folder:
            assert use(forgery.save(Path(folder, "same.hrlz")), random.Random(0)) == "verified"
    numbers, whole = range(options.first, options.first + options.cases), FolderForgery(FOLDER_SEED)
    cases = [(aimed_case, forgeries, title) for title in AIMED_CASES]
    cases += [(random_case, forgeries, number) for number in numbers]
    cases += [(folder_case, whole, number) for number in numbers if number % 2 == 0]
    for run, seeds, case in cases:
        with tempfile.TemporaryDirectory() as folder:
            outcome = isolated(run, seeds, case, folder)
        counts[outcome or "FAILED"] += 1
        if outcome is None:
            print(f"failed: {run.__name__} {case}", file=sys.stderr)
    tally = ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items()))
    print(f"{'With bounds checks' if BOUNDS_CHECKED else 'With find and add'}: {tally}")
    return "FAILED" in counts


if __name__ == "__main__":
    sys.exit(main())
