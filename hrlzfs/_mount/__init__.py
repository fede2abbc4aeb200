"""Mounting an archive with FUSE.

`archive_view` shows the archive as a tree. `filesystem` gives that inodes and open files, and
`overlay` adds a writable layer. Only `operations`, `session` and `request_polling` know pyfuse3.
`daemon` puts them together.
"""
