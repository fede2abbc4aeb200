"""Ranges of bytes from a disk, a web server or S3, and safe ways to lock and replace local files."""
