"""What compress and peel promise: tolerances, ranks, and the counts of entries and products."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, RationalQuadratic

import hodlrkit as hk
from hodlrkit.hodlr.construction._builder import Accuracy, Options
from hodlrkit.hodlr.construction._from_entries import FromEntries

PAPERS_KERNEL = hk.kernels.OscillatoryExponential(0.04, 24)


def compact(X, Y):
    r = cdist(X, Y) / 0.05
    return np.maximum(1 - r, 0) ** 4 * (4 * r + 1)


def norm(matrix):
    return np.abs(np.linalg.eigvalsh(matrix)).max()


@pytest.mark.parametrize("seed", range(40))
def test_the_tolerance_holds_over_size_leaves_dimension_order_and_scale(seed):
    rng = np.random.default_rng(seed)
    size, dimension, unit = int(rng.integers(3, 500)), int(rng.integers(1, 4)), 10.0 ** rng.integers(-8, 9)
    points = rng.random((size, dimension)) ** rng.choice([1, 4])
    points = [points, points[np.argsort(points[:, 0])], points[rng.integers(size // 3 + 1, size=size)]][
        seed % 3
    ]
    length = 10 ** rng.uniform(-2.5, 0)
    base = [RBF(length), Matern(length, nu=0.5), RationalQuadratic(length), compact, PAPERS_KERNEL][seed % 5]
    kernel = (lambda X, Y: unit * compact(X, Y)) if base is compact else unit * base
    dense = kernel(points, points) + 0.01 * unit * np.eye(size)
    A, tol = hk.KernelMatrix(kernel, points, 0.01 * unit), 10 ** rng.uniform(-11, -2)
    options = {"tol": tol, "leaf_size": int(rng.integers(2, 80)), "rng": rng}
    for H in (hk.compress(A, **options), hk.peel(A, **options), hk.compress(dense, points=points, **options)):
        assert norm(H.toarray() - dense) <= tol * norm(dense)


@pytest.mark.parametrize("seed", range(30))
def test_the_bounds_on_the_norm_and_on_the_least_eigenvalue_hold(seed):
    rng = np.random.default_rng(seed)
    points, length = rng.random((300, rng.integers(1, 4))) ** rng.choice([1, 4]), 10 ** rng.uniform(-2, 1)
    # The last is indefinite in 2-D and 3-D.
    kernel = [RBF(length), Matern(length, nu=0.5), ExpSineSquared(length, 0.3)][seed % 3]
    A = hk.KernelMatrix(kernel, points, 10 ** rng.uniform(-4, 0, 300))
    builder = FromEntries.of_kernel(A, Options(rng, lambda *_: None, leaf_size=40), for_speed=False)
    H = builder.matrix(Accuracy(tol=10 ** rng.uniform(-9, -3)))
    assert builder.scale.norm <= norm(A.toarray())
    least = H._origin.least_eigenvalue
    assert least == 0 or least <= np.linalg.eigvalsh(H.toarray())[0] + 1e-12


def test_a_loose_tolerance_is_mostly_spent():
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((1000, 2)), 0.01)
    H = hk.compress(A, tol=1e-6, leaf_size=64, rng=0)
    assert 0.1e-6 < norm(H.toarray() - A.toarray()) / norm(A.toarray()) <= 1e-6


@pytest.mark.parametrize(
    "kernel", [RBF(0.004), compact, Matern(0.01, nu=0.5)], ids=["short", "compact", "rough"]
)
def test_nothing_is_missed_along_a_long_interface(kernel):
    points = np.random.default_rng(0).random((3000, 2))
    error = hk.compress(hk.KernelMatrix(kernel, points, 0.01), rng=0).toarray() - kernel(points, points)
    assert np.abs(error - 0.01 * np.eye(3000)).max() < 1e-8


def test_compress_reads_a_near_linear_number_of_entries():
    def entries_read(size):
        counts = []

        def kernel(X, Y):
            counts.append(len(X) * len(Y))
            return np.exp(-((X - Y.T) ** 2) / 0.005)

        hk.compress(hk.KernelMatrix(kernel, np.random.default_rng(0).random(size), 0.01), rng=0)
        return sum(counts)

    # Above 20,000 rows it no longer reads them all.
    small, large = entries_read(25_000), entries_read(100_000)
    assert large < 2 * small
    assert large < 0.015 * 100_000**2


def test_noisy_entries_do_not_drive_up_the_rank():
    def kernel(X, Y):
        return np.exp(-((X + 3) ** 2 - 2 * (X + 3) * (Y.T + 3) + (Y.T + 3) ** 2) / 0.02)

    points = np.linspace(0, 1, 2000)
    H = hk.compress(hk.KernelMatrix(kernel, points), rng=0)
    assert max(ranks.max() for ranks in H.ranks) < 40
    np.testing.assert_allclose(H.toarray(), RBF(0.1)(points[:, None]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_a_rank_cap_comes_near_the_best_error(build):
    points = np.linspace(0, 1, 512)
    A = hk.KernelMatrix(RationalQuadratic(0.02, 1.0), points, 0.01)
    dense, H = A.toarray(), build(A, rank=4, leaf_size=64, rng=0)
    blocks = [dense[i : i + m, i + m : i + 2 * m] for m in (256, 128, 64) for i in range(0, 512, 2 * m)]
    best = np.sqrt(2 * sum(np.square(np.linalg.svd(block, compute_uv=False)[4:]).sum() for block in blocks))
    assert max(ranks.max() for ranks in H.ranks) == 4
    assert np.linalg.norm(H.toarray() - dense) < 1.1 * best
    with pytest.warns(hk.AccuracyWarning, match="rank=4 allows no better"):
        build(A, rank=4, tol=1e-10, rng=0)


def test_peeling_the_papers_kernel_takes_at_most_400_products():
    A, counts = hk.KernelMatrix(PAPERS_KERNEL, np.linspace(0, 1, 65536), 0.01), []

    def multiply(block):
        counts.append(block.size // 65536)
        return A @ block

    H = hk.peel(LinearOperator(A.shape, multiply, matmat=multiply, dtype=float), tol=1e-10, rng=0)
    assert H.matvecs == sum(counts) <= 400
    error, size = (abs(eigsh(M, 1, tol=0.1, v0=np.cos(np.arange(65536.0)))[0][0]) for M in (A - H, A))
    assert error < 1e-8 * size


@pytest.mark.parametrize("seed", range(5))
def test_peeling_the_hard_case_comes_within_twice_the_best_error(seed):
    size = 512
    A = np.zeros((size, size))
    A[::2, 0], A[2 ** np.arange(1, 10) - 1, 1] = 1, 1e8
    H = hk.peel(A, symmetric=False, rank=1, leaf_size=1, rng=seed)
    assert np.linalg.norm(H.toarray() - A) < 2 * np.sqrt(size / 2 - 1)


def test_a_large_sparse_matrix():
    size = 50_000
    H = hk.compress(scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size)), rng=0)
    assert H.logdet() == pytest.approx(np.log(size + 1), abs=1e-5)


def test_samples_have_the_covariance():
    A = hk.KernelMatrix(RBF(0.2), np.random.default_rng(0).random(60), 0.1)
    H = hk.compress(A, leaf_size=8, rng=0)
    samples = H.sample(40_000, rng=1)
    np.testing.assert_allclose(samples.T @ samples / 40_000, A.toarray(), rtol=0, atol=0.05)
    np.testing.assert_array_equal(H.sample(2, rng=5), H.sample(2, rng=np.random.default_rng(5)))


def test_the_repr_and_progress_tell_what_was_built():
    steps = []
    A = hk.KernelMatrix(PAPERS_KERNEL, np.linspace(0, 1, 1024), 0.01)
    H = hk.compress(A, leaf_size=128, rng=0, progress=lambda *step: steps.append(step))
    assert "1,024 × 1,024 symmetric, 3 levels, largest ranks [2, 2, 2]" in repr(H)
    assert "of 8.39 MB dense" in repr(H)
    assert sorted(steps)[-1][1:] == (3, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": 2},
        {"tol": "1"},
        {"rank": -1},
        {"rank": 2.5},
        {"leaf_size": 0},
        {"max_kl": np.nan},
        {"max_kl": 1, "tol": 0.1},
        {"rng": "seed"},
        {"points": [1, 2]},
        {"like": 1},
        {"symmetric": "yes"},
    ],
    ids=str,
)
@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_a_bad_option_is_named(build, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        build(np.eye(5), **options)


@pytest.mark.parametrize("seed", range(15))
def test_peeling_ends_on_an_operator_whose_rounding_adds_no_direction(seed):
    H = hk.compress(hk.KernelMatrix(Matern(0.1, nu=1.5), np.random.default_rng(0).random(500), 0.01), rng=0)
    np.testing.assert_allclose(hk.peel(H, rng=seed).toarray(), H.toarray(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_tree_that_was_made_for_other_hyperparameters_is_kept(dimension):
    rng = np.random.default_rng(0)
    points = rng.random((900, dimension))
    tree = hk.compress(hk.KernelMatrix(RBF([0.1, 3.0][:dimension]), points, 0.1), leaf_size=40)._storage.tree
    A = hk.KernelMatrix(RBF([2.0, 0.2][:dimension]), points, 0.01)
    H = FromEntries.of_kernel(A, Options(rng, lambda *step: None, tree=tree), True).matrix(Accuracy())
    assert H._storage.tree is tree
    assert H.logdet() == pytest.approx(np.linalg.slogdet(A.toarray())[1], abs=1e-5)
