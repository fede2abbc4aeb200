"""A pack: one LMDB image that holds a checksummed stream of bytes, followed by its parity."""
