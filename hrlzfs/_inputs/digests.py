"""Inputs reduced to what it takes to compare them with stored files."""

import hashlib
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._inputs.metadata import ContentType, FileMetadata
from hrlzfs._inputs.unpacked_file import UnpackedFile

# Tells a link from a file that holds its target.
LINK_DIGEST_SUFFIX = b"->"


class FileDigest(NamedTuple):
    name: bytes
    origin: str
    digest: bytes
    size: int
    checksum: int
    mtime_ns: int = 0
    metadata: FileMetadata = FileMetadata()


def digest_file(member: UnpackedFile) -> FileDigest:
    digest = hashlib.sha256()
    size = checksum = 0
    for chunk in member.chunks:
        digest.update(chunk)
        size, checksum = size + len(chunk), crc32(chunk, checksum)
    mark = LINK_DIGEST_SUFFIX * (member.metadata.content_type == ContentType.LINK)
    content = digest.digest() + mark, size, checksum
    return FileDigest(member.name, member.origin, *content, member.mtime_ns, member.metadata)
