import copy
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from regression_problems import UniversalKriging, sample_data
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    PairwiseKernel,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from vega_datasets import local_data

import hodlrkit as hk


class UnknownKernel(RBF):
    """A subclass has no formula, so it goes through its own gradient."""


Regressor = hk.GaussianProcessRegressor
SCALE, NOISE = ConstantKernel(1.3), WhiteKernel(0.05)
KERNELS = [
    (1, SCALE * RBF(0.1) + NOISE),
    (2, SCALE * RBF([0.1, 0.3]) + NOISE),
    *((2, Matern(0.2, nu=nu) + Matern([0.1, 0.3], nu=nu)) for nu in (0.5, 1.5, 2.5)),
    (1, RationalQuadratic(0.2, 1.5) * ExpSineSquared(1.2, 0.3) + SCALE),
    (1, SCALE * hk.kernels.OscillatoryExponential(0.2, 5.0) + RBF(0.3, "fixed") * NOISE),
    (1, RationalQuadratic(0.2, 1.5, alpha_bounds="fixed") + DotProduct(0.5) * RBF(0.4) + NOISE),
    (2, (RBF(0.3) + NOISE) ** 2),
    (1, PairwiseKernel(3.0, metric="rbf") * SCALE + UnknownKernel(0.1)),
    (2, Matern([0.2, 0.4], nu=0.8) + Matern(0.3, nu=3.0)),
]


def both(X, y, kernel, leaf_size=None, **options):
    ours = Regressor(kernel, leaf_size=leaf_size, **options).fit(X, y)
    return ours, gaussian_process.GaussianProcessRegressor(kernel, **options).fit(X, y)


@pytest.mark.parametrize("leaf_size", [None, 40], ids=["dense", "hodlr"])
@pytest.mark.parametrize(("dimension", "kernel"), KERNELS, ids=str)
def test_the_likelihood_its_gradient_and_the_posterior_are_dense_ones(dimension, kernel, leaf_size):
    X, y = sample_data(171, dimension)
    ours, dense = both(X, np.c_[y, y**2], kernel, leaf_size, alpha=0.01, optimizer=None, normalize_y=True)
    value, gradient = ours.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    assert value == pytest.approx(dense.log_marginal_likelihood_value_, abs=1e-4)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(value, abs=1e-6)
    # Some of scikit-learn's own gradients are coarse finite differences.
    steps, likelihood = 1e-5 * np.eye(kernel.n_dims), dense.log_marginal_likelihood
    expected = [(likelihood(kernel.theta + step) - likelihood(kernel.theta - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-4)
    new = sample_data(50, dimension, 1)[0]
    for option in ({"return_std": True}, {"return_cov": True}):
        for actual, wanted in zip(ours.predict(new, **option), dense.predict(new, **option), strict=True):
            np.testing.assert_allclose(actual, wanted, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kernel", [RBF(0.05) + NOISE, Matern(0.1, nu=1.5)], ids=str)
def test_noise_from_a_millionth_to_one(kernel, never_dense):
    X, y = sample_data(1000, 1)
    noise = np.random.default_rng(0).permutation(np.logspace(-6, 0, 1000))
    ours, dense = both(X, y, kernel, alpha=noise, optimizer=None)
    # Enough points to share one tree with the data: some on the data, and some far outside.
    new = np.vstack([X[:500], np.linspace(-1, 2, 2500)[:, None]])
    (means, deviations), expected = ours.predict(new, return_std=True), dense.predict(new, return_std=True)
    np.testing.assert_allclose(means, expected[0], rtol=0, atol=1e-4)
    np.testing.assert_allclose(deviations, expected[1], rtol=1e-5)
    np.testing.assert_allclose(
        ours.predict(new[::10], return_cov=True)[1].diagonal(), deviations[::10] ** 2, rtol=1e-5
    )


def test_many_variances_in_two_dimensions():
    X, y = sample_data(3000, 2)
    ours, dense = both(X, y, RBF(0.4), alpha=0.04, optimizer=None)
    new = 1.4 * sample_data(20_000, 2, 1)[0]
    for actual, wanted in zip(ours.predict(new, True), dense.predict(new[:200], True), strict=True):
        np.testing.assert_allclose(actual[:200], wanted, rtol=0, atol=1e-6)


def test_the_looser_gradient_of_a_large_two_dimensional_search_is_the_dense_one():
    (X, y), kernel = sample_data(2100, 2), SCALE * Matern([0.2, 0.4], nu=2.5) + NOISE
    model = Regressor(kernel, optimizer=None, leaf_size=128, trend="constant").fit(X, y)
    value, gradient = model.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    dense = UniversalKriging(kernel, X, y, 1e-10, lambda X: np.ones((len(X), 1)))
    # The search's matrix is looser than the fitted one, so it is not the same number.
    assert value != model.log_marginal_likelihood_value_
    np.testing.assert_allclose([value, *gradient], [dense.likelihood, *dense.gradient], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("size", "dimension", "length", "optimizer"),
    [
        (50_000, 2, 1e-6, "fmin_l_bfgs_b"),
        (8000, 3, 0.2, "fmin_l_bfgs_b"),
        (100_000, 2, 0.2, None),
    ],
    ids=["a start in the wrong units", "a search", "no search"],
)
def test_a_fit_that_would_take_minutes_warns_at_the_start(size, dimension, length, optimizer):
    model = Regressor(SCALE * Matern(length, nu=0.5) + NOISE, optimizer=optimizer)
    # Warnings are errors here, so the fit ends with this one.
    with pytest.raises(hk.PerformanceWarning, match='method="multiscale"'):
        model.fit(*sample_data(size, dimension))


def test_20000_points_on_each_side_need_no_square_array():
    (X, y), new = sample_data(20_000, 1), np.linspace(0, 1, 20_000)[:, None]
    model = Regressor(SCALE * RBF(0.1) + NOISE, optimizer=None).fit(X, y)
    model.predict(new, return_std=True)
    tracemalloc.start()
    model.log_marginal_likelihood(model.kernel_.theta, eval_gradient=True)
    means, deviations = model.predict(new, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * 20_000**2
    few_means, covariance = model.predict(new[::50], return_cov=True)
    np.testing.assert_allclose(means[::50], few_means, rtol=0, atol=1e-6)
    np.testing.assert_allclose(deviations[::50] ** 2, covariance.diagonal(), rtol=0, atol=1e-9)
    assert np.abs(means - 3 - np.sin(9 * new[:, 0])).max() < 0.1


def test_nine_dimensions_warn_and_give_the_dense_gradient():
    (X, y), kernel = sample_data(1600, 9), RBF(np.linspace(0.5, 1.5, 9))
    with pytest.warns(hk.PerformanceWarning, match="Compression does not pay"):
        model = Regressor(kernel, alpha=0.04, optimizer=None).fit(X, y)
        gradient = model.log_marginal_likelihood(kernel.theta, eval_gradient=True)[1]
    assert model.covariance_.ranks == ()
    covariance = kernel(X)
    inverse = np.linalg.inv(covariance + 0.04 * np.eye(1600))
    weights = (np.outer(inverse @ y, inverse @ y) - inverse) * covariance
    expected = [z**2 @ weights.sum(axis=1) - z @ weights @ z for z in (X / kernel.length_scale).T]
    np.testing.assert_allclose(gradient, expected, rtol=1e-6)


def real_problem(name):
    if name == "temperatures":
        kernel = SCALE * RBF(200.0) + ConstantKernel(0.3) * hk.kernels.OscillatoryExponential(100.0, 1 / 24)
        return (
            np.arange(700.0)[:, None],
            local_data.seattle_temps()["temp"][:700],
            kernel + WhiteKernel(0.05, (1e-2, 1)),
        )
    airports = local_data.airports().query("-125 < longitude < -60")[::4]
    X = airports[["longitude", "latitude"]].to_numpy()
    return X, airports["name"].str.len(), ConstantKernel(0.3) * Matern(5.0, nu=1.5) + WhiteKernel(0.5)


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize("name", ["temperatures", "airports"])
def test_a_fit_to_real_data_reaches_scikit_learns_optimum(name):
    ours, dense = both(*real_problem(name), 100, normalize_y=True)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(dense.log_marginal_likelihood_value_, abs=0.1)


def test_indefinite_trial_values_do_not_end_the_fit():
    X, y = sample_data(300, 2)
    # This kernel is indefinite in 2-D at high frequencies, where the first long step lands.
    kernel = hk.kernels.OscillatoryExponential(1.0, 0.02, length_scale_bounds="fixed")
    y = np.cos(4 * X[:, 0]) + 0.1 * (y - 3)
    model = Regressor(kernel, alpha=0.5, leaf_size=80).fit(X, 3 * y)
    values = [model.log_marginal_likelihood([theta]) for theta in np.linspace(-4, 11, 31)]
    assert values[-1] == -np.inf
    assert model.log_marginal_likelihood([np.log(0.02)]) + 1 < max(values)
    assert model.log_marginal_likelihood_value_ > max(values) - 1e-3


def test_a_fit_that_runs_into_indefiniteness_says_so():
    X = np.linspace(0, 1, 40)[:, None]
    with warnings.catch_warnings(record=True, action="always") as caught:
        Regressor(RBF(0.03), alpha=0.0).fit(X, X[:, 0])
    assert any(each.category is ConvergenceWarning and "Raise alpha" in str(each.message) for each in caught)


def test_leave_one_out_is_a_refit_without_each_point():
    (X, y), noise = sample_data(200, 2), np.linspace(0.01, 0.1, 200)
    means, variances = (
        Regressor(RBF(0.3) + NOISE, alpha=noise, optimizer=None, leaf_size=20).fit(X, y).leave_one_out()
    )
    for index in range(0, 200, 13):
        rest = np.arange(200) != index
        dense = gaussian_process.GaussianProcessRegressor(RBF(0.3) + NOISE, alpha=noise[rest], optimizer=None)
        mean, deviation = dense.fit(X[rest], y[rest]).predict(X[[index]], return_std=True)
        assert (means[index], variances[index]) == pytest.approx((mean[0], deviation[0] ** 2 + noise[index]))


def test_the_report_shows_the_budget():
    model = Regressor(Matern(0.2, nu=1.5), alpha=0.04, optimizer=None, max_kl=0.01).fit(*sample_data(600, 2))
    kl = model.validate(measures=["kl"], confidence=0.999, rng=0).kl
    assert 0.001 < kl.low < model.covariance_.kl < min(kl.high, 0.01)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), clone])
def test_a_changed_copy_refits_as_a_fresh_model(regressor, duplicate):
    X, y = sample_data(300, 1)
    model = duplicate(regressor(RBF(0.1), alpha=0.04, optimizer=None).fit(X, y))
    model.set_params(kernel__length_scale=0.3).fit(X[:250], y[:250])
    fresh = regressor(RBF(0.3), alpha=0.04, optimizer=None).fit(X[:250], y[:250])
    np.testing.assert_array_equal(model.predict(X, return_std=True), fresh.predict(X, return_std=True))


@pytest.mark.parametrize("normalize_y", [False, True])
@pytest.mark.parametrize("shape", [(7,), (7, 1), (7, 2)])
def test_shapes_and_values_are_scikit_learns(shape, normalize_y):
    rng = np.random.default_rng(0)
    ours, dense = both(rng.random((7, 3)), rng.random(shape), None, normalize_y=normalize_y, optimizer=None)
    new = rng.random((4, 3))

    def results(model):
        posterior = [model.predict(new), *model.predict(new, True), *model.predict(new, False, True)]
        return [*posterior, model.sample_y(new, 3), model.alpha_, model.L_, model.y_train_, model.X_train_]

    for actual, expected in zip(results(ours), results(dense), strict=True):
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6)


def test_the_default_kernel_is_fitted_as_scikit_learns_is():
    ours, dense = both(*sample_data(60, 1), None, alpha=0.04)
    np.testing.assert_allclose(ours.kernel_.theta, dense.kernel_.theta, rtol=0, atol=1e-3)


def test_restarts_and_a_custom_optimizer_follow_scikit_learn():
    def first_point(objective, theta, bounds):
        return theta, objective(theta, eval_gradient=False)

    options = {"alpha": 0.04, "optimizer": first_point, "n_restarts_optimizer": 9, "random_state": 0}
    ours, dense = both(*sample_data(60, 1), RBF(90.0, (0.01, 100)), **options)
    assert ours.kernel_.length_scale == dense.kernel_.length_scale != 90


def test_pipelines_and_grid_searches():
    model = make_pipeline(StandardScaler(), Regressor(RBF(), alpha=0.04, optimizer=None, normalize_y=True))
    search = GridSearchCV(model, {"gaussianprocessregressor__kernel__length_scale": [1e-4, 0.5, 50.0]}, cv=3)
    assert list(search.fit(*sample_data(400, 1)).best_params_.values()) == [0.5]


def test_a_failed_fit_names_alpha_and_keeps_the_earlier_one():
    X, y = sample_data(300, 1)
    model = Regressor(alpha=0.04).fit(X, y)
    before = model.predict(X)
    with pytest.raises(hk.NotPositiveDefiniteError, match="alpha"):
        model.set_params(alpha=0.0).fit(X[:200], y[:200])
    np.testing.assert_array_equal(model.predict(X), before)
    with pytest.raises(NotFittedError):
        Regressor().leave_one_out()


@pytest.mark.parametrize("accuracy", [{"max_kl": 0.01}, {"tol": 1e-9}], ids=str)
@pytest.mark.parametrize(("dimension", "length", "count"), [(1, 0.1, 30), (1, 0.1, 1500), (2, 0.3, 100)])
def test_a_cheaper_covariance_predicts_within_a_fraction_of_a_deviation(accuracy, dimension, length, count):
    rng, options = np.random.default_rng(0), {"kernel": RBF(length), "alpha": 1e-4, "optimizer": None}
    X, new = rng.random((1500, dimension)), rng.random((count, dimension))
    y = np.linalg.cholesky(RBF(length)(X) + 1e-4 * np.eye(1500)) @ rng.standard_normal(1500)
    means, deviations = Regressor(**options, **accuracy).fit(X, y).predict(new, return_std=True)
    exact, exact_deviations = (
        gaussian_process.GaussianProcessRegressor(**options).fit(X, y).predict(new, return_std=True)
    )
    assert (np.abs(means - exact) / exact_deviations).max() < 0.05
    np.testing.assert_allclose(deviations, exact_deviations, rtol=0.01)
