"""The samplet basis: an orthogonal change of variables into local averages and details at every scale.

A box holds its points, if it is a leaf, or else its children's coarse variables. A rotation turns these into
k coarse variables, which carry the moments against k polynomials and go up to the parent, and fine ones, in
which those moments vanish. All of the root's variables are fine. Cost: O(n k²) to build, O(n k) a vector.
``_hierarchy.build_hierarchy`` makes the rotations, from the leaves up.

Seen from afar, a kernel is nearly a polynomial on a box, so a weighted sum over all its points equals one
over a few, its skeleton. Pivoted Gram–Schmidt on the polynomials' values picks them and their weights. Unlike
a Chebyshev grid, a skeleton follows points that lie on a line or a sphere. Cost: O(p³) for a box of p points.

Harbrecht and Multerer, "Samplets: construction and scattered data compression" (2022).
Sommariva and Vianello, "Computing approximate Fekete points by QR factorizations of Vandermonde matrices".
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hodlrkit.geometry._tree import Tree
from hodlrkit.linalg._decomposition import interpolative_decomposition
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


def moment_rotations(sources: Sources, positions: Array, coarse: int) -> Array:
    """For each box, an orthogonal Q. Its later columns have no moments against ``coarse`` polynomials.

    Pivoting picks those polynomials, by the size of their moments.
    """
    # Two spare degrees let a thin box trade polynomials across it for higher ones along it.
    degree = lowest_degree(positions.shape[1], coarse) + (2 if positions.shape[1] <= 3 else 0)
    moments = polynomials(positions[sources.points], degree).mT @ sources.weights
    chosen, _ = interpolative_decomposition(moments.copy(), min(coarse, moments.shape[2]))
    return np.linalg.qr(np.take_along_axis(moments, chosen[..., None], axis=1).mT, mode="complete").Q


def joined(children: Sources, coarse: int) -> Sources:
    """The parents' variables before their rotation: the coarse ones of each left child, then of the right."""
    boxes, count = len(children.points) // 2, children.points.shape[1]
    weights = np.zeros((boxes, 2, count, 2, coarse))
    for side in range(2):
        weights[:, side, :, side] = children.weights[side::2, :, :coarse]
    return Sources(children.points.reshape(boxes, -1), weights.reshape(boxes, 2 * count, 2 * coarse))


def skeletonize(sources: Sources, positions: Array, count: int, dimension: int) -> Sources:
    """Keep ``count`` points of each box. They lie on a surface of this many dimensions."""
    if count >= sources.points.shape[1]:
        return sources
    degree = lowest_degree(dimension, 1.4 * count)
    degree = min(degree, lowest_degree(positions.shape[1], 6 * count))
    chosen, weights = interpolative_decomposition(polynomials(positions[sources.points], degree), count)
    return Sources(np.take_along_axis(sources.points, chosen, axis=1), weights @ sources.weights)


def lowest_degree(dimension: int, count: float) -> int:
    """The lowest total degree that has this many polynomials."""
    return next(degree for degree in itertools.count() if math.comb(degree + dimension, degree) >= count)


def polynomials(positions: Array, degree: int) -> Array:
    """Chebyshev polynomials up to a total degree, at (boxes, points, d) positions, along the last axis.

    Each is scaled to its likely size in a kernel whose singularity lies one box away, so that a thin axis
    of a box counts for little.
    """
    axes = np.ascontiguousarray(np.moveaxis(positions, 2, 0))
    low, high = axes.min(axis=2, keepdims=True), axes.max(axis=2, keepdims=True)
    sides = high - low
    shares = sides / np.maximum(sides.max(axis=0), np.finfo(float).tiny)
    # One over the radius of the Bernstein ellipse through that singularity.
    decay = shares / (2 + np.sqrt(4 + shares**2))
    factors = chebvander((2 * (axes - low) - sides) / np.where(sides > 0, sides, 1.0), degree)
    factors = np.ascontiguousarray(factors * decay[..., None] ** np.arange(degree + 1))
    powers = _powers(len(axes), degree)
    values = factors[0].take(powers[0], axis=2)
    for factor, power in zip(factors[1:], powers[1:], strict=True):
        values *= factor.take(power, axis=2)
    return values


@functools.cache
def _powers(dimension: int, degree: int) -> Array:
    """The (dimension, count) exponents of the monomials up to a total degree."""
    # Each monomial is a product of ``degree`` factors, of which those numbered ``dimension`` are 1.
    products = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([[factors.count(axis) for axis in range(dimension)] for factors in products]).T
