"""``Rotated`` against its definition, in every format, and in scikit-learn's own regressor."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_kernels import PlainSubclass
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import hodlrkit as hk
from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere, OscillatoryExponential, Rotated
from hodlrkit.kernels._dense import kernel_and_derivatives
from hodlrkit.kernels._evaluators import CompiledKernel

SCALES = [0.9, 0.3, 0.6]
COMPILED = [
    Rotated(sk.RBF(SCALES), 30.0),
    *(Rotated(sk.Matern(SCALES, nu=nu), -70.0) for nu in (0.5, 1.5, 2.5)),
    Rotated(FreeMatern(SCALES, 0.8), 200.0),
    Rotated(2.0 * sk.Matern(SCALES) ** 2 + sk.WhiteKernel(0.1), 10.0),
    Rotated(OnColumns(sk.RationalQuadratic(), [0, 2]) * OnColumns(sk.ExpSineSquared(1.0, 0.7), 1), 50.0),
    Rotated(OnColumns(OscillatoryExponential(0.5, 0.8), 0), 20.0),
    Rotated(sk.RBF(SCALES, "fixed"), 30.0) + 0.5 * Rotated(sk.Matern(SCALES), 100.0, "fixed"),
    OnColumns(Rotated(sk.Matern([0.9, 0.3]), 30.0), [2, 0]) * OnColumns(sk.RBF(), 1),
    OnColumns(OnSphere(Rotated(sk.RBF(SCALES), 30.0), radius=50.0), [0, 1]),
]
CALLED = [
    Rotated(PlainSubclass(SCALES), 30.0),
    Rotated(Rotated(sk.RBF(SCALES), 15.0), 30.0),
    Rotated(OnColumns(sk.DotProduct(), 0) + sk.RBF(SCALES), 30.0),
    OnColumns(Rotated(sk.RBF(SCALES), 30.0), [0, 1, 0]),
]


def test_the_first_axis_points_anticlockwise_from_x():
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    values = Rotated(sk.Matern([10.0, 2.0], nu=0.5), 30.0)([[0, 0]], [along, across])
    assert_allclose(values, np.exp([[-1 / 10, -1 / 2]]))


@pytest.mark.parametrize("kernel", COMPILED + CALLED, ids=str)
def test_values_and_gradients(kernel):
    points = np.random.default_rng(0).random((12, 3))
    points[-1] = points[0]
    A, (values, gradient) = hk.KernelMatrix(kernel, points), kernel(points, eval_gradient=True)
    dense_values, dense_derivatives = kernel_and_derivatives(kernel, points)
    is_compiled = any(kernel is each for each in COMPILED)
    assert isinstance(A._evaluator, CompiledKernel) == is_compiled
    assert_allclose([A.toarray(), dense_values], [values] * 2, rtol=0, atol=1e-13)
    assert gradient.shape[2] == len(dense_derivatives) == len(kernel.theta) == len(kernel.bounds)
    for index, step in enumerate(1e-6 * np.eye(kernel.n_dims)):
        above, below = (kernel.clone_with_theta(kernel.theta + move)(points) for move in (step, -step))
        assert_allclose(gradient[..., index], (above - below) / 2e-6, rtol=0, atol=1e-8)
        found = [A._derivative(index).toarray(), dense_derivatives[index]]
        assert_allclose(found, [gradient[..., index]] * 2, rtol=0, atol=1e-13 if is_compiled else 1e-9)


def test_theta_holds_radians_and_survives_copies():
    kernel = 2.0 * Rotated(sk.RBF([3.0, 1.0]), -45.0, angle_bounds=(-90, 90))
    assert_allclose(kernel.theta, [*np.log([2, 3, 1]), -np.pi / 4])
    assert_allclose(kernel.bounds[-1], [-np.pi / 2, np.pi / 2])
    assert clone(kernel) == pickle.loads(pickle.dumps(kernel)) == kernel
    assert (
        repr(kernel.clone_with_theta([0, 0, 0, 4.5 * np.pi]).k2)
        == "Rotated(RBF(length_scale=[1, 1]), angle=90)"
    )


@pytest.mark.parametrize("start", [-80.0, 0.0, 75.0, 350.0])
def test_scikit_learns_regressor_finds_the_angle(start):
    rng = np.random.default_rng(0)
    X = rng.random((80, 2))
    truth = Rotated(sk.Matern([1.0, 0.15], "fixed"), 125.0)
    y = np.linalg.cholesky(truth(X) + 1e-4 * np.eye(80)) @ rng.standard_normal(80)
    model = GaussianProcessRegressor(clone(truth).set_params(angle=start), alpha=1e-4).fit(X, y)
    assert model.kernel_.angle % 180 == pytest.approx(125, abs=3)


@pytest.mark.parametrize("angle", [0.0, 45.0, 110.0])
def test_every_format_costs_what_it_does_on_turned_points(angle):
    points, inner = np.random.default_rng(0).random((2500, 2)) + 5e6, sk.Matern([0.3, 0.01])
    kernel = Rotated(inner, angle)
    A, plain = hk.KernelMatrix(kernel, points, 0.01), hk.KernelMatrix(inner, kernel._map(points - 5e6), 0.01)
    x = np.random.default_rng(1).normal(size=2500)
    assert A._evaluator.decays_with_distance
    assert_allclose(A @ x, plain @ x, rtol=0, atol=1e-10)
    fast = A.interpolated(1e-8)
    assert fast.name == "interpolation" and np.linalg.norm(fast @ x - A @ x) <= fast.error * np.linalg.norm(x)
    H = hk.compress(A, tol=1e-8)
    assert np.linalg.norm(H @ x - A @ x) <= 1e-7 * np.linalg.norm(A @ x)
    assert H.nbytes < 1.2 * hk.compress(plain, tol=1e-8).nbytes
    assert hk.sparsify(A, rng=0).nbytes < 1.2 * hk.sparsify(plain, rng=0).nbytes


@pytest.mark.parametrize("method", ["hodlr", "multiscale"])
def test_a_held_plan_gives_the_likelihood_and_its_gradient_at_another_angle(method):
    rng, kernel = np.random.default_rng(0), Rotated(sk.Matern([0.4, 0.1], "fixed"), 125.0)
    X, theta = rng.random((1500, 2)), np.radians([140.0])
    y = np.linalg.cholesky(kernel(X) + 0.05 * np.eye(1500)) @ rng.standard_normal(1500)
    exact = GaussianProcessRegressor(kernel, alpha=0.05, optimizer=None).fit(X, y)
    value, gradient = exact.log_marginal_likelihood(theta, eval_gradient=True)
    gp = hk.GaussianProcess(kernel, X, noise=0.05, method=method, max_kl=1e-4)
    found = gp.log_likelihood(y, theta, gradient=True)
    # A KL of 1e-4 moves the value by about √(2·KL).
    assert found[0] == pytest.approx(value, abs=0.1)
    assert_allclose(found[1], gradient, rtol=1e-2)


def test_a_grid_keeps_its_fft_also_for_the_derivative():
    grid, kernel = np.argwhere(np.ones((20, 15))), Rotated(sk.Matern([9.0, 2.0]), 30.0)
    A, x = hk.KernelMatrix(kernel, grid), np.random.default_rng(0).normal(size=300)
    values, gradient = kernel(grid, eval_gradient=True)
    for matrix, dense in ((A, values), (A._derivative(2), gradient[..., 2])):
        assert matrix.interpolated(1e-8).name == "FFT"
        assert_allclose(matrix @ x, dense @ x, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("angle", "columns", "cause"), [(30.0, 1, "two columns"), (np.nan, 2, "angle"), ([1, 2], 2, "angle")]
)
def test_bad_input_is_named(angle, columns, cause):
    with pytest.raises(ValueError, match=cause):
        hk.KernelMatrix(Rotated(sk.RBF(), angle), np.ones((3, columns)))
