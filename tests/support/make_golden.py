"""Makes golden archives of the newest format: `tools/python -m tests.support.make_golden FOLDER`.

Those of a released format stay as they are, since they stand for archives that users hold. A later
release may choose other phrases and so write other bytes; a new format gets new archives.
"""

import gzip
import hashlib
import os
import random
import sys
import tempfile
import urllib.parse
from pathlib import Path
from unittest import mock

import hrlzfs
from hrlzfs._archive import stream_writer as writer
from hrlzfs._build import bundling
from hrlzfs._codec import gene_tables, site_choice
from hrlzfs._pack import trailer
from tests.support.annotations import lab_files
from tests.support.genomes import fasta, write_files
from tests.support.samples import coding_genome, contigs, outbreak, with_silent_changes

_YEAR_NS = 365 * 86400 * 10**9
_rng = random.Random(1)


def _codings(archive: Path, folder: Path) -> None:
    """Sites, and in added sections codons, trusted phases and copies from edges."""
    coding = coding_genome(_rng, 300_000, 2)
    genomes = {"genes.fa": coding, "silent.fa": with_silent_changes(_rng, coding[:30_000])}
    later = {name: fasta([(b"r", bases)]) for name, bases in genomes.items()}
    hrlzfs.build(archive, _dated(write_files(folder, outbreak(400, 1500))))
    hrlzfs.add(archive, write_files(folder, later | contigs()))


def _folder(archive: Path, folder: Path) -> None:
    """Every form of entry, every operation of the tokens, a removed file and a renamed one."""
    files = lab_files(2, 8, introns=True)
    files["s0/crlf.gbk"] = files["s0/s0.gbk"].replace(b"\n", b"\r\n")
    files["s0/tags.txt"] = b"".join(b"tag_%05d\n" % _rng.randrange(9999) for _ in range(99))
    # Its sequence lies in two chunks.
    tandem = fasta([(b"t%d" % k, b"ACGTTGA" * 50_000) for k in range(4)])
    files["long.gff"] = b"##gff-version 3\n##FASTA\n" + tandem
    files |= {"binary": b"\0\1\2", "empty": b"", "twin.fa": b">t\nACGT\n"}
    files["first_name.fa"] = b">first_name\nACGT\n"
    write_files(folder, files | {"twin.fa.gz": gzip.compress(files["twin.fa"])})
    (folder / "binary").chmod(0o750)
    (folder / "link").symlink_to("s0/s0.fna")
    (folder / "nothing").mkdir()
    hrlzfs.build(archive, _dated(folder), all=True)
    hrlzfs.rm(archive, "s1/s1.fna")
    hrlzfs.mv(archive, "first_name.fa", "renamed.fa")
    (folder / "first_name.fa").rename(folder / "renamed.fa")
    for name in "twin.fa.gz", "s1/s1.fna":
        before = (folder / name).parent.stat().st_mtime_ns
        (folder / name).unlink()
        os.utime((folder / name).parent, ns=(before, before))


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


# With these, small collections use what otherwise only large ones would.
@mock.patch.object(bundling, "_BUNDLE_BYTES", 5000)
@mock.patch.object(gene_tables, "_BASES_FOR_TWO", 200_000)
@mock.patch.multiple(site_choice, _CHANGE_USES=(3, 6, 12, 24), _RUN_USES=(3, 6, 12, 24))
@mock.patch.object(writer, "_ONE_LEAF_BYTES", 50_000)
@mock.patch.object(trailer, "_MOST_MEMBERS", 16)
def main() -> None:
    for title, make in {"codings": _codings, "folder": _folder}.items():
        archive = Path(sys.argv[1], f"format2-{title}.hrlz")
        with tempfile.TemporaryDirectory() as name:
            make(archive, folder := Path(name))
            lines = [_line(folder, path) for path in sorted(folder.rglob("*"))]
        archive.with_suffix(".txt").write_text("".join(lines))


if __name__ == "__main__":
    main()
