"""Nothing released may break. The fixtures were recorded from the release by fixtures/record_release.py."""

import json
import operator
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fixtures.record_release import COMPLEX, NOISE, SAMPLES, TRIANGLE, X, Y, parameters
from released import assert_near, load_in_new_process, loader_of
from sklearn import gaussian_process
from sklearn.base import clone

import hodlrkit as hk

FIXTURES = Path(__file__).parent / "fixtures"
SIGNATURES = {
    (release, name): parameters
    for release in ("v1", "v2")
    for name, parameters in json.loads((FIXTURES / f"{release}_signatures.json").read_text()).items()
}
PICKLES, PRINTED = pickle.loads((FIXTURES / "v1_objects.pickle").read_bytes())
DENSE = gaussian_process.kernels.Matern(0.3, nu=1.5)(X) + np.diag(NOISE)
NEW_POINTS = np.linspace(-0.1, 1.1, 7)[:, None]


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_every_released_call_still_binds_the_same_way(release, name):
    owner, _, member = name.rpartition(".")
    if (released := SIGNATURES[release, name]) is None:
        # An attribute may exist only on an instance.
        instance = {"GaussianProcessRegressor": "regressor"}.get(owner, owner)
        if instance in PICKLES:
            assert hasattr(pickle.loads(PICKLES[instance]), member)
        else:
            assert operator.attrgetter(name)(hk) is not None
        return
    current = parameters(operator.attrgetter(name)(hk))
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert current[: len(positional)] == positional
    assert [each for each in released if each not in current] == []
    added = [each for each in current if each not in released]
    assert [name for name, kind, default in added if default is None and not kind.startswith("VAR_")] == []


load = loader_of(PICKLES)


def test_kernel_matrices(load):
    A, distances = load("KernelMatrix"), np.abs(X - X.T)
    assert_near(A @ Y, DENSE @ Y, 1e-13)
    assert_near(hk.compress(A, leaf_size=8, rng=0).toarray(), DENSE)
    oscillatory = np.exp(-distances) * np.cos(2 * np.pi * distances) + np.diag(NOISE)
    assert_near(load("oscillatory KernelMatrix").toarray(), oscillatory, 1e-13)


@pytest.mark.parametrize(
    ("name", "dense"), [("HODLR", DENSE), ("complex HODLR", COMPLEX)], ids=["real", "complex"]
)
def test_hodlr_matrices(load, name, dense):
    H = load(name)
    assert_near(H @ Y, dense @ Y)
    assert_near(H.solve(Y), np.linalg.solve(dense, Y))
    assert_near(H.logdet(), np.linalg.slogdet(dense)[1])


def test_a_matrix_keeps_the_kl_that_it_spent(load):
    H = load("rough HODLR")
    ratios = np.linalg.eigvals(np.linalg.solve(H.toarray(), DENSE)).real
    assert 0 < H.kl <= 0.1
    assert H.kl == pytest.approx((ratios - 1 - np.log(ratios)).sum() / 2, rel=0.5)


def test_factors_and_inverses(load):
    W, transposed = load("factor"), load("transposed factor")
    assert_near(W @ (transposed @ Y), DENSE @ Y)
    assert_near(transposed.solve(W.solve(Y)), np.linalg.solve(DENSE, Y))
    assert_near(Y @ W, transposed @ Y)
    assert_near(load("inverse") @ Y, np.linalg.solve(DENSE, Y))


def test_reports_and_estimates(load):
    report, (text, entries) = load("Report"), PRINTED["Report"]
    kept = {key: report.to_dict()[key] for key in entries if key != "verdict"}
    assert kept | {"verdict": entries["verdict"]} == entries
    assert f"{report.kl.value:.2e}" in text and f"{report.kl.value:.2e}" in str(report)
    assert report.plot().has_data()
    plt.close("all")
    estimate = load("Estimate")
    assert estimate.converged and estimate.matvecs > 0 and "products" in str(estimate)
    assert float(estimate) == pytest.approx(np.linalg.slogdet(DENSE)[1], abs=3 * estimate.stderr + 1e-6)


@pytest.mark.parametrize(
    ("name", "dense"),
    [("SampleCovariance", np.cov(SAMPLES.T)), ("PrecisionFactor", np.linalg.inv(TRIANGLE @ TRIANGLE.T))],
    ids=["samples", "precision"],
)
def test_other_covariances(load, name, dense):
    B = load(name)
    assert_near(B @ np.eye(5), dense, 1e-13)
    assert hk.kl_divergence(2 * dense, B, rng=0).value == pytest.approx(2.5 * (1 - np.log(2)))


@pytest.mark.parametrize(
    ("name", "y", "likelihood_error"),
    [
        ("regressor", Y, 1e-4),
        ("regressor with max_kl", Y, 0.2),
        ("regressor of two targets", np.c_[Y, 3 + Y**2], 1e-4),
    ],
    ids=["plain", "max_kl", "two targets"],
)
def test_fitted_regressors(load, name, y, likelihood_error):
    model = load(name)
    options = {"alpha": model.alpha, "normalize_y": model.normalize_y, "optimizer": None}
    dense = gaussian_process.GaussianProcessRegressor(model.kernel_, **options).fit(X, y)
    for asked in ({"return_std": True}, {"return_cov": True}):
        for ours, theirs in zip(
            model.predict(NEW_POINTS, **asked), dense.predict(NEW_POINTS, **asked), strict=True
        ):
            assert_near(ours, theirs, 1e-5)
    theta = model.kernel_.theta + 0.1
    assert_near(
        model.log_marginal_likelihood(theta, True)[1], dense.log_marginal_likelihood(theta, True)[1], 1e-4
    )
    assert model.log_marginal_likelihood() == pytest.approx(
        dense.log_marginal_likelihood(), abs=likelihood_error
    )
    assert model.sample_y(NEW_POINTS, 2).shape == dense.sample_y(NEW_POINTS, 2).shape
    assert model.leave_one_out()[0].shape == y.shape
    assert model.validate(measures=["kl"], rng=0).kl.value < 0.01
    assert "GaussianProcessRegressor(" in repr(model)
    assert_near(clone(model).fit(X, y).predict(NEW_POINTS), dense.predict(NEW_POINTS), 1e-3)


def test_an_unfitted_regressor(load):
    model = load("unfitted regressor")
    dense = gaussian_process.GaussianProcessRegressor(model.kernel, alpha=0.01, optimizer=None)
    assert_near(model.fit(X, Y).predict(NEW_POINTS), dense.fit(X, Y).predict(NEW_POINTS))


@pytest.mark.parametrize("name", ["inverse", "errors"])
def test_a_moved_class_is_found_before_the_package_is_imported(name):
    load_in_new_process(PICKLES[name])


def test_errors_and_warnings(load):
    kinds = [hk.NotPositiveDefiniteError, hk.AccuracyWarning, hk.PerformanceWarning]
    assert [type(each) for each in load("errors")] == kinds
