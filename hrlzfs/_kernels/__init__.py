"""The toolkit for kernels, which are the functions that numba compiles, and the ways to run them.

To write a kernel, start with `kernel.py`, which has the decorators and the rules. `arrays`, `bits`,
`vectors`, `packed` and `threads` are the toolkit. `loader` finds a kernel's machine code, normally
through the ahead-of-time compiler in `aot`, and otherwise through plain `numba.njit` in `jit`.
"""
