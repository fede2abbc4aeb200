"""How the archive's one byte stream is cut into checksummed LMDB values."""

import itertools
from collections.abc import Sequence

from isal.isal_zlib import crc32

# The one that is written. All earlier ones are read.
FORMAT = 2
MANIFEST_KEY = b"hrlzfs"

# Damage costs a sector, and a read checks only the sectors it needs.
SECTOR_BYTES = 2184
PAYLOAD_BYTES = SECTOR_BYTES - 4
# With LMDB's 16-byte header, a value then fills 64 KiB of pages exactly.
SECTORS_PER_VALUE = 30
VALUE_STEP = 1 << 16
VALUE_PAYLOAD_BYTES = SECTORS_PER_VALUE * PAYLOAD_BYTES
# The CRC-32 of any bytes that end in their own CRC-32.
_CRC_OF_SEALED = 0x2144DF1C


def value_key(number: int) -> bytes:
    return number.to_bytes(6, "big")


def with_checksum(payload: bytes, sector: int = 0) -> bytes:
    """Append a checksum. It starts from the sector's number, so a misplaced sector fails too."""
    return payload + crc32(payload, sector & 0xFFFFFFFF).to_bytes(4, "little")


def first_unsound(sectors: Sequence[memoryview], first: int) -> int | None:
    """The index of the first whose checksum fails, of sealed sectors numbered from `first`."""
    found = list(map(crc32, sectors, itertools.count(first & 0xFFFFFFFF)))
    if found.count(_CRC_OF_SEALED) == len(found):
        return None
    return next(index for index, crc in enumerate(found) if crc != _CRC_OF_SEALED)


def checked_payload(sealed: bytes, sector: int = 0) -> bytes | None:
    """The payload, or None if the checksum fails."""
    payload = sealed[:-4]
    checksum = crc32(payload, sector & 0xFFFFFFFF).to_bytes(4, "little")
    return payload if payload and sealed[-4:] == checksum else None
