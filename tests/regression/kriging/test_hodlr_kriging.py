"""The routes that HODLR takes for many new points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk
from hodlrkit.regression import _hodlr_kriging
from hodlrkit.regression.kriging import _variances


def test_deviations_far_below_the_prior_do_not_depend_on_how_many_are_asked_for():
    rng = np.random.default_rng(0)
    X, new = rng.random((10_000, 1)), 1.4 * rng.random((10_000, 1))
    model = hk.GaussianProcessRegressor(RBF(0.1), alpha=1e-5, optimizer=None).fit(X, X[:, 0])
    few, many = (model.predict(points, return_std=True)[1][:30] for points in (new[:30], new))
    assert_allclose(many, few, rtol=1e-5)


@pytest.mark.parametrize("case", ["settled", "unsettled", "tol"])
def test_deviations_that_would_take_long_come_from_local_conditioning(case, monkeypatch):
    rng, options = np.random.default_rng(0), {"kernel": Matern(0.2), "alpha": 0.01, "optimizer": None}
    X, y, new = rng.random((1000, 2)), rng.standard_normal(1000), 2 * rng.random((20, 2)) - 0.5
    rounds = [each._replace(whole=0) for each in _variances.ROUNDS[: 1 if case == "unsettled" else None]]
    monkeypatch.setattr(_variances, "ROUNDS", rounds)
    monkeypatch.setattr(_hodlr_kriging, "_MOST_OPERATIONS", 0)
    model = hk.GaussianProcessRegressor(**options, leaf_size=250, tol=1e-13 if case == "tol" else None)
    means, deviations = model.fit(X, y).predict(new, return_std=True)
    exact = gaussian_process.GaussianProcessRegressor(**options).fit(X, y).predict(new, return_std=True)
    assert np.abs((means - exact[0]) / exact[1]).max() < 1e-3
    error = np.abs(deviations / exact[1] - 1).max()
    assert 1e-7 < error < 0.01 if case == "settled" else error < 1e-7
