"""Slow conversions between lists of base codes and packed words."""

import numpy as np

from hrlzfs._kernels.packed import BLANK


def pack(codes):
    padded = np.zeros((len(codes) // 32 + 4) * 32, np.uint8)
    padded[: len(codes)] = codes
    return (padded.reshape(-1, 4) @ np.array([1, 4, 16, 64], np.uint8)).view(np.int64)


def unpack(words, count):
    data = words.tobytes()
    return [(data[index // 4] >> (2 * (index % 4))) & 3 for index in range(count)]


def codes_of(letters):
    return [max(0, b"ACGT".find(letter)) for letter in letters]


def along(codes, diagonal, start, stop):
    """What a diagonal gives for positions [start, stop)."""
    if diagonal == BLANK:
        return [0] * (stop - start)
    if diagonal & 1:
        return [3 - codes[(diagonal >> 1) - position] for position in range(start, stop)]
    return [codes[(diagonal >> 1) + position] for position in range(start, stop)]


def table(rows):
    return np.array(rows, np.int64).reshape(-1, 3)


def runs_in(flags):
    """Rows of start, stop and value for the runs of equal values that aren't 0."""
    rows = []
    for position, value in enumerate(flags):
        if value and rows and rows[-1][1:] == [position, value]:
            rows[-1][1] += 1
        elif value:
            rows.append([position, position + 1, value])
    return rows
