"""Products that take a kernel apart, against scikit-learn's dense matrices."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, RationalQuadratic, WhiteKernel

import hodlrkit as hk
from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere, Rotated
from hodlrkit.products import _kernel_matrix, _multipole, _plans, _space_time, _tiles
from hodlrkit.products._kernel_matrix import cheapest_cross_product, cheapest_product
from hodlrkit.support._threads import forced_threads


def space(kernel):
    return OnColumns(kernel, [0, 1])


def time(kernel):
    return OnColumns(kernel, [2])


def exponential(scale):
    return Matern(scale, nu=0.5)


KERNELS = {
    "joint": Matern([8.0, 12.0, 4.0]),
    "joint and rough": 3.0 * exponential([8.0, 8.0, 20.0]) + 0.5,
    "slanting": Rotated(FreeMatern([20.0, 5.0, 6.0], 0.8), 30.0),
    "drifting": OnColumns(Rotated(Matern([20.0, 5.0, 6.0]), 30.0), [2, 0, 1]),
    "separable": 4.0 * space(exponential(50.0)) * time(RBF(6.0)) + WhiteKernel(0.1),
    "on the sphere": space(OnSphere(exponential(900.0))) * time(exponential(9.0)),
    "seasonal": space(Matern(9.0)) * time(ExpSineSquared(1.0, 7.0) * RationalQuadratic(30.0)),
    "with a constant": space(Matern(9.0)) * time(Matern(3.0)) + 2.0,
    "sum-metric": space(exponential(10.0)) + 1.5 * time(exponential(3.0)) + 0.5 * exponential([8, 8, 2]),
    "product-sum": (space(exponential(10.0)) + 0.3) * (time(Matern(3.0)) + 0.5),
    "three factors": OnColumns(exponential(9.0), 0) * OnColumns(Matern(9.0), 1) * time(exponential(9.0)),
}


def layout(name, size=900):
    rng = np.random.default_rng(0)
    sites, days = 40 * rng.random((40, 2)), np.arange(25.0)
    if name == "scattered":
        return 40 * rng.random((size, 3))
    if name == "few sites, long series":
        sites, days = sites[:3], np.arange(800) / 8
    if name == "stray sites":
        sites[:2] = [[-170, -80], sites[2] + 1e-7]
    if name == "irregular times":
        days = np.sort(30 * rng.random(25))
    if name == "months in years":
        days = 2000 + days / 12
    # With gaps, and with some cells taken more than once.
    cells = rng.integers(len(sites) * len(days), size=size * (2 if len(days) > 25 else 1))
    return np.column_stack([sites[cells // len(days)], days[cells % len(days)]])


def check_every_plan(A, dense, limit, rounding=1e-14):
    """Return how many plans there were that take the kernel apart. None may miss its own bound."""
    found = _plans._plans_in_pieces(A._evaluator, A._coordinates, _plans.Job(limit, 1, 10))
    probes = np.random.default_rng(1).normal(size=(len(dense), 12))
    for plan in found:
        product = _plans.as_product(plan.name, *plan.build(), A._nugget, A.dtype)
        error = np.linalg.norm(product @ probes - dense @ probes) / 12**0.5
        assert error <= product.error + rounding * np.linalg.norm(dense) and product.error <= limit
    return len(found)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    "where", ["stations", "stray sites", "irregular times", "months in years", "scattered"]
)
def test_every_plan_is_within_its_bound(name, where):
    points, kernel = layout(where), KERNELS[name]
    A = hk.KernelMatrix(kernel, points, 0.01)
    # scikit-learn scales before it subtracts, which loses digits far from the origin.
    dense = kernel(points - [0, 0, int(points[:, 2].min())]) + 0.01 * np.eye(len(points))
    # The FFT takes a change below 1e-12 from the rounding of a grid for no error.
    rounding = 1e-12 if where == "months in years" else 1e-14
    counts = [check_every_plan(A, dense, limit, rounding) for limit in (1e-1, 1e-6)]
    is_joint = name in ("joint", "joint and rough", "slanting")
    has_none = name == "drifting" or (is_joint and where in ("irregular times", "scattered"))
    has_none |= (name, where) == ("three factors", "scattered")
    assert (min(counts) == 0) == has_none


def test_long_series_go_by_fft_along_time():
    points, kernel = layout("few sites, long series"), KERNELS["joint"]
    assert check_every_plan(hk.KernelMatrix(kernel, points), kernel(points), 1e-6)


@pytest.mark.parametrize(("name", "where"), [("joint", "stations"), ("on the sphere", "scattered")])
def test_derivatives(name, where):
    points, kernel = layout(where), KERNELS[name]
    A, gradient = hk.KernelMatrix(kernel, points), kernel(points, eval_gradient=True)[1]
    for index in range(kernel.n_dims):
        assert check_every_plan(A._derivative(index), gradient[..., index], 1e-5)


@pytest.mark.parametrize(("name", "where"), [("joint and rough", "stations"), ("seasonal", "scattered")])
def test_a_poor_interpolation_is_noticed_and_another_way_is_taken(name, where, monkeypatch):
    monkeypatch.setattr(_space_time, "_SAMPLES", 1)
    monkeypatch.setattr(_kernel_matrix, "_LEAST_COST", 0)
    points = layout(where)
    A, x = hk.KernelMatrix(KERNELS[name], points), np.ones(len(points))
    with pytest.raises(_multipole.CannotInterpolate):
        check_every_plan(A, A.toarray(), 1e-8)
    assert np.linalg.norm(cheapest_product(A, 1e-8, 1, 1000) @ x - A @ x) < 1e-8 * np.linalg.norm(x)


def test_a_piece_that_cannot_be_interpolated_takes_tiles_on_its_own():
    A = hk.KernelMatrix(Matern(0.2), np.tile(np.random.default_rng(0).random((1500, 1)), (2, 1)))
    # No interpolation reaches this error.
    job = _plans.Job(1e-20, 1, 100)
    assert _plans.plans(A._evaluator, A._coordinates[:1500], job)[0].name == "interpolation"
    (plan,) = _plans._plans_in_pieces(A._evaluator, A._coordinates, job)
    multiply, error = plan.build()
    assert error == 0
    assert_allclose(multiply(A.points), A @ A.points, rtol=1e-13)


def test_many_factors_have_few_plans(monkeypatch):
    calls, plans = [], _plans.plans
    monkeypatch.setattr(_plans, "plans", lambda *arguments: calls.append(1) or plans(*arguments))
    kernel = math.prod(OnColumns(exponential(2.0), column) for column in range(8))
    A = hk.KernelMatrix(kernel, np.random.default_rng(0).integers(4, size=(900, 8)) ** 1.5)
    assert check_every_plan(A, A.toarray(), 1e-6) and len(calls) < 20


def test_slabs_over_the_multipole_method_are_symmetric_and_can_be_pickled(threads):
    A = hk.KernelMatrix(KERNELS["on the sphere"], layout("scattered", 12000), 0.1)
    fast, x = cheapest_product(A, 1e-4, 1, 30), np.random.default_rng(1).normal(size=(12000, 3))
    found = fast @ x
    assert fast.name == "interpolation" and 0 < fast.error <= 1e-4
    assert 1e-9 < np.linalg.norm(found - A @ x) / 3**0.5 <= fast.error
    assert_allclose(x.T @ found, found.T @ x, rtol=1e-11)
    with forced_threads(1):
        assert_array_equal(pickle.loads(pickle.dumps(fast)) @ x, found)


@pytest.mark.parametrize("name", ["joint", "sum-metric", "product-sum"])
def test_stations_are_interpolated_and_predicted_at_old_and_new_sites(name, monkeypatch):
    monkeypatch.setattr(_space_time, "_NUMBERS_PER_TABLE", 1)
    points, rng = layout("stations", 4000), np.random.default_rng(1)
    A, x = hk.KernelMatrix(KERNELS[name], points, 0.1), rng.normal(size=(4000, 2)) / 4000**0.5
    fast = A.interpolated(1e-9)
    assert fast.name == "interpolation"
    assert np.linalg.norm(fast @ (1j * x) - 1j * (A @ x)) <= fast.error + 1e-12
    assert (fast @ x[:, :0]).shape == (4000, 0)
    new = np.vstack([points[:500] + np.array([0, 0, 9]), points[:500] + np.array([1, 2, 0])])
    cross, dense = cheapest_cross_product(A, new, 1e-6, 2, 500), KERNELS[name](new, points)
    assert cross.name == "interpolation" and cross.error <= 1e-6
    assert np.linalg.norm(cross @ x - dense @ x) <= cross.error + 1e-12
    assert np.linalg.norm(cross.T @ x[:1000] - dense.T @ x[:1000]) <= cross.error + 1e-12


def test_new_points_on_the_grid_of_the_old_go_by_fft():
    grid, kernel = (
        np.random.default_rng(0).permutation(np.argwhere(np.ones((45, 40)))),
        Matern(5.0) + WhiteKernel(),
    )
    cross = cheapest_cross_product(hk.KernelMatrix(kernel, grid[:1000], 0.3), grid[900:], 1e-6, 1)
    assert cross.name == "FFT"
    assert_allclose(cross @ grid[:1000], kernel(grid[900:], grid[:1000]) @ grid[:1000], rtol=0, atol=1e-9)


@pytest.mark.parametrize("blocks", [None, [0, 1, 450, 900]])
def test_symmetric_tiles(blocks, threads, monkeypatch):
    monkeypatch.setattr(_tiles, "_REGION", 200)
    A, x = (
        hk.KernelMatrix(KERNELS["joint"], layout("scattered")),
        np.random.default_rng(1).normal(size=(900, 3)),
    )
    labels = np.searchsorted(blocks or [], np.arange(900), "right")
    dense = KERNELS["joint"](A.points) * (labels[:, None] == labels)
    assert_allclose(
        _tiles.symmetric_product(A._evaluator, A._coordinates, x, blocks), dense @ x, rtol=0, atol=1e-12
    )
