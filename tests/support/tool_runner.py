"""Runs the measuring tools as their executables do."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path


def run_tool(package, *arguments):
    command = [sys.executable, "-m", f"tools.{package}", *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def report_of(package, *arguments):
    """The JSON report of a run without failures. Targets, which depend on timing, are ignored."""
    with tempfile.NamedTemporaryFile() as file:
        result = run_tool(package, *arguments, "--json", file.name)
        assert "Traceback" not in result.stderr, result.stderr
        report = json.load(file)
    assert report["failures"] == []
    return report
