"""Warns when `add` lacks the --split-records with which its archive was built.

Without the flag, a multi-FASTA is stored as one file among thousands of files of one record each,
which is seldom what the user wants.
"""

import os
from collections.abc import Container, Iterator

from hrlzfs._inputs.chunks import peek
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.names import base_name, is_named_after
from hrlzfs._inputs.record_cutter import first_header
from hrlzfs._inputs.unpacked_file import UnpackedFile


class UnsplitFiles:
    """Collects the new files that --split-records would have stored under other names."""

    def __init__(self) -> None:
        self._names: set[bytes] = set()

    def watch(self, file: UnpackedFile) -> UnpackedFile:
        """Return the file wrapped, so that it is examined as it is read. Any thread may call."""
        if file.metadata.content_type != ContentType.FASTA:
            return file
        return file._replace(chunks=self._examine(file.name, file.chunks))

    def warnings(self, archive: str, new_names: Container[bytes]) -> list[str]:
        """Return one warning if any of the collected files is among `new_names`, and else none."""
        names = sorted(name for name in self._names if name in new_names)
        if not names:
            return []
        more = f", like {len(names) - 1:,} more," if len(names) > 1 else ""
        return [
            f"{archive} seems to have been built with --split-records, but without that flag "
            f"{os.fsdecode(names[0])}{more} is stored whole, and not as a file for each record"
        ]

    def _examine(self, name: bytes, chunks: Iterator[bytes]) -> Iterator[bytes]:
        head, chunks = peek(chunks)
        header = first_header(head)
        header_signs = 0
        for chunk in chunks:
            header_signs += chunk.count(b">")
            yield chunk
        if header is not None:
            has_more_records = header_signs > 1 + header.count(b">")
            if has_more_records or not is_named_after(base_name(name), header):
                self._names.add(name)
