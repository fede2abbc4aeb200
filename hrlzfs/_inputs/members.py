"""From the user's inputs to named streams of FASTA text."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import peek
from hrlzfs._inputs.decompress import compression_of, decompress
from hrlzfs._inputs.names import (
    check_name,
    check_names,
    folder_of,
    record_file_name,
    without_compression_suffix,
)
from hrlzfs._inputs.record_cutter import RecordCutter
from hrlzfs._inputs.sniff import is_fasta, is_plainly_fasta
from hrlzfs._inputs.sources import STANDARD_INPUT, Source, raw_chunks, sources_of
from hrlzfs._inputs.tar import TarItem, is_tar, linked_contents, tar_items
from hrlzfs._limits import MAX_FILE_BYTES, MAX_LAYERS

__all__ = ["Member", "Source", "check_names", "find_sources", "read_members"]

# Starts a stream over, where that is possible.
_Reread = Callable[[], Iterator[bytes]] | None


class Member(NamedTuple):
    """A file to store. Consume its chunks before taking the next member."""

    name: bytes
    origin: str
    mtime_ns: int
    chunks: Iterator[bytes]


def find_sources(inputs: Sequence[str], split_records: bool) -> list[Source]:
    """The inputs in the order given, each folder's files by name."""
    if inputs.count(STANDARD_INPUT) > 1:
        raise InputError("standard input (-) can be read only once")
    sources = [source for given in inputs for source in sources_of(given)]
    if not split_records:
        # A name counts only if its file is stored under it, so the rare rivals are opened.
        rivals = _rivals(sources)
        check_names((source.name, source.origin) for source in rivals if _keeps_name(source))
    return sources


def _rivals(sources: list[Source]) -> list[Source]:
    """The sources whose name is another's too, or another's folder."""
    uses = collections.Counter(source.name for source in sources)
    contested = {name for name, count in uses.items() if count > 1}
    blocked = set()
    for folder in {folder_of(name) for name in uses if b"/" in name}:
        above = folder
        while above := above.rpartition(b"/")[0]:
            if above in uses:
                contested.add(above)
                blocked.add(folder)
    if not contested:
        return []
    return [s for s in sources if s.name in contested or folder_of(s.name) in blocked]


def _keeps_name(source: Source) -> bool:
    if source.is_stream:
        return False
    first = next(read_members(source, False), None)
    return first is not None and first.origin == source.origin


def read_members(source: Source, split_records: bool) -> Iterator[Member | None]:
    """The FASTA files in a source, with None for each other file in a folder or tar file."""
    file = Member(source.name, source.origin, source.mtime_ns, raw_chunks(source))
    reread = None if source.is_stream else lambda: raw_chunks(source)
    members = _unpack(file, source.named, 0, reread)
    return _split(members) if split_records else members


def _unpack(file: Member, named: bool, layers: int, reread: _Reread) -> Iterator[Member | None]:
    name, origin, mtime_ns, chunks = file
    if layers > MAX_LAYERS:
        raise InputError(f"{origin}: compressed or tarred more than {MAX_LAYERS} layers deep")
    head, chunks = peek(chunks)
    if not is_plainly_fasta(head, name):
        if compression := compression_of(head):
            expanded = _bounded(decompress(chunks, compression, origin), origin)
            again = (lambda: decompress(reread(), compression, origin)) if reread else None
            yield from _unpack(file._replace(chunks=expanded), named, layers + 1, again)
            return
        if is_tar(head):
            yield from _unpack_tar(chunks, folder_of(name), origin, layers + 1, reread)
            return
        if not is_fasta(head, name, origin, named):
            yield None
            return
    check_name(name, origin)
    yield Member(name, origin, mtime_ns, chunks)


def _unpack_tar(
    chunks: Iterator[bytes], folder: bytes, origin: str, layers: int, reread: _Reread
) -> Iterator[Member | None]:
    def unpack(item: TarItem, content: Iterator[bytes]) -> Iterator[Member | None]:
        name = folder + without_compression_suffix(item.path)
        inner = f"{origin}:{os.fsdecode(item.path)}"
        file = Member(name, inner, item.mtime_ns, _bounded(content, inner))
        return _unpack(file, False, layers, None)

    stored = set()
    links = []
    for item in tar_items(chunks, origin):
        if item.chunks is not None:
            for member in unpack(item, item.chunks):
                if member is not None:
                    stored.add(item.path)
                yield member
        elif item.hard_link_to not in stored:
            yield None
        elif item.hard_link_to != item.path:  # tar links a file that it was given twice to itself.
            links.append(item)
    if links:
        if reread is None:
            raise InputError(
                f"{origin}:{os.fsdecode(links[0].path)} is a hard link, which can't be followed "
                "in a pipe or an inner tar file; unpack it first"
            )
        for link, content in linked_contents(reread(), origin, links):
            yield from unpack(link, content)


def _bounded(chunks: Iterator[bytes], origin: str) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        total += len(chunk)
        if total > MAX_FILE_BYTES:
            raise InputError(f"{origin}: expands to more than {MAX_FILE_BYTES:,} bytes")
        yield chunk


def _split(members: Iterable[Member | None]) -> Iterator[Member | None]:
    for member in members:
        if member is None:
            yield None
            continue
        folder = folder_of(member.name)
        records = RecordCutter(member.chunks, member.origin)
        for number, (identifier, chunks) in enumerate(records, 1):
            if identifier is None:
                yield member._replace(chunks=chunks)
                continue
            name = folder + record_file_name(identifier)
            origin = f"record {number} of {member.origin}"
            check_name(name, origin)
            yield Member(name, origin, member.mtime_ns, chunks)
