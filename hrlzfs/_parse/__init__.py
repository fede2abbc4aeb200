"""Describing a genome as copies from others."""
