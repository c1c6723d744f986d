"""What was stored with the second release still opens. fixtures/record_second_release.py recorded it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from fixtures.record_second_release import LINE, NEW_POINTS, TRIANGLE, X, Y, kernels, quadratic_trend
from numpy.testing import assert_allclose
from released import assert_near, load_in_new_process, loader_of
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk

FIXTURES = Path(__file__).parent / "fixtures"
PICKLES, ANSWERS = pickle.loads((FIXTURES / "v2_objects.pickle").read_bytes())
DENSE = Matern(1.0)(X) + 0.05 * np.eye(len(X))


load = loader_of(PICKLES)


def kl_from_dense(H):
    ratios = np.linalg.eigvals(np.linalg.solve(H @ np.eye(len(X)), DENSE)).real
    return (ratios - 1 - np.log(ratios)).sum() / 2


def test_kernel_matrices_and_their_products(load):
    assert_near(load("KernelMatrix").toarray(), hk.kernels.OnSphere(RBF(100.0))(X) + 0.05 * np.eye(len(X)))
    assert_near(load("exact product") @ Y, DENSE @ Y)
    fast, vector = load("interpolated product"), np.cos(9 * LINE[:, 0])
    assert fast.name == "interpolation"
    assert_near(fast @ vector, Matern(0.2)(LINE) @ vector + 0.05 * vector)


@pytest.mark.parametrize(("name", "budget"), [("Multiscale", 1.0), ("HODLR", 0.1)])
def test_matrices_with_their_factors_and_inverses(load, name, budget):
    H, W = load(name), load(f"{name}'s factor")
    assert kl_from_dense(H) < budget and H.kl < budget
    assert_near(W @ (W.T @ Y), H @ Y)
    assert_near(H @ (load(f"{name}'s inverse") @ Y), Y)


def test_a_transposed_factor(load):
    assert_near(load("Multiscale's transposed factor") @ Y, Y @ load("Multiscale's factor"))


def test_a_file():
    H = hk.load(FIXTURES / "v2_released_multiscale.npz")
    assert np.array_equal(H.solve(Y), pickle.loads(PICKLES["Multiscale"]).solve(Y))


def test_other_covariances(load):
    assert_near(load("PrecisionFactor") @ np.eye(5), np.linalg.inv(TRIANGLE @ TRIANGLE.T))
    assert_near(load("SampleCovariance") @ np.eye(2), np.cov(X.T))


def test_results(load):
    report, summary = load("Report"), load("Summary")
    released = {key: value for key, value in ANSWERS["Report"].items() if key != "verdict"}
    assert released.items() <= report.to_dict().items() and f"{report.kl.value:.2e}" in str(report)
    assert ANSWERS["Summary"].items() <= summary.to_dict().items()
    assert f"{summary.log_likelihood:.2f}" in str(summary)
    estimate = load("Estimate")
    assert estimate.value == pytest.approx(np.linalg.slogdet(DENSE)[1], abs=3 * estimate.stderr + 1e-6)
    kinds = [hk.NotPositiveDefiniteError, hk.AccuracyWarning, hk.PerformanceWarning]
    assert [type(each) for each in load("errors")] == kinds


@pytest.mark.parametrize("name", ["FreeMatern", "OscillatoryExponential", "OnColumns", "OnSphere"])
def test_kernels(load, name):
    assert load(name) == kernels()[name]
    assert_near(load(name)(X[:5]), ANSWERS[name], 1e-13)


def universal_kriging(kernel, design, y):
    """Means and deviations from the bordered system of Cressie's textbook."""
    trend, new_trend = design(X), design(NEW_POINTS)
    corner = np.zeros((trend.shape[1],) * 2)
    system = np.block([[kernel(X) + 1e-10 * np.eye(len(X)), trend], [trend.T, corner]])
    right = np.vstack([kernel(X, NEW_POINTS), new_trend.T])
    weights = np.linalg.solve(system, right)
    return weights[: len(X)].T @ y, np.sqrt(kernel.diag(NEW_POINTS) - (weights * right).sum(axis=0))


def constant(points):
    return np.ones((len(points), 1))


def linear(points):
    return np.c_[constant(points), points - [10, 50]]


@pytest.mark.parametrize(
    ("name", "design", "y"),
    [
        ("dense", linear, Y),
        ("dense, staged search", constant, Y),
        ("hodlr", linear, Y),
        ("hodlr, two targets", constant, np.c_[Y, Y**2]),
        ("multiscale", linear, Y),
        ("multiscale, own trend", quadratic_trend, Y),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fitted_regressors(load, name, design, y):
    model, released = load(name), ANSWERS[name]
    means, deviations = universal_kriging(model.kernel_, design, y)
    deviations = np.multiply.outer(deviations, y.std(axis=0)) if model.normalize_y else deviations
    predicted, spread = model.predict(NEW_POINTS, return_std=True)
    assert (np.abs(predicted - means) < 0.01 * deviations).all()
    assert_allclose(spread, deviations, rtol=0.01)
    summary = model.summary().to_dict()
    for key in ("log_likelihood", "size", "method", "reml"):
        assert summary[key] == released[key]
    for group in ("hyperparameters", "trend"):
        assert list(summary[group]) == list(released[group])
        for key, row in released[group].items():
            assert summary[group][key]["value"] == pytest.approx(row["value"], rel=1e-9)
            assert summary[group][key]["standard_error"] == pytest.approx(row["standard_error"], rel=0.1)
    assert model.leave_one_out()[0].shape == y.shape
    assert model.sample_y(NEW_POINTS, 2).shape == (*means.shape, 2)
    assert model.validate(measures=["kl"], rng=0).kl.value < 1
    assert clone(model).get_params().keys() == model.get_params().keys()


@pytest.mark.parametrize("name", ["Summary", "interpolated product", "Multiscale's inverse", "FreeMatern"])
def test_a_moved_class_is_found_before_the_package_is_imported(name):
    load_in_new_process(PICKLES[name])
