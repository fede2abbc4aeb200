"""Reading an archive whole, writing one by hand, and damaging one."""

import hrlzfs
from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.log import LogRow
from hrlzfs._archive.writer import ArchiveWriter, NewLog
from hrlzfs._pack.pack_writer import PackFile


def stored(archive, **options):
    with hrlzfs.open(archive, **options) as opened:
        return {name: genome.open().read() for name, genome in opened.items()}


def write_archive(path, stream=b"", entries=(), parity=None, old=None):
    """Write any bytes as an archive's stream, after a copy of the open archive `old`."""
    with open(path, "w+b") as file:
        writer = ArchiveWriter(
            PackFile(file.fileno()), NewLog([LogRow(1, 0, "build")]), b"", old, parity
        )
        for start in range(0, len(stream), 300_001):
            writer.stream.append(stream[start : start + 300_001])
        writer.finish(CatalogEdit(added=entries), False)


def spoilt(content, *stretches):
    """A copy in which every byte of each (offset, size) is changed."""
    changed = bytearray(content)
    for offset, size in stretches:
        changed[offset : offset + size] = bytes(b ^ 0x55 for b in changed[offset : offset + size])
    return bytes(changed)
