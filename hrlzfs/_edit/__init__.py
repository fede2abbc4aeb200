"""Changing an archive: `rm`, `mv`, `repack` and `commit`."""
