"""Makes golden archives of the newest format: `tools/python -m tests.support.make_golden FOLDER`.

Those of a released format stay as they are, since they stand for archives that users hold. A later
release may choose other phrases and so write other bytes; a new format gets new archives.
"""

import hashlib
import json
import os
import random
import subprocess
import sys
import tempfile
import urllib.parse
from pathlib import Path
from unittest import mock

import hrlzfs
from hrlzfs._archive import transaction, writer
from tests.support.genomes import related_genomes, write_files

_YEAR_NS = 365 * 86400 * 10**9
_rng = random.Random(1)


def _packs(archive: Path, folder: Path) -> None:
    """Every kind of undo record, tags, purged snapshots, pages of the log, and several packs."""
    *older, (last_name, last) = related_genomes(count=5, length=30_000).items()
    files = {f"run/{name}": text for name, text in older} | {"notes.txt": b"first\n"}
    hrlzfs.build(archive, _dated(write_files(folder, files)), all=True, message="the first run")
    hrlzfs.tag(archive, "paper")
    hrlzfs.rm(archive, "run/g1.fa")
    hrlzfs.mv(archive, "notes.txt", "notes0")
    hrlzfs.repack(archive)
    for number in range(6):
        hrlzfs.mv(archive, f"notes{number}", f"notes{number + 1}")
    with mock.patch.dict(os.environ, HRLZFS_APPEND_ABOVE="0"):
        hrlzfs.mv(archive, "run", "2026")
        later = write_files(folder / "later", {last_name: last, "notes6": b"second\n"})
        hrlzfs.add(archive, _dated(later), replace=True, message="caf\xe9")
        hrlzfs.tag(archive, "revision")
        hrlzfs.restore(archive, "run/g1.fa", at="paper")


def _dated(folder: Path) -> Path:
    for path in sorted(folder.rglob("*")):
        mtime = _rng.randrange(-9 * _YEAR_NS, 60 * _YEAR_NS)
        os.utime(path, ns=(mtime, mtime), follow_symlinks=False)
    return folder


def _line(folder: Path, path: Path) -> str:
    """SHA-256, mtime in ns and the quoted name. A link's content is its target."""
    name, content = os.fsencode(path.relative_to(folder)), b""
    if path.is_symlink():
        content = os.fsencode(path.readlink())
    elif path.is_dir():
        name += b"/"
    else:
        content = path.read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    return f"{digest} {path.lstat().st_mtime_ns} {urllib.parse.quote(name)}\n"


# With these, a small collection uses what otherwise only large ones would.
@mock.patch.object(writer, "PAGE_ROWS", 4)
@mock.patch.object(transaction, "PAGE_ROWS", 4)
def main() -> None:
    archive = Path(sys.argv[1], "format3-packs.hrlz")
    with tempfile.TemporaryDirectory() as name:
        _packs(archive, Path(name, "in"))
        lines = {}
        for snapshot in hrlzfs.log(archive):
            folder = Path(name, str(snapshot.number))
            command = ["extract", archive, "--at", str(snapshot.number), "-o", folder]
            subprocess.run([sys.executable, "-m", "hrlzfs", *command], check=True)
            lines[snapshot.number] = [_line(folder, path) for path in sorted(folder.rglob("*"))]
    archive.with_suffix(".txt").write_text("".join(lines[max(lines)]))
    archive.with_suffix(".json").write_text(json.dumps(lines, indent=0) + "\n")


if __name__ == "__main__":
    main()
