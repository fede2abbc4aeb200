"""A pack: one LMDB image that holds a stream of bytes and a manifest, followed by a trailer.

The stream is cut into *sectors*, each with a checksum, and 30 sectors make one value of LMDB. The
*trailer* has a checksum for each of LMDB's 4 kB pages, and parity from which bad pages are
restored. This package doesn't know what the stream and the manifest mean.
"""
