"""Pairs of covariances, and dense answers for the divergences between them."""

import functools
import runpy
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats
from scipy.sparse.linalg import LinearOperator
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

_RECIPES = runpy.run_path(str(Path(__file__).parents[1] / "demos/_sparse_recipes.py"))
tapered = _RECIPES["tapered"]


def oscillatory(X, Y):
    r = np.abs(X - Y.T)
    return np.cos(2 * np.pi * 24 * r) / (1 + (r / 0.04) ** 2)


@functools.cache
def compressed(rank, size=512):
    """A dense covariance, and its HODLR matrix of that rank."""
    A = hk.KernelMatrix(oscillatory, np.linspace(0, 1, size), noise=0.01)
    return A.toarray(), hk.compress(A, rank=rank, leaf_size=64, rng=0)


def stretched(H, factor):
    """The dense covariance with ``factor`` times the variance of H in one direction, and equal in others."""
    direction = H.sample(1, rng=0)[0]
    return H.toarray() + (factor - 1) * np.outer(direction, direction) / (direction @ H.solve(direction))


def rbf(size, length_scale, noise):
    points = np.linspace(0, 1, size)
    return np.exp(-0.5 * (np.subtract.outer(points, points) / length_scale) ** 2) + noise * np.eye(size)


def tridiagonal(size, diagonal):
    return scipy.sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def tridiagonal_eigenvalues(size, diagonal):
    return diagonal - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))


def opaque(matrix, calls=None):
    """An operator that gives nothing but products, and notes the width of each in ``calls``."""

    def multiply(block):
        if calls is not None:
            calls.append(block.shape[1])
        return matrix @ block

    return LinearOperator(matrix.shape, matvec=matrix.__matmul__, matmat=multiply, dtype=float)


def relative_eigenvalues(A, B):
    """The eigenvalues of B⁻¹A, less 1."""
    return scipy.linalg.eigh(A - B, B, eigvals_only=True)


def dense_kl(A, B):
    x = relative_eigenvalues(A, B).astype(np.longdouble)
    return float((x - np.log1p(x)).sum() / 2)


def dense_w2(A, B):
    """For positive definite matrices, however close."""
    first, second = np.linalg.cholesky(A), np.linalg.cholesky(B)
    left, _, right = np.linalg.svd(second.T @ first)
    return np.square(first - second @ left @ right).sum()


def textbook_w2(A, B):
    """For matrices that are far apart, singular or not."""
    values, vectors = np.linalg.eigh(B)
    root = vectors * np.sqrt(values.clip(0))
    return np.trace(A) + np.trace(B) - 2 * np.sqrt(np.linalg.eigvalsh(root.T @ A @ root).clip(0)).sum()


def covers(estimate, truth):
    return estimate.low <= truth <= estimate.high


def statistics(estimates, truth):
    """Relative bias and s.d., the share of intervals that cover, and their relative median width."""
    ratios = np.array([estimate.value for estimate in estimates]) / truth
    coverage = np.mean([covers(estimate, truth) for estimate in estimates])
    width = np.median([(estimate.high - estimate.low) / estimate.value for estimate in estimates])
    return ratios.mean() - 1, ratios.std(ddof=1), coverage, width


def assert_sound(estimates, truth, probes):
    """Bias, scatter and coverage as they are 999 times in 1,000, for a relative s.d. up to √(2/probes)."""
    count, (bias, deviation, coverage, _) = len(estimates), statistics(estimates, truth)
    assert abs(bias) < scipy.stats.t.ppf(0.9995, count - 1) * deviation / np.sqrt(count)
    assert deviation**2 < 2 / probes * scipy.stats.chi2.ppf(0.999, count - 1) / (count - 1)
    assert coverage >= scipy.stats.binom.ppf(0.001, count, 0.95) / count
    assert all(estimate.converged for estimate in estimates)


def plane(size, noise=0.01):
    return hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((size, 2)), noise=noise)


def nystroem(A, rank, fitc=False):
    inducing = A.points[:rank]
    root = np.linalg.cholesky(A.kernel(inducing))
    U = scipy.linalg.solve_triangular(root, A.kernel(inducing, A.points), lower=True).T
    return hk.LowRank(U, A.diagonal() - np.square(U).sum(axis=1) if fitc else A.diagonal()[0] - 1)


def random_features(A, rank):
    """For the kernel of ``plane``, whose frequencies follow Student's distribution."""
    rng = np.random.default_rng(1)
    frequencies = rng.standard_normal((2, rank)) / np.sqrt(rng.chisquare(3, rank) / 3) / 0.2
    U = np.sqrt(2 / rank) * np.cos(A.points @ frequencies + rng.uniform(0, 2 * np.pi, rank))
    return hk.LowRank(U, A.diagonal()[0] - 1)


def vecchia(A, neighbours):
    return hk.PrecisionFactor(_RECIPES["vecchia_factor"](A, neighbours))


FAR = {
    "Nyström": lambda A: nystroem(A, 30),
    "FITC": lambda A: nystroem(A, 30, fitc=True),
    "Random features": lambda A: random_features(A, 100),
    "Taper": lambda A: tapered(A, 0.15),
    "Vecchia": lambda A: vecchia(A, 3),
}
