"""Makes an artificial reference for RLZ, which the paper leaves as an open problem.

It is what the `reference` command prints for an archive of the strings: the sequence that the
archive doesn't store as long copies.
"""

import os
import tempfile

import numpy as np

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import build_archive
from hrlzfs._kernels.arrays import Bytes
from hrlzfs._paper.strings import StringCollection
from hrlzfs._progress import Progress
from hrlzfs._read.reader import Reader
from hrlzfs._search.reference import reference_pieces


def artificial_reference(strings: StringCollection, threads: int) -> Bytes:
    """Return the reference's records end to end. This builds a temporary archive of the strings."""
    with tempfile.TemporaryDirectory(prefix="hrlzfs-") as folder:
        inputs, archive = os.path.join(folder, "strings"), os.path.join(folder, "strings.hrlz")
        os.mkdir(inputs)
        for index in range(strings.size):
            with open(os.path.join(inputs, f"{index:09}.fa"), "wb") as file:
                file.writelines([b">s\n", strings.string(index).data, b"\n"])
        build_archive(archive, [inputs], BuildOptions(threads=threads), Progress())
        with ArchiveStore(archive) as store:
            reader = Reader(store)
            pieces = reference_pieces(store, reader, Progress())
            letters = b"".join(reader.letters(one.entry, one.start, one.stop) for one in pieces)
    return np.frombuffer(letters, np.uint8)
