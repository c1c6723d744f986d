"""Cholesky factors in LAPACK's packed storage: each column of L from its diagonal down, one after another.

That takes half the memory of a square, and a solve reads it as one stream.
"""

from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    fortran,
    lane_sum,
    load,
    matrix_from,
    plus_product,
    row,
    splat,
    stack_buffer,
    store,
)
from hodlrkit.compiled._jit import helper, if_real, inlined_helper, ordered_helper
from hodlrkit.compiled._rows import LOWER, NON_UNIT, PLAIN, assign, prefetch_four, solve_lower
from hodlrkit.support._checks import Array

tpsv = fortran("blas", "dtpsv", "ztpsv")

# Up to this many vectors are solved for one by one. More repay unpacking the factor.
_FEW = 4
# The largest factor that our own substitutions take. With the BLAS's, H.solve(x) takes 40% longer.
_LARGEST = 128
_BUFFER = _LARGEST + LANES


def packed_length(size: int) -> int:
    """The items of a packed factor. Zeros follow it, so that a vector may be read past any column's end."""
    return size * (size + 1) // 2 + LANES


@helper
def pack(square: Array, packed: Any) -> None:
    """Pack the triangle of a square that holds L. Up to ``LANES`` items past each row's end are read."""
    size = len(square)
    for k in range(size):
        # Whole vectors need no mask, and the next column overwrites the excess.
        length = size - k
        assign(ahead(_column(packed, size, k), k), ahead(row(square, k), k), length + -length % LANES)
    for j in range(size, size + LANES):
        _column(packed, size, size - 1)[j] = 0.0


@helper
def unpack(packed: Any, square: Array) -> None:
    """Fill the triangle of a square that holds L, and leave the other."""
    size = len(square)
    for k in range(size):
        assign(ahead(row(square, k), k), ahead(_column(packed, size, k), k), size - k)


@helper
def solve_packed(packed: Any, vectors: Array, mode: int, work: Any) -> None:
    """Replace each vector x by L⁻¹x, or by L⁻ᴴx if ``mode`` is ADJOINT. ``work`` must have room for L."""
    count, size = vectors.shape
    if count <= _FEW:
        for i in range(count):
            _solve_one(packed, size, row(vectors, i), mode)
    else:
        square = matrix_from(work, size, size)
        unpack(packed, square)
        solve_lower(square, vectors, mode)


def _solve_one_real(packed: Any, size: int, vector: Any, mode: int) -> None:
    if size > _LARGEST:
        tpsv((LOWER, mode, NON_UNIT, size, packed, matrix_from(vector, size, 1)))
        return
    # Zeros after x spare the substitutions every mask.
    x = stack_buffer(_BUFFER)
    store(x, size, size + LANES, splat(0.0))
    assign(x, vector, size)
    if mode == PLAIN:
        _substitute_forward(packed, size, x)
    else:
        _substitute_backward(packed, size, x)
    assign(vector, x, size)


@if_real(_solve_one_real)
def _solve_one(packed: Any, size: int, vector: Any, mode: int) -> None:
    # The matrix of one column stands for the vector and its stride of 1.
    tpsv((LOWER, mode, NON_UNIT, size, packed, matrix_from(vector, size, 1)))


@ordered_helper
def _substitute_forward(packed: Any, size: int, x: Any) -> None:
    """x ← L⁻¹x, four columns at a time."""
    for k in range(0, size - 3, 4):
        a, b, c, d = _four_columns(packed, size, k)
        s = x[k] * (1.0 / a[k])
        t = (x[k + 1] - s * a[k + 1]) * (1.0 / b[k + 1])
        u = (x[k + 2] - s * a[k + 2] - t * b[k + 2]) * (1.0 / c[k + 2])
        v = (x[k + 3] - s * a[k + 3] - t * b[k + 3] - u * c[k + 3]) * (1.0 / d[k + 3])
        x[k], x[k + 1], x[k + 2], x[k + 3] = s, t, u, v
        for j in range(k + 4, size, LANES):
            end = j + LANES
            y = plus_product(load(x, j, end), splat(-s), load(a, j, end))
            y = plus_product(plus_product(y, splat(-t), load(b, j, end)), splat(-u), load(c, j, end))
            store(x, j, end, plus_product(y, splat(-v), load(d, j, end)))
    for k in range(size - size % 4, size):
        a = _column(packed, size, k)
        x[k] *= 1.0 / a[k]
        for j in range(k + 1, min(size, k + 3)):
            x[j] -= x[k] * a[j]


@ordered_helper
def _substitute_backward(packed: Any, size: int, x: Any) -> None:
    """x ← L⁻ᵀx, four columns at a time."""
    for k in range(size - 1, size - 1 - size % 4, -1):
        a = _column(packed, size, k)
        for j in range(k + 1, min(size, k + 3)):
            x[k] -= x[j] * a[j]
        x[k] *= 1.0 / a[k]
    # The processor does not foresee reads that go backwards, so fetch the same place in the next factor.
    lead = size * (size + 1) // 2
    for k in range(size - size % 4 - 4, -1, -4):
        a, b, c, d = _four_columns(packed, size, k)
        on_a = on_b = on_c = on_d = splat(0.0)
        for j in range(k + 4, size, LANES):
            prefetch_four(a, b, c, d, j + lead)
            end = j + LANES
            y = load(x, j, end)
            on_a, on_b = plus_product(on_a, y, load(a, j, end)), plus_product(on_b, y, load(b, j, end))
            on_c, on_d = plus_product(on_c, y, load(c, j, end)), plus_product(on_d, y, load(d, j, end))
        v = (x[k + 3] - lane_sum(on_d)) * (1.0 / d[k + 3])
        u = (x[k + 2] - lane_sum(on_c) - v * c[k + 3]) * (1.0 / c[k + 2])
        t = (x[k + 1] - lane_sum(on_b) - v * b[k + 3] - u * b[k + 2]) * (1.0 / b[k + 1])
        s = (x[k] - lane_sum(on_a) - v * a[k + 3] - u * a[k + 2] - t * a[k + 1]) * (1.0 / a[k])
        x[k], x[k + 1], x[k + 2], x[k + 3] = s, t, u, v


@inlined_helper
def _column(packed: Any, size: int, k: int) -> Any:
    """A pointer whose item j is L[j, k], for j ≥ k."""
    return ahead(packed, k * (2 * size - 1 - k) >> 1)


@inlined_helper
def _four_columns(packed: Any, size: int, k: int) -> tuple[Any, Any, Any, Any]:
    first = _column(packed, size, k)
    step = size - k
    return first, ahead(first, step - 1), ahead(first, 2 * step - 3), ahead(first, 3 * step - 6)
