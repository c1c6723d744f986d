"""Dense linear algebra for compiled loops, on vectors stored as rows, which Fortran sees as columns.

Square matrices (Gram matrices and their factors) are stored as Fortran reads them: row k of a Cholesky
factor's array holds column k of L. Most work goes to the BLAS. Our own loops, in the second half of this
file, take three real cases where the call costs more than the arithmetic: a single vector, a small Cholesky
factorization, and a small ``move_factor``. The figures beside them are for a HODLR matrix of 10⁵ rows.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    fortran,
    lane_sum,
    load,
    part,
    plus_product,
    prefetch,
    row,
    splat,
    store,
    times,
)
from hodlrkit.compiled._jit import helper, if_real, inlined_helper, ordered_helper
from hodlrkit.support._checks import Array

PLAIN, TRANSPOSE, ADJOINT = map(ord, "NTC")
LEFT, RIGHT, LOWER, UPPER, NON_UNIT = map(ord, "LRLUN")

gemm = fortran("blas", "dgemm", "zgemm")
herk = fortran("blas", "dsyrk", "zherk")
trsm = fortran("blas", "dtrsm", "ztrsm")
trsv = fortran("blas", "dtrsv", "ztrsv")
trmm = fortran("blas", "dtrmm", "ztrmm")
potrf = fortran("lapack", "dpotrf", "zpotrf")

# The largest factors that our own ``factorize`` and ``move_factor`` take.
_LARGEST_CHOLESKY, _LARGEST_MOVE = 128, 32
# Columns that ``move_factor`` takes at a time, so that they stay in the first-level cache.
_TILE = 128
# How many items to prefetch ahead. Each row is a stream of reads, and the processor follows only a few.
_AHEAD = 160


@helper
def squared(value: Any) -> float:
    """|value|², real or complex."""
    return value.real * value.real + value.imag * value.imag


@helper
def squared_norm(vector: Any, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += squared(vector[j])
    return total


@helper
def add_multiple(target: Any, factor: Any, source: Any, length: int) -> None:
    for j in range(length):
        target[j] += factor * source[j]


@helper
def scale(vector: Any, factor: Any, length: int) -> None:
    for j in range(length):
        vector[j] *= factor


def _real_assign(target: Any, source: Any, length: int) -> None:
    for start in range(0, length, LANES):
        # The last vector overlaps the one before, as a masked store is slow on some processors.
        j = max(min(start, length - LANES), 0)
        store(target, j, length, load(source, j, length))


@if_real(_real_assign)
def assign(target: Any, source: Any, length: int) -> None:
    for j in range(length):
        target[j] = source[j]


@helper
def copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        assign(row(target, i), row(source, i), source.shape[1])


@if_real(lambda rows: None)
def conjugate(rows: Array) -> None:
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            row(rows, i)[j] = row(rows, i)[j].conjugate()


@helper
def add(target: Array, factor: float, source: Array) -> None:
    """``target += factor * source``."""
    for i in range(source.shape[0]):
        add_multiple(row(target, i), factor, row(source, i), source.shape[1])


@helper
def clear(target: Array) -> None:
    for i in range(target.shape[0]):
        entries = row(target, i)
        for j in range(target.shape[1]):
            entries[j] = 0.0


@helper
def _products(basis: Array, vectors: Array, out: Array, mode: int) -> None:
    rank, length = basis.shape
    gemm((mode, PLAIN, rank, vectors.shape[0], length, 1.0, basis, vectors, 0.0, out))


def _real_products(basis: Array, vectors: Array, out: Array, mode: int) -> None:
    # With the BLAS here and in ``expand``, H @ x takes twice as long.
    if len(vectors) == 1:
        project_row(basis, row(vectors, 0), row(out, 0))
    else:
        _products(basis, vectors, out, mode)


@if_real(_real_products)
def products(basis: Array, vectors: Array, out: Array, mode: int) -> None:
    """``out = vectors @ basis.T``, with the basis conjugated if ``mode`` is ADJOINT."""
    _products(basis, vectors, out, mode)


@inlined_helper
def project(basis: Array, vectors: Array, out: Array) -> None:
    """``out[i, k]`` becomes the inner product of ``basis[k]`` with ``vectors[i]``."""
    products(basis, vectors, out, ADJOINT)


@helper
def _expand(vectors: Array, sign: float, coefficients: Array, basis: Array) -> None:
    rank, length = basis.shape
    gemm((PLAIN, PLAIN, length, vectors.shape[0], rank, sign, basis, coefficients, 1.0, vectors))


def _real_expand(vectors: Array, sign: float, coefficients: Array, basis: Array) -> None:
    if len(vectors) == 1:
        expand_row(row(vectors, 0), sign, row(coefficients, 0), basis)
    else:
        _expand(vectors, sign, coefficients, basis)


@if_real(_real_expand)
def expand(vectors: Array, sign: float, coefficients: Array, basis: Array) -> None:
    """``vectors += sign * coefficients @ basis``, for a sign of ±1."""
    _expand(vectors, sign, coefficients, basis)


@helper
def mix(coefficients: Array, basis: Array, out: Array) -> None:
    """``out = coefficients @ basis``."""
    rank, length = basis.shape
    gemm((PLAIN, PLAIN, length, out.shape[0], rank, 1.0, basis, coefficients, 0.0, out))


@helper
def lower_gram(vectors: Array, gram: Array) -> None:
    """Fill the lower triangle of the Gram matrix, and perhaps the rest."""
    count, length = vectors.shape
    if count <= 32:
        project(vectors, vectors, gram)
    else:
        herk((LOWER, ADJOINT, count, length, 1.0, vectors, 0.0, gram))


def _real_cholesky(square: Array) -> bool:
    return factorize(square) if len(square) <= _LARGEST_CHOLESKY else potrf((LOWER, len(square), square)) == 0


@if_real(_real_cholesky)
def cholesky(square: Array) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, or return False. The other may be spoiled."""
    return potrf((LOWER, len(square), square)) == 0


@helper
def solve_lower(factor: Array, vectors: Array, mode: int) -> None:
    """Replace each vector x by L⁻¹x, or by L⁻ᴴx if ``mode`` is ADJOINT."""
    count, size = vectors.shape
    if count == 1:
        trsv((LOWER, mode, NON_UNIT, size, factor, row(vectors, 0), 1))
    else:
        trsm((LEFT, LOWER, mode, NON_UNIT, size, count, 1.0, factor, vectors))


@helper
def multiply_lower(factor: Array, vectors: Array, mode: int) -> None:
    """Replace each vector x by Lx, or by Lᴴx if ``mode`` is ADJOINT."""
    trmm((LEFT, LOWER, mode, NON_UNIT, vectors.shape[1], vectors.shape[0], 1.0, factor, vectors))


@helper
def _move_factor(factor: Array, basis: Array, partner: Array) -> None:
    trsm((RIGHT, LOWER, ADJOINT, NON_UNIT, basis.shape[1], len(factor), 1.0, factor, basis))
    trmm((RIGHT, LOWER, PLAIN, NON_UNIT, partner.shape[1], len(factor), 1.0, factor, partner))


def _real_move_factor(factor: Array, basis: Array, partner: Array) -> None:
    # With the BLAS alone, factorizing takes a tenth longer.
    if len(factor) > _LARGEST_MOVE:
        return _move_factor(factor, basis, partner)
    for start in range(0, max(basis.shape[1], partner.shape[1]), _TILE):
        divide_rows(factor.T, part(basis, 0, len(factor), start, min(_TILE, basis.shape[1] - start)))
        multiply_rows(factor, part(partner, 0, len(factor), start, min(_TILE, partner.shape[1] - start)))


@if_real(_real_move_factor)
def move_factor(factor: Array, basis: Array, partner: Array) -> None:
    """With the vectors as columns, V ← V L⁻ᴴ and U ← U L."""
    _move_factor(factor, basis, partner)


@ordered_helper
def project_row(basis: Array, vector: Any, out: Any) -> None:
    """``out = basis @ vector``."""
    last = len(basis) - 1
    length = basis.shape[1]
    for k in range(0, last + 1, 4):
        second, third, fourth = _next_three(k, last)
        a, b, c, d = row(basis, k), row(basis, second), row(basis, third), row(basis, fourth)
        s = t = u = v = splat(0.0)
        for j in range(0, length, LANES):
            prefetch_four(a, b, c, d, j + _AHEAD)
            x = load(vector, j, length)
            s, t = plus_product(s, x, load(a, j, length)), plus_product(t, x, load(b, j, length))
            u, v = plus_product(u, x, load(c, j, length)), plus_product(v, x, load(d, j, length))
        out[k], out[second] = lane_sum(s), lane_sum(t)
        out[third], out[fourth] = lane_sum(u), lane_sum(v)


@ordered_helper
def expand_row(vector: Any, sign: float, coefficients: Any, basis: Array) -> None:
    """``vector += sign * coefficients @ basis``."""
    last = len(basis) - 1
    length = basis.shape[1]
    for k in range(0, last + 1, 4):
        second, third, fourth = _next_three(k, last)
        a, b, c, d = row(basis, k), row(basis, second), row(basis, third), row(basis, fourth)
        s, t = splat(sign * coefficients[k]), splat(sign * coefficients[second] if second > k else 0.0)
        u = splat(sign * coefficients[third] if third > second else 0.0)
        v = splat(sign * coefficients[fourth] if fourth > third else 0.0)
        for j in range(0, length, LANES):
            prefetch_four(a, b, c, d, j + _AHEAD)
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
    length = rows.shape[1]
    signs = splat(sign)
    second, third, fourth = _next_three(top, len(rows) - 1)
    a, b, c, d = row(rows, top), row(rows, second), row(rows, third), row(rows, fourth)
    for j in range(0, length, LANES):
        s, t = times(signs, load(a, j, length)), times(signs, load(b, j, length))
        u, v = times(signs, load(c, j, length)), times(signs, load(d, j, length))
        for i in range(start, stop):
            x = load(row(basis, i), j, length)
            s, t = plus_product(s, x, splat(weights[top, i])), plus_product(t, x, splat(weights[second, i]))
            u, v = plus_product(u, x, splat(weights[third, i])), plus_product(v, x, splat(weights[fourth, i]))
        store(a, j, length, times(signs, s))
        store(b, j, length, times(signs, t))
        store(c, j, length, times(signs, u))
        store(d, j, length, times(signs, v))


@inlined_helper
def _combine(rows: Array, k: int, own: float, weights: Array, start: int, stop: int, scale: float) -> None:
    """``rows[k] = scale * (own * rows[k] + weights[k, start:stop] @ rows[start:stop])``."""
    length = rows.shape[1]
    target = row(rows, k)
    for j in range(0, length, LANES):
        total = times(splat(own), load(target, j, length))
        for i in range(start, stop):
            total = plus_product(total, splat(weights[k, i]), load(row(rows, i), j, length))
        store(target, j, length, times(splat(scale), total))


@ordered_helper
def factorize(square: Array) -> bool:
    """Overwrite Fortran's lower triangle with its Cholesky factor, or return False. It spoils the other."""
    size = len(square)
    lower = square.T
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


@inlined_helper
def _next_three(k: int, last: int) -> tuple[int, int, int]:
    """The rows that share a step with row k. The last row stands in for those beyond it."""
    return min(k + 1, last), min(k + 2, last), min(k + 3, last)


@inlined_helper
def prefetch_four(a: Any, b: Any, c: Any, d: Any, place: int) -> None:
    prefetch(a, place)
    prefetch(b, place)
    prefetch(c, place)
    prefetch(d, place)
