"""Dense linear algebra for compiled loops, on vectors stored as rows, which Fortran sees as columns.

Square matrices (Gram matrices and their factors) are stored as Fortran reads them: row k of a Cholesky
factor's array holds column k of L. Large or complex cases go to the BLAS, and small real ones to ``_small``.
"""

from typing import Any

from hodlrkit.compiled._intrinsics import fortran, part, row
from hodlrkit.compiled._jit import helper, if_real, inlined_helper
from hodlrkit.compiled._lanes import LANES, load, store
from hodlrkit.compiled._small import (
    LARGEST,
    divide_rows,
    expand_four,
    expand_row,
    factorize,
    multiply_rows,
    project_rows,
    solve_several,
)
from hodlrkit.support._checks import Array

PLAIN, TRANSPOSE, ADJOINT = map(ord, "NTC")
LEFT, RIGHT, LOWER, UPPER, NON_UNIT = map(ord, "LRLUN")

gemm = fortran("blas", "dgemm", "zgemm")
herk = fortran("blas", "dsyrk", "zherk")
trsm = fortran("blas", "dtrsm", "ztrsm")
trsv = fortran("blas", "dtrsv", "ztrsv")
trmm = fortran("blas", "dtrmm", "ztrmm")
potrf = fortran("lapack", "dpotrf", "zpotrf")

#: Up to this many vectors, our own loops beat the overhead of a BLAS call.
FEW = 4
_TILE = 128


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
    if len(vectors) == 1 or len(vectors) <= len(basis) <= FEW:
        project_rows(basis, vectors, out)
    elif len(basis) <= FEW:
        project_rows(vectors, basis, out.T)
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
    elif len(basis) <= 2 * FEW:
        for top in range(0, len(vectors), 4):
            expand_four(vectors, top, sign, coefficients, basis, 0, len(basis))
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
    return factorize(square) if square.shape[0] <= 2 * LARGEST else potrf((LOWER, len(square), square)) == 0


@if_real(_real_cholesky)
def cholesky(square: Array) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, or return False. The other may be spoiled."""
    return potrf((LOWER, len(square), square)) == 0


@helper
def _solve_lower(factor: Array, vectors: Array, mode: int) -> None:
    count, size = vectors.shape
    if count == 1:
        trsv((LOWER, mode, NON_UNIT, size, factor, row(vectors, 0), 1))
    else:
        trsm((LEFT, LOWER, mode, NON_UNIT, size, count, 1.0, factor, vectors))


def _real_solve_lower(factor: Array, vectors: Array, mode: int) -> None:
    if len(factor) <= LARGEST:
        solve_several(factor, vectors, mode != PLAIN)
    else:
        _solve_lower(factor, vectors, mode)


@if_real(_real_solve_lower)
def solve_lower(factor: Array, vectors: Array, mode: int) -> None:
    """Replace each vector x by L⁻¹x, or by L⁻ᴴx if ``mode`` is ADJOINT."""
    _solve_lower(factor, vectors, mode)


@helper
def multiply_lower(factor: Array, vectors: Array, mode: int) -> None:
    """Replace each vector x by Lx, or by Lᴴx if ``mode`` is ADJOINT."""
    trmm((LEFT, LOWER, mode, NON_UNIT, vectors.shape[1], vectors.shape[0], 1.0, factor, vectors))


@helper
def _move_factor(factor: Array, basis: Array, partner: Array) -> None:
    trsm((RIGHT, LOWER, ADJOINT, NON_UNIT, basis.shape[1], len(factor), 1.0, factor, basis))
    trmm((RIGHT, LOWER, PLAIN, NON_UNIT, partner.shape[1], len(factor), 1.0, factor, partner))


def _real_move_factor(factor: Array, basis: Array, partner: Array) -> None:
    if len(factor) > LARGEST // 2:
        return _move_factor(factor, basis, partner)
    for start in range(0, max(basis.shape[1], partner.shape[1]), _TILE):
        divide_rows(factor.T, part(basis, 0, len(factor), start, min(_TILE, basis.shape[1] - start)))
        multiply_rows(factor, part(partner, 0, len(factor), start, min(_TILE, partner.shape[1] - start)))


@if_real(_real_move_factor)
def move_factor(factor: Array, basis: Array, partner: Array) -> None:
    """With the vectors as columns, V ← V L⁻ᴴ and U ← U L."""
    _move_factor(factor, basis, partner)
