"""The bounding box of every node of a tree."""

import functools

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.support._checks import Array


class Boxes:
    """The smallest axis-parallel box around each node's points, from (n, d) points in the caller's order.

    Arrays have one row per node, in the tree's heap order: level l is ``[2**l : 2**(l + 1)]``, and row 0 is
    unused. A box has zero width along an axis on which its points agree.
    """

    def __init__(self, tree: Tree, points: Array) -> None:
        self.low = np.zeros((2 * tree.leaf_count, points.shape[1]))
        self.high = np.zeros_like(self.low)
        ordered, starts = points[tree.order], tree.bounds(tree.depth)[:-1]
        for corner, extreme in ((self.low, np.minimum), (self.high, np.maximum)):
            corner[tree.leaf_count :] = extreme.reduceat(ordered, starts)
            for level in reversed(range(tree.depth)):
                children = corner[2 << level : 4 << level]
                corner[1 << level : 2 << level] = extreme(children[::2], children[1::2])

    @functools.cached_property
    def half_widths(self) -> Array:
        return (self.high - self.low) / 2

    @functools.cached_property
    def centres(self) -> Array:
        return self.low + self.half_widths

    @functools.cached_property
    def diameters(self) -> Array:
        """The length of each box's diagonal."""
        return np.linalg.norm(self.high - self.low, axis=1)

    def gaps(self, these: Array, those: Array) -> Array:
        """The least distance between the boxes of two arrays of nodes, which are broadcast together."""
        apart = np.maximum(self.low[these] - self.high[those], self.low[those] - self.high[these])
        return np.linalg.norm(np.maximum(apart, 0), axis=-1)
