"""Noticing that `add` lacks the --split-records with which its archive was built."""

import os
from collections.abc import Container, Iterator

from hrlzfs._inputs.chunks import peek
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.names import folder_of, is_named_after
from hrlzfs._inputs.record_cutter import first_header
from hrlzfs._inputs.unpacked_file import UnpackedFile


class UnsplitFiles:
    """Collects the new files that --split-records would have stored under other names."""

    def __init__(self) -> None:
        self._names: set[bytes] = set()

    def watching(self, member: UnpackedFile) -> UnpackedFile:
        """The same member, which is judged while its chunks are read. Any thread may call."""
        if member.metadata.content_type != ContentType.FASTA:
            return member
        return member._replace(chunks=self._watched(member.name, member.chunks))

    def warnings(self, archive: str, stored_now: Container[bytes]) -> list[str]:
        names = sorted(name for name in self._names if name in stored_now)
        if not names:
            return []
        others = f", like {len(names) - 1:,} more," if len(names) > 1 else ""
        return [
            f"{archive} seems to have been built with --split-records, but without that flag "
            f"{os.fsdecode(names[0])}{others} is stored whole, and not as a file for each record"
        ]

    def _watched(self, name: bytes, chunks: Iterator[bytes]) -> Iterator[bytes]:
        head, chunks = peek(chunks)
        header, marks = first_header(head), 0
        for chunk in chunks:
            marks += chunk.count(b">")
            yield chunk
        if header is not None:
            has_others = marks > 1 + header.count(b">")
            if has_others or not is_named_after(name[len(folder_of(name)) :], header):
                self._names.add(name)
