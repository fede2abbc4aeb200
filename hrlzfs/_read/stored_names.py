"""What naming and comparing inputs needs to know of an archive."""

from collections.abc import Iterator, Mapping

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.chunks import digest_of
from hrlzfs._inputs.clashes import StoredNames
from hrlzfs._inputs.digests import LINK_DIGEST_SUFFIX
from hrlzfs._inputs.record_cutter import first_header
from hrlzfs._read.reader import Reader


def stored_names(reader: Reader, by_name: Mapping[bytes, Entry]) -> StoredNames:
    """Describe an archive's entries for the code that names inputs."""

    def header_of(name: bytes) -> bytes | None:
        try:
            return first_header(reader.layout(by_name[name]).text)
        except DamagedArchiveError:
            return None  # Comparing the file's bytes will report it.

    return StoredNames(by_name.keys(), header_of)


def stored_digest(entry: Entry, chunks: Iterator[bytes]) -> bytes:
    """The digest of a stored file's bytes, which can be compared with an input's FileDigest."""
    return digest_of(chunks) + LINK_DIGEST_SUFFIX * (entry.kind == EntryKind.LINK)
