"""Matrices with large entries between distant points, which a walk from the interface does not reach."""

import numpy as np
import pytest
from gaussian_pairs import dense_kl
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Hyperparameter, Kernel, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.hodlr.construction import _from_entries

SEEDS = range(3)


def calendar(X, Y):
    both = (X % 1 < 0.1) & (Y.T % 1 < 0.1)
    return Matern(1.0, nu=1.5)(X, Y) + 5 * Matern(0.5, nu=1.5)(X, Y) * both


def groups(X, Y):
    these, those = (37 * np.rint(points * 1499 / 1000) % 50 for points in (X, Y))
    return Matern(100.0, nu=1.5)(X, Y) + 0.5 * (these == those.T)


PROBLEMS = {
    "calendar": (calendar, np.linspace(0, 10, 520), -2055.7838),
    "groups": (groups, np.linspace(0, 1000, 1500), -6245.6360),
    "periodic on a grid": (ExpSineSquared(0.005, 1), np.linspace(0, 30, 600), -5.2893),
    "periodic": (ExpSineSquared(0.005, 1), np.sort(np.random.default_rng(0).uniform(0, 30, 600)), -520.2969),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_log_determinant_is_the_dense_one(name):
    kernel, points, expected = PROBLEMS[name]
    A = hk.KernelMatrix(kernel, points, 0.01)
    dense = A.toarray()
    for seed in SEEDS:
        of_kernel = hk.compress(A, leaf_size=[None, 32][seed % 2], rng=seed)
        of_indices = hk.compress(
            lambda i, j: dense[np.ix_(i, j)], size=len(dense), symmetric=seed > 0, rng=seed
        )
        for H in (of_kernel, of_indices):
            assert H.slogdet() == pytest.approx((1, expected), abs=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_budget_is_kept(name):
    A = hk.KernelMatrix(*PROBLEMS[name][:2], 0.01)
    assert dense_kl(A.toarray(), hk.compress(A, max_kl=1e-3, rng=2).toarray()) <= 1e-3


@pytest.mark.parametrize("seed", SEEDS)
def test_lone_entries_are_found_on_both_sides_of_a_complex_matrix(seed):
    rng = np.random.default_rng(seed)
    dense = np.eye(1100, dtype=complex)
    dense[tuple(rng.integers(1100, size=(2, 30)))] = 1j * 10 ** rng.uniform(-12, 0, 30)
    H = hk.compress(lambda i, j: dense[np.ix_(i, j)], size=1100, rng=seed)
    np.testing.assert_allclose(H.toarray(), dense, rtol=0, atol=1e-14)


class Pairs(Kernel):
    """A variance shared by a few pairs of the whole numbers."""

    def __init__(self, variance=0.5):
        self.variance = variance

    hyperparameter_variance = Hyperparameter("variance", "numeric", (1e-3, 1e3))

    def __call__(self, X, Y=None, eval_gradient=False):
        Y = X if Y is None else Y
        values = self.variance * ((X % 97 == 0) & (Y.T % 97 == 0) & (X // 97 % 9 == Y.T // 97 % 9))
        return (values, values[:, :, None].copy()) if eval_gradient else values

    def diag(self, X):
        return self.variance * (X[:, 0] % 97 == 0)

    def is_stationary(self):
        return False


def test_the_regressors_likelihood_and_gradient_have_the_far_entries():
    X, y = np.arange(1600.0)[:, None], np.random.default_rng(0).standard_normal(1600)
    kernel = RBF(100.0, "fixed") + Pairs() + WhiteKernel(0.1, "fixed")
    actual, expected = (
        regressor(kernel, optimizer=None).fit(X, y).log_marginal_likelihood(kernel.theta, eval_gradient=True)
        for regressor in (hk.GaussianProcessRegressor, GaussianProcessRegressor)
    )
    np.testing.assert_allclose(np.hstack(actual), np.hstack(expected), rtol=1e-6)


def with_one_group(size, members):
    """An exponential kernel with a variance shared by some rows, as a function of indices and as an array."""
    is_member = np.isin(np.arange(size), members)

    def entries(rows, columns):
        return np.exp(-np.abs(rows[:, None] - columns) / 300) + np.outer(is_member[rows], is_member[columns])

    return entries, entries(np.arange(size), np.arange(size))


@pytest.mark.parametrize("seed", SEEDS)
def test_above_the_exact_size_exact_rows_call_for_a_repair(seed, monkeypatch):
    monkeypatch.setattr(_from_entries, "EXACT_SIZE", 0)
    monkeypatch.setattr(_from_entries, "_CHECKED_ENTRIES", 1500 * 750)
    entries, dense = with_one_group(1500, np.random.default_rng(seed).choice(1500, 12, replace=False))
    H = hk.compress(entries, size=1500, symmetric=True, rng=seed)
    np.testing.assert_allclose(H.toarray(), dense, rtol=0, atol=1e-12)


def test_missed_entries_that_cannot_be_repaired_are_warned_about(monkeypatch):
    for name, value in {"EXACT_SIZE": 0, "REPAIR_SIZE": 0, "_MANY_LINES": 1, "_SOME_LINES": 1}.items():
        monkeypatch.setattr(_from_entries, name, value)
    with pytest.warns(hk.AccuracyWarning, match="lacks entries between distant points"):
        hk.compress(with_one_group(2000, [301, 1702])[0], size=2000, symmetric=True, rng=0)


def test_only_a_matrix_that_was_read_in_full_is_called_indefinite():
    points = np.linspace(0, 1, 1000)
    read = hk.compress(hk.KernelMatrix(lambda X, Y: 1 - np.abs(X - Y.T) * 5, points, 0.01), rng=0)
    with pytest.raises(hk.NotPositiveDefiniteError, match="all its entries: A is indefinite"):
        read.logdet()
    with pytest.raises(hk.NotPositiveDefiniteError, match=r"sample of entries.*likely.*noise variance"):
        hk.compress(hk.KernelMatrix(RBF(1.0), points), rng=0).logdet()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("length_scale", [0.15, 1.0])
def test_a_periodic_formula_leads_to_points_of_a_rare_phase(length_scale, seed, monkeypatch):
    """Daily readings, of which a few were taken at another hour. No exact product or row is there to help."""
    monkeypatch.setattr(_from_entries, "EXACT_SIZE", 0)
    monkeypatch.setattr(_from_entries.FromEntries, "_unexpected_error", lambda *arguments: 0.0)
    days = np.arange(1600.0)
    days[np.random.default_rng(seed).choice(1600, 4, replace=False)] += 0.4
    A = hk.KernelMatrix(ExpSineSquared(length_scale, 1.0), days, 0.01)
    np.testing.assert_allclose(hk.compress(A, rng=seed).toarray(), A.toarray(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("broad", [1e-300, 1.0])
def test_close_pairs_are_found_in_many_dimensions(broad):
    """Most entries of the narrow term are so small that their reciprocals overflow."""
    points = np.random.default_rng(0).standard_cauchy((1200, 8)) / 30
    A = hk.KernelMatrix(Matern(0.006, nu=1.5) + broad * RBF(30.0), points, 0.01)
    H = hk.compress(A, leaf_size=8, rng=0)
    np.testing.assert_allclose(H.toarray(), A.toarray(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", [0, 2, 8, 24])
def test_lone_points_among_replicated_sites_are_found(seed):
    """With the last two seeds, random samples alone miss an entry between two lone points."""
    rng = np.random.default_rng(seed)
    sites, lone = rng.integers(4, 40), rng.integers(4, 50)
    replicated = rng.random((sites, 2))[rng.integers(sites, size=8000)]
    replicated += rng.choice([0, 1e-9, 1e-4]) * rng.random((8000, 2))
    points, kernel = np.vstack([replicated, rng.random((lone, 2))]), RBF(10 ** rng.uniform(-1.3, 0.2))
    H = hk.compress(hk.KernelMatrix(kernel, points, 0.01), rng=seed, leaf_size=int(rng.choice([32, 128])))
    last = np.arange(7950, len(points))
    expected = kernel(points[last]) + 0.01 * np.eye(len(last))
    np.testing.assert_allclose(H.entries(last, last), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("length_scale", [0.3, 1.0])
def test_broad_periodic_peaks_are_sampled_and_not_missed(length_scale, seed, monkeypatch):
    """Nightly observations in seasons, and a few by day: most phases are rare, and the gaps are long."""
    monkeypatch.setattr(_from_entries, "_EXACT_SIZE_OF_BROAD_PEAKS", 0)
    rng = np.random.default_rng(seed)
    times = rng.choice(np.r_[0:8, 20:26, 50:60], 2000) + 0.2 * rng.random(2000)
    times[:5] += rng.random(5)
    A = hk.KernelMatrix(RBF(15.0) * ExpSineSquared(length_scale, [1.0, 2.7, 11.0][seed]), times, 0.01)
    np.testing.assert_allclose(hk.compress(A, rng=seed).toarray(), A.toarray(), rtol=0, atol=1e-8)
