"""How the archive's one byte stream is cut into checksummed LMDB values."""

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


def value_key(number: int) -> bytes:
    return number.to_bytes(6, "big")


def seal(payload: bytes, sector: int = 0) -> bytes:
    """Append a checksum. It starts from the sector's number, so a misplaced sector fails too."""
    return payload + crc32(payload, sector & 0xFFFFFFFF).to_bytes(4, "little")


def unseal(sealed: bytes, sector: int = 0) -> bytes | None:
    """The payload, or None if the checksum fails."""
    payload = sealed[:-4]
    checksum = crc32(payload, sector & 0xFFFFFFFF).to_bytes(4, "little")
    return payload if payload and sealed[-4:] == checksum else None
