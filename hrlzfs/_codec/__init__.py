"""Coding phrases, headers and columns as bytes."""
