"""``Rotated``, named columns and the summary's labels, from the fit to the report."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from posterior_problems import assert_predicts
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.kernels import OnColumns, Rotated
from hodlrkit.kernels._hyperparameters import restore_axes

LENGTHS = [0.4, 0.1]


def slanted(angle, lengths=LENGTHS, noise=0.05):
    return 1.0 * Rotated(Matern(lengths), angle) + WhiteKernel(noise)


def draw(kernel, size, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((size, 2))
    return X, np.linalg.cholesky(kernel(X)) @ rng.standard_normal(size)


def turn_between(first, second):
    return (first - second + 90) % 180 - 90


@pytest.mark.parametrize(
    ("method", "angle", "start"),
    [
        ("dense", 45, slanted(0, [1, 1], 1)),
        ("dense", 178, slanted(-992, LENGTHS)),
        ("hodlr", 90, slanted(0, [100, 1e-3])),
        ("multiscale", 120, slanted(30, LENGTHS)),
        ("regressor", 135, slanted(0, [0.1, 0.1])),
    ],
    ids=range(5),
)
def test_the_fit_finds_the_angle_from_the_worst_starts(method, angle, start):
    X, y = draw(slanted(angle), 340)
    if method == "regressor":
        posterior = hk.GaussianProcessRegressor(start).fit(X, y).posterior_
    else:
        # On so few points, a whole nat of KL can itself move the angle by a third of a standard error.
        posterior = hk.GaussianProcess(start, X, method=method).fit(y)
    best = hk.GaussianProcess(slanted(angle), X).fit(y).summary()
    found, expected = (each.hyperparameters["k1__k2__angle"] for each in (posterior.summary(), best))
    assert 0 <= found.value < 180
    assert abs(turn_between(found.value, angle)) < 3 * found.standard_error < 10
    assert abs(turn_between(found.value, expected.value)) < 0.25 * expected.standard_error
    assert found.standard_error == pytest.approx(expected.standard_error, rel=0.1)


def test_the_angles_standard_error_is_its_spread_over_draws():
    known = Rotated(Matern(LENGTHS, "fixed"), 60.0) + WhiteKernel(0.05, "fixed")
    X = np.random.default_rng(0).random((100, 2))
    gp = hk.GaussianProcess(known, X)
    rows = [gp.fit(y).summary().hyperparameters["k1__angle"] for y in gp.sample(100, rng=1)]
    errors = np.array([row.value - 60 for row in rows])
    # With 100 draws, the spread is itself known to 7%, and the coverage to 2 points.
    assert errors.std() == pytest.approx(np.mean([row.standard_error for row in rows]), rel=0.2)
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(100)
    assert np.mean([row.low < 60 < row.high for row in rows]) > 0.89


@pytest.mark.parametrize(
    ("inner", "bounds", "angle"),
    [
        (lambda scales: 2.0 * Matern(scales) + RBF([1, 2, 3]) ** 2, (-1e6, 1e6), 100),
        (Matern, (-90, 90), -80),
        (Matern, (0, 45), 10),
        (Matern, "fixed", 10),
        (lambda scales: Matern(scales, [[0.1, 5], [0.2, 5], [0.1, 5]]), (-1e6, 1e6), 10),
        (lambda scales: Matern(scales) * RBF([1, 2, 3], "fixed"), (-1e6, 1e6), 10),
        (lambda scales: Matern(scales) * OnColumns(RBF(), [0]), (-1e6, 1e6), 10),
    ],
)
def test_axes_are_swapped_back_only_where_the_model_stays_the_same(inner, bounds, angle):
    kernel, X = Rotated(inner([0.3, 0.9, 0.5]), 10.0, bounds), np.random.default_rng(0).random((9, 3))
    before = kernel(X)
    restore_axes(kernel, Rotated(inner([1.0, 1.0, 1.0]), 0.0, bounds))
    assert kernel.angle == angle
    np.testing.assert_allclose(kernel(X), before, rtol=1e-12)


def with_height(table):
    return np.column_stack([np.ones(len(table)), table["height"]])


@pytest.fixture(scope="module")
def survey():
    X, y = draw(slanted(30), 150)
    table = pd.DataFrame(
        {"height": np.arange(150) % 7, "north": X[:, 1], "east": X[:, 0]}, 5 + np.arange(150)
    )
    return table, 3 + 0.5 * table["height"] + y


NAMED = 1.0 * OnColumns(Rotated(Matern(LENGTHS), 30.0), ["east", "north"]) + WhiteKernel(0.05)


@pytest.mark.parametrize("trend", [["height"], with_height])
def test_names_give_what_dense_formulas_give_by_position(method, trend, survey):
    (table, y), new = survey, survey[0].iloc[:9] + 0.03
    old, fresh = (each[["east", "north"]].to_numpy() for each in (table, new))
    F = with_height(table)
    right = np.vstack([slanted(30)(old, fresh), with_height(new).T])
    solved = np.linalg.solve(np.block([[slanted(30)(old), F], [F.T, np.zeros((2, 2))]]), right)
    expected = y.to_numpy() @ solved[:150], 1.05 - (solved * right).sum(axis=0)
    posterior = hk.GaussianProcess(NAMED, table, trend=trend, method=method).condition(y)
    for X in (new, new.to_numpy()):
        assert_predicts(posterior.predict(X, return_std=True, part="observation"), *expected, method)
    assert posterior.predict(new, part=NAMED.k1) + with_height(new) @ posterior.trend_coef == pytest.approx(
        expected[0], abs=1e-3
    )
    assert posterior.cross_validate(2, rng=0).rmse < y.std()
    model = clone(hk.GaussianProcessRegressor(NAMED, trend=trend, method=method, optimizer=None)).fit(
        table, y
    )
    assert_predicts(pickle.loads(pickle.dumps(model)).predict(new, return_std=True), *expected, method)


@pytest.mark.parametrize("through_regressor", [False, True])
def test_the_summary_has_labels_and_criteria_and_keeps_its_keys(through_regressor, survey):
    (table, y), kernel = survey, clone(NAMED).set_params(k2__noise_level_bounds="fixed")
    if through_regressor:
        posterior = hk.GaussianProcessRegressor(kernel, trend=["height"]).fit(table, y).posterior_
    else:
        posterior = hk.GaussianProcess(kernel, table, trend=["height"]).fit(y)
    summary = posterior.summary()
    assert [line.split("  ")[0] for line in str(summary).splitlines()[2:9]] == [
        "Matern variance",
        "Matern length scale (along the angle)",
        "Matern length scale (across the angle)",
        "angle (degrees)",
        "noise variance",
        "intercept",
        "height",
    ]
    value = multivariate_normal(with_height(table) @ posterior.trend_coef, posterior.kernel(table)).logpdf(y)
    assert (summary.aic, summary.bic) == pytest.approx((12 - 2 * value, 6 * np.log(150) - 2 * value))
    assert (
        "k1__k2__kernel__kernel__length_scale[1]"
        in json.loads(json.dumps(summary.to_dict()))["hyperparameters"]
    )


@pytest.mark.parametrize(
    ("kernel", "trend", "cause"),
    [
        (OnColumns(RBF(), ["east", "up"]), None, "'up'.*no columns of that name.*'height', 'north', 'east'"),
        (NAMED, ["depth"], "'depth', but X has the columns.*'height'"),
        (NAMED, [3], "column 3, but X has"),
        (NAMED, lambda X: X["depth"], "'depth'.*'height', 'north', 'east'"),
        (NAMED, lambda X: X.depth, "'depth'.*'height', 'north', 'east'"),
        (NAMED, "height", "list of columns"),
        (NAMED, lambda X: X["height"][:5], r"shape \(5,\) for 150 points"),
        (OnColumns(Rotated(RBF(), 0.0), "east"), None, "only one"),
    ],
)
def test_wrong_columns_are_named(kernel, trend, cause, survey):
    with pytest.raises(ValueError, match=cause):
        hk.GaussianProcess(kernel, survey[0], trend=trend).condition(survey[1])
    with pytest.raises(ValueError, match="'trend' parameter" if trend == "height" else cause):
        hk.GaussianProcessRegressor(kernel, trend=trend).fit(*survey)


@pytest.mark.parametrize(("kernel", "trend"), [(NAMED, None), (RBF(), ["height"]), (RBF(), with_height)])
def test_names_need_a_table(kernel, trend, survey):
    with pytest.raises(ValueError, match=r"without (column )?names"):
        hk.GaussianProcess(kernel, survey[0].to_numpy(), trend=trend).condition(survey[1])
