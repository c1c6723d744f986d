"""w2_squared: close pairs by the integral, and singular ones by square roots."""

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import assert_sound, compressed, covers, dense_w2, opaque, rbf, stretched, textbook_w2
from numpy.polynomial.polynomial import polyval
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk
from hodlrkit.validation import _wasserstein
from hodlrkit.validation._factorizations import Factorization
from hodlrkit.validation._inputs import Operand
from hodlrkit.validation._pair import Pair


class Diagonal:
    """A format with none of the optional abilities."""

    def __init__(self, values):
        self.values, self.shape = values, (len(values),) * 2

    def __matmul__(self, x):
        return (self.values * x.T).T

    def solve(self, b):
        return (b.T / self.values).T

    def logdet(self):
        return np.log(self.values).sum()

    def factor(self):
        return scipy.sparse.diags_array(np.sqrt(self.values))


@pytest.mark.parametrize("case", ["1e-10 of the trace", "one direction"])
def test_w2_is_unbiased_and_covered(case):
    A, H = compressed(14) if case == "1e-10 of the trace" else compressed(18)
    if case == "one direction":
        A = stretched(H, 1.001)
    truth = dense_w2(A, H.toarray())
    assert case == "one direction" or truth < 1e-10 * np.trace(A)
    assert_sound([hk.w2_squared(A, H, probes=48, rng=seed) for seed in range(10)], truth, probes=48)


@pytest.mark.parametrize("series", [_wasserstein.SHORT_SERIES, _wasserstein.LONG_SERIES])
def test_the_quadrature_is_within_its_stated_error_for_all_pairs_of_eigenvalues(series):
    shifts = np.exp(_wasserstein.LOG_SPACING * np.arange(-15, 20))
    values = np.geomspace(1, 1e4, 150)[:, None]
    filters = values / (values + shifts) ** 2 * polyval(values * shifts / (values + shifts) ** 2, series) ** 2
    integrals = (filters * _wasserstein.LOG_SPACING * shifts) @ filters.T
    assert np.abs(integrals * 2 * (values + values.T) / np.pi - 1).max() < _wasserstein.SYSTEMATIC_ERROR


def test_the_heat_integral_is_within_its_stated_error_for_all_pairs_of_eigenvalues():
    inverses, spacing = np.geomspace(1e-4, 1, 300), _wasserstein.LOG_SPACING
    times = _wasserstein.FIRST_HEAT_NODE * np.exp(spacing * np.arange(11))
    squares = np.transpose(
        [_wasserstein.heat_filter(inverses.__mul__, t, 1.0)(np.ones(300)) ** 2 for t in times]
    )
    integrals = spacing * times[0] / np.expm1(spacing) + (squares * spacing * times) @ squares.T
    assert np.abs(integrals * (inverses + inverses[:, None]) - 1).max() < _wasserstein.SYSTEMATIC_ERROR


@pytest.mark.parametrize(("dropped", "shift"), [(0.2, 0), (0.1, 0.02), (0.02, 0.02), (0.005, 0.005)])
def test_a_marginal_is_within_its_stated_error_for_all_pairs_of_eigenvalues(dropped, shift):
    values, times = np.geomspace(1e-3, 1e3, 300), np.exp(_wasserstein.LOG_SPACING * np.arange(-12, 12))
    heats = np.exp(-times / values[:, None])
    lowered = np.where(values > dropped, values - shift, 1e-9)
    mixed = np.where(times < 1, heats, np.exp(-times / lowered[:, None]))
    ratios = ((mixed * times) @ mixed.T) / ((heats * times) @ heats.T)
    assert np.abs(ratios - 1).max() <= _wasserstein.marginal_error(1.0, dropped, shift)


def awkward_points(layout):
    points = np.random.default_rng(0).random((900, 2))
    if layout == "cluster and strays":
        points[30:] *= 0.1
    return points


@pytest.mark.parametrize("layout", ["uniform", "cluster and strays"])
def test_coarse_marginals_keep_the_heat_integral_of_a_multiscale_factor(layout):
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), awkward_points(layout), noise=0.01)
    H = hk.sparsify(A, max_kl=3, rng=0)
    pair = Pair(Operand(A, "A"), Operand(H, "H"))
    whole, *marginals = _wasserstein._marginals(pair)
    X = whole.root.whiten(whole.root.whiten(A.toarray()).T) - np.eye(900)

    def integral_from(marginal, time):
        W = marginal.root.color(np.eye(marginal.size))
        values, vectors = np.linalg.eigh(W.T @ W)
        rates = 1 / values + 1 / values[:, None]
        errors = vectors.T @ X[: marginal.size, : marginal.size] @ vectors
        return np.sum(errors**2 * np.exp(-time * rates) / rates), values

    total, values = integral_from(whole, 0)
    assert len(marginals) >= 2
    for marginal in marginals:
        # A node stands for the times from about half its own.
        time = 10 * marginal.dropped
        coarse, kept = integral_from(marginal, time / 2)
        assert abs(coarse - integral_from(whole, time / 2)[0]) <= marginal.error_from(time) * total
        assert marginal.smallest < kept[0] and values[-marginal.size - 1] <= marginal.dropped
        assert (np.abs(values[-marginal.size :] - kept) <= marginal.dropped).all()


def test_w2_of_a_multiscale_factor_is_covered():
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), awkward_points("uniform"), noise=0.01)
    H, dense = hk.sparsify(A, rng=0), A.toarray()
    truth = dense_w2(dense, H.toarray())
    estimates = [hk.w2_squared(dense, H, rtol=0.25, rng=seed) for seed in range(6)]
    assert all(covers(each, truth) for each in estimates)
    assert np.mean([each.value for each in estimates]) == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("lone", [None, 100, 399], ids=["spread", "in the middle", "at the top"])
def test_w2_of_a_close_pair_without_shifted_solves(lone, monkeypatch):
    # The lone error is a small part of the KL, but most of W2².
    h = np.r_[np.ones(100), np.geomspace(30, 1000, 300)] if lone else np.geomspace(1, 10, 400)
    a = h * (1 + 0.02 * np.cos(np.arange(400)) * (h == 1 if lone else 1))
    a[lone or 0] *= 1.04
    H, truth = Diagonal(h), np.square(np.sqrt(a) - np.sqrt(h)).sum()
    if lone != 399:
        monkeypatch.delattr(_wasserstein, "_shifted_integral")
    # An estimate of a lone error scatters by 16%, so the mean of so many is good to under 3%.
    estimates = [hk.w2_squared(opaque(scipy.sparse.diags_array(a)), H, rng=seed) for seed in range(36)]
    assert np.mean([each.value for each in estimates]) == pytest.approx(truth, rel=0.1)
    assert all(each.converged for each in estimates)
    assert sum(covers(each, truth) for each in estimates) >= 33


@pytest.mark.parametrize("c", [0, 1e-4, 0.5, 3, 1e4])
def test_the_integral_holds_for_far_pairs(c):
    # Equal eigenvalues leave no sampling error, so this is the error of the quadrature alone.
    estimate = hk.w2_squared(opaque(c * np.eye(150)), np.eye(150), rng=0)
    assert estimate.value == pytest.approx(150 * (1 - np.sqrt(c)) ** 2, rel=_wasserstein.SYSTEMATIC_ERROR)


@pytest.mark.parametrize("wrap", [np.asarray, opaque])
def test_a_numerically_singular_covariance_against_its_double(wrap):
    K = rbf(200, 1.0, 0.0)
    estimate, truth = hk.w2_squared(wrap(K), wrap(2 * K), rng=0), (1 - np.sqrt(2)) ** 2 * 200
    assert estimate.value == pytest.approx(truth, rel=1e-5) and covers(estimate, truth)


@pytest.mark.parametrize("order", [1, -1])
def test_a_singular_covariance_against_itself_with_a_little_noise(order):
    K = rbf(200, 0.1, 0.0)
    values = np.linalg.eigvalsh(K).clip(0)
    truth = np.square(np.sqrt(values + 1e-6) - np.sqrt(values)).sum()
    estimate = hk.w2_squared(*(opaque(K), opaque(K + 1e-6 * np.eye(200)))[::order], rng=0)
    assert estimate.value == pytest.approx(truth, rel=0.1) and covers(estimate, truth)


@pytest.mark.parametrize("other", ["samples", "dense", "operator"])
@pytest.mark.parametrize("order", [1, -1])
def test_samples_against_anything(other, order):
    rng = np.random.default_rng(0)
    few, more = rng.standard_normal((20, 150)), rng.standard_normal((40, 150))
    B = {"samples": hk.SampleCovariance(more), "dense": np.cov(more.T), "operator": opaque(np.cov(more.T))}
    estimate = hk.w2_squared(*(hk.SampleCovariance(few), B[other])[::order], probes=96, rng=0)
    truth = textbook_w2(np.cov(few.T), np.cov(more.T))
    assert abs(estimate.value - truth) < 4 * estimate.stderr + 1e-5 * truth
    assert (estimate.stderr == 0) == (other != "operator") and estimate.stderr < 0.03 * truth


def test_samples_in_too_many_dimensions_to_form():
    samples = np.random.default_rng(0).standard_normal((5, 200_000))
    estimate = hk.w2_squared(hk.SampleCovariance(samples), hk.SampleCovariance(3 * samples))
    assert estimate.value == pytest.approx(4 * samples.var(axis=0, ddof=1).sum())


def test_large_singular_sparse_matrices():
    a, b = np.random.default_rng(0).uniform(0, 1, (2, 4200))
    a[:1000], b[500:2000] = 0, 0
    estimate = hk.w2_squared(scipy.sparse.diags_array(a), scipy.sparse.diags_array(b), probes=8, rng=0)
    truth = np.square(np.sqrt(a) - np.sqrt(b)).sum()
    assert estimate.value == pytest.approx(truth, rel=0.1) and covers(estimate, truth) and estimate.converged


@pytest.mark.parametrize("shift", [0.02, 1.0, 30.0, 900.0])
def test_a_polynomial_filter_matches_its_definition(shift):
    values = np.geomspace(0.01, 1000, 200)[:, None]
    root = np.sqrt(values)
    factors = Factorization(root.__rtruediv__, root.__rtruediv__, root.__mul__, root.__mul__)
    F = _wasserstein.filter_by_polynomial(factors, values.__mul__, shift, True, 0.01, 1000)
    errors = F.expand(F.contract(np.ones_like(values))) - values / (values**2 + shift**2)
    assert (np.abs(errors) * np.maximum(values, shift)).max() < 0.031


def test_a_close_singular_pair_says_that_it_cancels():
    K = rbf(200, 1.0, 0.0)
    with pytest.warns(hk.AccuracyWarning, match="too close"):
        estimate = hk.w2_squared(opaque(K), opaque((1 + 1e-6) * K), rng=0)
    assert not estimate.converged and covers(estimate, (1 - np.sqrt(1 + 1e-6)) ** 2 * 200)


def test_zero_matrices():
    zero = np.zeros((5, 5))
    assert hk.w2_squared(zero, zero).value == 0
    assert hk.w2_squared(zero, 2 * np.eye(5)).value == pytest.approx(10)
