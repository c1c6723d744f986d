"""Linear algebra on vectors stored as rows, which Fortran sees as columns.

Square matrices (Gram matrices and their factors) are stored as Fortran reads them.
"""

import math
from typing import Any

from hodlrkit._checks import Array
from hodlrkit.compiled._intrinsics import fortran, row
from hodlrkit.compiled._jit import helper

PLAIN, TRANSPOSE, ADJOINT = map(ord, "NTC")
LEFT, RIGHT, LOWER, UPPER, NON_UNIT, UNIT = map(ord, "LRLUNU")

gemm = fortran("blas", "dgemm", "zgemm")
gemv = fortran("blas", "dgemv", "zgemv")
herk = fortran("blas", "dsyrk", "zherk")
trsm = fortran("blas", "dtrsm", "ztrsm")
trmm = fortran("blas", "dtrmm", "ztrmm")
potrf = fortran("lapack", "dpotrf", "zpotrf")

#: Up to this many vectors, plain loops beat the overhead of a BLAS call.
FEW = 4


@helper
def squared(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def squared_norm(vector: Any, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += squared(vector[j])
    return total


@helper
def inner(left: Any, right: Any, length: int) -> Any:
    total = 0.0
    for j in range(length):
        total += left[j].conjugate() * right[j]
    return total


@helper
def add_multiple(target: Any, factor: Any, source: Any, length: int) -> None:
    for j in range(length):
        target[j] += factor * source[j]


@helper
def scale(vector: Any, factor: Any, length: int) -> None:
    for j in range(length):
        vector[j] *= factor


@helper
def copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        old, new = row(source, i), row(target, i)
        for j in range(source.shape[1]):
            new[j] = old[j]


@helper
def add(target: Array, factor: float, source: Array) -> None:
    for i in range(source.shape[0]):
        add_multiple(row(target, i), factor, row(source, i), source.shape[1])


@helper
def clear(target: Array) -> None:
    for i in range(target.shape[0]):
        entries = row(target, i)
        for j in range(target.shape[1]):
            entries[j] = 0.0


@helper
def products(basis: Array, vectors: Array, out: Array, mode: int) -> None:
    """``out = vectors @ basis.T``, with the basis conjugated if ``mode`` is ADJOINT."""
    (rank, length), count = basis.shape, vectors.shape[0]
    if count == 1:
        gemv((mode, length, rank, 1.0, basis, row(vectors, 0), 1, 0.0, row(out, 0), 1))
    else:
        gemm((mode, PLAIN, rank, count, length, 1.0, basis, vectors, 0.0, out))


@helper
def project(basis: Array, vectors: Array, out: Array) -> None:
    """``out[i, k]`` becomes the inner product of ``basis[k]`` with ``vectors[i]``."""
    (rank, length), count = basis.shape, vectors.shape[0]
    if rank * count <= FEW:
        for i in range(count):
            for k in range(rank):
                row(out, i)[k] = inner(row(basis, k), row(vectors, i), length)
    else:
        products(basis, vectors, out, ADJOINT)


@helper
def expand(vectors: Array, factor: float, coefficients: Array, basis: Array) -> None:
    """``vectors += factor * coefficients @ basis``."""
    (rank, length), count = basis.shape, vectors.shape[0]
    if rank * count <= FEW:
        for i in range(count):
            for k in range(rank):
                add_multiple(row(vectors, i), factor * row(coefficients, i)[k], row(basis, k), length)
    elif count == 1:
        gemv((PLAIN, length, rank, factor, basis, row(coefficients, 0), 1, 1.0, row(vectors, 0), 1))
    else:
        gemm((PLAIN, PLAIN, length, count, rank, factor, basis, coefficients, 1.0, vectors))


@helper
def lower_gram(vectors: Array, gram: Array) -> None:
    """Fill the lower triangle of the Gram matrix."""
    count, length = vectors.shape
    if count <= FEW:
        for k in range(count):
            for i in range(k, count):
                row(gram, k)[i] = inner(row(vectors, i), row(vectors, k), length)
    elif count <= 32:
        products(vectors, vectors, gram, ADJOINT)
    else:
        herk((LOWER, ADJOINT, count, length, 1.0, vectors, 0.0, gram))


@helper
def cholesky(square: Array) -> bool:
    """Overwrite the lower triangle with its Cholesky factor. False if it has none."""
    size = square.shape[0]
    if size > 2 * FEW:
        return potrf((LOWER, size, square)) == 0
    for k in range(size):
        column = row(square, k)
        if not column[k].real > 0.0:
            return False
        scale(column, 1.0 / math.sqrt(column[k].real), size)
        for j in range(k + 1, size):
            for i in range(j, size):
                row(square, j)[i] -= column[i] * column[j].conjugate()
    return True


@helper
def solve_lower(factor: Array, vectors: Array, mode: int) -> None:
    """Replace each vector x by L⁻¹x, or by L⁻ᴴx if ``mode`` is ADJOINT."""
    count, size = vectors.shape
    if count > 1 and size > FEW:
        trsm((LEFT, LOWER, mode, NON_UNIT, size, count, 1.0, factor, vectors))
        return
    for i in range(count):
        vector = row(vectors, i)
        if mode == PLAIN:
            for k in range(size):
                column = row(factor, k)
                value = vector[k] * (1.0 / column[k].real)
                vector[k] = value
                for j in range(k + 1, size):
                    vector[j] -= value * column[j]
        else:
            for k in range(size - 1, -1, -1):
                column = row(factor, k)
                value = vector[k]
                for j in range(k + 1, size):
                    value -= column[j].conjugate() * vector[j]
                vector[k] = value * (1.0 / column[k].real)


@helper
def multiply_lower(factor: Array, vectors: Array, mode: int) -> None:
    """Replace each vector x by Lx, or by Lᴴx if ``mode`` is ADJOINT."""
    trmm((LEFT, LOWER, mode, NON_UNIT, vectors.shape[1], vectors.shape[0], 1.0, factor, vectors))
