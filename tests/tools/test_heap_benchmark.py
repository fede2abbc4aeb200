import pytest

from tests.tree.test_heap import check_against_sorted_lists
from tools.bench import heaps, pairing_heap


@pytest.mark.parametrize("seed", range(10))
def test_pairing_heap_behaves_as_sorted_lists_do(seed):
    check_against_sorted_lists(pairing_heap, seed)


def test_both_heaps_give_the_same_trees_and_a_row_for_each_graph(capsys):
    heaps.main(dense_nodes=40, sparse_nodes=200)
    rows = [line.split(" | ")[1:3] for line in capsys.readouterr().out.splitlines()[2:]]
    assert rows == [["40", "1,600"]] * 2 + [["200", "6,000"]] * 2
