"""Faults that users of kriging libraries have met, each with the right answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression_problems import UniversalKriging, draw, linear, sample_data
from sklearn import gaussian_process
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _multiscale, _process

Regressor = hk.GaussianProcessRegressor
NAIVE = 1.0 * Matern() + WhiteKernel()


def exact_likelihood(kernel, X, y, noise=1e-10):
    model = gaussian_process.GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
    return model.fit(X, y).log_marginal_likelihood_value_


@pytest.mark.parametrize("method", ["hodlr", "multiscale"])
def test_a_grid_in_metres_gives_no_flat_map(method):
    X = np.stack(np.meshgrid(*[200.0 * np.arange(45)] * 2), -1).reshape(-1, 2) + np.array([612000, 5340000])
    y = draw(900 * Matern(900) + WhiteKernel(200), X, np.random.default_rng(0))
    model = Regressor(NAIVE, method=method).fit(X, y)
    assert model.log_marginal_likelihood_value_ == pytest.approx(-8650.3, abs=0.15)


@pytest.mark.filterwarnings("ignore:The optimal value found")
def test_a_few_close_pairs_do_not_hold_the_length_scale(regressor):
    """As with house prices: flats in one building are a metre apart, and buildings hundreds."""
    rng = np.random.default_rng(0)
    X = 2e4 * rng.random((600, 2))
    X[:100] = X[100:200] + 2 * rng.standard_normal((100, 2))
    truth = 0.3 * Matern(3000.0) + WhiteKernel(0.05)
    y = draw(truth, X, rng)
    assert regressor(NAIVE).fit(X, y).log_marginal_likelihood_value_ > exact_likelihood(truth, X, y)


@pytest.mark.parametrize("method", ["hodlr", "multiscale"])
@pytest.mark.parametrize("seed", range(16))
def test_units_never_matter(seed, method):
    rng, bounds = np.random.default_rng(seed), (1e-22, 1e22)
    dimension, size = rng.integers(1, 4), rng.choice([60, 200, 450])
    shape = [RBF, Matern][seed % 2]
    units = 10.0 ** rng.uniform(-6, 9, dimension if seed % 4 > 1 else 1)
    scale = 10.0 ** rng.uniform(-6, 9)

    def kernel(variance, length, noise):
        return ConstantKernel(variance, bounds) * shape(length.squeeze(), bounds) + WhiteKernel(noise, bounds)

    truth = kernel(scale**2, 0.3 * units, 0.05 * scale**2)
    X = units * rng.random((size, dimension))
    y = np.linalg.cholesky(truth(X)) @ rng.standard_normal(size)
    best = gaussian_process.GaussianProcessRegressor(truth, alpha=0.0).fit(X, y)
    model = Regressor(kernel(1.0, np.ones(len(units)), 1.0), alpha=0.0, method=method).fit(X, y)
    assert model.log_marginal_likelihood_value_ > best.log_marginal_likelihood_value_ - 0.1


@pytest.mark.parametrize("method", ["hodlr", "multiscale", "auto"])
def test_a_proper_local_optimum_near_the_start_stays(method):
    rng = np.random.default_rng(0)
    X = 30 * rng.random((250, 1))
    y = 2 * np.sin(X[:, 0] / 2) + 0.5 * np.sin(9 * X[:, 0]) + 0.1 * rng.standard_normal(250)
    values = []
    for start in (3.0 * RBF(4.0) + WhiteKernel(0.1), 1.0 * RBF(0.3) + WhiteKernel(0.01)):
        theirs = gaussian_process.GaussianProcessRegressor(start).fit(X, y)
        values.append(Regressor(start, method=method).fit(X, y).log_marginal_likelihood_value_)
        assert values[-1] == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.05)
    assert abs(values[0] - values[1]) > 5


def test_a_search_at_the_edge_of_singularity_gets_there_or_warns():
    X = np.random.default_rng(1).random((2000, 3))
    y = np.sin(5 * X[:, 0]) * np.exp(X[:, 1]) + X[:, 2] ** 2
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Regressor(1.0 * Matern([1, 1, 1], nu=2.5), normalize_y=True, method="multiscale").fit(X, y)
    has_warned = any("stopped short" in str(each.message) for each in caught)
    assert has_warned or model.log_marginal_likelihood_value_ >= 15260


def test_a_search_does_not_refuse_the_kernel_that_it_chose():
    X, new = np.random.default_rng(1).random((2000, 2)), sample_data(50, 2)[0]
    y, truth = (np.sin(5 * points[:, 0]) * np.exp(points[:, 1]) for points in (X, new))
    with warnings.catch_warnings(action="ignore"):
        model = Regressor(1.0 * RBF([1, 1]), normalize_y=True, method="multiscale").fit(X, y)
        assert_allclose(model.predict(new), truth, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("size", "dimension", "quick_size"), [(400, 2, 5000), (1300, 3, 0)])
def test_a_likelihood_that_rounding_has_moved_says_so(size, dimension, quick_size, monkeypatch):
    monkeypatch.setattr(_multiscale, "QUICK_SIZE", quick_size)
    X = np.random.default_rng(0).random((size, dimension))
    gp = hk.GaussianProcess(RBF(0.5), X, noise=1e-12, method="multiscale")
    posterior = gp.condition(np.zeros(size))
    assert posterior._H._factor.is_dense == (dimension == 3)
    with pytest.warns(hk.AccuracyWarning, match="rounding may have moved"):
        found = posterior.log_likelihood
    exact = exact_likelihood(RBF(0.5), X, np.zeros(size), 1e-12)
    assert found.low < exact < found.high < found.low + 1


def misfit():
    rng = np.random.default_rng(1)
    X = 500 * rng.random((2000, 2))
    return X, draw(30 * Matern(150, nu=2.5), X, rng).round(2)


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
@pytest.mark.parametrize("options", [{"method": "multiscale"}, {"max_kl": 1.0}], ids=str)
def test_the_reported_likelihood_is_exact_on_data_from_another_model(noise, options):
    (X, y), kernel = misfit(), 30 * RBF(80)
    model = Regressor(kernel, alpha=noise, optimizer=None, **options).fit(X, y)
    exact = exact_likelihood(kernel, X, y, noise)
    assert model.log_marginal_likelihood_value_ == pytest.approx(exact, abs=0.2, rel=1e-6)


@pytest.mark.parametrize("ends_exactly", [False, True])
def test_a_search_whose_likelihood_was_far_off_warns(ends_exactly, monkeypatch):
    (X, y), kernel = misfit(), ConstantKernel(30.0, (1, 1e9)) * RBF(80, "fixed")
    if ends_exactly:
        tight = _multiscale.MultiscaleBackend(max_kl=1e-3, accuracy=0.01)
        monkeypatch.setattr(_multiscale.MultiscaleBackend, "within_budget", tight.within_budget)
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = hk.GaussianProcess(kernel, X, noise=1e-3, method="multiscale", max_kl=100.0).fit(y)
    assert posterior._H._factor.is_dense == ends_exactly
    assert any(
        each.category is ConvergenceWarning and "from the exact one" in str(each.message) for each in caught
    )


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize("size", [200, 1600])
def test_standard_errors_are_those_at_the_estimates(size):
    rng = np.random.default_rng(0)
    X = rng.random((53, 2))[rng.integers(53, size=size)]
    kernel = 1.0 * RBF(0.5) + 0.3 * Matern(0.1) + WhiteKernel(0.1)
    y = draw(kernel, X, rng)
    model = Regressor(kernel, method="multiscale", trend="linear").fit(X, y)
    information = UniversalKriging(model.kernel_, X, y, 1e-10, linear).information()
    rows = list(model.summary().hyperparameters.values())
    errors = np.array([row.standard_error / row.value for row in rows])
    is_known = np.isfinite(errors)
    expected = np.linalg.pinv(information, 1e-30, hermitian=True).diagonal()[is_known] ** 0.5
    assert is_known.sum() >= 3
    assert_allclose(errors[is_known], expected, rtol=0.03)


def test_the_summary_is_of_the_model_as_fitted(regressor):
    model = regressor(NAIVE, optimizer=None, trend="linear").fit(*sample_data(100, 2))
    before = model.summary()
    assert model.set_params(reml=True, method="dense").summary() == before


@pytest.mark.parametrize("centre", [0, 180])
@pytest.mark.parametrize("lowest", [-180, 0])
def test_a_linear_trend_knows_that_longitudes_repeat(centre, lowest):
    rng = np.random.default_rng(0)
    X = rng.uniform([centre - 20, 30], [centre + 20, 50], (150, 2))
    y, new = 0.3 * (X[:, 0] - centre) + 0.1 * rng.standard_normal(150), np.array([[centre - 10.0, 40.0]])
    kernel = 0.1 * hk.kernels.OnSphere(Matern(500.0)) + WhiteKernel(0.01)
    expected = UniversalKriging(kernel, X, y, 1e-10, linear).predict(new)[0].item()
    X[:, 0] = (X[:, 0] - lowest) % 360 + lowest
    model = Regressor(kernel, optimizer=None, trend="linear").fit(X, y)
    assert_allclose(model.predict(new + np.outer([-360, 0, 360], [1, 0])), expected, rtol=1e-6)
    assert expected == pytest.approx(-3, abs=0.2)


def test_many_draws_before_a_fit_make_no_dense_matrix(monkeypatch):
    monkeypatch.delattr(_process, "kernel_values")
    monkeypatch.delattr(gaussian_process.GaussianProcessRegressor, "sample_y")
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 55)] * 2), -1).reshape(-1, 2)
    for kernel in (Matern(0.2), Matern(0.2) + WhiteKernel(0.1)):
        draws = Regressor(kernel).sample_y(grid, 10)
        white = np.linalg.solve(np.linalg.cholesky(kernel(grid)), draws)
        assert white.shape == (3025, 10)
        assert white.var() == pytest.approx(1, abs=5 * (2 / white.size) ** 0.5)


def test_predictions_without_the_noise_set_nothing_up_again(never_dense, monkeypatch):
    X, y = sample_data(500, 2)
    model = Regressor(NAIVE, optimizer=None, method="multiscale").fit(X, y)
    with_noise = model.predict(X[:9], return_std=True)[1]
    monkeypatch.delattr(_multiscale, "MultiscaleKriging")
    model.kernel_.k2.noise_level = 0.0
    assert_allclose(model.predict(X[:9], return_std=True)[1] ** 2 + 1, with_noise**2, rtol=0.02)


@pytest.mark.parametrize(
    "fit",
    [lambda X, y: Regressor(NAIVE).fit(X, y), lambda X, y: hk.GaussianProcess(NAIVE, X).fit(y)],
    ids=["regressor", "process"],
)
def test_a_column_that_is_not_numbers_is_named(fit):
    frame, y = pd.DataFrame({"x": np.arange(4.0)}), np.arange(4.0)
    with pytest.raises(ValueError, match="column 'day' of X holds dates"):
        fit(frame.assign(day=pd.date_range("2020", periods=4)), y)
    with pytest.raises(ValueError, match="column 'soil' of X holds text or categories"):
        fit(frame.assign(soil=pd.Categorical(["clay", "sand"] * 2)), y)
    for dtype in ("Float64", object):
        with pytest.raises(ValueError, match=r"y is missing \(NaN\) in row 2"):
            fit(frame, pd.Series([1.0, 2.0, pd.NA, 3.0], dtype=dtype))


@pytest.mark.parametrize("kind", [list, pd.Series])
def test_alpha_may_be_any_sequence_and_n_jobs_is_accepted(kind):
    (X, y), alpha = sample_data(20, 1), np.linspace(0.1, 1, 20)
    ours = Regressor(NAIVE, alpha=kind(alpha), optimizer=None, n_jobs=2).fit(X, y)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(exact_likelihood(NAIVE, X, y, alpha))


@pytest.mark.parametrize("method", ["hodlr", "auto"])
@pytest.mark.parametrize("unit", [1e-10, 1e9])
def test_bounds_that_keep_a_search_on_its_plateau_are_named(unit, method):
    X, y = sample_data(200, 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        Regressor(NAIVE, method=method, normalize_y=True).fit(unit * X, y)
    assert any("Widen length_scale_bounds" in str(each.message) for each in caught)
