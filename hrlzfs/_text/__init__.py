"""Annotation and other text, as tokens that repeat from sample to sample."""
