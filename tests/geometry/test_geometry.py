"""The k-d tree and its boxes, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hodlrkit.geometry._tree import Boxes, build_tree


def nodes_of(tree):
    for level in range(tree.depth + 1):
        yield from enumerate(np.split(tree.order, tree.bounds(level)[1:-1]), start=2**level)


@pytest.mark.parametrize("size", [1, 2, 13, 64, 257])
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("decimals", [0, 12])
def test_each_node_is_halved_along_its_widest_axis_and_boxed(size, dimension, decimals):
    points = np.random.default_rng(size).normal(size=(size, dimension)).round(decimals)
    tree = build_tree(size, 3, points)
    boxes, members = Boxes(tree, points), dict(nodes_of(tree))
    assert_array_equal(np.sort(tree.order), np.arange(size))
    for node, indices in members.items():
        assert_array_equal(boxes.low[node], points[indices].min(axis=0))
        assert_array_equal(boxes.high[node], points[indices].max(axis=0))
        if node < tree.leaf_count:
            widest = points[:, np.ptp(points[indices], axis=0).argmax()]
            assert widest[members[2 * node]].max() <= widest[members[2 * node + 1]].min()


def test_gaps_between_boxes():
    points = np.array([[0.0, 0.0], [1.0, 1.0], [4.0, 5.0], [6.0, 7.0]])
    boxes = Boxes(build_tree(4, 2, points), points)
    assert_array_equal(boxes.gaps(np.array([1, 2, 3]), np.array([2])), [0, 0, 5])


def test_rows_in_slot_order_and_back():
    rng = np.random.default_rng(0)
    tree, columns = build_tree(150, 8, rng.random((150, 2))), rng.random((150, 3))
    expected = columns[tree.sources].T
    expected[:, tree.pads] = 0
    assert_array_equal(tree.to_rows(columns), expected)
    assert_array_equal(tree.to_columns(expected), columns)
