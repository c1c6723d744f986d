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


@inlined_helper
def _four_dots(basis: Array, k: int, vector: Any, start: int, lead: int) -> tuple[float, float, float, float]:
    """Rows k to k + 3 times the vector, from ``start`` on. Rows beyond the last repeat it."""
    last, length = basis.shape[0] - 1, basis.shape[1]
    a, b = row(basis, k), row(basis, min(k + 1, last))
    c, d = row(basis, min(k + 2, last)), row(basis, min(k + 3, last))
    s = t = u = v = splat(0.0)
    for j in range(start, length, LANES):
        prefetch(a, j + lead), prefetch(b, j + lead), prefetch(c, j + lead), prefetch(d, j + lead)
        x = load(vector, j, length)
        s, t = plus_product(s, x, load(a, j, length)), plus_product(t, x, load(b, j, length))
        u, v = plus_product(u, x, load(c, j, length)), plus_product(v, x, load(d, j, length))
    return lane_sum(s), lane_sum(t), lane_sum(u), lane_sum(v)


@inlined_helper
def _add_four(vector: Any, start: int, weights: tuple[float, ...], basis: Array, k: int, lead: int) -> None:
    """Add multiples of rows k to k + 3 to the vector, from ``start`` on."""
    last, length = basis.shape[0] - 1, basis.shape[1]
    a, b = row(basis, k), row(basis, min(k + 1, last))
    c, d = row(basis, min(k + 2, last)), row(basis, min(k + 3, last))
    s, t, u, v = splat(weights[0]), splat(weights[1]), splat(weights[2]), splat(weights[3])
    for j in range(start, length, LANES):
        prefetch(a, j + lead), prefetch(b, j + lead), prefetch(c, j + lead), prefetch(d, j + lead)
        x = plus_product(plus_product(load(vector, j, length), s, load(a, j, length)), t, load(b, j, length))
        store(vector, j, length, plus_product(plus_product(x, u, load(c, j, length)), v, load(d, j, length)))


@inlined_helper
def _next_square(size: int) -> int:
    """How far ahead to fetch in a triangle: the same place in the next leaf, which skips the unused half."""
    return size * size if size <= 2 * LARGEST else _AHEAD


@ordered_helper
def project_rows(basis: Array, vectors: Array, out: Array) -> None:
    """``out = vectors @ basis.T``."""
    rank = basis.shape[0]
    for i in range(vectors.shape[0]):
        results = row(out, i)
        for k in range(0, rank, 4):
            s, t, u, v = _four_dots(basis, k, row(vectors, i), 0, _AHEAD)
            results[min(k + 3, rank - 1)], results[min(k + 2, rank - 1)] = v, u
            results[min(k + 1, rank - 1)], results[k] = t, s


@ordered_helper
def expand_rows(vectors: Array, factor: float, coefficients: Array, basis: Array) -> None:
    """``vectors += factor * coefficients @ basis``."""
    rank = basis.shape[0]
    for i in range(vectors.shape[0]):
        c = row(coefficients, i)
        for k in range(0, rank, 4):
            t = factor * c[k + 1] if k + 1 < rank else 0.0
            u = factor * c[k + 2] if k + 2 < rank else 0.0
            v = factor * c[k + 3] if k + 3 < rank else 0.0
            _add_four(row(vectors, i), 0, (factor * c[k], t, u, v), basis, k, _AHEAD)


@ordered_helper
def _combine(target: Any, own: float, weights: Array, basis: Array, scale: float) -> None:
    """``target = scale * (own * target + weights.T @ basis)``, for a column of weights."""
    rank, length = basis.shape
    kept, scaled = splat(own), splat(scale)
    for j in range(0, length, _STRIP):
        k, m, n = j + LANES, j + 2 * LANES, j + 3 * LANES
        a, b = times(kept, load(target, j, length)), times(kept, load(target, k, length))
        c, d = times(kept, load(target, m, length)), times(kept, load(target, n, length))
        for i in range(rank):
            w, x = splat(row(weights, i)[0]), row(basis, i)
            a, b = plus_product(a, w, load(x, j, length)), plus_product(b, w, load(x, k, length))
            c, d = plus_product(c, w, load(x, m, length)), plus_product(d, w, load(x, n, length))
        store(target, j, length, times(scaled, a)), store(target, k, length, times(scaled, b))
        store(target, m, length, times(scaled, c)), store(target, n, length, times(scaled, d))


@ordered_helper
def factorize(square: Array) -> bool:
    """Overwrite Fortran's lower triangle with its Cholesky factor. False if it has none."""
    size = square.shape[0]
    for k in range(size):
        column, earlier = ahead(row(square, k), k), part(square, 0, k, k, size - k)
        _combine(column, -1.0, earlier, earlier, -1.0)
        if not column[0] > 0.0:
            return False
        factor = splat(1.0 / math.sqrt(column[0]))
        for j in range(0, size - k, LANES):
            store(column, j, size - k, times(factor, load(column, j, size - k)))
    return True


@ordered_helper
def divide_rows(factor: Array, rows: Array) -> None:
    """``rows = L⁻¹ @ rows``."""
    size, length = rows.shape
    for k in range(size):
        weights, done = part(factor, 0, k, k, 1), part(rows, 0, k, 0, length)
        _combine(row(rows, k), -1.0, weights, done, -1.0 / row(factor, k)[k])


@ordered_helper
def multiply_rows(factor: Array, rows: Array) -> None:
    """``rows = Lᵀ @ rows``."""
    size, length = rows.shape
    for k in range(size):
        weights = matrix_from(ahead(row(factor, k), k + 1), size - k - 1, 1)
        _combine(row(rows, k), row(factor, k)[k], weights, part(rows, k + 1, size - k - 1, 0, length), 1.0)


@ordered_helper
def solve_several(factor: Array, vectors: Array, transposed: bool) -> None:
    """Replace each vector x by L⁻¹x or L⁻ᵀx, with a lane for each vector."""
    count, size = vectors.shape
    for top in range(0, count, _STRIP):
        strip = matrix_from(stack_buffer(_BUFFER), size, min(_STRIP, count - top))
        width = strip.shape[1]
        for i in range(width):
            for k in range(size):
                row(strip, k)[i] = row(vectors, top + i)[k]
        for k in range(size - 1, -1 if transposed else size, -1):
            weights, done = matrix_from(ahead(row(factor, k), k + 1), size - k - 1, 1), k + 1
            _combine(
                row(strip, k), -1.0, weights, part(strip, done, size - done, 0, width), -1 / row(factor, k)[k]
            )
        if not transposed:
            divide_rows(factor, strip)
        for i in range(width):
            for k in range(size):
                row(vectors, top + i)[k] = row(strip, k)[i]


@ordered_helper
def solve_forward(factor: Array, x: Any) -> None:
    """x ← L⁻¹x, for a factor of any size."""
    size = factor.shape[0]
    for k in range(0, size - 3, 4):
        a, b, c, d = row(factor, k), row(factor, k + 1), row(factor, k + 2), row(factor, k + 3)
        s = x[k] * (1.0 / a[k])
        t = (x[k + 1] - s * a[k + 1]) * (1.0 / b[k + 1])
        u = (x[k + 2] - s * a[k + 2] - t * b[k + 2]) * (1.0 / c[k + 2])
        v = (x[k + 3] - s * a[k + 3] - t * b[k + 3] - u * c[k + 3]) * (1.0 / d[k + 3])
        x[k], x[k + 1], x[k + 2], x[k + 3] = s, t, u, v
        _add_four(x, k + 4, (-s, -t, -u, -v), factor, k, _next_square(size))
    for k in range(size - size % 4, size):
        x[k] *= 1.0 / row(factor, k)[k]
        for j in range(k + 1, min(size, k + 3)):
            x[j] -= x[k] * row(factor, k)[j]


@ordered_helper
def solve_backward(factor: Array, x: Any) -> None:
    """x ← L⁻ᵀx, for a factor of any size."""
    size = factor.shape[0]
    for k in range(size - 1, size - 1 - size % 4, -1):
        for j in range(k + 1, min(size, k + 3)):
            x[k] -= x[j] * row(factor, k)[j]
        x[k] *= 1.0 / row(factor, k)[k]
    for k in range(size - size % 4 - 4, -1, -4):
        a, b, c, d = row(factor, k), row(factor, k + 1), row(factor, k + 2), row(factor, k + 3)
        s, t, u, v = _four_dots(factor, k, x, k + 4, _next_square(size))
        v = (x[k + 3] - v) * (1.0 / d[k + 3])
        u = (x[k + 2] - u - v * c[k + 3]) * (1.0 / c[k + 2])
        t = (x[k + 1] - t - v * b[k + 3] - u * b[k + 2]) * (1.0 / b[k + 1])
        s = (x[k] - s - v * a[k + 3] - u * a[k + 2] - t * a[k + 1]) * (1.0 / a[k])
        x[k], x[k + 1], x[k + 2], x[k + 3] = s, t, u, v
