"""Inputs reduced to what it takes to compare them with stored files."""

import hashlib
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._inputs.members import Member


class Original(NamedTuple):
    name: bytes
    origin: str
    digest: bytes
    size: int
    checksum: int


def original_of(member: Member) -> Original:
    digest = hashlib.sha256()
    size = checksum = 0
    for chunk in member.chunks:
        digest.update(chunk)
        size, checksum = size + len(chunk), crc32(chunk, checksum)
    return Original(member.name, member.origin, digest.digest(), size, checksum)
