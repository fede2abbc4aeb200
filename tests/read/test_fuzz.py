"""Valid checksums over bad content: aimed cases, and a short run of the fuzzer."""

import copy
import io
import os
import subprocess
import sys
import tarfile

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._progress import Progress
from hrlzfs._read.verify import verify
from tests.conftest import TIMEOUT
from tests.support import fuzzer
from tests.support.aimed_cases import AIMED_CASES, folder_on_the_next_page, manifest
from tests.support.forgery import Forgery
from tests.support.genomes import read_files
from tests.support.mutations import MUTATIONS


@pytest.fixture(scope="module")
def forge(tmp_path_factory):
    original = Forgery(fuzzer.SEEDS[0])
    # No change touches the steps, and they are most of what there is to copy.
    shared = {id(section.scripts): section.scripts for section in original.sections}

    def save(change):
        forgery = copy.deepcopy(original, dict(shared))
        change(forgery)
        return forgery.save(tmp_path_factory.mktemp("forged") / "forged.hrlz")

    return save


def faults_of(path):
    try:
        with ArchiveStore(path) as store:
            return verify(store, [], 1, Progress()).faults
    except hrlzfs.ArchiveError as error:
        return [str(error)]


@pytest.mark.parametrize("title", AIMED_CASES)
def test_an_aimed_case_is_refused_for_its_own_reason(forge, title):
    change, reason = AIMED_CASES[title]
    assert any(reason in fault for fault in faults_of(forge(change)))


@pytest.mark.parametrize("bounds_checks", "10")
def test_forged_archives_give_errors_or_sound_bytes(bounds_checks):
    result = subprocess.run(
        [sys.executable, "-m", fuzzer.__name__, "--cases", str(2 * len(MUTATIONS))],
        env=os.environ | {"NUMBA_BOUNDSCHECK": bounds_checks},
        capture_output=True,
        text=True,
        timeout=2 * TIMEOUT,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert all(outcome in result.stdout for outcome in fuzzer.OUTCOMES)


def test_a_file_that_is_also_a_folder_costs_only_itself(forge, cli, tmp_path):
    path = forge(folder_on_the_next_page)
    assert cli("extract", path, "-o", tmp_path, check=False).returncode == 1
    with hrlzfs.open(path) as archive:
        assert archive.keys() - read_files(tmp_path).keys() == {"viruses.fa"}


def test_bad_totals_lose_no_file_and_print_no_control_code(forge, cli):
    path = forge(manifest(totals={"bytes of \x1b[2J": 1, "bytes of \ud800": 1, "records": 2**62}))
    assert faults_of(path) == []
    assert b"\x1b" not in cli("info", path).stdout


def test_a_time_beyond_the_format_is_stored_as_the_nearest(tmp_path):
    with tarfile.open(tmp_path / "times.tar", "w") as tar:
        for name, seconds in {"future.fa": "1e30", "past.fa": "-1e30"}.items():
            header = tarfile.TarInfo(name)
            header.size, header.pax_headers = 3, {"mtime": seconds}
            tar.addfile(header, io.BytesIO(b">a\n"))
    hrlzfs.build(tmp_path / "times.hrlz", tmp_path / "times.tar")
    with ArchiveStore(tmp_path / "times.hrlz") as store:
        assert [entry.mtime_ns // 10**9 for entry in store.catalog] == [2**53, -(2**53)]
