"""The k-d tree, its boxes and Chebyshev interpolation, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hodlrkit.geometry._boxes import Boxes
from hodlrkit.geometry._chebyshev import tensor_basis, tensor_nodes, to_unit_box
from hodlrkit.geometry._tree import build_tree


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


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_interpolation_is_exact_for_polynomials_even_on_a_flat_box(dimension):
    centre, half_widths = np.arange(dimension), np.array([2.0, 0.0, 0.5])[:dimension]
    points = centre + half_widths * np.random.default_rng(0).uniform(-1, 1, (2, 9, dimension))

    def quartic(x):
        return (1 + x @ np.arange(1, dimension + 1) / 10) ** 4

    basis = tensor_basis(to_unit_box(points, centre, half_widths), 5)
    assert_allclose(
        basis @ quartic(centre + half_widths * tensor_nodes(5, dimension)), quartic(points), 1e-13
    )
