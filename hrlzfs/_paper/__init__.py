"""The methods of the paper *Hierarchical Relative Lempel-Ziv Compression* (HRLZ).

Bille, Gørtz, Puglisi and Tarnow arrange strings in a tree, and parse each string greedily against
its parent. They measure size in phrases. This package has their parse, their two ways to choose the
tree, and their LZ77 baseline. `build` uses them for `--parser greedy`, `--tree optimal` and
`--tree lsh`, and `compare` repeats their experiment. A default build uses none of them.
"""
