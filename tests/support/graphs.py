"""Checks of trees, made with networkx."""

import networkx as nx


def tree_edges(parents):
    """Assert that the parents form one tree over all nodes, and return its edges."""
    graph = nx.empty_graph(len(parents), nx.DiGraph)
    graph.add_edges_from((parent, node) for node, parent in enumerate(parents) if parent >= 0)
    assert nx.is_arborescence(graph)
    return list(graph.edges)


def weight_by_networkx(costs):
    """The weight of a minimum arborescence, given the cost of each edge (tail, head)."""
    # With each cost taken from a large number, a maximum branching spans every node that it can.
    top = (sum(costs.values()) + 1) * 2
    graph = nx.DiGraph()
    graph.add_weighted_edges_from((*edge, top - cost) for edge, cost in costs.items())
    return sum(costs[edge] for edge in nx.maximum_branching(graph).edges)
