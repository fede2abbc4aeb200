"""Reed-Solomon coding of one stripe, by ISA-L's Cauchy code."""

import functools
from collections.abc import Sequence
from typing import Any

from hrlzfs._pack.trailer import PAGE_BYTES


def parity_of(pages: Sequence[bytes], spares: int) -> list[bytes]:
    fragments = _driver(len(pages), spares).encode(b"".join(pages))
    return [fragment[-PAGE_BYTES:] for fragment in fragments[len(pages) :]]


def restored(members: Sequence[bytes | None], spares: int) -> list[bytes]:
    """The pages, from the pages and then the parity, of which up to `spares` are None."""
    count = len(members) - spares
    pairs = zip(_labels(count, spares), members, strict=True)
    whole = _driver(count, spares).decode([label + one for label, one in pairs if one is not None])
    return [whole[start : start + PAGE_BYTES] for start in range(0, len(whole), PAGE_BYTES)]


@functools.lru_cache(16)
def _driver(count: int, spares: int) -> Any:
    from pyeclib.ec_iface import ECDriver  # Sound archives are read without it.

    return ECDriver(k=count, m=spares, ec_type="isa_l_rs_cauchy")


@functools.lru_cache(16)
def _labels(count: int, spares: int) -> list[bytes]:
    """The library's header for each member. They don't depend on the data, so none is stored."""
    fragments = _driver(count, spares).encode(bytes(count * PAGE_BYTES))
    return [fragment[:-PAGE_BYTES] for fragment in fragments]
