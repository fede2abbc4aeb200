"""Packing files in the ways that people do, and reading inputs without building an archive."""

import bz2
import gzip
import io
import lzma
import os
import subprocess
import tarfile
import zipfile
from typing import NamedTuple

import pytest
import zstandard

from hrlzfs._inputs.collection import InputCollection
from hrlzfs._inputs.options import InputOptions
from hrlzfs._inputs.report import InputReport
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress


def piped(*command):
    return lambda text: subprocess.run(command, input=text, capture_output=True, check=True).stdout


bgzip = piped("bgzip")
COMPRESSORS = {
    "gzip": gzip.compress,
    "bgzip": bgzip,
    "xz": lambda text: lzma.compress(text, preset=0),
    "bzip2": bz2.compress,
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
}
SUFFIXES = {"gzip": ".gz", "bgzip": ".bgz", "xz": ".xz", "bzip2": ".bz2", "zstd": ".zst"}
each_compressor = pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)


def tar_of(files):
    """`files` maps names to bytes, or to (type, target). It may be a list of such pairs."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name, content in files.items() if isinstance(files, dict) else files:
            header = tarfile.TarInfo(name)
            header.mtime = 1234
            if isinstance(content, tuple):
                header.type, header.linkname = content
                tar.addfile(header)
            else:
                header.size = len(content)
                tar.addfile(header, io.BytesIO(content))
    return buffer.getvalue()


def zip_of(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return buffer.getvalue()


def shell(script, folder):
    subprocess.run(["bash", "-eo", "pipefail", "-c", script], cwd=folder, check=True)


class Taken(NamedTuple):
    files: dict
    times: dict
    report: InputReport

    def notices(self, topic):
        return {notice.origin: notice.text for notice in self.report.notices_of(topic)}


def take(*paths, consume=b"".join, **input_options):
    """What a build would store."""
    with InputCollection(
        list(map(str, paths)), InputOptions(**input_options), Progress()
    ) as inputs:
        members, report = inputs.read_each(
            "reading",
            lambda one: (os.fsdecode(one.name), consume(one.chunks), one.mtime_ns),
            Threads(1),
        )
    files = {name: text for name, text, _ in members}
    assert len(files) == len(members)
    return Taken(files, {name: time for name, _, time in members}, report)
