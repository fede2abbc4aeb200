"""The summary that `build`, `add`, `repack` and `commit` return."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from hrlzfs._fasta.split import FileFacts
from hrlzfs._inputs.digests import FileDigest
from hrlzfs._inputs.report import LEFT_OUT, InputReport

# Input files whose name, origin, size and checksum are known. A real run has a FileFacts for each
# file that it stores, and a dry run has a FileDigest.
MeasuredFiles = Sequence[FileFacts | FileDigest]


@dataclass(frozen=True)
class Summary:
    """What a command has stored, or with `dry_run` would store.

    `files` and `input_bytes` count the files that were stored by this call, and their bytes.
    `archive_bytes` is the size of the archive afterwards. `unchanged` counts the input files that
    the archive had already.
    """

    files: int
    input_bytes: int
    archive_bytes: int
    unchanged: int
    # The name in the archive and the input path of each file that this call stored.
    stored: tuple[tuple[str, str], ...] = field(default=(), compare=False, repr=False)
    # The name in the archive and the input path of each file that the archive had already.
    already_stored: tuple[tuple[str, str], ...] = field(default=(), compare=False, repr=False)
    # The input path of whatever was passed over, and the reason.
    left_out: tuple[tuple[str, str], ...] = field(default=(), compare=False, repr=False)
    # The names of the stored files that took the place of an older file.
    replaced: tuple[str, ...] = field(default=(), compare=False, repr=False)


def summarize(
    new: MeasuredFiles,
    already_stored: MeasuredFiles,
    report: InputReport,
    archive_bytes: int,
    replaced: list[bytes],
) -> Summary:
    """Make the summary of a run. Folders among `already_stored` aren't counted."""
    unchanged = [file for file in already_stored if not file.name.endswith(b"/")]
    return Summary(
        files=len(new),
        input_bytes=sum(file.size for file in new),
        archive_bytes=archive_bytes,
        unchanged=len(unchanged),
        stored=_names_and_origins(new),
        already_stored=_names_and_origins(unchanged),
        left_out=tuple((notice.origin, notice.text) for notice in report.notices_of(*LEFT_OUT)),
        replaced=tuple(map(os.fsdecode, replaced)),
    )


def _names_and_origins(files: MeasuredFiles) -> tuple[tuple[str, str], ...]:
    return tuple((os.fsdecode(file.name), file.origin) for file in files)
