"""Ranges of bytes from a disk, a web server or S3, and locking and replacing local files."""
