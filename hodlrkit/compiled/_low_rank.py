"""Orthonormalize and truncate a block Σₖ uₖ vₖᴴ in place. The uₖ and vₖ are the rows of two matrices.

The vₖ are made orthonormal by Cholesky QR, repeated once, or by Householder QR where that fails. The SVD of
the uₖ's small triangular factor then gives the block's own. Cost: O(length · rank²). NumPy's stacked QR
and SVD take 1.25 to 1.8 times as long.

Fukaya, Nakatsukasa, Yanagisawa and Yamamoto, "CholeskyQR2", 2014.
"""

from typing import Any

from hodlrkit.compiled._intrinsics import ahead, fortran, matrix_from, part, row
from hodlrkit.compiled._jit import helper, if_real
from hodlrkit.compiled._rows import (
    ADJOINT,
    NON_UNIT,
    PLAIN,
    RIGHT,
    UPPER,
    cholesky,
    copy,
    gemm,
    lower_gram,
    mix,
    move_factor,
    squared,
    squared_norm,
    trmm,
)
from hodlrkit.support._checks import EPS, Array

geqrf = fortran("lapack", "dgeqrf", "zgeqrf")
orgqr = fortran("lapack", "dorgqr", "zungqr")
gesdd = fortran("lapack", "dgesdd", "zgesdd")

_OVERWRITE = ord("O")
# Columns rotated at a time, so that their copy stays in the processor's cache.
_TILE = 256
# Items of workspace for each vector. LAPACK's QR asks for its block size, which is 32 or 64.
_QR_WORK = 64


@helper
def work_size(rank: int, length: int) -> int:
    """Items of scratch memory that any function here may need. Pages that stay untouched cost nothing."""
    return 14 * rank * rank + (length + 2 * _TILE) * rank + 1024


@helper
def orthonormalize(basis: Array, partner: Array, work: Any) -> None:
    """Make the rows of ``basis`` orthonormal and change ``partner`` to match. Needs rank ≤ length."""
    rank, length = basis.shape
    gram = matrix_from(work, rank, rank)
    # Cholesky QR is many times faster than Householder's, and exact once it starts from near orthonormal.
    for attempt in range(3):
        lower_gram(basis, gram)
        defect = 0.0  # the squared distance of the Gram matrix from the identity
        for k in range(rank):
            defect += squared(row(gram, k)[k] - 1.0) + squared_norm(ahead(row(gram, k), k + 1), rank - k - 1)
        if defect <= 4 * EPS * EPS * rank * rank:
            return
        if attempt == 2 or not _reliable_cholesky(gram, ahead(work, rank * rank)):
            break
        move_factor(gram, basis, partner)
        # From so good a start, that one step is exact to rounding.
        if defect < 0.1:
            return
    reflectors, scratch = work, ahead(work, rank)
    geqrf((length, rank, basis, reflectors, scratch, _QR_WORK * rank))
    trmm((RIGHT, UPPER, ADJOINT, NON_UNIT, partner.shape[1], rank, 1.0, basis, partner))
    orgqr((length, rank, rank, basis, reflectors, scratch, _QR_WORK * rank))


@helper
def truncate(first: Array, second: Array, threshold: float, max_rank: int, work: Any) -> int:
    """Bring the block to SVD form, with the singular values in ``first``. Return how many rows to keep."""
    rank, length = first.shape
    if rank > length:
        dense = matrix_from(work, length, length)
        gemm((PLAIN, ADJOINT, length, length, rank, 1.0, first, second, 0.0, dense))
        rank = length
        first, second = part(first, 0, rank, 0, length), part(second, 0, rank, 0, length)
        copy(dense, first)
        for k in range(rank):
            for j in range(length):
                row(second, k)[j] = 1.0 if j == k else 0.0
    if rank == 0:
        return 0
    orthonormalize(second, first, work)
    rotation, scratch = matrix_from(work, rank, rank), ahead(work, rank * rank)
    if rank > 1:
        singular_rotation(first, rotation, scratch)
        rotate(rotation, first, scratch)
    # Cut by the rows' actual norms: an inexact rotation may then keep a row too many, but never one too few.
    kept = min(rank, max_rank)
    while kept > 0 and squared_norm(row(first, kept - 1), length) <= threshold * threshold:
        kept -= 1
    if rank > 1 and kept > 0:
        rotate(part(rotation, 0, kept, 0, rank), second, scratch)
    return kept


@helper
def singular_rotation(vectors: Array, rotation: Array, work: Any) -> None:
    """Find the unitary matrix whose product with ``vectors`` has orthogonal rows of falling norm."""
    rank, length = vectors.shape
    lower_gram(vectors, rotation)
    if _reliable_cholesky(rotation, work):
        for k in range(rank):
            for j in range(k):
                row(rotation, k)[j] = 0.0
    else:
        reduced = matrix_from(work, rank, length)
        copy(vectors, reduced)
        reflectors = ahead(work, rank * length)
        geqrf((length, rank, reduced, reflectors, ahead(reflectors, rank), _QR_WORK * rank))
        for k in range(rank):
            for j in range(rank):
                row(rotation, k)[j] = row(reduced, j)[k].conjugate() if j >= k else 0.0
    left_singular_vectors(rotation, work)


@helper
def left_singular_vectors(square: Array, work: Any) -> None:
    """Overwrite a matrix with its left singular vectors, or with the identity should LAPACK fail."""
    size = square.shape[0]
    unused = matrix_from(work, size, size)
    values = ahead(work, size * size)
    indices = ahead(values, size)
    reals = ahead(indices, 4 * size)
    scratch = ahead(reals, 3 * size * size + 4 * size)
    if _svd(square, values, unused, scratch, 6 * size * size + 200 * size, reals, indices) != 0:
        for k in range(size):
            for j in range(size):
                row(square, k)[j] = 1.0 if j == k else 0.0


@helper
def rotate(rotation: Array, vectors: Array, work: Any) -> None:
    """Overwrite the leading rows of ``vectors`` with ``rotation @ vectors``."""
    (kept, rank), length = rotation.shape, vectors.shape[1]
    for start in range(0, length, _TILE):
        width = min(_TILE, length - start)
        tile = matrix_from(work, kept, width)
        mix(rotation, part(vectors, 0, rank, start, width), tile)
        copy(tile, part(vectors, 0, kept, start, width))


@helper
def _reliable_cholesky(gram: Array, diagonal: Any) -> bool:
    """Factorize a Gram matrix, and say whether its vectors are independent enough to trust the factor."""
    rank = gram.shape[0]
    for k in range(rank):
        diagonal[k] = row(gram, k)[k]
    if not cholesky(gram):
        return False
    reliable = True
    for k in range(rank):
        # The share of each vector that is new must be well above rounding, and must not underflow.
        reliable &= squared(row(gram, k)[k]) > 1e-12 * diagonal[k].real > 1e-300
    return reliable


def _real_svd(square: Any, values: Any, unused: Any, work: Any, size: int, reals: Any, indices: Any) -> int:
    n = square.shape[0]
    return gesdd((_OVERWRITE, n, n, square, values, unused, unused, work, size, indices))


@if_real(_real_svd)
def _svd(square: Any, values: Any, unused: Any, work: Any, size: int, reals: Any, indices: Any) -> int:
    """LAPACK's complex routine takes one more argument than its real one: a workspace of reals."""
    n = square.shape[0]
    return gesdd((_OVERWRITE, n, n, square, values, unused, unused, work, size, reals, indices))
