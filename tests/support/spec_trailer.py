"""The trailer as docs/format.md describes it, sharing no code with hrlzfs or its libraries."""

import functools
import io
import struct
import zlib

PAGE = 4096


def times(a, b):
    product = 0
    for bit in range(8):
        product ^= a * (b >> bit & 1)
        a = a << 1 ^ 0x11D * (a >> 7)
    return product


@functools.cache
def division_by(x):
    """A table for `bytes.translate`."""
    return bytes.maketrans(bytes(times(y, x) for y in range(256)), bytes(range(256)))


def parity(members, number):
    total = 0
    for j, page in enumerate(members):
        total ^= int.from_bytes(page.translate(division_by((len(members) + number) ^ j)), "little")
    return total.to_bytes(PAGE, "little")


def read_trailer(pack, count, stripes, spares, start=0, salt=None):
    """Checks every byte of the trailer of a pack that starts at `start`, and returns what follows.

    Format 2 has no salt.
    """
    pages = [pack[i * PAGE : (i + 1) * PAGE] for i in range(count)]
    checksums = b"".join(
        struct.pack("<I", zlib.crc32(page, (i + (salt or 0)) % 2**32))
        for i, page in enumerate(pages)
    )
    tables = [checksums[at : at + PAGE] for at in range(0, len(checksums), PAGE)]
    parity_records = [
        parity(pages[(count + q) % stripes :: stripes], q // stripes)
        for q in range(stripes * spares)
    ]
    magic, place = b"hrlzpar2", b""
    if salt is not None:
        magic, place = b"hrlzpar3", struct.pack("<QI", start, salt)
    trailer = io.BytesIO(pack[count * PAGE :])
    for number, content in enumerate(tables + parity_records + tables * bool(spares)):
        record = struct.pack("<8s4I", magic, count, stripes, spares, number) + place + content
        assert trailer.read(len(record) + 4) == record + struct.pack("<I", zlib.crc32(record))
    return trailer.read()
