"""Compiles kernels ahead of time into a shared library, which runs without numba.

This is the only code that uses the internals of numba and llvmlite. `library` finds a library that
exists, and `building` makes one by running `compiler` in another process. The other modules write
LLVM code for the compiler.
"""
