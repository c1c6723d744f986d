"""The joint covariance that HODLR builds for many new points."""

import numpy as np
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF

import hodlrkit as hk


def test_deviations_far_below_the_prior_do_not_depend_on_how_many_are_asked_for():
    rng = np.random.default_rng(0)
    X, new = rng.random((10_000, 1)), 1.4 * rng.random((10_000, 1))
    model = hk.GaussianProcessRegressor(RBF(0.1), alpha=1e-5, optimizer=None).fit(X, X[:, 0])
    few, many = (model.predict(points, return_std=True)[1][:30] for points in (new[:30], new))
    assert_allclose(many, few, rtol=1e-5)
