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


def read_trailer(file):
    """Checks every byte of it, and returns the numbers of stripes and spares."""
    _, count, stripes, spares, _ = struct.unpack_from("<8s4I", file, file.rindex(b"hrlzpar2"))
    pages = [file[i * PAGE : (i + 1) * PAGE] for i in range(count)]
    checksums = b"".join(struct.pack("<I", zlib.crc32(page, i)) for i, page in enumerate(pages))
    tables = [checksums[start : start + PAGE] for start in range(0, len(checksums), PAGE)]
    parity_records = [
        parity(pages[(count + q) % stripes :: stripes], q // stripes)
        for q in range(stripes * spares)
    ]
    trailer = io.BytesIO(file[count * PAGE :])
    for number, content in enumerate(tables + parity_records + tables * bool(spares)):
        record = struct.pack("<8s4I", b"hrlzpar2", count, stripes, spares, number) + content
        assert trailer.read(len(record) + 4) == record + struct.pack("<I", zlib.crc32(record))
    assert not trailer.read()
    return stripes, spares
