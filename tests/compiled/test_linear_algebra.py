"""The dense routines of compiled code against NumPy, on both sides of each switch between kernels."""

import numpy as np
import pytest
import scipy.linalg
from sample_matrices import assert_close, gaussian

from hodlrkit.compiled._intrinsics import ahead, row
from hodlrkit.compiled._jit import entry_point
from hodlrkit.compiled._low_rank import orthonormalize, truncate, work_size
from hodlrkit.compiled._packed import pack, packed_length, solve_packed, unpack
from hodlrkit.compiled._rows import (
    ADJOINT,
    PLAIN,
    cholesky,
    expand,
    move_factor,
    multiply_lower,
    project,
    solve_lower,
)

PROJECT, EXPAND, CHOLESKY, SOLVE, MULTIPLY, MOVE, PACK, UNPACK, SOLVE_PACKED, ORTHONORMALIZE, TRUNCATE = (
    range(11)
)
COUNTS, SIZES = [1, 2, 4, 5, 9, 37], [1, 2, 3, 4, 5, 7, 8, 9, 14, 33, 49, 64, 65, 128, 131]
MARGIN = 9


@entry_point
def dispatch(routine, a, b, c, option, work):
    """One entry for all the routines, since each entry would compile its own copy of their kernels."""
    if routine == PROJECT:
        project(a, b, c)
    elif routine == EXPAND:
        expand(a, float(option), b, c)
    elif routine == CHOLESKY:
        return 1 if cholesky(a) else 0
    elif routine == SOLVE:
        solve_lower(a, b, option)
    elif routine == MULTIPLY:
        multiply_lower(a, b, option)
    elif routine == MOVE:
        move_factor(a, b, c)
    elif routine == PACK:
        pack(a, row(b, 0))
    elif routine == UNPACK:
        unpack(row(a, 0), b)
    elif routine == SOLVE_PACKED:
        solve_packed(row(a, 0), b, option, ahead(work, 0))
    elif routine == ORTHONORMALIZE:
        orthonormalize(a, b, ahead(work, 0))
    else:
        return truncate(a, b, 10.0**option, len(a), ahead(work, 0))
    return 0


def run(routine, *matrices, option=0):
    """Return the routine's result and the matrices after it. A frame of NaN shows any stray read or write."""
    frames = [np.pad(matrix, MARGIN, constant_values=np.nan) for matrix in matrices]
    inside = [frame[MARGIN:-MARGIN, MARGIN:-MARGIN] for frame in frames]
    work = np.full(work_size(140, 300), np.nan, inside[0].dtype)
    result = dispatch(routine, *(3 * inside)[:3], option, work)
    for frame, matrix in zip(frames, inside, strict=True):
        assert np.isnan(frame).sum() - np.isnan(matrix).sum() == frame.size - matrix.size
    return result, *inside


@pytest.fixture(params=["real", "complex"])
def draw(request):
    rng = np.random.default_rng(0)
    return lambda *shape: gaussian(rng, shape, request.param == "complex")


def random_factor(draw, size):
    """L, and its array as Fortran reads it, with NaN in the triangle that nothing may use."""
    root = draw(size, 2 * size)
    factor = np.linalg.cholesky(root @ root.conj().T)
    return factor, np.where(np.tri(size), factor, np.nan).T.copy()


def test_project_and_expand(draw):
    for count in COUNTS:
        for rank in COUNTS:
            for length in (1, 7, 8, 9, 49):
                basis, vectors, weights = draw(rank, length), draw(count, length), draw(count, rank)
                assert_close(run(PROJECT, basis, vectors, weights)[3], vectors @ basis.conj().T)
                for sign in (1, -1):
                    expanded = run(EXPAND, vectors, weights, basis, option=sign)[1]
                    assert_close(expanded, vectors + sign * weights @ basis)


def test_cholesky(draw):
    for size in SIZES:
        factor = random_factor(draw, size)[0]
        square = np.where(np.tri(size), factor @ factor.conj().T, np.nan).T.copy()
        succeeded, result = run(CHOLESKY, square)
        assert succeeded
        assert_close(np.tril(result.T), factor)
        square[-1, -1] -= 1.001 * factor[-1, -1] ** 2
        assert not run(CHOLESKY, square)[0]


@pytest.mark.parametrize("mode", [PLAIN, ADJOINT], ids=["plain", "adjoint"])
def test_triangular_solves_and_products(draw, mode):
    for size in SIZES:
        factor, square = random_factor(draw, size)
        oriented = factor if mode == PLAIN else factor.conj().T
        packed = run(PACK, square, np.full((1, packed_length(size)), np.nan, square.dtype))[2]
        assert np.array_equal(np.trim_zeros(packed[0]), square[np.triu_indices(size)])
        assert np.array_equal(run(UNPACK, packed, 0 * factor)[2], factor.T)
        for count in COUNTS:
            vectors = draw(count, size)
            solutions = np.linalg.solve(oriented, vectors.T).T
            assert_close(run(SOLVE, square, vectors, option=mode)[2], solutions)
            assert_close(run(SOLVE_PACKED, packed, vectors, option=mode)[2], solutions)
            assert_close(run(MULTIPLY, square, vectors, option=mode)[2], vectors @ oriented.T)


def test_move_factor(draw):
    for rank in (*COUNTS, 8, 32):
        for lengths in ((7, 300), (300, 7), (128, 128)):
            (factor, square), (basis, partner) = random_factor(draw, rank), (draw(rank, n) for n in lengths)
            _, _, divided, multiplied = run(MOVE, square, basis, partner)
            assert_close(divided, np.linalg.solve(factor.conj(), basis))
            assert_close(multiplied, factor.T @ partner)


@pytest.mark.parametrize("condition", [1, 1e5, 1e10, np.inf])
def test_orthonormalize(draw, condition):
    for rank, length in ((1, 1), (2, 9), (5, 5), (9, 140), (37, 60)):
        values = condition ** -np.linspace(0, 1, rank)
        basis = (np.linalg.qr(draw(rank, rank))[0] * values) @ np.linalg.qr(draw(length, rank))[0].T
        partner = draw(rank, 11)
        _, orthonormal, matched = run(ORTHONORMALIZE, basis, partner)
        assert_close(orthonormal @ orthonormal.conj().T, np.eye(rank), 1e-14)
        assert_close(matched.T @ orthonormal.conj(), partner.T @ basis.conj(), 1e-14)


@pytest.mark.parametrize(("rank", "length"), [(1, 1), (3, 20), (12, 7), (14, 300), (40, 60)])
def test_truncate(draw, rank, length):
    first, second = draw(rank, length) * 0.2 ** np.arange(rank)[:, None], draw(rank, length)
    left, values, right = scipy.linalg.svd(first.T @ second.conj())
    kept, first, second = run(TRUNCATE, first, second, option=-3)
    assert kept == np.count_nonzero(values > 1e-3)
    assert_close(first[:kept].T @ second[:kept].conj(), (left[:, :kept] * values[:kept]) @ right[:kept])
    assert_close(np.linalg.norm(first[:kept], axis=1), values[:kept])
    assert_close(second[:kept] @ second[:kept].conj().T, np.eye(kept))
