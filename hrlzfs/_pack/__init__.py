"""Packs: each is an LMDB image that holds a stream of bytes and a manifest, and then a trailer.

The stream is cut into *sectors*, each with a checksum, and 30 sectors make one value of LMDB. The
*trailer* has a checksum for each of LMDB's 4 kB pages, and parity from which bad pages are
restored. A file is a row of packs, and two *slots* near its start name the last. This package
doesn't know what the stream and the manifest mean.
"""
