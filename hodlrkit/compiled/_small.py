"""Real linear algebra on a few or short rows, where a BLAS call would cost more than the arithmetic.

Call these through ``_rows``, which chooses between them and the BLAS, and says how matrices are stored.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row, stack_buffer
from hodlrkit.compiled._jit import inlined_helper, ordered_helper
from hodlrkit.compiled._lanes import LANES, lane_sum, load, plus_product, prefetch, splat, store, times
from hodlrkit.support._checks import Array

#: The largest triangular factor that these functions take.
LARGEST = 64
_STRIP = 4 * LANES
_BUFFER = LARGEST * _STRIP
# How many items to prefetch ahead. Each row is a stream of reads, and the processor follows only a few.
_AHEAD = 160


@ordered_helper
def project_rows(basis: Array, vectors: Array, out: Array) -> None:
    """``out = vectors @ basis.T``. ``out`` may have any strides."""
    last, length = len(basis) - 1, basis.shape[1]
    for k in range(0, last + 1, 4):
        second, third, fourth = _next_three(k, last)
        a, b, c, d = row(basis, k), row(basis, second), row(basis, third), row(basis, fourth)
        for i in range(len(vectors)):
            s = t = u = v = splat(0.0)
            for j in range(0, length, LANES):
                _prefetch_four(a, b, c, d, j + _AHEAD)
                x = load(row(vectors, i), j, length)
                s, t = plus_product(s, x, load(a, j, length)), plus_product(t, x, load(b, j, length))
                u, v = plus_product(u, x, load(c, j, length)), plus_product(v, x, load(d, j, length))
            out[i, k], out[i, second] = lane_sum(s), lane_sum(t)
            out[i, third], out[i, fourth] = lane_sum(u), lane_sum(v)


@ordered_helper
def expand_row(vector: Any, sign: float, coefficients: Any, basis: Array) -> None:
    """``vector += sign * coefficients @ basis``."""
    last, length = len(basis) - 1, basis.shape[1]
    for k in range(0, last + 1, 4):
        second, third, fourth = _next_three(k, last)
        a, b, c, d = row(basis, k), row(basis, second), row(basis, third), row(basis, fourth)
        s, t = splat(sign * coefficients[k]), splat(sign * coefficients[second] if second > k else 0.0)
        u = splat(sign * coefficients[third] if third > second else 0.0)
        v = splat(sign * coefficients[fourth] if fourth > third else 0.0)
        for j in range(0, length, LANES):
            _prefetch_four(a, b, c, d, j + _AHEAD)
            x = plus_product(load(vector, j, length), s, load(a, j, length))
            x = plus_product(plus_product(x, t, load(b, j, length)), u, load(c, j, length))
            store(vector, j, length, plus_product(x, v, load(d, j, length)))


@ordered_helper
def expand_four(
    rows: Array, top: int, sign: float, weights: Array, basis: Array, start: int, stop: int
) -> None:
    """``rows[top:top + 4] += sign * weights[top:top + 4, start:stop] @ basis[start:stop]``, for a sign of ±1.

    ``weights`` may have any strides.
    """
    last, length, signs = len(rows) - 1, rows.shape[1], splat(sign)
    second, third, fourth = _next_three(top, last)
    a, b, c, d = row(rows, top), row(rows, second), row(rows, third), row(rows, fourth)
    for j in range(0, length, LANES):
        s, t = times(signs, load(a, j, length)), times(signs, load(b, j, length))
        u, v = times(signs, load(c, j, length)), times(signs, load(d, j, length))
        for i in range(start, stop):
            x = load(row(basis, i), j, length)
            s, t = plus_product(s, x, splat(weights[top, i])), plus_product(t, x, splat(weights[second, i]))
            u, v = plus_product(u, x, splat(weights[third, i])), plus_product(v, x, splat(weights[fourth, i]))
        store(a, j, length, times(signs, s)), store(b, j, length, times(signs, t))
        store(c, j, length, times(signs, u)), store(d, j, length, times(signs, v))


@inlined_helper
def _combine(rows: Array, k: int, own: float, weights: Array, start: int, stop: int, scale: float) -> None:
    """``rows[k] = scale * (own * rows[k] + weights[k, start:stop] @ rows[start:stop])``."""
    length, target = rows.shape[1], row(rows, k)
    for j in range(0, length, LANES):
        total = times(splat(own), load(target, j, length))
        for i in range(start, stop):
            total = plus_product(total, splat(weights[k, i]), load(row(rows, i), j, length))
        store(target, j, length, times(splat(scale), total))


@ordered_helper
def factorize(square: Array) -> bool:
    """Overwrite Fortran's lower triangle with its Cholesky factor, or return False. It spoils the other."""
    size, lower = len(square), square.T
    for top in range(0, size, 4):
        # Starting within the other triangle makes each run a whole number of vectors.
        left = max(0, top - (top - size) % LANES)
        columns = part(square, 0, size, left, size - left)
        if top:
            expand_four(columns, top, -1.0, lower, columns, 0, top)
        for k in range(top, min(top + 4, size)):
            pivot = lower[k, k]
            for i in range(top, k):
                pivot -= lower[k, i] * lower[k, i]
            if not pivot > 0.0:
                return False
            root = math.sqrt(pivot)
            _combine(columns, k, -1.0, lower, top, k, -1.0 / root)
            lower[k, k] = root
    return True


@ordered_helper
def divide_rows(lower: Array, rows: Array) -> None:
    """``rows = inv(tril(lower)) @ rows``. ``lower`` may have any strides."""
    for k in range(len(rows)):
        if k and k % 4 == 0:
            expand_four(rows, k, -1.0, lower, rows, 0, k)
        _combine(rows, k, -1.0, lower, k - k % 4, k, -1.0 / lower[k, k])


@ordered_helper
def multiply_rows(upper: Array, rows: Array) -> None:
    """``rows = triu(upper) @ rows``."""
    size = len(rows)
    for k in range(size):
        stop = min(k - k % 4 + 4, size)
        _combine(rows, k, upper[k, k], upper, k + 1, stop, 1.0)
        if k + 1 == stop < size:
            expand_four(rows, k - 3, 1.0, upper, rows, stop, size)


@ordered_helper
def solve_several(factor: Array, vectors: Array, transposed: bool) -> None:
    """Replace each vector x by L⁻¹x or L⁻ᵀx, with a lane for each vector."""
    count, size = vectors.shape
    # Read backwards, Lᵀ is a lower triangle too.
    lower, first, step = (factor[::-1, ::-1], size - 1, -1) if transposed else (factor.T, 0, 1)
    for top in range(0, count, _STRIP):
        width = min(_STRIP, count - top)
        strip = matrix_from(stack_buffer(_BUFFER), size, width + -width % LANES)
        for i in range(strip.shape[1]):
            entries = ahead(row(vectors, min(top + i, count - 1)), first)
            for k in range(size):
                row(strip, k)[i] = entries[step * k]
        divide_rows(lower, strip)
        for i in range(width):
            entries = ahead(row(vectors, top + i), first)
            for k in range(size):
                entries[step * k] = row(strip, k)[i]


@inlined_helper
def _next_three(k: int, last: int) -> tuple[int, int, int]:
    """The rows that share a step with row k. The last row stands in for those beyond it."""
    return min(k + 1, last), min(k + 2, last), min(k + 3, last)


@inlined_helper
def _prefetch_four(a: Any, b: Any, c: Any, d: Any, place: int) -> None:
    prefetch(a, place), prefetch(b, place), prefetch(c, place), prefetch(d, place)
