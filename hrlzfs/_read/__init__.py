"""Turning an archive back into bytes."""
