"""Chooses each genome's parent, and works with the tree that results.

A tree is an array that holds each node's parent, or -1 for a root. The default tree is made in four
stages: `sketch.py` samples each genome's k-mers, `kmer_sets.py` makes the samples quick to compare,
`neighbours.py` finds similar genomes, and `sketch_tree.py` takes the minimum arborescence.
"""
