import networkx as nx
import numpy as np
import pytest

from hrlzfs._tree.arborescence import minimum_arborescence
from tests.support.graphs import weight_by_networkx


def random_graph(seed):
    """Dense or sparse, with many ties or few, and with loops and repeated edges."""
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(1, 22))
    edges = [nodes, 3 * nodes, 2 * nodes * nodes][seed % 3]
    weights = rng.integers(0, [3, 1000][seed % 2], edges)
    return rng, nodes, rng.integers(0, nodes, edges), rng.integers(0, nodes, edges), weights


def cheapest_edges(tails, heads, weights, root_costs):
    costs = {(-1, node): int(cost) for node, cost in enumerate(root_costs)}
    for tail, head, weight in zip(tails, heads, weights, strict=True):
        if tail != head:
            costs[tail, head] = min(int(weight), costs.get((tail, head), weight))
    return costs


def weight_of(parents, costs):
    edges = [(parent, node) for node, parent in enumerate(parents.tolist())]
    assert nx.is_arborescence(nx.DiGraph(edges))
    return sum(costs[edge] for edge in edges)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.parametrize("virtual", [False, True])
def test_weight_equals_that_of_networkx(seed, virtual):
    rng, nodes, tails, heads, weights = random_graph(seed)
    root_costs = rng.integers(0, 2 * weights.max() + 2, nodes) if virtual else None
    root = int(rng.integers(nodes)) if seed % 5 == 0 else None
    parents = minimum_arborescence(nodes, tails, heads, weights, root_costs, root)

    costs = cheapest_edges(tails, heads, weights, root_costs if virtual else [10**6] * nodes)
    costs = {edge: cost for edge, cost in costs.items() if edge[0] == -1 or edge[1] != root}
    assert weight_of(parents, costs) == weight_by_networkx(costs)


@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_edges_has_no_effect(seed):
    rng, nodes, *edges = random_graph(seed)
    order = rng.permutation(len(edges[0]))
    shuffled = minimum_arborescence(nodes, *(column[order] for column in edges))
    assert shuffled.tolist() == minimum_arborescence(nodes, *edges).tolist()


def test_identical_genomes_form_a_star():
    tails, heads = np.divmod(np.arange(900), 30)
    parents = minimum_arborescence(30, tails, heads, np.zeros(900, np.int64))
    assert parents.tolist() == [-1] + [0] * 29


@pytest.mark.parametrize("nodes", [0, 1, 3])
def test_without_edges_every_node_is_a_root(nodes):
    nothing = np.empty(0, np.int64)
    assert minimum_arborescence(nodes, nothing, nothing, nothing).tolist() == [-1] * nodes


def test_cycles_nested_a_hundred_thousand_deep():
    nodes = 100_000
    low, high = np.arange(nodes - 1), np.arange(1, nodes)
    tails, heads = np.concatenate((low, high)), np.concatenate((high, low))
    parents = minimum_arborescence(nodes, tails, heads, np.ones_like(tails), root=nodes - 1)
    assert np.array_equal(parents, np.append(high, -1))
