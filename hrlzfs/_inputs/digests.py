"""Inputs reduced to what it takes to compare them with stored files."""

import hashlib
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._inputs.metadata import ContentType, FileMetadata
from hrlzfs._inputs.unpacked_file import UnpackedFile

# Is appended to a link's digest, so that it differs from that of a file which holds the same bytes.
LINK_DIGEST_SUFFIX = b"->"


class FileDigest(NamedTuple):
    name: bytes
    origin: str
    digest: bytes
    size: int
    checksum: int
    mtime_ns: int = 0
    metadata: FileMetadata = FileMetadata()


def digest_file(file: UnpackedFile) -> FileDigest:
    digest = hashlib.sha256()
    size = checksum = 0
    for chunk in file.chunks:
        digest.update(chunk)
        size, checksum = size + len(chunk), crc32(chunk, checksum)
    suffix = LINK_DIGEST_SUFFIX * (file.metadata.content_type == ContentType.LINK)
    content = digest.digest() + suffix, size, checksum
    return FileDigest(file.name, file.origin, *content, file.mtime_ns, file.metadata)
