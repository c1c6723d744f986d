"""Compiled modified Gram–Schmidt with pivoting, on a stack of small matrices."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.support._checks import Array

# A squared norm this far below the largest is rounding.
_NEGLIGIBLE = 1e-29
_TAKEN = -1.0


@helper
def _dot(left: Any, right: Any, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += left[j] * right[j]
    return total


@helper
def _subtract(vector: Any, factor: float, other: Any, length: int) -> float:
    """Subtract a multiple of ``other``, and return the squared norm of what is left."""
    total = 0.0
    for j in range(length):
        left = vector[j] - factor * other[j]
        vector[j] = left
        total += left * left
    return total


@entry_point
def pivoted_gram_schmidt(stack: Array, chosen: Array, coefficients: Array, squares: Array) -> None:
    """See ``most_independent``. A row that is chosen beyond the rank stands for itself alone."""
    count, length = stack.shape[1], stack.shape[2]
    for box in range(len(stack)):
        vectors, floor = stack[box], 0.0
        for i in range(count):
            squares[i] = _dot(row(vectors, i), row(vectors, i), length)
            floor = max(floor, _NEGLIGIBLE * squares[i])
        for step in range(chosen.shape[1]):
            best = 0
            for i in range(count):
                best = i if squares[i] > squares[best] else best
            square, pivot, out = squares[best], row(vectors, best), row(coefficients[box], step)
            chosen[box, step], squares[best], out[best] = best, _TAKEN, 1.0
            if square <= floor:
                continue
            out[best] = math.sqrt(square)
            for i in range(count):
                if squares[i] != _TAKEN:
                    factor = _dot(row(vectors, i), pivot, length) / square
                    out[i] = factor * out[best]
                    squares[i] = _subtract(row(vectors, i), factor, pivot, length)
