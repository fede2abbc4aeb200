"""The kinds of processor that kernels are compiled for."""

import os
from typing import NamedTuple

from numpy._core._multiarray_umath import __cpu_features__

BOUNDS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")


class Target(NamedTuple):
    name: str
    # LLVM's name for the processor.
    cpu: str


def shipped_targets() -> list[Target]:
    """Those that a wheel holds for this architecture, from the most widely usable."""
    if os.uname().machine == "x86_64":
        return [Target("baseline", "x86-64"), Target("avx2", "x86-64-v3")]
    return [Target("baseline", "generic")]


def own_target() -> Target:
    # numpy has asked the processor already. Before 2.4 it had no name for the whole level.
    features = __cpu_features__
    has_avx2 = features.get("X86_V3", features.get("AVX2") and features.get("FMA3"))
    return shipped_targets()[-1 if has_avx2 else 0]
