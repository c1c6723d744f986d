"""Trends, REML and the summary, in each format."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression_problems import UniversalKriging, draw, linear, sample_data
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _dense

KERNEL = 1.3 * Matern([0.3, 0.5], nu=1.5) + WhiteKernel(0.03)


def waves(X):
    return np.c_[np.sin(3 * X[:, 0]), X[:, 1] ** 2]


TRENDS = [("constant", lambda X: linear(X)[:, :1], False), ("linear", linear, True), (waves, waves, True)]


@pytest.mark.parametrize(("trend", "design", "reml"), TRENDS, ids=["constant", "linear", "function"])
def test_everything_is_dense_universal_kriging(regressor, trend, design, reml):
    (X, y), noise = sample_data(400, 2), np.linspace(0.001, 0.05, 400)
    y, new = np.c_[y, y**2 / 5], 2 * sample_data(30, 2, 1)[0] - 0.5
    model = regressor(KERNEL, alpha=noise, optimizer=None, trend=trend, reml=reml).fit(X, y)
    dense, is_exact = UniversalKriging(KERNEL, X, y, noise, design, reml), model.method == "hodlr"

    value, gradient = model.log_marginal_likelihood(KERNEL.theta, eval_gradient=True)
    assert value == pytest.approx(model.log_marginal_likelihood_value_, abs=1e-6)
    assert value == pytest.approx(dense.likelihood, abs=1e-5 if is_exact else 0.1)
    assert_allclose(gradient, dense.gradient, rtol=0, atol=1e-4 if is_exact else 0.1)
    assert_allclose(model.trend_coef_, dense.coefficients, rtol=0, atol=1e-5)

    means, covariance = dense.predict(new)
    assert_allclose(model.predict(new), means, rtol=0, atol=1e-5)
    assert_allclose(model.predict(new, return_cov=True)[1][..., 1], covariance, rtol=0, atol=1e-6)
    deviations = model.predict(new, return_std=True)[1][:, 0]
    assert_allclose(deviations, covariance.diagonal() ** 0.5, rtol=1e-6 if is_exact else 0.01)

    summary = model.summary()
    errors = [row.standard_error / row.value for row in summary.hyperparameters.values()]
    assert_allclose(errors, np.linalg.inv(dense.information()).diagonal() ** 0.5, rtol=0.04)
    errors = [row.standard_error for row in summary.trend.values()]
    assert_allclose(errors, np.tile(dense.coefficient_covariance.diagonal() ** 0.5, 2), rtol=1e-5)


def test_leave_one_out_estimates_the_trend_afresh(regressor):
    (X, y), noise = sample_data(200, 2), np.linspace(0.01, 0.1, 200)
    model = regressor(KERNEL, alpha=noise, optimizer=None, trend="linear").fit(X, y)
    means, variances = model.leave_one_out()
    for index in np.argsort(X.sum(axis=1))[[0, 50, 100, -1]]:
        rest = np.arange(200) != index
        mean, variance = UniversalKriging(KERNEL, X[rest], y[rest], noise[rest], linear).predict(X[[index]])
        tolerance = 1e-6 if model.method == "hodlr" else 0.01
        assert means[index] == pytest.approx(mean.item(), abs=tolerance * variance.item() ** 0.5)
        assert variances[index] == pytest.approx(variance.item() + noise[index], rel=tolerance)


@pytest.mark.parametrize("noise_level", [0.03, 0.5], ids=["as fitted", "noise edited"])
def test_samples_at_many_points_have_the_posteriors_moments(regressor, noise_level, monkeypatch):
    monkeypatch.setattr(_dense, "DENSE_SAMPLE_SIZE", 0)
    (X, y), new, count = sample_data(150, 2), 4 * sample_data(6, 2, 1)[0] - 1, 20_000
    model = regressor(KERNEL, optimizer=None, trend="linear", normalize_y=True).fit(X, np.c_[y, 9 * y**2])
    model.kernel_.k2.noise_level = noise_level
    samples, (means, covariance) = model.sample_y(new, count), model.predict(new, return_cov=True)
    assert samples.shape == (6, 2, count)
    errors = samples - means[..., None]
    white = np.vstack([np.linalg.solve(np.linalg.cholesky(covariance[..., k]), errors[:, k]) for k in (0, 1)])
    assert_allclose(white @ white.T / count, np.eye(12), rtol=0, atol=5 * (2 / count) ** 0.5)
    assert_allclose(white.mean(axis=1), 0, rtol=0, atol=5 / count**0.5)


def test_coefficients_are_in_the_users_units_far_from_the_origin():
    X, y = sample_data(200, 2)
    X = np.round(X * 2**20) / 2**20
    options = {"alpha": 0.01, "optimizer": None, "trend": "linear", "reml": True}
    far = hk.GaussianProcessRegressor(KERNEL, normalize_y=True, **options).fit(X + 2.0**30, 1e6 + y)
    dense = UniversalKriging(KERNEL, X, y / y.std(), 0.01, linear, reml=True)
    assert far.log_marginal_likelihood_value_ == pytest.approx(dense.likelihood, abs=1e-5)
    assert_allclose(far.trend_coef_[1:], y.std() * dense.coefficients[1:, 0], rtol=1e-6)
    assert_allclose(far.predict(X + 2.0**30) - 1e6, y.std() * dense.predict(X)[0][:, 0], rtol=0, atol=1e-5)


def test_more_targets_than_points():
    X, y = sample_data(12, 2)[0], np.random.default_rng(0).standard_normal((12, 40))
    model = hk.GaussianProcessRegressor(KERNEL, optimizer=None, trend="linear", reml=True).fit(X, y)
    dense = UniversalKriging(KERNEL, X, y, 1e-10, linear, reml=True)
    results = model.log_marginal_likelihood(KERNEL.theta, eval_gradient=True)
    assert_allclose(np.hstack(results), np.hstack([dense.likelihood, dense.gradient]), rtol=1e-9)


@pytest.mark.parametrize(
    ("trend", "X", "message"),
    [
        ("linear", np.c_[np.arange(9.0), np.full(9, 0.1)], r"rank deficient.*columns \[2\]"),
        ("linear", np.c_[np.arange(9.0), 5 + 0.3 * np.arange(9.0)], r"rank deficient.*columns \[1, 2\]"),
        ("linear", np.eye(2), "rank deficient: 2 sample"),
        (lambda X: np.c_[X, X.sum(axis=1)], sample_data(9, 2)[0], "rank deficient"),
        (lambda X: X.T, sample_data(9, 2)[0], r"trend returned shape \(2, 9\)"),
        (lambda X: X * np.nan, sample_data(9, 2)[0], "trend has a NaN"),
        ("quadratic", np.eye(2), "'trend' parameter"),
    ],
)
def test_a_bad_trend_is_named(trend, X, message):
    with pytest.raises(ValueError, match=message):
        hk.GaussianProcessRegressor(KERNEL, trend=trend).fit(X, X[:, 0])


def test_an_observation_that_alone_sets_a_coefficient_cannot_be_left_out():
    X = np.arange(9.0)[:, None]
    model = hk.GaussianProcessRegressor(RBF(), optimizer=None, trend=lambda X: X == 4).fit(X, X[:, 0])
    with pytest.raises(ValueError, match="Without observation 4"):
        model.leave_one_out()


def test_the_summary_names_each_row_and_becomes_plain_data():
    X, y = sample_data(100, 2)
    kernel = ConstantKernel(2.0) * ConstantKernel(0.5) * RBF(0.3, "fixed") + WhiteKernel(0.05, (0.05, 1))
    model = hk.GaussianProcessRegressor(kernel, optimizer=None, trend="linear", reml=True)
    summary = model.fit(pd.DataFrame(X, columns=["lon", "lat"]), y).summary()
    table = json.loads(json.dumps(summary.to_dict()))
    assert list(table["trend"]) == ["intercept", "lon", "lat"]
    assert [row["value"] for row in table["trend"].values()] == model.trend_coef_.tolist()
    assert (table["log_likelihood"], table["kl"]) == (model.log_marginal_likelihood_value_, 0.0)
    first, second, length, noise = table["hyperparameters"].values()
    # Only the product of the two constants is determined.
    assert first["standard_error"] == second["standard_error"] == np.inf > noise["standard_error"]
    assert (length["standard_error"], length["note"], noise["note"]) == (None, "fixed", "at its bound")
    assert all(word in str(summary) for word in ("noise variance", "lat", "AIC", "Restricted", "KL spent"))
    assert pickle.loads(pickle.dumps(summary)) == summary


@pytest.mark.filterwarnings("ignore:The optimal value found")
def test_the_intervals_cover_the_truth():
    rng, kernel, repeats = np.random.default_rng(0), 2.0 * Matern(0.1, nu=1.5) + WhiteKernel(0.1), 120
    X, truth = rng.random((200, 2)), np.array([2.0, 0.1, 0.1, 5.0, -1.0, 2.0])
    model, hits = hk.GaussianProcessRegressor(kernel, method="multiscale", trend="linear", reml=True), []
    for y in draw(kernel, X, rng, (repeats,)).T + linear(X) @ truth[3:]:
        summary = model.fit(X, y).summary()
        rows = [*summary.hyperparameters.values(), *summary.trend.values()]
        hits.append([row.low < value < row.high for row, value in zip(rows, truth, strict=True)])
    # Three and a half binomial standard deviations below 95%, and intervals that are not just wide.
    assert np.mean(hits, axis=0).min() > 0.88
    assert np.mean(hits) < 0.98


def test_a_recorded_multiscale_model_still_opens():
    model = pickle.loads((Path(__file__).parents[1] / "fixtures/v2_multiscale_regressor.pickle").read_bytes())
    assert isinstance(model.covariance_, hk.Multiscale)
    dense = UniversalKriging(model.kernel_, model.X_train_, model.y_train_, 1e-10, linear, reml=True)
    new = [10, 50] + 4 * sample_data(10, 2)[0]
    (means, deviations), (expected, covariance) = model.predict(new, return_std=True), dense.predict(new)
    assert_allclose(means, expected[:, 0], rtol=0, atol=1e-4)
    assert_allclose(deviations, covariance.diagonal() ** 0.5, rtol=0.01)
    assert model.log_marginal_likelihood(model.kernel_.theta) == pytest.approx(dense.likelihood, abs=0.1)
    errors = [row.standard_error / row.value for row in model.summary().hyperparameters.values()]
    assert_allclose(errors, np.linalg.inv(dense.information()).diagonal() ** 0.5, rtol=0.06)
