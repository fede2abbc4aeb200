"""Reading small files in batches."""

import os
import random

from hrlzfs._inputs.finder import InputFinder
from hrlzfs._inputs.small_files import read_small_files
from tests.support.genomes import write_files


def test_each_wanted_file_comes_whole_unless_it_has_changed(tmp_path):
    rng = random.Random(1)
    sizes = rng.choices([1, 7, 5000, 400_000], [30, 30, 10, 1], k=1500)
    files = {f"é{number:04}": rng.randbytes(size) for number, size in enumerate(sizes)}
    write_files(tmp_path, files)
    os.utime(tmp_path / "é0009", ns=(0, -1_500_000_001))
    sources = InputFinder().find([str(tmp_path)])
    (tmp_path / "é0001").unlink()
    os.utime(tmp_path / "é0002", ns=(0, sources[2].mtime_ns + 10**9))
    for number, text in (3, files["é0003"] + b"x"), (4, files["é0004"][:-1]):
        (tmp_path / f"é000{number}").write_bytes(text)
        os.utime(tmp_path / f"é000{number}", ns=(0, sources[number].mtime_ns))
    (tmp_path / "é0005").unlink()
    os.mkfifo(tmp_path / "é0005")
    descriptors = len(os.listdir("/proc/self/fd"))
    found = list(read_small_files(sources, lambda source: source.number != 1400))
    assert len(os.listdir("/proc/self/fd")) == descriptors
    assert found == [
        (source, b"" if source.number in (1, 2, 3, 4, 5, 1400) else text)
        for source, text in zip(sources, files.values(), strict=True)
    ]
