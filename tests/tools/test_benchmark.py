import sys

import pytest

from tests.support.annotations import lab_files
from tests.support.genomes import related_genomes, write_files
from tests.support.tool_runner import report_of
from tools.bench import history
from tools.bench.originals import Originals, Region
from tools.bench.processes import Failure, run
from tools.bench.report import Report

FILES = {f"clade/{name}": text for name, text in related_genomes(count=2).items()}


def test_every_part_measures_a_small_collection(tmp_path):
    folder, plot = write_files(tmp_path / "tiny", FILES), tmp_path / "plot.svg"
    flags = ["--repeats", 1, "--regions", 5, "--tools", "bgzip", "--plot", plot]
    report = report_of("bench", folder, *flags)
    assert all("ncbi-blast+" in note for note in report["notes"])
    rows = report["tables"]["tiny"]
    assert rows["FASTA"]["size, bytes"] == sum(map(len, FILES.values()))
    for row in "hrlzfs", "bgzip + samtools", "do-nothing filesystem", "hrlzfs, genome.fetch":
        assert rows[row]["region median, ms"] > 0
    claims = " ".join(target["claim"] for target in report["targets"])
    assert all(word in claims for word in ("cold cat", "first region", "numpy", "two threads"))
    assert len(report["tables"]["tiny: the same genomes, written differently"]) == 5
    assert "bgzip + samtools" in plot.read_text()


def test_a_part_at_scale_runs_when_shrunk():
    report = report_of("bench", "--scale", "chromosomes", "--shrink", 2500, "--regions", 5)
    row = report["tables"]["Simulated collections"]["20 x 0.1 Mb, human"]
    assert row["FASTA, MB"] == pytest.approx(2e6, rel=0.01)
    assert row["region median, ms"] > 0


def test_the_cost_of_history_is_measured(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_SMALL_BYTES", 2_000_000)
    monkeypatch.setattr(history, "_LARGE_BYTES", 5_000_000)
    history.large_archive(tmp_path, 400, 1, report := Report())
    assert list(report.tables["One file's edit"].rows) == ["add", "mv", "rm", "commit"]
    assert sum("snapshots" in target.claim for target in report.targets) == 4


def test_wrong_bytes_are_noticed(tmp_path):
    originals = Originals(write_files(tmp_path / "a", {"g.fa": b">r\nACGT\n"}))
    with pytest.raises(Failure, match="wrong bytes"):
        originals.check_copy(write_files(tmp_path / "b", {"g.fa": b">r\nACGA\n"}))
    with pytest.raises(Failure, match="wrong bytes"):
        originals.check_region(Region("g.fa", 3, 4), b"ACG")


def test_peak_memory_is_the_commands_own():
    ballast = b"x" * 200_000_000
    assert run(["true"]).peak_bytes < len(ballast) / 4
    assert 1e8 < run([sys.executable, "-c", "b'x' * 100_000_000"]).peak_bytes < len(ballast)


def test_a_target_is_shown_as_met_or_missed(capsys):
    report = Report()
    report.at_most("a", "read, ms", 0.005, 0.004)
    report.at_least("b", "cat, MB/s", 3e8, 2e8)
    report.finish()
    assert capsys.readouterr().out.splitlines()[-2:] == [
        "| a | read, ms | 5 | at most 4 | **missed** |",
        "| b | cat, MB/s | 300 | at least 200 | met |",
    ]


def test_a_whole_folder_is_measured(tmp_path):
    files = lab_files(1, 5)
    report = report_of("bench", "--all", write_files(tmp_path / "lab", files), "--repeats", 1)
    row = report["tables"]["Whole folders"]["lab"]
    assert row["folder, bytes"] == sum(map(len, files.values())) and min(row.values()) > 0
