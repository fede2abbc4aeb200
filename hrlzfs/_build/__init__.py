"""Turning inputs into an archive."""
