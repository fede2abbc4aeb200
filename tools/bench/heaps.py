"""Times Tarjan's arborescence on the paper's two-level heap and on a pairing heap."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from hrlzfs._kernels.arrays import Ints
from hrlzfs._tree import arborescence, two_level_heap
from tools.bench import pairing_heap

# The number of nodes, and then each edge's tail, head and weight.
Graph = tuple[int, Ints, Ints, Ints]

_HEAPS: dict[str, tuple[Any, Any]] = {
    "two-level": (two_level_heap.new_queues, arborescence.contract),
    "pairing": (pairing_heap.new_queues, pairing_heap.contract),
}
_RUNS = 3
_DEGREE = 30


def graphs(dense_nodes: int, sparse_nodes: int) -> Iterator[tuple[str, Graph]]:
    """Complete graphs as the optimal tree has them, and sparse ones as the other trees do."""
    random = np.random.default_rng(0)
    tails, heads = np.divmod(np.arange(dense_nodes**2), dense_nodes)
    weights = random.integers(0, 10**6, len(tails))
    yield "complete, random weights", (dense_nodes, tails, heads, weights)
    weights = _tree_distances(random, dense_nodes).ravel()
    yield "complete, distances in a tree", (dense_nodes, tails, heads, weights)

    heads = np.arange(sparse_nodes).repeat(_DEGREE)
    tails = random.integers(0, sparse_nodes, len(heads))
    weights = random.integers(0, 10**6, len(heads))
    yield "sparse, random weights", (sparse_nodes, tails, heads, weights)
    tails = (heads + random.integers(-_DEGREE, _DEGREE + 1, len(heads))) % sparse_nodes
    weights = random.integers(0, 10, len(heads))
    yield "sparse, near neighbours, many ties", (sparse_nodes, tails, heads, weights)


def _tree_distances(random: np.random.Generator, nodes: int) -> Ints:
    """The mutations between genomes that each descend from a random earlier one."""
    distances = np.zeros((nodes, nodes), np.int64)
    for node in range(1, nodes):
        row = distances[random.integers(node), :node] + random.poisson(5)
        distances[node, :node] = distances[:node, node] = row
    return distances


def time_heaps(graph: Graph) -> dict[str, float]:
    """Each heap's least processor seconds to fill the queues and find the arborescence."""
    nodes = graph[0]
    edges = arborescence.with_virtual_root(*graph, None)
    seconds = dict.fromkeys(_HEAPS, float("inf"))
    trees = set()
    for _ in range(_RUNS):
        for name, (new_queues, contract) in _HEAPS.items():
            began = time.process_time()
            parents = arborescence.solve(nodes, new_queues(nodes, *edges), contract)
            seconds[name] = min(seconds[name], time.process_time() - began)
            trees.add(parents.tobytes())
    if len(trees) > 1:
        raise SystemExit("the two heaps gave different trees")
    return seconds


def main(dense_nodes: int = 3125, sparse_nodes: int = 100_000) -> None:
    print("| simulated graph | nodes | edges | two-level, s | pairing, s | faster |")
    print("|---|--:|--:|--:|--:|---|")
    for title, graph in graphs(dense_nodes, sparse_nodes):
        seconds = time_heaps(graph)
        times = " | ".join(f"{value:.2f}" for value in seconds.values())
        faster = min(seconds, key=seconds.__getitem__)
        print(f"| {title} | {graph[0]:,} | {len(graph[1]):,} | {times} | {faster} |", flush=True)
