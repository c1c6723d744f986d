"""Functions of a large operator as fixed polynomials, which unlike a Krylov solve are exactly linear."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from hodlrkit.linalg._factored import LinearMap
from hodlrkit.support._checks import Array

#: The relative error of ``accurate_polynomial``.
TOLERANCE = 1e-4


def polynomial(
    multiply: LinearMap, f: Callable[[Array], Array], low: float, high: float, degree: int
) -> LinearMap:
    """The Chebyshev interpolant of f on [low, high], exact at both ends, applied to the matrix."""
    middle, radius = (high + low) / 2, (high - low) / 2
    nodes = low + radius * (1 + np.cos(np.pi * np.arange(degree + 1) / degree))
    coefficients = scipy.fft.dct(f(nodes), type=1) / degree
    coefficients[[0, -1]] /= 2

    def apply(block: Array) -> Array:
        previous, current = block, (multiply(block) - middle * block) / radius
        total = coefficients[0] * previous + coefficients[1] * current
        for coefficient in coefficients[2:]:
            following = multiply(current)
            following -= middle * current
            following *= 2 / radius
            following -= previous
            previous, current = current, following
            total += coefficient * current
        return total

    return apply


def accurate_polynomial(
    multiply: LinearMap, f: Callable[[Array], Array], low: float, high: float, pole: float = 0.0
) -> LinearMap:
    """A polynomial within TOLERANCE of f, a power of x − pole between −1 and 1."""
    root = math.sqrt((high - pole) / (low - pole))
    return polynomial(multiply, f, low, high, 2 + math.ceil(root / 2 * math.log(2 * root / TOLERANCE)))
