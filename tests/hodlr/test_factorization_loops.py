"""The compiled products and factorizations against a few lines of NumPy, on one thread and on many."""

import numpy as np
import pytest
import scipy.linalg
from sample_matrices import EPS, KINDS, assert_close, gaussian, is_complex, sample_pair
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk
from hodlrkit.hodlr._algebra import in_svd_form
from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._scaling import Scaling
from hodlrkit.hodlr._storage import Level
from hodlrkit.hodlr.factorization import _cholesky
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._cholesky_loops import measure_factors
from hodlrkit.hodlr.factorization._general import LU
from hodlrkit.hodlr.factorization._panel import Breakdown, lay_out
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse


@pytest.fixture(params=["one thread", "threads"])
def either(request):
    if request.param == "threads":
        request.getfixturevalue("threads")


@pytest.fixture
def shrinking(monkeypatch):
    """Shrink the leaves of even a small matrix."""
    monkeypatch.setattr(_cholesky, "_LEAST_LEAVES", 8)
    monkeypatch.setattr(_cholesky, "_LARGEST_SHARE", 1.0)
    monkeypatch.setattr(_cholesky, "_LARGEST_WIDTH", 1.0)


def on_columns(H, operation, columns, *arguments):
    return H._storage.on_columns(lambda rows: operation(rows, *arguments))(columns.astype(H.dtype))


def diagonal_blocks(H, A, level):
    nodes = H._storage.tree.slots // H._storage.tree.node_length(level)
    return A * (nodes[:, None] == nodes)


def line(kernel, points, noise=0.01):
    return hk.compress(hk.KernelMatrix(kernel, points, noise), tol=1e-12, leaf_size=24, rng=0)


def with_scattered_scales(H, rng):
    scales = 10 ** rng.uniform(-8, 8, H._storage.tree.slot_count)
    return hk.HODLR(Scaling(scales, scales).of_storage(H._storage))


LINES = {
    "smooth": lambda rng: line(RBF(0.3), rng.random(371)),
    "rough": lambda rng: line(Matern(0.3, nu=0.5), rng.random(384)),
    "clusters": lambda rng: line(RBF(0.3), rng.random(365) + 100 * rng.integers(0, 3, 365)),
    "one wide leaf": lambda rng: line(RBF(1.0), np.r_[rng.random(350), 1 + 9 * rng.random(25)]),
    "repeats": lambda rng: line(RBF(0.3), rng.integers(0, 9, 360) / 9, 0.1),
    "scales": lambda rng: with_scattered_scales(line(RBF(0.3), rng.random(371)), rng),
}


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_products_and_lu_solves_at_every_level(kind, count, either):
    H, A = sample_pair(kind, 150)
    b, factors = gaussian(np.random.default_rng(0), (150, count), is_complex(kind)), LU(H._storage)
    assert factors.slogdet == pytest.approx(tuple(np.linalg.slogdet(A)), rel=1e-13, abs=1e-12)
    for level in range(H._storage.tree.depth + 1):
        blocks = diagonal_blocks(H, A, level)
        assert_close(
            on_columns(H, lambda rows, first: apply_rows(H._storage, rows, first), b, level), blocks @ b
        )
        assert_close(on_columns(H, factors.solve, b, level), np.linalg.solve(blocks, b))


@pytest.mark.parametrize("size", [3, 11, 21])
@pytest.mark.parametrize("kind", ["definite", "complex"])
def test_more_threads_than_leaves(kind, size, threads):
    H, A = sample_pair(kind, size)
    assert_close(H.solve(A[:, 0]), np.eye(size)[0])
    assert_close(H.solve(A @ np.ones((size, 40))), np.ones((size, 40)))


@pytest.mark.parametrize("kind", ["definite", "hermitian indefinite", "general"])
def test_algebra_on_threads(kind, threads):
    (H, A), (G, B) = sample_pair(kind, 150), sample_pair(kind, 150, seed=1)
    assert_close(H @ G + H, A @ B + A)
    assert_close(H.inverse(), np.linalg.inv(A))


@pytest.mark.parametrize("factorization", [Cholesky, LU])
@pytest.mark.parametrize(("pair", "size"), [((2, 3), 8), ((50, 60), 16), ((0, 63), 64)])
def test_a_breakdown_names_its_block_in_any_subtree(factorization, pair, size, either):
    """Two equal rows make singular the smallest block that holds both: a leaf, a node, or the root."""
    A = np.eye(64)
    A[pair, pair[::-1]] = 1
    H = hk.compress(A, leaf_size=8, rng=0)
    # Whole numbers in the factors leave a pivot of exactly zero.
    storage = H._storage.map_levels(
        lambda level: Level(level.ranks, level.first.round(), level.second.round())
    )
    with pytest.raises(Breakdown) as caught:
        factorization(storage)
    assert (caught.value.size, caught.value.index) == (size, pair[0] // size * size)


def test_the_sizes_that_judge_rounding():
    H, A = sample_pair("definite", 16, leaf_size=8)
    A, factors = A[np.ix_(*[H._storage.tree.order] * 2)], Cholesky(H._storage)
    roots, level = np.linalg.cholesky([A[:8, :8], A[8:, 8:]]), H._storage.upper[0]
    p, q = np.linalg.norm(np.linalg.solve(roots, [level.first.T, level.second.T]), axis=1)
    assert factors.growth == pytest.approx(np.linalg.norm(p * q), rel=1e-12)
    rank, pivots = len(p), roots.diagonal(axis1=1, axis2=2).ravel()
    ratios = np.r_[A.diagonal() / pivots**2, factors.cores[:: rank + 1] ** -2]
    assert factors.logdet_rounding == pytest.approx(EPS * np.linalg.norm(ratios), rel=1e-12, abs=0)


def check_cholesky(H, factors):
    A, rng = H.toarray(), np.random.default_rng(0)
    d = np.sqrt(A.diagonal().real)[:, None]
    unit, W = A / d / d.T, on_columns(H, factors.multiply_factor, np.eye(len(A)), False) / d
    assert_close(W @ W.conj().T, unit, 1e-13)
    assert factors.logdet == pytest.approx(np.linalg.slogdet(unit)[1] + 2 * np.log(d).sum(), rel=0, abs=1e-9)
    for count in (1, 40):
        b = gaussian(rng, (len(A), count))
        assert_close(on_columns(H, factors.multiply_factor, b / d, True), W.conj().T @ b)
        assert_close(on_columns(H, factors.solve_factor, b * d, False), np.linalg.solve(W, b), 1e-11)
        assert_close(d * on_columns(H, factors.solve_factor, b, True), np.linalg.solve(W.conj().T, b), 1e-11)
        for level in (0, 2, H._storage.tree.depth):
            expected = np.linalg.solve(diagonal_blocks(H, unit, level), b)
            assert_close(d * on_columns(H, factors.solve, b * d, level), expected, 1e-10)


def check_selected_inverse(H, factors):
    A, tree, inverse = H.toarray(), H._storage.tree, SelectedInverse(factors)
    d = np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    dense, depth = np.linalg.inv(A / d), tree.depth
    leaves = scipy.linalg.block_diag(*inverse.leaves())[np.ix_(tree.slots, tree.slots)]
    assert_close(leaves * d, diagonal_blocks(H, dense, depth), 1e-10)
    assert_close(inverse.explained() / A.diagonal(), 1 - 1 / dense.diagonal(), 1e-10)
    off_leaves = (A - diagonal_blocks(H, A, depth)) / d
    assert inverse.trace_off_leaves(H._storage) == pytest.approx(np.sum(dense * off_leaves), rel=1e-9)


@pytest.mark.parametrize("kind", ["definite", "hermitian"])
def test_the_symmetric_factorization(kind, either):
    H = sample_pair(kind, 150)[0]
    check_cholesky(H, factors := Cholesky(H._storage))
    if kind == "definite":
        check_selected_inverse(H, factors)


@pytest.mark.parametrize("problem", LINES)
def test_the_symmetric_factorization_with_shrunk_leaves(problem, shrinking, either):
    H = LINES[problem](np.random.default_rng(0))
    factors = Cholesky(H._storage)
    assert factors.is_shrunk and factors.panel.shape[1] < 0.6 * H.shape[0]
    check_cholesky(H, factors)
    check_selected_inverse(H, factors)


@pytest.mark.parametrize("problem", LINES)
def test_crosses_rebuild_each_leafs_rows_of_the_matrix(problem, shrinking):
    H = LINES[problem](np.random.default_rng(0))
    storage, tree = H._storage, H._storage.tree
    crosses, A = _cholesky.shrink_leaves(storage, lay_out(storage, storage.node_ranks)), H.toarray()
    d = np.sqrt(A.diagonal())
    for leaf, (start, count) in enumerate(zip(crosses.starts, crosses.counts, strict=True)):
        inside = tree.slots // tree.width == leaf
        directions = crosses.rows[start : start + count, tree.slots[inside] % tree.width] / d[inside]
        block, basis = (A / d / d[:, None])[inside][:, ~inside], np.linalg.qr(directions.T)[0]
        assert np.linalg.norm(block - basis @ (basis.T @ block)) <= 200 * EPS * max(np.linalg.norm(block), 1)


def test_the_scaled_norms_of_the_factors():
    storage = LINES["scales"](np.random.default_rng(0))._storage
    scales, ranks = 1 / storage.diagonal_roots, storage.node_ranks
    for child, name in enumerate(["first", "second"]):
        rows = [
            getattr(level, name) * scales.reshape(len(level.ranks), 2, -1)[level.owners, child]
            for level in storage.upper
        ]
        expected, norms = (
            np.concatenate([np.linalg.norm(each, axis=1) for each in rows]),
            np.empty(ranks.sum()),
        )
        measure_factors(storage.table, np.cumsum(ranks) - ranks, scales, child, norms)
        np.testing.assert_allclose(norms, expected, rtol=1e-14)


def test_an_indefinite_matrix_with_shrunk_leaves_is_solved_and_named(shrinking):
    H = line(RBF(0.3), np.linspace(0, 1, 371)).recompress(rank=1)
    with pytest.raises(hk.NotPositiveDefiniteError):
        H.logdet()
    assert_close(H.solve(np.ones(371)), np.linalg.solve(H.toarray(), np.ones(371)), 1e-9)


@pytest.mark.parametrize("noise", [1e-2, 1e-9])
def test_a_long_line_is_shrunk_and_solved_stably_with_no_check(noise):
    size, rng = 8000, np.random.default_rng(0)
    H = hk.compress(hk.KernelMatrix(RBF(0.1), rng.random(size), noise), leaf_size=56, rng=0)
    factors, b = H._cholesky(), [rng.standard_normal(size)]
    assert factors.is_shrunk
    b = np.column_stack([*b, H @ b[0], H @ (H @ b[0])])
    x, norm = on_columns(H, factors.solve, b), np.linalg.norm(H @ b[:, 2]) / np.linalg.norm(b[:, 2])
    assert (np.linalg.norm(H @ x - b, axis=0) <= EPS * size**0.5 * norm * np.linalg.norm(x, axis=0)).all()


@pytest.mark.parametrize("kind", ["definite", "complex"])
def test_the_svd_form(kind, either):
    H, A = sample_pair(kind, 128)
    A = A[np.ix_(*[H._storage.tree.order] * 2)]
    for dense, side in zip([A, A.conj().T], in_svd_form(H._storage), strict=False):
        for level in side:
            length = level.first.shape[1]
            for block, (start, rank) in enumerate(zip(level.starts, level.ranks, strict=True)):
                first, second = level.first[start : start + rank], level.second[start : start + rank]
                expected = dense[2 * block * length :, (2 * block + 1) * length :][:length, :length]
                assert_close(first.T @ second.conj(), expected, 1e-11)
                assert_close(second @ second.conj().T, np.eye(rank))
                assert_close(np.linalg.norm(first, axis=1), scipy.linalg.svdvals(expected)[:rank], 1e-11)
