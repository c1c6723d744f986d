"""Components of a sum of kernels, through ``part``."""

import numpy as np
import pytest
from posterior_problems import ROUGH, SMOOTH, Problem, assert_predicts
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _dense, _hodlr
from hodlrkit.kernels import OnColumns


def test_each_part_equals_the_dense_formula_and_they_add_up(method):
    problem = Problem(400)
    posterior, new = problem.posterior(method), 1.2 * np.random.default_rng(1).random((60, 2))
    total = 0
    for part, target in [("trend", ConstantKernel(0.0)), (ROUGH, ROUGH), (SMOOTH, SMOOTH)]:
        means, covariance = problem.part(new, target, isinstance(part, str))
        found = posterior.predict(new, return_std=True, part=part)
        assert_predicts(found, means, covariance.diagonal(), method)
        total += found[0]
    assert total == pytest.approx(posterior.predict(new), abs=1e-3)


@pytest.mark.parametrize(
    ("dimension", "first", "second"),
    [
        (1, 2.0 * Matern(0.03), 0.3 * DotProduct(0.5)),
        (1, 1e-4 * Matern(0.01, nu=0.5), 1e3 * RBF(0.2)),
        (2, OnColumns(Matern(0.05), [1]), RBF(0.4)),
    ],
)
def test_hodlr_takes_no_solve_for_a_components_variances(dimension, first, second, monkeypatch):
    white = WhiteKernel(0.02)
    problem = Problem(451, dimension, first + (second + white))
    options = {"alpha": problem.noise, "trend": "linear", "optimizer": None, "leaf_size": 30}
    posterior = (
        hk.GaussianProcessRegressor(problem.kernel, **options).fit(problem.X, problem.values).posterior_
    )
    # Some new points are observed ones.
    new = np.vstack([1.1 * np.random.default_rng(1).random((300, dimension)), problem.X[:20]])
    monkeypatch.setattr(_hodlr, "_SOLVES_PER_HEIGHT", 0)
    monkeypatch.setattr(_dense.KrigingBySolves, "means_and_variances", None)
    for part in (first, second, white, white + first, white + second + first):
        means, covariance = problem.part(new, part, False)
        assert_predicts(
            posterior.predict(new, return_std=True, part=part), means, covariance.diagonal(), "hodlr"
        )


@pytest.mark.parametrize("part", [ROUGH.k2, ROUGH + ROUGH, 1.6 * ROUGH.k2, Matern([0.15, 0.15])], ids=str)
def test_what_is_no_summand_is_refused(part):
    problem = Problem(20)
    posterior = problem.posterior("dense")
    for method in (posterior.predict, posterior.sample, posterior.average):
        with pytest.raises(ValueError, match=r"no summand.*whose summands are.*posterior\.kernel"):
            method(problem.X, part=part)
