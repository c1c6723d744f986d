"""One huge variance, or variances over many orders, must not cost the other rows their accuracy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from gaussian_pairs import dense_kl
from scipy.sparse.linalg import aslinearoperator
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk

POINTS = np.linspace(0, 1, 800)

BUILDS = {
    "kernel": lambda A, dense, **options: hk.compress(A, **options),
    "array": lambda A, dense, **options: hk.compress(dense, **options),
    "sparse": lambda A, dense, **options: hk.compress(scipy.sparse.csr_array(dense), **options),
    "indices": lambda A, dense, **options: hk.compress(
        lambda i, j: dense[np.ix_(i, j)], size=len(dense), symmetric=True, **options
    ),
    "peeled kernel": lambda A, dense, **options: hk.peel(A, **options),
    "peeled array": lambda A, dense, **options: hk.peel(dense, **options),
    "peeled operator": lambda A, dense, **options: hk.peel(aslinearoperator(dense), **options),
}


def switched_off(noise, huge):
    return hk.KernelMatrix(RBF(0.1), POINTS, np.where(np.arange(800) == 400, huge, noise))


def growing_variance():
    def kernel(X, Y):
        return 1e12 ** (X + Y.T - 1) * Matern(0.1, nu=2.5)(X, Y)

    return hk.KernelMatrix(kernel, POINTS, 0.01 * 1e12 ** (2 * POINTS - 1))


def with_unit_diagonal(dense, H):
    roots = np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))
    return dense / roots, H.toarray() / roots


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("problem", [1e20, 1e15, "growing"])
def test_the_likelihood_and_the_solution_are_the_dense_ones(problem, build):
    A = growing_variance() if problem == "growing" else switched_off(0.01, problem)
    dense = A.toarray()
    root, deviations = np.linalg.cholesky(dense), np.sqrt(dense.diagonal())
    expected = -3529.0009 if problem == 1e20 else 2 * np.log(root.diagonal()).sum()
    for seed in range(2):
        H, y = BUILDS[build](A, dense, rng=seed), root @ np.random.default_rng(seed).standard_normal(800)
        assert H.logdet() == pytest.approx(expected, abs=1e-4)
        solution = scipy.linalg.cho_solve((root, True), y)
        np.testing.assert_allclose(H.solve(y) * deviations, solution * deviations, rtol=0, atol=1e-5)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("problem", ["switched off", "growing"])
def test_a_budget_and_a_tolerance_hold_for_every_row(problem, build):
    A = growing_variance() if problem == "growing" else switched_off(1e-4, 1e11)
    dense = A.toarray()
    H = BUILDS[build](A, dense, max_kl=0.01, rng=0)
    kl = dense_kl(*with_unit_diagonal(dense, H))
    assert kl <= 0.01
    assert H.kl == pytest.approx(kl, abs=5e-4)
    H = BUILDS[build](A, dense, tol=1e-8, rng=0)
    for true, approximate in [(dense, H.toarray()), with_unit_diagonal(dense, H)]:
        assert np.linalg.norm(true - approximate) <= 1e-8 * np.linalg.norm(true)


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_a_small_diagonal_that_does_not_bound_its_rows_is_not_scaled_by(build):
    dense = RBF(0.1)(POINTS[:, None]) + np.diag(np.logspace(-14, 0, 800) - 1)
    np.testing.assert_allclose(build(dense, rng=0).toarray(), dense, rtol=0, atol=1e-11)


@pytest.mark.parametrize("build", ["kernel", "array", "peeled array"])
@pytest.mark.parametrize("noise", [1e-8, 1e-9, 5e-11])
def test_near_rounding_the_likelihood_is_right_or_warned_about(noise, build):
    A = hk.KernelMatrix(RBF(0.1), POINTS, noise)
    dense = A.toarray()
    root = np.linalg.cholesky(dense)
    for seed in range(4):
        H, white = BUILDS[build](A, dense, rng=seed), np.random.default_rng(seed).standard_normal(800)
        try:
            logdet = H.logdet()
        except hk.AccuracyWarning as warning:
            assert noise < 1e-8
            assert "Raise the noise variance" in str(warning)
        else:
            y, expected = root @ white, white @ white + 2 * np.log(root.diagonal()).sum()
            assert abs(y @ H.solve(y) + logdet - expected) / 2 < 0.01
