"""Telling whether a file that is about to be replaced holds sequence."""

import functools
import os
import stat

from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_bytes import read_input
from hrlzfs._inputs.input_file import InputFile
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.sniff import has_fasta_suffix, may_hold_sequence
from hrlzfs._inputs.text_encodings import head_as_utf8
from hrlzfs._inputs.unpack import CandidateFile, container_members, decompressed


def holds_sequence(path: str) -> bool:
    """Whether a file holds sequence, however it is packed. One that can't be read counts too."""
    status, name = os.stat(path), os.fsencode(os.path.basename(path))
    source = InputFile(0, 0, path, name, path, status.st_size, status.st_mtime_ns, is_explicit=True)
    reopen = functools.partial(read_input, source)
    try:
        return status.st_size > 0 and _holds(
            CandidateFile(source, (), name, path, 0, reopen(), reopen)
        )
    except UnusableInputError:
        return True


def _holds(file: CandidateFile) -> bool:
    if not stat.S_ISREG(file.mode):
        return False
    name, report = without_compression_suffix(file.name), InputReport()
    head, file = decompressed(file, name, report)
    if (inner := container_members(head, file, report)) is not None:
        return any(map(_holds, inner))
    return bool(head) and (has_fasta_suffix(name) or may_hold_sequence(head_as_utf8(head)))
