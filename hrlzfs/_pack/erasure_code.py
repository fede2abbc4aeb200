"""Reed-Solomon coding of one stripe, by ISA-L's Cauchy code."""

import functools
from collections.abc import Sequence
from typing import Any

from hrlzfs._pack.trailer import PAGE_BYTES


def parity_of(pages: Sequence[bytes], parity_count: int) -> list[bytes]:
    """Compute `parity_count` pages of parity for the pages of one stripe."""
    fragments = _driver(len(pages), parity_count).encode(b"".join(pages))
    return [fragment[-PAGE_BYTES:] for fragment in fragments[len(pages) :]]


def restored(members: Sequence[bytes | None], parity_count: int) -> list[bytes]:
    """Restore a stripe's pages. `members` are its pages and then its parity, with None if lost."""
    count = len(members) - parity_count
    pairs = zip(_fragment_headers(count, parity_count), members, strict=True)
    whole = _driver(count, parity_count).decode(
        [header + one for header, one in pairs if one is not None]
    )
    return [whole[start : start + PAGE_BYTES] for start in range(0, len(whole), PAGE_BYTES)]


@functools.lru_cache(16)
def _driver(count: int, parity_count: int) -> Any:
    from pyeclib.ec_iface import ECDriver  # Sound archives are read without it.

    return ECDriver(k=count, m=parity_count, ec_type="isa_l_rs_cauchy")


@functools.lru_cache(16)
def _fragment_headers(count: int, parity_count: int) -> list[bytes]:
    """pyeclib's header for each member. They don't depend on the data, so none is stored."""
    fragments = _driver(count, parity_count).encode(bytes(count * PAGE_BYTES))
    return [fragment[:-PAGE_BYTES] for fragment in fragments]
