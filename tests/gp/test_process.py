"""GaussianProcess and Posterior, in each format, against dense formulas."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression_problems import UniversalKriging, draw, linear, sample_data
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import (
    RBF,
    CompoundKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    WhiteKernel,
)

import hodlrkit as hk
from hodlrkit.gp import _dense, _multiscale, _regressor, _setting
from hodlrkit.gp.kriging import _exact, _kriging
from hodlrkit.support import _memory

LARGE, SMALL, NOISE = 2.0 * RBF(0.5), 0.5 * Matern([0.1, 0.2], nu=1.5), WhiteKernel(0.03)
KERNEL = LARGE + SMALL + NOISE
X, Y = sample_data(700, 2)
NEW = 1.4 * sample_data(25, 2, 1)[0] - 0.2
each_method = pytest.mark.parametrize("method", ["dense", "hodlr", "multiscale"])


@each_method
def test_the_likelihood_and_its_gradient(method):
    gp = hk.GaussianProcess(KERNEL, X, noise=0.01, trend="linear", method=method, max_kl=1e-3)
    assert gp.method == method
    for theta in (None, KERNEL.theta + 0.2):
        dense = UniversalKriging(
            KERNEL if theta is None else KERNEL.clone_with_theta(theta), X, Y, 0.01, linear
        )
        value, gradient = gp.log_likelihood(Y, theta, gradient=True)
        assert value == pytest.approx(gp.log_likelihood(Y, theta), abs=1e-8)
        tolerance = 0.2 if method == "multiscale" else 1e-5
        assert_allclose([value, *gradient], [dense.likelihood, *dense.gradient], rtol=0, atol=tolerance)
    assert gp.kernel == KERNEL


def test_the_pattern_is_chosen_once_so_that_the_likelihood_is_smooth(monkeypatch):
    gp = hk.GaussianProcess(KERNEL, X, method="multiscale", max_kl=5.0)
    theta = KERNEL.theta - 0.7
    value, gradient = gp.log_likelihood(Y, theta, gradient=True)
    assert pickle.loads(pickle.dumps(gp)).log_likelihood(Y, theta) == pytest.approx(value, abs=1e-9)
    for name in ("choose_plan", "factor_and_plan"):
        monkeypatch.delattr(_multiscale, name)
    slopes = [
        gp.log_likelihood(Y, theta + step) - gp.log_likelihood(Y, theta - step) for step in 1e-4 * np.eye(6)
    ]
    assert_allclose(gradient, np.array(slopes) / 2e-4, rtol=1e-5, atol=1e-4)


@each_method
def test_the_report_is_on_the_covariance_behind_the_likelihood(method):
    gp, theta = hk.GaussianProcess(KERNEL, X, method=method), KERNEL.theta + 0.3
    # At y = 0 the likelihood is the log-determinant, whose excess is twice the KL.
    exact = multivariate_normal(cov=KERNEL.clone_with_theta(theta)(X)).logpdf(0 * Y)
    kl = gp.validate(theta, measures=["kl"], confidence=0.999, rng=0).kl
    assert kl.low - 1e-6 < exact - gp.log_likelihood(0 * Y, theta) < kl.high + 1e-6
    assert (kl.value > 1e-3) == (method == "multiscale")


@each_method
def test_an_indefinite_trial_has_no_likelihood(method):
    kernel = hk.kernels.OscillatoryExponential(1.0, 0.02, length_scale_bounds="fixed")
    gp = hk.GaussianProcess(kernel, X, noise=0.5, method=method)
    value, gradient = gp.log_likelihood(Y, [np.log(3.0)], gradient=True)
    assert (value, gradient.tolist()) == (-np.inf, [0.0])


def dense_part(dense, kernel, has_trend):
    """The mean and the covariance of a process with this kernel, plus the trend if it has one."""
    cross, design = kernel(NEW, X), has_trend * linear(NEW)
    rest = design - cross @ dense.inverse @ dense.F
    covariance = kernel(NEW) - cross @ dense.inverse @ cross.T + rest @ dense.coefficient_covariance @ rest.T
    return (design @ dense.coefficients + cross @ dense.weights)[:, 0], covariance


PARTS = {
    "field": ("field", LARGE + SMALL, True),
    "observation": ("observation", KERNEL + WhiteKernel(0.01), True),
    "trend": ("trend", WhiteKernel(0.0), True),
    "one summand": (SMALL, SMALL, False),
    "two summands": (NOISE + LARGE, LARGE + NOISE, False),
}


@pytest.fixture(scope="module", params=["dense", "hodlr", "multiscale"])
def posterior(request):
    return hk.GaussianProcess(KERNEL, X, noise=0.01, trend="linear", method=request.param).condition(Y)


@pytest.fixture(scope="module")
def dense():
    return UniversalKriging(KERNEL, X, Y, 0.01, linear)


@pytest.mark.parametrize("name", PARTS)
def test_each_part_is_predicted_and_drawn(posterior, dense, name):
    part, kernel, has_trend = PARTS[name]
    expected, covariance = dense_part(dense, kernel, has_trend)
    spread, count = covariance.diagonal() ** 0.5, 4000
    means, deviations = posterior.predict(NEW, return_std=True, part=part)
    assert (np.abs(means - expected) < 0.01 * spread).all()
    assert (np.abs(posterior.predict(NEW, part=part) - expected) < 0.01 * spread).all()
    assert_allclose(deviations, spread, rtol=0.01)
    errors = (posterior.sample(NEW, count, part=part, rng=0) - expected) / spread
    correlation = covariance / np.outer(spread, spread)
    assert_allclose(errors.T @ errors / count, correlation, rtol=0, atol=5 * (2 / count) ** 0.5)


def test_the_estimates(posterior, dense):
    assert_allclose(posterior.trend_coef, dense.coefficients[:, 0], rtol=0, atol=1e-3)
    estimate, summary = posterior.log_likelihood, posterior.summary()
    assert estimate.low - 1e-5 < dense.likelihood < estimate.high + 1e-5 < estimate.low + 0.5
    errors = [row.standard_error / row.value for row in summary.hyperparameters.values()]
    assert_allclose(errors, np.linalg.inv(dense.information()).diagonal() ** 0.5, rtol=0.05)
    assert summary.aic == pytest.approx(2 * 9 - 2 * dense.likelihood, abs=0.5)
    assert summary.bic == pytest.approx(np.log(700) * 9 - 2 * dense.likelihood, abs=0.5)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_predicts_the_same_and_edits_do_not_reach_it(posterior, duplicate):
    twin = duplicate(posterior)
    twin.kernel.k2.noise_level = 9.0
    assert twin.kernel == KERNEL
    assert_allclose(twin.predict(NEW, return_std=True), posterior.predict(NEW, return_std=True), rtol=1e-9)


@pytest.mark.parametrize("reml", [False, True])
@each_method
def test_a_fit_ends_where_the_dense_gradient_vanishes(method, reml):
    y = 5 + X[:, 0] + draw(SMALL + NOISE, X, np.random.default_rng(0))
    gp = hk.GaussianProcess(1.0 * Matern([1.0, 1.0]) + WhiteKernel(), X, trend="linear", method=method)
    posterior = gp.fit(y, reml=reml)
    dense = UniversalKriging(posterior.kernel, X, y, 0.0, linear, reml)
    covariance = np.linalg.inv(dense.information())
    assert np.abs(covariance @ dense.gradient / covariance.diagonal() ** 0.5).max() < 0.25
    assert posterior.log_likelihood.low - 1e-4 < dense.likelihood < posterior.log_likelihood.high + 1e-4


def test_an_offset_is_added_to_the_field():
    plain, offset = hk.GaussianProcess(KERNEL, X), 3 * X[:, 1]
    shifted = hk.GaussianProcess(KERNEL, X, offset=offset)
    assert shifted.log_likelihood(Y + offset) == pytest.approx(plain.log_likelihood(Y))
    assert_allclose(
        shifted.condition(Y + offset).predict(NEW, offset=2.0), plain.condition(Y).predict(NEW) + 2
    )
    assert_allclose(shifted.sample(2, rng=0), plain.sample(2, rng=0) + offset)


@pytest.mark.parametrize("kernel", [KERNEL, LARGE], ids=["noisy", "singular"])
@each_method
def test_prior_draws_have_the_covariance(method, kernel):
    draws = hk.GaussianProcess(kernel, X, method=method).sample(3000, rng=0)
    assert draws.shape == (3000, 700)
    some = draws[:, ::50]
    assert_allclose(some.T @ some / 3000, kernel(X[::50]), rtol=0, atol=5 * 2.53 * (2 / 3000) ** 0.5)


def test_where_patterns_would_cost_as_much_one_dense_factor_answers_everything(monkeypatch):
    monkeypatch.setattr(_multiscale, "QUICK_SIZE", 0)
    monkeypatch.setattr(_exact, "SMALL", 0)
    points, new = np.split(np.random.default_rng(0).random((1700, 3)), [1600])
    kernel, y = RBF(0.15) + WhiteKernel(1e-4), np.sin(9 * points[:, 0])
    exact, posterior = (
        hk.GaussianProcess(kernel, points, trend="linear", method=method).condition(y)
        for method in ("dense", "multiscale")
    )
    for module, name in [(_exact, "DenseFactor"), (_kriging, "LocalKriging"), (_multiscale, "factor_of")]:
        monkeypatch.delattr(module, name)
    assert_allclose(posterior.predict(new, return_std=True), exact.predict(new, return_std=True), rtol=1e-6)
    assert_allclose(posterior.cross_validate().deviations, exact.cross_validate().deviations, rtol=1e-6)
    draws = (each.sample(new, 2, part="observation", rng=0) for each in (posterior, exact))
    assert_allclose(*draws, rtol=0, atol=1e-6)
    assert posterior.log_likelihood.value == pytest.approx(exact.log_likelihood.value, abs=1e-4)
    for name, row in exact.summary().hyperparameters.items():
        found = posterior.summary().hyperparameters[name]
        assert found.standard_error == pytest.approx(row.standard_error, rel=0.1)


def test_a_large_posterior_reports_the_exact_likelihood_from_a_loose_factor(monkeypatch):
    monkeypatch.setattr(_exact, "LARGEST_DENSE", 0)
    monkeypatch.setattr(_multiscale, "QUICK_SIZE", 0)
    rng = np.random.default_rng(0)
    for points, kernel in (
        (rng.random((2500, 3)), Matern(0.3) + WhiteKernel(0.01)),
        (rng.standard_normal((2500, 2)) ** 3, RBF(0.5) + WhiteKernel(0.1)),
    ):
        # The data are not from the model, so the factor's own likelihood is far off.
        y = np.sign(np.sin(7 * points[:, 0]))
        exact = hk.GaussianProcess(kernel, points, method="dense").log_likelihood(y)
        posterior = hk.GaussianProcess(kernel, points, method="multiscale").condition(y)
        estimate = posterior.log_likelihood
        assert posterior.summary().kl > 1
        assert abs(estimate.value - exact) < 1.5 * (estimate.high - estimate.value) < 1.5


@pytest.mark.parametrize(
    ("kernel", "shape", "method"),
    [
        (Matern() + NOISE, (1000, 2), "dense"),
        (Matern() + NOISE, (3000, 1), "hodlr"),
        (hk.kernels.OnColumns(Matern(), [2]) + NOISE, (3000, 5), "hodlr"),
        (Matern() + NOISE, (3000, 2), "multiscale"),
        (hk.kernels.OnSphere(Matern()) + NOISE, (3000, 2), "multiscale"),
        (Matern() + NOISE, (9000, 3), "multiscale"),
        (RBF(), (3000, 2), "dense"),
        (Matern() * ExpSineSquared() + NOISE, (3000, 2), "dense"),
        (Matern() + DotProduct() + NOISE, (3000, 8), "dense"),
        (Matern() + NOISE, (300_000, 5), "multiscale"),
    ],
    ids=str,
)
def test_auto_chooses_by_size_dimension_and_kernel(kernel, shape, method):
    assert hk.GaussianProcess(kernel, np.random.default_rng(0).random(shape)).method == method


def test_the_memory_limit_is_respected(monkeypatch):
    for module in (_setting, _memory):
        monkeypatch.setattr(module, "available_bytes", lambda: 1e8)
    points = np.random.default_rng(0).random((200_000, 2))
    assert hk.GaussianProcess(RBF(), points[:3000]).method == "multiscale"
    with pytest.raises(MemoryError, match='method="auto"'):
        hk.GaussianProcess(KERNEL, points[:5000], method="dense").log_likelihood(points[:5000, 0])
    with pytest.raises(MemoryError, match="fewer rows of X"):
        hk.GaussianProcess(KERNEL, points).fit(points[:, 0])
    with pytest.raises(MemoryError, match="Lower size"):
        hk.GaussianProcess(KERNEL, X).sample(10**6)
    with pytest.raises(MemoryError, match="Lower n_samples"):
        hk.GaussianProcessRegressor(KERNEL, optimizer=None).fit(X, Y).sample_y(NEW, 10**7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: hk.GaussianProcess(KERNEL, X, method="fast"), "method must be one of"),
        (lambda gp: hk.GaussianProcess(KERNEL, X, noise=-1.0), "noise is a variance"),
        (lambda gp: hk.GaussianProcess(KERNEL, X, noise=[1.0, 2.0]), r"noise must be .* shape \(2,\)"),
        (lambda gp: hk.GaussianProcess(KERNEL, X, accuracy=2), "accuracy must be positive and below 1"),
        (lambda gp: hk.GaussianProcess(KERNEL, X, trend="cubic"), "trend must be"),
        (lambda gp: hk.GaussianProcess(KERNEL, X, trend=[2]), "trend asks for the column 2"),
        (lambda gp: hk.GaussianProcess(KERNEL, X, trials=3), "trials applies to"),
        (lambda gp: gp.log_likelihood(Y[1:]), "one value for each of the 700 points"),
        (lambda gp: gp.log_likelihood(Y, [0.0]), "theta has not the correct number"),
        (lambda gp: gp.fit(np.where(Y > 4, np.nan, Y)), "y has a NaN"),
        (lambda gp: gp.condition(Y).predict(X[:, :1]), "X has 1 columns"),
        (lambda gp: gp.condition(Y).predict(NEW, part="noise"), "part must be"),
        (lambda gp: gp.condition(Y).predict(NEW, part=RBF(0.5)), "no summand"),
        (lambda gp: gp.condition(Y).predict(NEW, part="observation"), "its own noise"),
        (lambda gp: gp.condition(Y).predict(NEW, part="trend", offset=1.0), "offset is added"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(hk.GaussianProcess(KERNEL, X, noise=X[:, 0]))


@pytest.mark.parametrize("kernel", [CompoundKernel([LARGE, LARGE]), 2.0 * CompoundKernel([LARGE, LARGE])])
def test_a_stack_of_kernels_is_named(kernel):
    with pytest.raises(ValueError, match="cannot be a CompoundKernel"):
        hk.GaussianProcess(kernel, X)
    for estimator in (hk.GaussianProcessRegressor, hk.GaussianProcessClassifier):
        with pytest.raises(ValueError, match="cannot be a CompoundKernel"):
            estimator(kernel).fit(X, Y > 3)


def test_a_dataframes_columns_must_keep_their_order():
    frame = pd.DataFrame(X)
    for model in (
        hk.GaussianProcess(KERNEL, frame).condition(pd.Series(Y)),
        hk.GaussianProcessRegressor(KERNEL, optimizer=None).fit(frame, Y),
    ):
        assert np.array_equal(model.predict(frame), model.predict(X))
        with pytest.raises(ValueError, match=r"columns \[1, 0\], but the observations have \[0, 1\]"):
            model.predict(frame[[1, 0]])


@each_method
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_theta_that_overflows_makes_a_sampler_step_back(method, likelihood):
    y = np.round(Y[:200] - Y[:200].min())
    gp = hk.GaussianProcess(1.0 * Matern(0.3) + NOISE, X[:200], likelihood=likelihood, method=method)
    before = gp.log_likelihood(y)
    for theta in ([800, 0, 0], [0, -800, 0], [0, -400, 0], [0, 0, 800]):
        value, gradient = gp.log_likelihood(y, theta, gradient=True)
        assert gp.log_likelihood(y, theta) == value == -np.inf
        assert not gradient.any()
    assert gp.log_likelihood(y, [400, 0, 0]) < before - 1000
    assert gp.log_likelihood(y) == before


@each_method
def test_a_singular_covariance_has_no_likelihood(method):
    gp = hk.GaussianProcess(RBF(1.0), np.vstack([X[:100], X[:100]]), method=method)
    assert gp.log_likelihood(Y[:200]) == -np.inf


def test_a_trend_takes_the_columns_that_were_meant():
    def coefficients(points, trend):
        return hk.GaussianProcess(KERNEL, points, trend=trend).condition(Y[:50]).trend_coef

    assert_allclose(coefficients(X[:50], [True, False]), coefficients(X[:50], [0]))
    with pytest.raises(ValueError, match="each of the 2 columns"):
        coefficients(X[:50], [True])
    with pytest.raises(ValueError, match="label of one column of X and the position of another"):
        coefficients(pd.DataFrame(X[:50], columns=[1, 2]), [1])


@pytest.mark.parametrize("columns", [["intercept", "b"], ["b", "b"]])
def test_columns_of_the_same_name_keep_their_own_coefficients(columns):
    plain, named = (
        hk.GaussianProcess(KERNEL, points, trend="linear").condition(Y[:50]).summary()
        for points in (X[:50], pd.DataFrame(X[:50], columns=columns))
    )
    assert [row.value for row in named.trend.values()] == pytest.approx(
        [r.value for r in plain.trend.values()]
    )
    assert named.aic == pytest.approx(plain.aic)


def test_the_regressors_summary_has_the_kl_of_its_covariance_before_that_is_read(monkeypatch):
    monkeypatch.setattr(_setting, "DENSE_SIZE", 0)
    for module in (_multiscale, _regressor):
        monkeypatch.setattr(module, "QUICK_SIZE", 0)
    model = hk.GaussianProcessRegressor(KERNEL, optimizer=None, method="multiscale").fit(X, Y)
    assert "covariance_" not in vars(model)
    assert model.summary().kl == model.covariance_.kl <= 1


def test_very_many_folds_are_announced_before_the_work():
    x = np.linspace(0, 1, 6000)
    posterior = hk.GaussianProcess(Matern(0.2) + NOISE, x).condition(np.sin(5 * x))
    with pytest.raises(hk.PerformanceWarning, match="3,000 folds"):  # Warnings are errors in the tests.
        posterior.cross_validate(np.arange(6000) // 2)


class VaryingNoise(WhiteKernel):
    def __call__(self, X, Y=None, eval_gradient=False):
        return np.diag(self.diag(X)) if Y is None else np.zeros((len(X), len(Y)))

    def diag(self, X):
        return self.noise_level * (1 + X[:, 0] ** 2)


@each_method
def test_the_field_leaves_out_a_subclass_of_white_noise(method):
    noise, points, y = VaryingNoise(0.1), X[:200], Y[:200]
    as_kernel = hk.GaussianProcess(SMALL + noise, points, method=method).condition(y)
    as_known = hk.GaussianProcess(SMALL, points, noise=noise.diag(points), method="dense").condition(y)
    assert_allclose(
        as_kernel.predict(NEW, return_std=True), as_known.predict(NEW, return_std=True), rtol=0.01
    )


def test_the_regressors_dense_factor_is_guarded_against_the_threaded_crash(monkeypatch):
    model = hk.GaussianProcessRegressor(KERNEL, optimizer=None, leaf_size=50).fit(X[:200], Y[:200])
    sizes, guard = [], _dense.safe_blas
    monkeypatch.setattr(_dense, "safe_blas", lambda size: sizes.append(size) or guard(size))
    assert_allclose(model.L_, np.linalg.cholesky(KERNEL(X[:200])), rtol=0, atol=1e-6)
    assert sizes == [200]


def test_the_regressors_covariance_keeps_the_method_of_the_fit():
    model = hk.GaussianProcessRegressor(KERNEL, optimizer=None).fit(X[:100], Y[:100])
    assert isinstance(model.set_params(method="multiscale").covariance_, hk.HODLR)


def test_the_regressors_covariance_keeps_the_budget_of_the_fit():
    first, second = (
        hk.GaussianProcessRegressor(KERNEL, optimizer=None, max_kl=0.01).fit(X, Y) for _ in range(2)
    )
    assert second.set_params(max_kl=50.0, rank=2).covariance_.kl == first.covariance_.kl <= 0.01


@each_method
def test_only_the_multiscale_method_advises_a_lower_budget(method):
    report = hk.GaussianProcess(KERNEL, X[:100], method=method).validate(rng=0)
    assert ("max_kl" in report._advice) == (method == "multiscale")


def test_the_likelihoods_interval_covers_also_where_interpolation_moves_the_trace(monkeypatch):
    monkeypatch.setattr(_exact, "LARGEST_DENSE", 0)
    monkeypatch.setattr(_multiscale, "QUICK_SIZE", 0)
    misses = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        points, y = rng.random((2200 if seed < 4 else 700, 2 + seed % 2)), rng.standard_normal(2200)
        kernel = (RBF if seed % 4 < 2 else Matern)(rng.uniform(0.05, 0.15)) + WhiteKernel(0.003)
        exact = hk.GaussianProcess(kernel, points, method="dense").log_likelihood(y[: len(points)])
        posterior = hk.GaussianProcess(kernel, points, method="multiscale").condition(y[: len(points)])
        estimate = posterior.log_likelihood
        misses.append(abs(estimate.value - exact) / (estimate.high - estimate.value))
    # Four misses of a 95% interval in twenty have a chance of under 2%.
    assert np.sum(np.array(misses) > 1) < 4 and max(misses) < 2
