import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from posterior_problems import KERNEL, Problem, assert_predicts, linear
from scipy import integrate, stats
from sklearn.gaussian_process.kernels import RBF

import hodlrkit as hk

PROBLEM = Problem(450)


def held_out(problem, folds):
    means, variances = np.empty((2, len(folds)))
    for fold in np.unique(folds):
        own, rest = folds == fold, folds != fold
        cross, prior = problem.A[own][:, rest], problem.A[own][:, own]
        means[own], covariance = problem.kriging(cross, prior, linear(problem.X[own]), rest)
        variances[own] = covariance.diagonal()
    return means + problem.offset, variances


def test_blocks_and_labels_equal_dense_refits(method):
    posterior = PROBLEM.posterior(method)
    blocks = posterior.cross_validate(3, rng=0)
    assert_predicts((blocks.means, blocks.deviations), *held_out(PROBLEM, blocks.folds), method)
    # Two folds are refitted, and the others are small enough for solves.
    labels = np.repeat(list("abcde"), [200, 238, 1, 4, 7])[np.random.default_rng(0).permutation(450)]
    groups = posterior.cross_validate(pd.Series(labels, dtype="category"))
    assert_predicts((groups.means, groups.deviations), *held_out(PROBLEM, labels), method)


def test_leaving_out_each_point_equals_dense_refits(method):
    problem = Problem(150)
    result = problem.posterior(method).cross_validate()
    assert_predicts((result.means, result.deviations), *held_out(problem, np.arange(150)), method)


@pytest.mark.parametrize("folds", [None, 4])
def test_the_trend_alone_is_ordinary_least_squares(folds):
    problem = Problem(40)
    result = problem.posterior("dense").cross_validate(folds, rng=0)
    means, variances = np.empty((2, 40))
    for fold in np.unique(result.folds):
        own = result.folds == fold
        F, new = linear(problem.X[~own]), linear(problem.X[own])
        coefficients, squares = np.linalg.lstsq(F, problem.values[~own])[:2]
        means[own] = new @ coefficients + problem.offset[own]
        variances[own] = squares / (len(F) - 3) * (1 + np.diag(new @ np.linalg.solve(F.T @ F, new.T)))
    assert_predicts((result.trend_alone.means, result.trend_alone.deviations), means, variances, "dense")


def test_the_scores_follow_their_definitions():
    problem = Problem(30)
    result = problem.posterior("dense").cross_validate(3, rng=1)
    law = stats.norm(result.means, result.deviations)
    below = integrate.quad_vec(lambda t: law.cdf(problem.y - t) ** 2, 0, 30)[0]
    above = integrate.quad_vec(lambda t: law.sf(problem.y + t) ** 2, 0, 30)[0]
    assert result.crps == pytest.approx(np.mean(below + above))
    assert result.log_score == pytest.approx(-law.logpdf(problem.y).mean())
    assert result.rmse == pytest.approx(np.sqrt(np.mean((problem.y - result.means) ** 2)))
    assert result.coverage == np.mean(np.abs(law.cdf(problem.y) - 0.5) < 0.475)
    model, trend = str(result).splitlines()[2:4]
    assert float(model.split()[1]) == pytest.approx(result.rmse, rel=1e-3)
    assert float(trend.split()[3]) == pytest.approx(result.trend_alone.crps, rel=1e-3)
    assert str(result.trend_alone).splitlines()[2:] == [trend]


def test_the_plot_is_a_density_of_the_standardized_residuals():
    result = PROBLEM.posterior("dense").cross_validate()
    bars = np.array(
        [(bar.get_center()[0], bar.get_height() * bar.get_width()) for bar in result.plot().patches]
    )
    plt.close("all")
    assert bars[:, 1].sum() == pytest.approx(1)
    z = (PROBLEM.y - result.means) / result.deviations
    assert bars[:, 0] ** 2 @ bars[:, 1] == pytest.approx(np.mean(z**2), rel=0.1)


def test_the_table_says_when_the_kernel_does_harm():
    rng = np.random.default_rng(0)
    posterior = hk.GaussianProcess(RBF(0.1), rng.random(60), noise=1e-3).condition(rng.standard_normal(60))
    assert "trend alone predicts better" in str(posterior.cross_validate(4))
    assert "better" not in str(PROBLEM.posterior("dense").cross_validate())


def test_blocks_are_compact_and_even_and_keep_repeats_together():
    rng = np.random.default_rng(0)
    sites = rng.random((100, 2))
    # The kernel does not read the last column.
    X = np.column_stack([np.tile(sites, (2, 1)), 1e3 * rng.random(200)])
    posterior = hk.GaussianProcess(hk.kernels.OnColumns(KERNEL, [0, 1]), X).condition(X[:, 0])
    folds = posterior.cross_validate(5, rng=0).folds
    assert np.bincount(folds).tolist() == [40] * 5
    assert np.array_equal(folds[:100], folds[100:])
    assert max(X[folds == fold, :2].var(axis=0).sum() for fold in range(5)) < 0.4 * sites.var(axis=0).sum()
    assert np.array_equal(folds, posterior.cross_validate(5, rng=0).folds)
    assert not np.array_equal(folds, posterior.cross_validate(5, rng=1).folds)


@pytest.mark.parametrize("trend", [None, "linear"])
def test_a_regressor_is_scored_in_the_units_of_y(trend):
    X, y = PROBLEM.X[:300], 50 * PROBLEM.y[:300]
    model = hk.GaussianProcessRegressor(KERNEL, trend=trend, normalize_y=True, optimizer=None).fit(X, y)
    shift = 0 if trend else y.mean()
    twin = hk.GaussianProcess(y.var() * KERNEL, X, trend=trend, offset=shift).condition(y)
    for folds in (None, 2):
        found, expected = model.posterior_.cross_validate(folds, 0), twin.cross_validate(folds, 0)
        assert_predicts((found.means, found.deviations), expected.means, expected.deviations**2, "dense")
        assert str(found) == str(expected)
    with pytest.raises(ValueError, match="one target, but this model has 2"):
        model.fit(X, np.column_stack([y, -y])).posterior_.cross_validate()


@pytest.mark.parametrize(
    ("folds", "cause"),
    [
        (1, "at least 2"),
        (2.5, "must be an integer"),
        (True, "must be an integer"),
        (7, "leave a fold empty.*6 distinct"),
        ("blocks", "one label for each of the 12"),
        (np.arange(11), r"shape \(11,\)"),
        (np.zeros(12), "all the observations are in one fold"),
        ([0.0, 1.0, np.nan] * 4, "no label in row 2"),
        (pd.Series(["a", None] * 6, dtype="string"), "no label in row 1"),
        (np.ma.masked_equal(np.arange(12), 5), "no label in row 5"),
        (np.arange(12) < 2, "fold of observation 2 the trend's design matrix is rank deficient"),
    ],
)
def test_wrong_folds_are_refused_with_their_cause(folds, cause):
    x = np.repeat(np.arange(6.0), 2)
    posterior = hk.GaussianProcess(RBF(), x, noise=0.1, trend="linear").condition(np.sin(x))
    with pytest.raises((TypeError, ValueError), match=f"(?i){cause}"):
        posterior.cross_validate(folds)
