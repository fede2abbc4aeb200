"""What kernels are compiled for: a kind of processor, and whether they check their indexes."""

import os
from typing import NamedTuple

from numpy._core._multiarray_umath import __cpu_features__

BOUNDS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")


class Target(NamedTuple):
    """A kind of processor."""

    # Our name for it, which appears in the names of symbols and of files.
    name: str
    # LLVM's name for it.
    cpu: str


def shipped_targets() -> list[Target]:
    """The targets that a wheel holds for this architecture, the most widely usable first."""
    if os.uname().machine == "x86_64":
        return [Target("baseline", "x86-64"), Target("avx2", "x86-64-v3")]
    return [Target("baseline", "generic")]


def host_target() -> Target:
    """The fastest of the shipped targets that this machine's processor can run."""
    # numpy has asked the processor already. Before 2.4 it had no name for x86-64-v3 as a whole.
    features = __cpu_features__
    has_avx2 = features.get("X86_V3", features.get("AVX2") and features.get("FMA3"))
    return shipped_targets()[-1 if has_avx2 else 0]
