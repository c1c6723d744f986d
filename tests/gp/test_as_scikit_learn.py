"""Whatever a subclass, an edit or a configuration flag can tell is as in scikit-learn."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from regression_problems import sample_data
from sklearn import gaussian_process
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import (
    RBF,
    GenericKernelMixin,
    Kernel,
    Matern,
    PairwiseKernel,
    WhiteKernel,
)
from sklearn.utils.estimator_checks import estimator_checks_generator

import hodlrkit as hk

Regressor, Theirs = hk.GaussianProcessRegressor, gaussian_process.GaussianProcessRegressor
KERNEL = 1.0 * RBF(0.3) + WhiteKernel(0.01)
GRID = np.linspace(0, 1, 500)[:, None]


def other_factor(model):
    model.L_ = np.linalg.cholesky(KERNEL(model.X_train_) + np.eye(500))


def fewer_points(model):
    model.X_train_, model.alpha_, model.L_ = model.X_train_[:99], model.alpha_[:99], model.L_[:99, :99]


EDITS = {
    "no noise": lambda model: setattr(model.kernel_.k2, "noise_level", 0.0),
    "more noise": lambda model: model.kernel_.set_params(k2__noise_level=0.5),
    "signal only": lambda model: setattr(model, "kernel_", model.kernel_.k1),
    "less variance": lambda model: model.log_marginal_likelihood(
        KERNEL.theta - [1, 0, 0], clone_kernel=False
    ),
    "weights": lambda model: setattr(model, "alpha_", 2 * model.alpha_),
    "points": lambda model: setattr(model, "X_train_", model.X_train_ + 0.01),
    "scaling": lambda model: vars(model).update(_y_train_std=3.0, _y_train_mean=1.0),
    "factor": other_factor,
    "fewer points": fewer_points,
}


@pytest.mark.parametrize("edit", EDITS)
def test_predictions_follow_an_edit(regressor, edit):
    ours, theirs = (
        kind(KERNEL, optimizer=None).fit(GRID, np.sin(6 * GRID[:, 0])) for kind in (regressor, Theirs)
    )
    if edit == "fewer points":
        ours.L_ = theirs.L_
    for model in (ours, theirs):
        EDITS[edit](model)
    (means, deviations), expected = ours.predict(GRID, return_std=True), theirs.predict(GRID, return_std=True)
    assert_allclose(means, expected[0], rtol=0, atol=1e-5)
    assert_allclose(deviations, expected[1], rtol=1e-5 if ours.method == "hodlr" else 0.01)
    assert_allclose(
        ours.predict(GRID[::50], False, True)[1],
        theirs.predict(GRID[::50], False, True)[1],
        rtol=0,
        atol=1e-7,
    )
    if edit == "no noise":
        assert deviations[0] == pytest.approx(0.025904, rel=0.01)


def test_a_model_can_be_assembled_by_hand():
    ours, theirs = Regressor(), Theirs(KERNEL, optimizer=None).fit(*sample_data(50, 1))
    vars(ours).update(vars(theirs))
    assert_allclose(ours.predict(GRID, True), theirs.predict(GRID, True), rtol=1e-9)
    assert ours.log_marginal_likelihood(KERNEL.theta) == pytest.approx(theirs.log_marginal_likelihood_value_)


def test_the_likelihood_follows_edited_targets_and_alpha(regressor):
    models = [kind(KERNEL, optimizer=None).fit(*sample_data(200, 1)) for kind in (regressor, Theirs)]
    for model in models:
        model.alpha, model.y_train_ = 0.3, model.y_train_**2 / 4
    ours, theirs = (model.log_marginal_likelihood(KERNEL.theta) for model in models)
    assert ours == pytest.approx(theirs, abs=0.05)


def with_a_prior(base):
    class WithPrior(base):
        def log_marginal_likelihood(self, theta=None, eval_gradient=False, clone_kernel=True):
            result = super().log_marginal_likelihood(theta, eval_gradient, clone_kernel)
            if eval_gradient:
                return result[0] - 20 * theta @ theta, result[1] - 40 * theta
            return result - 20 * theta @ theta

    return WithPrior


def with_a_grid_search(base):
    class WithGridSearch(base):
        def _constrained_optimization(self, obj_func, initial_theta, bounds):
            trials = [initial_theta + shift for shift in (-1, 0.5, 1)]
            return min(
                ((theta, obj_func(theta, eval_gradient=False)) for theta in trials), key=lambda end: end[1]
            )

    return WithGridSearch


@pytest.mark.parametrize("optimizer", ["fmin_l_bfgs_b", None])
@pytest.mark.parametrize("subclass", [with_a_prior, with_a_grid_search])
def test_fit_calls_a_subclasss_hooks(regressor, subclass, optimizer):
    X, y = sample_data(150, 1)
    ours = subclass(Regressor)(KERNEL, optimizer=optimizer, **regressor.keywords).fit(X, y)
    theirs = subclass(Theirs)(KERNEL, optimizer=optimizer).fit(X, y)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, rtol=0, atol=0.01)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(
        theirs.log_marginal_likelihood_value_, abs=0.05
    )


def test_the_stored_likelihood_is_the_optimizers_own(regressor):
    def penalized(objective, theta, bounds):
        return theta, objective(theta, eval_gradient=False) + 7

    ours, theirs = (
        kind(KERNEL, optimizer=penalized).fit(*sample_data(60, 1)) for kind in (regressor, Theirs)
    )
    assert ours.log_marginal_likelihood() == pytest.approx(theirs.log_marginal_likelihood(), abs=0.05)


def test_a_subclass_need_not_know_the_added_arguments():
    class OwnInit(Regressor):
        def __init__(self, kernel=None):
            Theirs.__init__(self, kernel)

    ours, theirs = (kind(KERNEL).fit(*sample_data(60, 1)) for kind in (OwnInit, Theirs))
    assert_allclose(ours.predict(GRID, True), theirs.predict(GRID, True), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"leaf_size": 130}], ids=["dense", "hodlr"])
def test_a_noiseless_fit_does_not_stay_quietly_at_its_start(options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Regressor(1.0 * RBF(1.0), **options).fit(10 * GRID, np.sin(10 * GRID[:, 0]))
    has_warned = any(each.category is ConvergenceWarning for each in caught)
    assert model.log_marginal_likelihood_value_ > 5150 or (options and has_warned)


def test_alpha_may_be_a_column_and_a_wrong_shape_is_named():
    X, y = sample_data(3, 1)
    alpha = np.array([[0.1], [0.2], [0.3]])
    column, flat = (Regressor(KERNEL, alpha=each, optimizer=None).fit(X, y) for each in (alpha, alpha[:, 0]))
    assert_allclose(column.alpha_, flat.alpha_, rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"shape \(3, 2\), and y has 3 rows"):
        Regressor(alpha=np.ones((3, 2))).fit(X, y)


def test_parameter_validation_can_be_skipped():
    model = Regressor(KERNEL, optimizer=None, normalize_y=1)
    with pytest.raises(ValueError, match="normalize_y"):
        model.fit(*sample_data(9, 1))
    with sklearn.config_context(skip_parameter_validation=True):
        assert model.fit(*sample_data(9, 1)).y_train_.std() == pytest.approx(1)


def test_a_nan_query_under_assume_finite_gets_nan(regressor):
    ours, theirs = (kind(KERNEL, optimizer=None).fit(*sample_data(200, 1)) for kind in (regressor, Theirs))
    new = np.array([[0.2], [np.nan], [0.7]])
    with pytest.raises(ValueError, match="NaN"):
        ours.predict(new)
    with sklearn.config_context(assume_finite=True):
        for option in ({"return_std": True}, {"return_cov": True}):
            for actual, expected in zip(
                ours.predict(new, **option), theirs.predict(new, **option), strict=True
            ):
                assert_allclose(actual, expected, rtol=0, atol=1e-3)


def test_masked_data_are_refused():
    X, y = sample_data(9, 1)
    with pytest.raises(ValueError, match="y has masked entries"):
        Regressor().fit(X, np.ma.masked_greater(y, 3))


class SameLetter(GenericKernelMixin, Kernel):
    def __init__(self):
        pass

    def __call__(self, X, Y=None, eval_gradient=False):
        values = np.array([[float(x[0] == y[0]) for y in (X if Y is None else Y)] for x in X])
        return (values, np.empty((*values.shape, 0))) if eval_gradient else values

    def diag(self, X):
        return np.ones(len(X))

    def is_stationary(self):
        return False


def test_a_kernel_on_strings():
    words, y, new = ["ant", "ape", "bat", "bee", "cow"], [1.0, 1.2, -2.0, -1.7, 0.3], ["asp", "dog"]
    ours, theirs = (kind(1.0 * SameLetter() + WhiteKernel()).fit(words, y) for kind in (Regressor, Theirs))
    assert_allclose(ours.predict(new, True), theirs.predict(new, True), rtol=1e-4)
    assert_allclose(
        ours.posterior_.predict(new, return_std=True, part="observation"), ours.predict(new, True)
    )


class OnEarth(Matern):
    """It inherits ``is_stationary``, and is not."""

    def __call__(self, X, Y=None, eval_gradient=False):
        def to_km(points):
            return 111.2 * np.c_[points[:, 0], points[:, 1] * np.cos(np.radians(points[:, 0]))]

        return super().__call__(to_km(X), None if Y is None else to_km(Y), eval_gradient)


class GrowingNoise(WhiteKernel):
    def __call__(self, X, Y=None, eval_gradient=False):
        if Y is not None:
            return np.zeros((len(X), len(Y)))
        values = np.diag(self.diag(X))
        return (values, values[..., None]) if eval_gradient else values

    def diag(self, X):
        return self.noise_level * X[:, 0] ** 2


class NoiseForEachPoint(GrowingNoise):
    def diag(self, X):
        return self.noise_level * (np.linspace(1, 3, 97) if len(X) == 97 else np.ones(len(X)))


@pytest.mark.parametrize(
    ("kernel", "offset"),
    [
        (OnEarth(300.0), [60, 10]),
        (RBF(1.0) + GrowingNoise(0.01), [100, 0]),
        (RBF(1.0) + NoiseForEachPoint(0.1), [0, 0]),
        (RBF(1.0) * WhiteKernel(1.0) + RBF(2.0), [0, 0]),
        (PairwiseKernel(0.01, metric="poly", pairwise_kernels_kwargs={"degree": 2}), [10, 10]),
        (hk.kernels.OnSphere(Matern(300.0, nu=1.0)), [178, 60]),
    ],
    ids=["mapped points", "growing noise", "noise for each point", "white product", "polynomial", "sphere"],
)
def test_awkward_kernels(regressor, kernel, offset):
    X, y = sample_data(97, 2)
    X, new = 4 * X + offset, 4 * sample_data(20, 2, 1)[0] + offset
    ours, theirs = (kind(kernel, alpha=0.05, optimizer=None).fit(X, y) for kind in (regressor, Theirs))
    likelihood, steps = theirs.log_marginal_likelihood, 1e-4 * np.eye(kernel.n_dims)
    gradient = [(likelihood(kernel.theta + step) - likelihood(kernel.theta - step)) / 2e-4 for step in steps]
    results, is_exact = ours.log_marginal_likelihood(kernel.theta, True), ours.method == "hodlr"
    assert_allclose(np.hstack(results), [likelihood(), *gradient], rtol=0, atol=1e-4 if is_exact else 0.05)
    assert_allclose(ours.predict(new, True), theirs.predict(new, True), rtol=1e-5 if is_exact else 0.01)


def test_a_very_smooth_matern(regressor):
    model = regressor(Matern(1.0, nu=20), alpha=0.01, optimizer=None).fit([[0], [1], [2]], [0, 1, 0])
    assert model.log_marginal_likelihood_value_ == pytest.approx(-3.56582, abs=1e-5)
    assert model.predict([[1]]).item() == pytest.approx(1, abs=0.05)


def test_a_small_problem_compiles_nothing():
    script = """
import sys, numpy as np, hodlrkit as hk
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
X = np.random.default_rng(0).random((100, 2))
for method in ("hodlr", "multiscale"):
    model = hk.GaussianProcessRegressor(1.0 * Matern(nu=1.0) + WhiteKernel(), method=method, trend="linear")
    model.fit(X, np.sin(9 * X[:, 0])).predict(X, return_std=True)
    model.sample_y(X), model.leave_one_out(), model.summary()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


@pytest.mark.parametrize(("method", "kind"), [("hodlr", hk.HODLR), ("multiscale", hk.Multiscale)])
def test_a_small_model_still_has_its_compressed_covariance(method, kind):
    X, y = sample_data(200, 2)
    model = Regressor(KERNEL, optimizer=None, method=method).fit(X, y)
    model.kernel_.k2.noise_level = 1.0
    assert isinstance(model.covariance_, kind)
    assert model.covariance_.logdet() == pytest.approx(np.linalg.slogdet(KERNEL(X))[1], abs=2)
    assert model.fit(X[:50], y[:50]).covariance_.shape == (50, 50)


@pytest.mark.filterwarnings(
    "ignore::hodlrkit.AccuracyWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize(
    ("estimator", "check"),
    [
        case
        for estimator in (Regressor(), Regressor(method="multiscale", trend="constant", reml=True))
        for case in estimator_checks_generator(estimator)
    ],
)
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)
