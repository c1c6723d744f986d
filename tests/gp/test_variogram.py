import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from posterior_problems import Problem, linear
from scipy.spatial.distance import pdist
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _variogram
from hodlrkit.kernels import OnColumns, OnSphere, Rotated


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def curves(posterior, ax):
    ax.clear()
    return {line.get_label(): line.get_xydata().T for line in posterior.plot_variogram(ax).lines}


def prior_curves(kernel, X, ax):
    return curves(hk.GaussianProcess(kernel, X, method="dense").condition(np.zeros(len(X))), ax)


def test_both_curves_equal_dense_sums_over_the_pairs(method, ax, monkeypatch):
    monkeypatch.setattr(_variogram, "_longest_lag", lambda lags, expected: 0.6)
    monkeypatch.setattr(_variogram, "_BINS", 4)
    problem = Problem(200)
    F = linear(problem.X)
    solved = np.linalg.solve(problem.A, F)
    to_residuals = np.eye(200) - F @ np.linalg.solve(F.T @ solved, solved.T)
    covariance = to_residuals @ problem.A @ to_residuals.T
    i, j = np.triu_indices(200, 1)
    expected = (covariance[i, i] + covariance[j, j]) / 2 - covariance[i, j]
    empirical = pdist((to_residuals @ problem.values)[:, None], "sqeuclidean") / 2
    lags = pdist(problem.X)
    bins = np.digitize(lags, 0.6 * np.linspace(0, 1, 5) ** 1.5)
    found = curves(problem.posterior(method), ax)
    for name, values in (("residuals", empirical), ("model", expected)):
        means = [[each[bins == index].mean() for index in range(1, 5)] for each in (lags, values)]
        np.testing.assert_allclose(found[name], means, rtol=1e-4)


def test_sampled_pairs_follow_the_model_and_show_a_wrong_one(ax):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5000, 30_000)
    y = hk.GaussianProcess(Matern(1.0, nu=0.5), x, noise=0.2).sample(1, rng)[0]
    found = curves(hk.GaussianProcess(3.0 * Matern(1.0, nu=0.5), x, noise=0.2).condition(y), ax)
    lags, empirical = found["residuals"]
    assert len(lags) == 16
    assert 3 < lags[-1] < 15
    assert empirical == pytest.approx(1.2 - np.exp(-lags), rel=0.08)
    assert found["model"][1] == pytest.approx(3.2 - 3 * np.exp(-lags), rel=0.01)


def test_the_sphere_has_kilometres_along_the_surface(ax):
    equator = np.column_stack([np.arange(-180.0, 180.0, 30.0), np.zeros(12)])
    lags, values = prior_curves(OnSphere(RBF(5000.0)), equator, ax)["model"]
    assert ax.get_xlabel() == "distance (km)"
    assert lags[:2] == pytest.approx(6371 * np.radians([30, 60]))
    assert values[1] == pytest.approx(1 - np.exp(-((6371 / 5000) ** 2) / 2))


def test_an_angle_has_a_curve_along_it_and_one_across(ax):
    X = np.random.default_rng(0).random((500, 2))
    found = prior_curves(Rotated(Matern([0.3, 0.06], nu=0.5), 210.0), X, ax)
    # Within the tolerance of a direction, a pair is up to 8% further apart than its lag.
    for name, length in (("along 30°", 0.3), ("along 120°", 0.06)):
        lags, values = found[f"model, {name}"]
        assert values == pytest.approx(1 - np.exp(-lags / length), rel=0.08)


def test_time_has_a_curve_and_an_axis_of_its_own(ax):
    sites = np.random.default_rng(0).uniform([175, 40], [185, 50], (30, 2))
    rows = [(*site, day, -day) for site in sites for day in range(20)]
    kernel = OnColumns(OnSphere(Matern(200.0, nu=0.5)), ["lon", "lat"]) * OnColumns(
        Matern(3.0, nu=0.5), "day"
    )
    found = prior_curves(kernel, pd.DataFrame(rows, columns=["lon", "lat", "day", "unused"]), ax)
    assert len(found) == 4
    for name, length in (("distance (km)", 200), ("day", 3)):
        lags, values = found[f"model, {name}"]
        # In a product the two lags add up, and the other one is at most tan 22.5° = 0.414 of this one.
        assert (values > 0.99 * (1 - np.exp(-lags / length))).all()
        assert (values < 1 - np.exp(-1.414 * lags / length)).all()
    assert [top.get_xlabel() for top in ax.child_axes] == ["lag in day"]


def test_repeated_places_show_the_noise_at_zero(ax):
    X = np.tile(np.random.default_rng(0).random((40, 6)), (3, 1))
    assert prior_curves(RBF(np.arange(1.0, 7.0)) + WhiteKernel(0.3), X, ax)["model"][:, 0] == pytest.approx(
        [0, 0.3]
    )


def test_a_regressor_is_drawn_in_the_units_of_y(ax):
    problem = Problem(100)
    X, y = problem.X, 20 * problem.y
    model = hk.GaussianProcessRegressor(problem.kernel, normalize_y=True, optimizer=None).fit(X, y)
    twin = hk.GaussianProcess(y.var() * problem.kernel, X).condition(y)
    np.testing.assert_allclose(*(list(curves(each, ax).values()) for each in (model.posterior_, twin)))
    with pytest.raises(ValueError, match="one target, but this model has 2"):
        model.fit(X, X).posterior_.plot_variogram(ax)
    with pytest.raises(ValueError, match="too few pairs"):
        prior_curves(RBF(), [0.0], ax)
