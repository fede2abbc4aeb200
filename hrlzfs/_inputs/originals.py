"""Inputs reduced to what it takes to compare them with stored files."""

import hashlib
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._inputs.member import Member
from hrlzfs._inputs.metadata import Content, Traits

# Tells a link from a file that holds its target.
LINK_MARK = b"->"


class Original(NamedTuple):
    name: bytes
    origin: str
    digest: bytes
    size: int
    checksum: int
    mtime_ns: int = 0
    traits: Traits = Traits()


def original_of(member: Member) -> Original:
    digest = hashlib.sha256()
    size = checksum = 0
    for chunk in member.chunks:
        digest.update(chunk)
        size, checksum = size + len(chunk), crc32(chunk, checksum)
    mark = LINK_MARK * (member.traits.content == Content.LINK)
    content = digest.digest() + mark, size, checksum
    return Original(member.name, member.origin, *content, member.mtime_ns, member.traits)
