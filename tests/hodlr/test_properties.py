"""Every constructor, type and operation against dense, over seeded sizes, leaves, orders and scales."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sample_matrices import (
    KINDS,
    assert_close,
    assert_identical,
    gaussian,
    is_complex,
    is_symmetric,
    smooth_matrix,
)
from scipy.sparse.linalg import LinearOperator

import hodlrkit as hk


def from_kernel(A, points, **options):
    """A kernel that looks its entries up, with a part of the diagonal given as noise."""
    order, noise = np.argsort(points), np.abs(A.diagonal()) / 2
    table = A - np.diag(noise)

    def kernel(X, Y):
        return table[np.ix_(*(order[np.searchsorted(points[order], Z[:, 0])] for Z in (X, Y)))]

    return hk.compress(hk.KernelMatrix(kernel, points, noise=noise), tol=1e-14, **options)


def from_function(A, points, **options):
    return hk.compress(lambda rows, columns: A[np.ix_(rows, columns)], size=len(A), points=points, **options)


def from_products(A, points, **options):
    operator = LinearOperator(A.shape, A.__matmul__, A.conj().T.__matmul__, dtype=A.dtype)
    return hk.peel(operator, points=points, **options)


CONSTRUCTORS = {
    "array": lambda A, points, **options: hk.compress(A, points=points, **options),
    "sparse": lambda A, points, **options: hk.compress(scipy.sparse.csr_array(A), points=points, **options),
    "function": from_function,
    "kernel": from_kernel,
    "peel": from_products,
}
# Size, leaf size, and which entries off the diagonal are kept. The last two give blocks of rank zero.
SHAPES = [(1, 4, "all"), (2, 1, "all"), (7, 1, "all"), (None, None, "all"), (33, 8, "none"), (70, 9, "some")]


def draw_matrix(kind, points, pattern, rng):
    A = smooth_matrix(kind, points, rng)
    if pattern == "all":
        return A
    coupled = np.outer(points > 0.6, points > 0.6) & (pattern == "some")
    if not is_symmetric(kind):
        coupled &= points[:, None] < points
    return A * (coupled | np.eye(len(A), dtype=bool))


def check_reading(H, A, rng):
    size = len(A)
    assert (H.shape, H.dtype) == (A.shape, A.dtype)
    assert_close(H, A)
    assert_close(H.diagonal(), A.diagonal())
    rows, columns = rng.integers(-size, size, 2 * size), rng.permutation(size)
    assert_close(H.entries(rows, columns), A[np.ix_(rows, columns)])
    assert H.entries([], columns).shape == (0, size)
    assert_close(H.T, A.T)
    assert_close(H.H, A.conj().T)


def check_solving(H, A, rng):
    size, inverse = len(A), np.linalg.inv(A)
    for b in (gaussian(rng, size), gaussian(rng, (size, 3), True), np.zeros((size, 2)), np.zeros((size, 0))):
        assert_close(H.solve(b), inverse @ b, 1e-11)
    b = gaussian(rng, (size, 2), True)
    assert_close(H @ b, A @ b, 1e-11)
    assert_close(b.T @ H, b.T @ A, 1e-11)
    assert_close(H.rmatvec(b[:, 0]), A.conj().T @ b[:, 0], 1e-11)
    for operator, dense in ((H.inv(), inverse), (H.inv().T, inverse.T), (H.inv().H, inverse.conj().T)):
        assert_close(operator @ b, dense @ b, 1e-11)
    assert H.slogdet() == pytest.approx(tuple(np.linalg.slogdet(A)), rel=1e-13, abs=1e-10)


def check_factor(H, A, rng):
    identity, W = np.eye(len(A)), H.factor()
    dense = W @ identity
    assert_close(dense @ dense.conj().T, A)
    for operator, expected in ((W, dense), (W.T, dense.T), (W.H, dense.conj().T), (W.T.H, dense.conj())):
        b = gaussian(rng, len(A), True)
        assert_close(operator @ b, expected @ b)
        assert_close(operator.solve(expected @ b), b)
    assert H.logdet() == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-13, abs=1e-10)
    samples = H.sample(2000 // len(A), rng=rng)
    assert np.mean(np.abs(np.linalg.solve(dense, samples.T)) ** 2) == pytest.approx(1, abs=0.17)


def algebra(H, A, G, B, scale, rng):
    """Pairs of a result and its dense value. H and G have the same scale."""
    size, complex_operands = len(A), rng.random() < 0.5
    U, V = gaussian(rng, (2, size, 3), complex_operands) * (0.1 * scale / size) ** 0.5
    number, shift = gaussian(rng, 1, complex_operands)[0], 0.1 * scale * gaussian(rng, size, complex_operands)
    return [
        (H + G / 1000, A + B / 1000),
        (H - G * 1000, A - B * 1000),
        (-H, -A),
        (number * H, number * A),
        (H @ (G / scale), A @ (B / scale)),
        (H.add_diagonal(shift), A + np.diag(shift)),
        (H.add_diagonal(shift[0]), A + shift[0] * np.eye(size)),
        (H.add_low_rank(U), A + U @ U.conj().T),
        (H.add_low_rank(U, V), A + U @ V.conj().T),
        (H.recompress(tol=1e-13), A),
        (H.inverse(), np.linalg.inv(A)),
    ]


@pytest.mark.parametrize("shape", range(len(SHAPES)))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_every_operation_agrees_with_dense(constructor, kind, shape, tmp_path):
    rng = np.random.default_rng([list(CONSTRUCTORS).index(constructor), KINDS.index(kind), shape])
    size, leaf_size, pattern = SHAPES[shape]
    size, leaf_size = size or int(rng.integers(20, 130)), leaf_size or int(rng.integers(3, 20))
    points, scale, other_kind = rng.random(size), 10.0 ** rng.choice([-100, 0, 100]), rng.choice(KINDS)
    A, B = (scale * draw_matrix(name, points, pattern, rng) for name in (kind, other_kind))
    H = CONSTRUCTORS[constructor](A, points, symmetric=is_symmetric(kind), leaf_size=leaf_size, rng=rng)
    G = hk.compress(B, like=H, rng=rng)
    assert (H.symmetric, H.dtype.kind == "c") == (is_symmetric(kind), is_complex(kind))
    if pattern == "none":
        assert not any(ranks.any() for ranks in H.ranks)

    check_reading(H, A, rng)
    check_solving(H, A, rng)
    if kind in ("definite", "hermitian"):
        check_factor(H, A, rng)
    else:
        with pytest.raises(hk.NotPositiveDefiniteError):
            H.factor()

    results = algebra(H, A, G, B, scale, rng)
    for result, dense in results:
        assert isinstance(result, hk.HODLR)
        assert_close(result, dense)
        b = gaussian(rng, size)
        assert_close(dense @ result.solve(b), b, 1e-10)

    result, dense = results[rng.integers(len(results))]
    check_reading(result, dense, rng)
    check_solving(result, dense, rng)
    for matrix in (H, result):
        hk.save(tmp_path / "H.npz", matrix)
        assert_identical(hk.load(tmp_path / "H.npz"), matrix)
        assert_identical(pickle.loads(pickle.dumps(matrix)), matrix)
    assert_close(H, A)
