"""How the archive's one byte stream is cut into checksummed LMDB values."""

from collections.abc import Iterable, Sequence

from isal.isal_zlib import crc32

# The format that is written. All earlier ones are read.
FORMAT = 3
MANIFEST_KEY = b"hrlzfs"

# Damage costs a sector, and a read checks only the sectors it needs.
SECTOR_BYTES = 2184
PAYLOAD_BYTES = SECTOR_BYTES - 4
# With LMDB's 16-byte header, a value then fills 64 KiB of pages exactly.
SECTORS_PER_VALUE = 30
VALUE_STEP = 1 << 16
VALUE_PAYLOAD_BYTES = SECTORS_PER_VALUE * PAYLOAD_BYTES
# The CRC-32 of any bytes that end in their own CRC-32.
_CRC_RESIDUE = 0x2144DF1C


def value_key(number: int) -> bytes:
    return number.to_bytes(6, "big")


def stored_size(payload_bytes: int) -> int:
    """The bytes that so many of the stream take, with their sectors' checksums."""
    return payload_bytes + 4 * -(-payload_bytes // PAYLOAD_BYTES)


def with_checksum(payload: bytes, sector: int = 0) -> bytes:
    """Append a checksum. It starts from the sector's number, so a misplaced sector fails too."""
    return payload + crc32(payload, sector & 0xFFFFFFFF).to_bytes(4, "little")


def first_bad_sector(sectors: Sequence[memoryview], first: int) -> int | None:
    """The index of the first sector whose checksum fails, or None. Numbers start at `first`."""
    starts: Iterable[int] = range(first, first + len(sectors))
    if first + len(sectors) > 0xFFFFFFFF:
        starts = (start & 0xFFFFFFFF for start in starts)
    found = list(map(crc32, sectors, starts))
    if found.count(_CRC_RESIDUE) == len(found):
        return None
    return next(index for index, crc in enumerate(found) if crc != _CRC_RESIDUE)


def checked_payload(stored: bytes, sector: int = 0) -> bytes | None:
    """The bytes before the checksum at the end, or None if that checksum fails."""
    payload = stored[:-4]
    checksum = crc32(payload, sector & 0xFFFFFFFF).to_bytes(4, "little")
    return payload if payload and stored[-4:] == checksum else None
