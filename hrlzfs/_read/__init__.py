"""Turning an archive back into bytes.

`reader.py` is the way in. It gets a file's bases from `resolver.py`, which follows copies with the
kernels of `copy_resolution.py`, and gets other bytes from `chunk_reader.py`. `lookup.py` finds
files by the names that users type. The other modules each serve one command, such as `extract` or
`verify`.
"""
