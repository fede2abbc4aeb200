"""What `build` and `add` report."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from hrlzfs._fasta.split import FileFacts
from hrlzfs._inputs.digests import FileDigest
from hrlzfs._inputs.report import LEFT_OUT, InputReport

NewFiles = Sequence[FileFacts | FileDigest]


@dataclass(frozen=True)
class Summary:
    """The files stored now and their bytes, the archive's size, and the files it had already."""

    files: int
    input_bytes: int
    archive_bytes: int
    unchanged: int
    # The name and source of each file stored now, and of each that the archive had already.
    stored: tuple[tuple[str, str], ...] = field(default=(), compare=False, repr=False)
    already_stored: tuple[tuple[str, str], ...] = field(default=(), compare=False, repr=False)
    # The source of whatever was passed over, and the reason.
    left_out: tuple[tuple[str, str], ...] = field(default=(), compare=False, repr=False)
    # The names of the files stored now that took another's place.
    replaced: tuple[str, ...] = field(default=(), compare=False, repr=False)


def summarize(
    new: NewFiles, repeats: NewFiles, report: InputReport, archive_bytes: int, replaced: list[bytes]
) -> Summary:
    repeats = [one for one in repeats if not one.name.endswith(b"/")]
    stored, already_stored = (
        tuple((os.fsdecode(one.name), one.origin) for one in files) for files in (new, repeats)
    )
    left_out = tuple((notice.origin, notice.text) for notice in report.notices_of(*LEFT_OUT))
    size = sum(one.size for one in new)
    lists = stored, already_stored, left_out
    return Summary(
        len(new), size, archive_bytes, len(repeats), *lists, tuple(map(os.fsdecode, replaced))
    )
