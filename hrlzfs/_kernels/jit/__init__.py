"""Runs kernels under plain `numba.njit`, compiling each one when it is first called.

This is slower than the library that `aot` makes, but gives the same results and doesn't depend on
the internals of numba or llvmlite. Keep it that way: it is what still works when they change.
"""
