"""Choosing each genome's parent."""
