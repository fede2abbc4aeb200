"""The README's commands run, and the command reference is complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import click

from hrlzfs._cli.main import cli as commands
from tests.support.genomes import read_files, related_genomes, write_files

ROOT = Path(__file__).parent.parent


def examples(language):
    usage = (ROOT / "README.md").read_text().split("\n## Use\n")[1].split("\n## ")[0]
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", usage, re.DOTALL))


def test_the_readme_commands_run(program, tmp_path):
    files = {f"strain{k}.fa": text for k, text in enumerate(related_genomes(10).values())}
    write_files(tmp_path / "genomes", dict(list(files.items())[:8]))
    write_files(tmp_path / "new", dict(list(files.items())[8:]))
    environment = {**os.environ, "PATH": f"{Path(program).parent}:{os.environ['PATH']}"}

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    try:
        printed = run("bash", "-ec", examples("sh"))
    finally:
        subprocess.run(["fusermount3", "-uz", tmp_path / "mnt"], capture_output=True)
    assert read_files(tmp_path / "restored") == files
    region = run("samtools", "faidx", "genomes/strain7.fa", "contig_3:1000-2000")
    assert printed.startswith(region * 2)
    assert run(sys.executable, "-c", examples("python")) == "".join(region.split()[1:]) + "\n"


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_command_reference_has_every_option():
    page = (ROOT / "docs/commands.md").read_text()
    shared = {"--quiet", "--at", "--message", "--wait", "--dry-run"}
    assert all(flag in page.split("\n## ")[0] for flag in shared)
    for name, command in commands.commands.items():
        section = page.split(f"\n## {name}\n")[1].split("\n## ")[0]
        flags = {max(p.opts, key=len) for p in command.params if isinstance(p, click.Option)}
        assert {flag for flag in flags if flag not in section} <= shared, name
