"""Polynomial interpolation at Chebyshev nodes, on [−1, 1] and on its powers.

A function is replaced by ``lagrange_basis(x, order) @ f(chebyshev_nodes(order))``. If it is analytic, the
error falls geometrically with the order, which is the number of nodes along an axis.

Fong and Darve, "The black-box fast multipole method" (2009), section 2.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from hodlrkit.support._checks import Array


def chebyshev_nodes(order: int) -> Array:
    """The roots of the Chebyshev polynomial of degree ``order``, in increasing order."""
    return chebpts1(order)


def lagrange_coefficients(order: int) -> Array:
    """Column j holds the Chebyshev coefficients of the polynomial that is 1 at node j and 0 at the others."""
    # The Chebyshev polynomials are orthogonal on the nodes, so the inverse is a scaled transpose.
    coefficients = chebvander(chebyshev_nodes(order), order - 1).T * (2 / order)
    coefficients[0] /= 2
    return coefficients


def lagrange_basis(x: Array, order: int) -> Array:
    """The weight of each node at each x in [−1, 1], along a new last axis."""
    return chebvander(x, order - 1) @ lagrange_coefficients(order)


def tensor_nodes(order: int, dimension: int) -> Array:
    """The (orderᵈ, d) grid of nodes in [−1, 1]ᵈ. The last coordinate varies fastest."""
    axes = np.meshgrid(*[chebyshev_nodes(order)] * dimension, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def tensor_basis(points: Array, order: int) -> Array:
    """The weights (…, orderᵈ) of the ``tensor_nodes`` at points (…, d) in [−1, 1]ᵈ."""
    basis = lagrange_basis(points[..., 0], order)
    for axis in range(1, points.shape[-1]):
        along = lagrange_basis(points[..., axis], order)
        basis = (basis[..., :, None] * along[..., None, :]).reshape(*points.shape[:-1], order ** (axis + 1))
    return basis


def to_unit_box(points: Array, centres: Array, half_widths: Array) -> Array:
    """Map boxes onto [−1, 1]ᵈ. An axis of zero width goes to 0."""
    return (points - centres) / np.where(half_widths > 0, half_widths, 1.0)
