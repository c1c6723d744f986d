"""Compiled modified Gram–Schmidt with pivoting, on a stack of small matrices."""

from typing import Any

from hodlrkit.compiled._intrinsics import LANES, lane_sum, load, plus_product, row, splat, store
from hodlrkit.compiled._jit import entry_point, inlined_helper
from hodlrkit.support._checks import EPS, Array

# Below this share of a matrix there is only rounding error, which no choice of rows could follow.
_ROUNDING = 2 * EPS
_TAKEN = -1.0


@entry_point
def decompose(stack: Array, threshold: float, chosen: Array, weights: Array, squares: Array) -> int:
    """See ``interpolative_decomposition``. Returns how many rows of the last matrix were chosen."""
    count, length, rank = stack.shape[1], stack.shape[2], 0
    for box in range(stack.shape[0]):
        vectors, out, total = stack[box], weights[box], 0.0
        for i in range(count):
            squares[i] = _dot(row(vectors, i), row(vectors, i), length)
            total += squares[i]
        rank, rounding = 0, _ROUNDING**2 * total
        while rank < chosen.shape[1]:
            # A fit to random combinations looks better on them than it is, by a factor of 1 − rank / length.
            if threshold >= 0 and total <= rounding + (threshold * (1 - rank / length)) ** 2:
                break
            best = 0
            for i in range(count):
                best = i if squares[i] > squares[best] else best
            square, pivot, factors = squares[best], row(vectors, best), row(out, rank)
            chosen[box, rank], squares[best], factors[best] = best, _TAKEN, 1.0
            rank += 1
            if total > rounding:
                total = 0.0
                for i in range(count):
                    if squares[i] > 0:
                        factors[i] = _dot(row(vectors, i), pivot, length) / square
                for i in range(count):
                    if squares[i] > 0:
                        squares[i] = add_multiple(row(vectors, i), -factors[i], pivot, length)
                        total += squares[i]
        # Back substitution turns multiples of the orthogonal rows into multiples of the original ones.
        for i in range(rank - 2, -1, -1):
            for j in range(i + 1, rank):
                add_multiple(row(out, i), -row(out, i)[chosen[box, j]], row(out, j), count)
    return rank


# Plain loops over rows this short were several times slower. Two running sums hide the latency.
@inlined_helper
def _dot(left: Any, right: Any, length: int) -> float:
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, length, LANES):
        even, odd = odd, plus_product(even, load(left, j, length), load(right, j, length))
    return lane_sum(plus_product(even, odd, splat(1.0)))


@inlined_helper
def add_multiple(target: Any, factor: float, source: Any, length: int) -> float:
    """``target += factor * source``, and return its squared norm. That is free to a caller who ignores it."""
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, length, LANES):
        values = plus_product(load(target, j, length), splat(factor), load(source, j, length))
        store(target, j, length, values)
        even, odd = odd, plus_product(even, values, values)
    return lane_sum(plus_product(even, odd, splat(1.0)))
