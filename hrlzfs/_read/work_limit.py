"""The limit on one read's work, which docs/limits.md states.

A forged archive can make each base wait on a chain of copies as long as the archive is large.
"""

import os

import numpy as np

from hrlzfs._archive.store import RefusedError

# A step is about the work of following one copy. A read is allowed STEPS of them for every
# BASES_PER_ALLOWANCE bases.
STEPS, BASES_PER_ALLOWANCE = 1 << 25, 1 << 16
# Decompressing or expanding this many bytes counts as a step.
BYTES_PER_STEP = 16
NO_LIMIT_VARIABLE = "HRLZFS_NO_READ_LIMIT"


class WorkLimit:
    """The steps that one thread's read has left. Kernels count them down too."""

    def __init__(self) -> None:
        self.left = np.zeros(1, np.int64)
        self._steps = 1 << 54 if os.environ.get(NO_LIMIT_VARIABLE) else STEPS
        self.begin()

    def begin(self, allowances: float = 1) -> None:
        """Start a new read, with this many times the usual number of steps."""
        self.left[0] = self._steps * allowances

    def allow(self, bases: int) -> None:
        """Add the steps that reading this many bases is allowed.

        There is a cap, so that the easy parts of a long read can't save up for a hard one.
        """
        earned = self._steps * bases // BASES_PER_ALLOWANCE
        self.left[0] = min(max(self.left.item(0), 0) + earned, self._steps)

    def spend(self, steps: int) -> None:
        """Count steps that have been taken. Raises RefusedError if there weren't enough left."""
        self.left[0] = left = self.left.item(0) - steps
        if left < 0:
            raise RefusedError(
                f"reading it takes more work than the limit; {NO_LIMIT_VARIABLE}=1 lifts that"
            )
