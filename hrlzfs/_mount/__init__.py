"""The read-only filesystem."""
