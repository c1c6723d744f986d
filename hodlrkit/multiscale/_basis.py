"""The basis: an orthogonal change of variables into local averages and details at every scale.

A box holds its points, if it is a leaf, or else its children's coarse variables. A rotation turns these into
the principal components of the box's own covariance. The k leading ones are its coarse variables, and go up
to the parent. The others are its fine ones. All of the root's variables are fine. These are samplets, with
the covariance in place of polynomials. Cost: O(n k²) to build, O(n k) a vector. ``_hierarchy`` makes the
rotations, from the leaves up.

Harbrecht and Multerer, "Samplets: construction and scattered data compression" (2022).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.support._checks import Array


class Sources(NamedTuple):
    """Variable v of box b is the sum over j of ``weights[b, j, v]`` times the value at ``points[b, j]``."""

    points: Array
    weights: Array

    def of(self, boxes: Array | slice) -> "Sources":
        return Sources(self.points[boxes], self.weights[boxes])


@dataclass(frozen=True, eq=False)
class Basis:
    """A level's variables are a (boxes, width, vectors) array, with each box's coarse ones first.

    The values at the points are first divided by ``scales``, so that a very noisy one cannot swamp the others
    in its box. ``rotations[level][box]`` has a column for each variable. A leaf's pad stays its last
    variable.
    """

    tree: Tree
    scales: Array
    rotations: list[Array]

    def coarse_count(self, level: int) -> int:
        return self.rotations[0].shape[1] // 2 if level else 0

    def fine_counts(self, level: int) -> Array:
        """How many fine variables each box of a level has."""
        counts = np.full(2**level, self.rotations[level].shape[1] - self.coarse_count(level))
        return counts - self.tree.padded_leaves if level == self.tree.depth else counts

    def to_leaves(self, columns: Array) -> Array:
        """The leaves' variables for (n, vectors) values that are scaled already."""
        slots = columns.take(self.tree.sources, axis=0)
        slots[self.tree.pads] = 0
        return self.rotations[-1].mT @ slots.reshape(self.tree.leaf_count, self.tree.width, -1)

    def from_leaves(self, variables: Array) -> Array:
        return (
            (self.rotations[-1] @ variables).reshape(self.tree.slot_count, -1).take(self.tree.slots, axis=0)
        )

    def to_parents(self, variables: Array, level: int) -> Array:
        """The variables of the level above, from the coarse ones of this level."""
        rotations = self.rotations[level - 1]
        return rotations.mT @ variables[:, : self.coarse_count(level)].reshape(*rotations.shape[:2], -1)

    def from_parents(self, parents: Array, level: int) -> Array:
        """The variables of this level, with the coarse ones from the level above and the fine ones zero."""
        coarse = self.coarse_count(level)
        variables = np.zeros((*self.rotations[level].shape[:2], parents.shape[2]))
        if level:
            variables[:, :coarse] = (self.rotations[level - 1] @ parents).reshape(len(variables), coarse, -1)
        return variables


def principal_rotations(covariances: Array, is_padded: Array | None = None) -> Array:
    """Each box's eigenvectors, by falling variance. A leaf's pad stays its last variable."""
    if is_padded is not None:
        covariances[is_padded, -1, -1] = -2 * np.abs(covariances[is_padded]).sum(axis=(1, 2)) - 1e-300
    return np.ascontiguousarray(np.linalg.eigh(covariances).eigenvectors[..., ::-1])


def joined(children: Sources, coarse: int) -> Sources:
    """The parents' variables before their rotation: the coarse ones of each left child, then of the right."""
    boxes, count = len(children.points) // 2, children.points.shape[1]
    weights = np.zeros((boxes, 2, count, 2, coarse))
    for side in range(2):
        weights[:, side, :, side] = children.weights[side::2, :, :coarse]
    return Sources(children.points.reshape(boxes, -1), weights.reshape(boxes, 2 * count, 2 * coarse))
