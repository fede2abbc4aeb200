"""What samtools makes of a plain file."""

import subprocess
import tempfile
from pathlib import Path


def fai(text):
    """None if samtools refuses to index the text."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plain.fa")
        path.write_bytes(text)
        refusal = subprocess.run(["samtools", "faidx", path], capture_output=True).returncode
        return None if refusal else Path(folder, "plain.fa.fai").read_bytes()


def dictionary(text):
    return subprocess.run(["samtools", "dict"], input=text, capture_output=True, check=True).stdout


def faidx(text, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plain.fa")
        path.write_bytes(text)
        command = ["samtools", "faidx", path, *arguments]
        return subprocess.run(command, capture_output=True, check=True).stdout
