"""Polynomial interpolation from a few of a box's own points.

Seen from afar, a kernel is nearly a polynomial on a box, so a weighted sum over all its points equals one
over a few, its skeleton. Pivoted Gram–Schmidt on the polynomials' values picks them and their weights. Unlike
a Chebyshev grid, a skeleton follows points that lie on a line or a sphere. Cost: O(p³) for a box of p points.

Sommariva and Vianello, "Computing approximate Fekete points by QR factorizations of Vandermonde matrices".
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hodlrkit.linalg._decomposition import interpolative_decomposition
from hodlrkit.support._checks import Array


class Sources(NamedTuple):
    """Variable v of box b is the sum over j of ``weights[b, j, v]`` times the value at ``points[b, j]``."""

    points: Array
    weights: Array

    def of(self, boxes: Array | slice) -> "Sources":
        return Sources(self.points[boxes], self.weights[boxes])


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
