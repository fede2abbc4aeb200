"""Slow, obvious versions of the greedy parse and of LZ77, to judge the kernels by."""

import numpy as np


def as_array(text):
    return np.frombuffer(text, np.uint8)


def arrays(strings):
    return [as_array(string) for string in strings]


def naive_greedy(reference, target):
    """The length of each phrase in the greedy parse of the target against the reference."""
    lengths, start = [], 0
    while start < len(target):
        length = 1
        while start + length < len(target) and target[start : start + length + 1] in reference:
            length += 1
        lengths.append(length)
        start += length
    return lengths


def naive_lz77(text):
    """The number of phrases in the LZ77 parse."""
    phrases = start = 0
    while start < len(text):
        stop = start + 1
        while stop < len(text) and text.find(text[start : stop + 1]) < start:
            stop += 1
        phrases, start = phrases + 1, stop
    return phrases


def naive_phrases(strings, edges):
    """For each edge (i, j), the number of phrases of string j against string i."""
    return {(i, j): len(naive_greedy(strings[i], strings[j])) for i, j in edges}
