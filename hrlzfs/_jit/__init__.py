"""Compiling kernels with numba once, and running them ever after without importing it."""
