import numpy as np
import pytest
import scipy.sparse
from posterior_problems import KERNEL, ROUGH, SMOOTH, Problem, assert_predicts
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _averages

PROBLEM = Problem(450)
GRID = np.stack(np.meshgrid(*2 * [np.linspace(-0.1, 1.1, 20)]), axis=-1).reshape(-1, 2)
#: The whole, a corner, a single point, a total, and the contrast of two halves.
REGIONS = np.column_stack(
    [
        np.full(400, 1 / 400),
        (GRID.max(axis=1) < 0.3) / 49,
        np.arange(400) == 210,
        GRID[:, 0] > 0.8,
        np.sign(GRID[:, 1] - 0.5) / 200,
    ]
)


def expected(target, has_trend, regions=REGIONS):
    means, covariance = PROBLEM.part(GRID, target, has_trend)
    return means @ regions, np.diag(regions.T @ covariance @ regions)


@pytest.mark.parametrize("block_size", [2**22, 1000])
def test_each_part_equals_the_dense_formula(method, block_size, monkeypatch):
    monkeypatch.setattr(_averages, "_NUMBERS_PER_BLOCK", block_size)
    posterior = PROBLEM.posterior(method)
    for part, target in [("field", ROUGH + SMOOTH), ("trend", ConstantKernel(0.0)), (SMOOTH, SMOOTH)]:
        found = posterior.average(GRID, scipy.sparse.csr_matrix(REGIONS), part=part)
        assert_predicts(found, *expected(target, isinstance(part, str)), method)


@pytest.mark.parametrize("block_size", [2**22, 1000])
def test_the_noise_of_new_observations_averages_out(block_size, monkeypatch):
    monkeypatch.setattr(_averages, "_NUMBERS_PER_BLOCK", block_size)
    posterior = hk.GaussianProcess(KERNEL, PROBLEM.X, noise=0.06).condition(PROBLEM.y)
    field, observed = posterior.average(GRID), posterior.average(GRID, part="observation")
    assert observed == pytest.approx((field[0], np.sqrt(field[1] ** 2 + 0.1 / 400)))


def test_the_shape_follows_the_weights():
    posterior = PROBLEM.posterior("dense")
    means, deviations = posterior.average(GRID, np.column_stack([REGIONS, np.zeros(400)]))
    assert (means[-1], deviations[-1]) == (0, 0)
    for weights in (None, REGIONS[:, 0].tolist()):
        found = posterior.average(GRID, weights)
        assert all(isinstance(each, float) for each in found)
        assert found == pytest.approx((means[0], deviations[0]))
    assert np.shape(posterior.average(GRID, REGIONS[:, :1])) == (2, 1)


def test_a_product_that_is_too_rough_is_tightened(monkeypatch):
    """These products use up the error that they are allowed, and the first guess is far too generous."""
    exact, asked = _averages.cheapest_product, []

    def rough(matrix, error, *sizes):
        asked.append(error)
        product = exact(hk.KernelMatrix(matrix.kernel + WhiteKernel(error), matrix.points), 1e-12, *sizes)
        product.error = error
        return product

    monkeypatch.setattr(_averages, "cheapest_product", rough)
    monkeypatch.setattr(_averages, "_NUMBERS_PER_BLOCK", 10_000)
    monkeypatch.setattr(_averages, "_FIRST_ERROR", 1e3)
    found = PROBLEM.posterior("dense").average(GRID, REGIONS)
    assert len(asked) > 1
    assert_predicts(found, *expected(ROUGH + SMOOTH, True), "multiscale")


def test_a_regressor_has_a_column_for_each_target_in_its_units():
    Y = np.column_stack([PROBLEM.y, 7 - 30 * PROBLEM.values])
    model = hk.GaussianProcessRegressor(ROUGH, alpha=0.1, normalize_y=True, optimizer=None).fit(PROBLEM.X, Y)
    means, covariances = model.predict(GRID, return_cov=True)
    variances = np.einsum("ir,ijt,jr->rt", REGIONS, covariances, REGIONS, optimize=True)
    assert_predicts(model.posterior_.average(GRID, REGIONS), REGIONS.T @ means, variances, "dense")
    assert_predicts(model.posterior_.average(GRID), means.mean(axis=0), variances[0], "dense")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weights": REGIONS.T}, r"shape \(400,\), or \(400, r\).*shape \(5, 400\)"),
        ({"weights": scipy.sparse.eye(399)}, r"shape \(399, 399\)"),
        ({"weights": 1.0}, r"shape \(\)"),
        ({"weights": REGIONS[:, :0]}, r"shape \(400, 0\)"),
        ({"weights": np.full(400, np.nan)}, "weights has a NaN"),
        ({"weights": np.inf * scipy.sparse.eye(400)}, "weights has a NaN or an infinity"),
        ({"X": GRID[:, :1]}, "X has 1 columns, but the observations have 2"),
        ({"X": GRID[:0]}, "X is empty"),
        ({"part": ROUGH.k2}, "no summand"),
        ({"part": "signal"}, "part must be"),
    ],
)
def test_wrong_arguments_are_refused_with_their_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Problem(20).posterior("dense").average(**{"X": GRID, **arguments})
