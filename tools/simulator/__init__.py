"""Seeded collections of genomes, evolved along a random tree."""
