"""The two slots near the start of a file, which name its last pack.

A pack that has been appended counts only once a slot names it. So an unfinished edit is never seen,
and a copy that is cut off can't pass for an older snapshot. The slots are written in turn, and are
equal except during that step. They lie in the unused parts of the first pack's two meta pages, and
count as zeros in that pack's checksums and parity.
"""

import struct

from hrlzfs._io.byte_source import Read
from hrlzfs._pack.sectors import checked_payload, with_checksum
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer

# Each has a sector of the disk to itself.
SLOT_OFFSETS = (512, PAGE_BYTES + 512)
_MAGIC = b"hrlzlast"
# The magic, and the fields of a Trailer.
_SLOT = struct.Struct("<8s3IQI")
_SLOT_BYTES = _SLOT.size + 4


def encode_slot(last: Trailer) -> bytes:
    return with_checksum(_SLOT.pack(_MAGIC, *last))


def read_slots(read: Read) -> list[Trailer | None]:
    """The pack that each slot names, or None if the slot is damaged or the format has none."""
    return [_decode(read(offset, _SLOT_BYTES)) for offset in SLOT_OFFSETS]


def without_slots(data: bytes, offset: int) -> bytes:
    """Bytes from `offset` in the file, with zeros in place of the slots."""
    for slot in SLOT_OFFSETS:
        start, stop = max(slot - offset, 0), min(slot + _SLOT_BYTES - offset, len(data))
        if start < stop:
            data = data[:start] + bytes(stop - start) + data[stop:]
    return data


def _decode(stored: bytes) -> Trailer | None:
    payload = checked_payload(stored) or b""
    if len(payload) != _SLOT.size or not payload.startswith(_MAGIC):
        return None
    trailer = Trailer(*_SLOT.unpack(payload)[1:])
    return trailer if trailer.is_possible else None
