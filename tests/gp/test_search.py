"""The search for the hyperparameters."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from regression_problems import draw, sample_data
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _multiscale, _search
from hodlrkit.gp._fisher_scoring import Gains, Score, fisher_scoring
from hodlrkit.gp._summary import standard_errors
from hodlrkit.multiscale import _pricing

Regressor = hk.GaussianProcessRegressor
POOR_START = 1.0 * Matern(1.0) + WhiteKernel()


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize(
    ("start", "truth", "mean"),
    [
        (POOR_START, 1e4 * Matern(2e4) + WhiteKernel(500), 0),
        (POOR_START, 4e-4 * Matern(2e-4) + WhiteKernel(2e-4), 0),
        (POOR_START, 16 * Matern(300) + WhiteKernel(0.1), 44),
        (POOR_START, 1 * Matern(100) + WhiteKernel(4), 0),
        (POOR_START, 1e8 * Matern(0.2) + WhiteKernel(1e6), 0),
        (1.0 * RBF([1.0, 1.0]) + WhiteKernel(), 900 * RBF([1e3, 4e-3]) + WhiteKernel(1), 0),
    ],
    ids=["metres", "tiny units", "large mean", "weak signal", "beyond the bounds", "mixed units"],
)
def test_a_poor_start_does_as_well_as_lbfgs_from_the_truth(start, truth, mean):
    rng = np.random.default_rng(0)
    X = 6 * np.asarray(truth.k1.k2.length_scale) * rng.random((400, 2))
    y = mean + draw(truth, X, rng)
    best = Regressor(truth).fit(X, y).log_marginal_likelihood_value_
    assert Regressor(start, method="multiscale").fit(X, y).log_marginal_likelihood_value_ > best - 0.02


def test_a_noise_level_runs_to_its_bound(never_dense):
    rng = np.random.default_rng(0)
    X = 100 * rng.random((600, 2))
    y = draw(Matern(30.0, nu=2.5), X, rng)
    with pytest.warns(ConvergenceWarning, match="noise_level is close to the specified lower bound"):
        model = Regressor(POOR_START, method="multiscale").fit(X, y)
    assert model.kernel_.k2.noise_level == pytest.approx(1e-5)


def test_all_the_stages_end_at_the_exact_optimum_within_the_budget(monkeypatch):
    monkeypatch.setattr(_search, "_LEAST_SUBSAMPLE", 200)
    rng, stages = np.random.default_rng(0), []
    X = 1e3 * rng.random((2100, 2))
    y = 40 + X[:, 0] / 100 + draw(9 * Matern(150.0) + WhiteKernel(0.2), X, rng)
    options = {"trend": "linear", "reml": True}
    model = Regressor(
        POOR_START, method="multiscale", max_kl=0.1, progress=lambda name, *_: stages.append(name), **options
    ).fit(X, y)
    names = ["fit: pilot", "fit: subsample", "fit: all points", "fit: pattern 2"]
    assert list(dict.fromkeys(stages))[:4] == names
    assert sum(name.startswith("fit: pattern") for name in stages) <= 10

    exact = Regressor(model.kernel_, optimizer=None, leaf_size=2100, **options).fit(X, y)
    gradient = exact.log_marginal_likelihood(model.kernel_.theta, eval_gradient=True)[1]
    errors = [row.standard_error / row.value for row in model.summary().hyperparameters.values()]
    assert np.abs(gradient * errors).max() < 1
    assert_allclose(
        errors,
        [row.standard_error / row.value for row in exact.summary().hyperparameters.values()],
        rtol=0.06,
    )
    kl = (model.covariance_.logdet() - exact.covariance_.logdet()) / 2
    assert isinstance(model.covariance_, hk.Multiscale)
    assert 0 < kl < 0.1
    assert model.summary().kl == model.covariance_.kl == pytest.approx(kl, rel=0.5)
    report = model.validate(measures=["kl"], confidence=0.999, rng=0)
    assert report.kl.low < kl < report.kl.high


def test_the_gradient_is_that_of_the_value_even_after_pickling(never_dense):
    kernel = 1.0 * Matern(0.3) + WhiteKernel(0.04)
    model = Regressor(kernel, optimizer=None, method="multiscale", trend="linear").fit(*sample_data(700, 2))
    model = pickle.loads(pickle.dumps(model))
    likelihood, (value, gradient) = (
        model.log_marginal_likelihood,
        model.log_marginal_likelihood(kernel.theta, True),
    )
    assert value == pytest.approx(model.log_marginal_likelihood_value_, abs=1e-7)
    differences = [
        likelihood(kernel.theta + step) - likelihood(kernel.theta - step) for step in 1e-4 * np.eye(3)
    ]
    assert_allclose(gradient, np.array(differences) / 2e-4, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("option", [{"tol": 1e-3}, {"rank": 5}, {"leaf_size": 50}], ids=str)
def test_hodlrs_options_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} applies to"):
        Regressor(method="multiscale", **option).fit(*sample_data(20, 2))


def test_a_cluster_gives_the_local_fit_and_does_not_hinder_copies(client, never_dense):
    (X, y), new = sample_data(600, 2), sample_data(40, 2, 1)[0]
    local = Regressor(POOR_START, method="multiscale", trend="constant").fit(X, y)
    remote = clone(clone(local).set_params(client=client))
    assert remote.client is client
    before = client.cluster.scheduler.n_tasks
    remote.fit(X, y)
    assert client.cluster.scheduler.n_tasks > before
    assert_allclose(remote.kernel_.theta, local.kernel_.theta, rtol=0, atol=1e-8)
    assert_allclose(remote.predict(new, True), local.predict(new, True), rtol=1e-7)
    for each in (pickle.loads(pickle.dumps(remote)), copy.deepcopy(remote)):
        assert each.client is None
        assert_allclose(each.predict(new), local.predict(new), rtol=1e-7)
    with pytest.raises(ValueError, match='Only method="multiscale"'):
        Regressor(client=client).fit(X, y)


def test_a_factor_that_does_not_fit_costs_neither_the_likelihood_nor_the_predictions(
    never_dense, monkeypatch
):
    rng, kernel = np.random.default_rng(0), Matern(0.2, nu=0.5) + WhiteKernel(0.01)
    X, new = rng.random((1000, 2)), rng.random((20, 2))
    y = draw(kernel, X, rng)
    model = Regressor(kernel, optimizer=None, method="multiscale", max_kl=1e-4)
    monkeypatch.setattr(_pricing, "available_bytes", lambda: 1500 * len(X))
    with pytest.warns(hk.AccuracyWarning, match="does not fit in memory"):
        model.fit(X, y)
    dense = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    assert model.covariance_.kl > 0.5
    assert model.log_marginal_likelihood_value_ == pytest.approx(
        dense.log_marginal_likelihood_value_, abs=0.05
    )
    assert_allclose(model.predict(new), dense.predict(new), rtol=0, atol=1e-4)


@pytest.mark.parametrize("overstatement", [0.4, 1.0, 4.0])
@pytest.mark.parametrize("best_noise", [1e-3, -0.1], ids=["inside", "at its bound"])
def test_scoring_converges_quickly_where_the_information_is_not_the_hessian(overstatement, best_noise):
    """The objective is quadratic in one logarithm and in one variance, as a likelihood nearly is."""
    hessian, calls = 1e3 * np.array([[1.0, 0.8], [0.8, 1.0]]), []

    def score(theta):
        calls.append(theta)
        offset, chain = np.array([theta[0] - 1, np.exp(theta[1]) - best_noise]), np.exp([0, theta[1]])
        information = overstatement * np.diag(hessian.diagonal() * chain**2)
        return Score(-offset @ hessian @ offset / 2, -chain * (hessian @ offset), information, 10**5)

    bounds, linear_below = np.log([[1e-5, 1e5]] * 2), np.array([0, np.inf])
    end = fisher_scoring(
        score, np.array([0.7, -3.0]), bounds, linear_below, Gains(1e-4, 1e-4), lambda *_: None
    )
    noise = max(best_noise, 1e-5)
    assert end.converged and len(calls) <= 10
    assert_allclose(
        [end.theta[0], np.exp(end.theta[1])], [1 - 0.8 * (noise - best_noise), noise], atol=3e-4, rtol=0
    )


def test_progress_is_shown_only_when_asked(capsys):
    for progress in (None, True):
        Regressor(POOR_START, method="multiscale", progress=progress).fit(*sample_data(60, 2))
        assert ("fit: pilot: 1 of" in capsys.readouterr().err) == bool(progress)


def test_a_tighter_pattern_that_does_not_fit_ends_the_search_with_a_warning(monkeypatch):
    def choose_plan(A, max_kl, rng, choose=_multiscale.choose_plan):
        if max_kl < 10:
            raise MemoryError
        return choose(A, max_kl, rng)

    monkeypatch.setattr(_multiscale, "choose_plan", choose_plan)
    X, y = sample_data(700, 2)
    with pytest.warns(ConvergenceWarning, match="tighter pattern does not fit in memory"):
        loose = hk.GaussianProcess(POOR_START, X, method="multiscale").fit(y)
    assert loose.log_likelihood.value > hk.GaussianProcess(POOR_START, X).fit(y).log_likelihood.value - 3


def test_scoring_does_not_zigzag_where_the_information_understates_a_long_step():
    calls = []

    def score(theta):
        calls.append(theta)
        return Score(-5 * float(theta @ theta), -10 * theta, np.eye(1) * 5.4, 10**5)

    bounds, gains = np.array([[-10.0, 10.0]]), Gains(1e-3, 1e-3)
    end = fisher_scoring(score, np.ones(1), bounds, np.zeros(1), gains, lambda *_: None)
    assert end.converged and abs(end.theta[0]) < 0.01 and len(calls) <= 3


def stations(rng):
    """Two summands, so that the single kernel that is fitted is wrong, as on real data."""
    sites, days = rng.random((120, 2)), np.arange(16.0)
    X = np.column_stack([sites.repeat(len(days), axis=0), np.tile(days, len(sites))])
    truth = Matern([0.3, 0.3, 2.0], nu=1.5) + 0.3 * Matern([0.1, 0.1, 20.0], nu=1.5) + WhiteKernel(0.01)
    return X, 5 + draw(truth, X, rng)


def test_a_corrected_loose_pattern_ends_at_the_exact_optimum(monkeypatch):
    monkeypatch.setattr(_search, "_LARGE_SIZE", 1000)
    monkeypatch.setattr(_multiscale, "QUICK_SIZE", 1000)
    monkeypatch.setattr(_multiscale, "_DEAR_PATTERN", 0)
    monkeypatch.setattr(_multiscale, "_COST_FOR_ENTRY", np.inf)
    (X, y), stages = stations(np.random.default_rng(0)), []
    kernel = 1.0 * Matern([0.2, 0.2, 2.0], nu=1.5) + WhiteKernel(0.1)
    gp = hk.GaussianProcess(kernel, X, trend="linear", method="multiscale")
    posterior = gp.fit(y, reml=True, progress=lambda name, *_: stages.append(name))
    assert "fit: correction 1" in stages and "fit: pattern 2" not in stages
    assert stages.count("fit: solve for correction 1") > 1

    dense = hk.GaussianProcess(posterior.kernel, X, trend="linear", method="dense")._setting
    exact = dense.likelihood(y[:, None], True).score_at(dense.backend, dense.model)
    step = np.linalg.solve(exact.information, exact.gradient)
    assert np.abs(step / standard_errors(exact.information)).max() < 0.25
    estimate = posterior.log_likelihood
    assert estimate.low < exact.value < estimate.high < estimate.low + 2


@pytest.mark.parametrize(
    ("module", "limit"), [(_multiscale, "_COST_FOR_ENTRY"), (_search, "_PROBE_ERROR")], ids=["dear", "noisy"]
)
def test_a_correction_that_will_not_do_leaves_the_search_to_tighter_patterns(monkeypatch, module, limit):
    monkeypatch.setattr(_search, "_LARGE_SIZE", 500)
    monkeypatch.setattr(_multiscale, "_DEAR_PATTERN", 0)
    monkeypatch.setattr(_multiscale, "_COST_FOR_ENTRY", np.inf)
    monkeypatch.setattr(module, limit, 1e-9)
    (X, y), stages = stations(np.random.default_rng(0)), []
    gp = hk.GaussianProcess(1.0 * Matern([0.2, 0.2, 2.0], nu=1.5), X[:960], noise=0.01, method="multiscale")
    gp.fit(y[:960] - 5, progress=lambda name, *_: stages.append(name))
    assert "fit: pattern 2" in stages
