"""Telling whether a file that is about to be replaced holds sequence."""

import functools
import os
import stat

from hrlzfs._inputs.account import Account
from hrlzfs._inputs.errors import UnusableError
from hrlzfs._inputs.input_file import Source
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.raw import raw_chunks
from hrlzfs._inputs.sniff import has_fasta_suffix, may_hold_sequence
from hrlzfs._inputs.unpack import File, contents, decompressed
from hrlzfs._inputs.wide import narrowed_head


def holds_sequence(path: str) -> bool:
    """At any depth of packing. What can't be read or unpacked may, and so counts."""
    status, name = os.stat(path), os.fsencode(os.path.basename(path))
    source = Source(0, 0, path, name, path, status.st_size, status.st_mtime_ns, named=True)
    reopen = functools.partial(raw_chunks, source)
    try:
        return status.st_size > 0 and _holds(File(source, (), name, path, 0, reopen(), reopen))
    except UnusableError:
        return True


def _holds(file: File) -> bool:
    if not stat.S_ISREG(file.mode):
        return False
    name, account = without_compression_suffix(file.name), Account()
    head, file = decompressed(file, name, account)
    if (inner := contents(head, file, account)) is not None:
        return any(map(_holds, inner))
    return bool(head) and (has_fasta_suffix(name) or may_hold_sequence(narrowed_head(head)))
