"""The kernels that scikit-learn lacks, and its Matérn kernel at any ν."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from random_kernels import PlainSubclass
from scipy.special import gamma, kv
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, DotProduct, ExpSineSquared, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere, OscillatoryExponential
from hodlrkit.kernels._evaluators import CompiledKernel

SPACE_TIME = 2.0 * OnColumns(OnSphere(FreeMatern(3000.0, 0.8)), [0, 1]) * OnColumns(RBF(2.0), 2)
KERNELS = [
    FreeMatern(40.0, 0.3),
    FreeMatern([50.0, 30.0, 2.0], 1.5),
    FreeMatern(40.0, 30.0, length_scale_bounds="fixed"),
    OscillatoryExponential(30.0, 0.001),
    OnColumns(Matern([40.0, 2.0]) + WhiteKernel(0.1), np.array([1, -1])),
    OnColumns(OnSphere(Matern([0.5, 1.0, 2.0]), radius=1.0), slice(2)),
    SPACE_TIME + OnColumns(RBF(30.0), [False, True, False]),
]


def places(count, seed=0):
    """Longitude, latitude and time."""
    return np.random.default_rng(seed).uniform([-180, -90, 0], [180, 90, 5], (count, 3))


def compiled_row(kernel, distances):
    A = hk.KernelMatrix(kernel, np.concatenate([[0], distances]))
    assert isinstance(A._evaluator, CompiledKernel)
    return A.entries([0], range(1, len(distances) + 1))[0]


@pytest.mark.parametrize("nu", [0.02, 0.3, 0.9, 1.0, 2.0, 3.7, 20.0])
def test_matern_against_the_bessel_function(nu):
    distances = np.geomspace(1e-30 if nu < 5 else 1e-6, 200 / math.sqrt(2 * nu), 3000)
    r = math.sqrt(2 * nu) * distances
    expected = 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)
    np.testing.assert_allclose(compiled_row(Matern(1.0, nu=nu), distances), expected, rtol=2e-13)
    np.testing.assert_allclose(FreeMatern(1.0, nu)([[0]], distances[:, None])[0], expected, rtol=2e-13)


@pytest.mark.parametrize("p", [3, 20, 150])
def test_matern_against_the_closed_form_at_half_integers(p):
    r, f = np.geomspace(1e-3, 100, 25), math.factorial
    powers = [Fraction(f(p) * f(2 * p - i) * 2**i, f(2 * p) * f(i) * f(p - i)) for i in range(p + 1)]
    expected = [float(sum(c * Fraction(x) ** i for i, c in enumerate(powers))) * math.exp(-x) for x in r]
    values = compiled_row(Matern(math.sqrt(2 * p + 1), nu=p + 0.5), r)
    np.testing.assert_allclose(values, expected, rtol=0, atol=3e-15)


def test_matern_tends_to_the_rbf_kernel():
    t = np.linspace(0, 20, 100)
    values = compiled_row(Matern(math.sqrt(0.5), nu=1e9), np.sqrt(t))
    np.testing.assert_allclose(values, np.exp(-t) * (1 + (t**2 / 2 - t) / 1e9), rtol=0, atol=2e-15)


def test_a_smooth_matern_works_beside_a_kernel_without_a_formula():
    x, y = np.array([0.0, 1.0, 2.0]), np.array([0.0, 1.0, 0.0])
    K = hk.KernelMatrix(Matern(1.0, nu=20) + DotProduct(1.0), x, 0.01).toarray() - 1 - np.outer(x, x)
    likelihood = -(y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
    assert likelihood == pytest.approx(-3.56582, abs=1e-5)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_gradients_against_differences_and_the_compiled_ones(kernel):
    points = places(12)
    points[-1] = points[0]
    values, gradient = kernel(points, eval_gradient=True)
    A = hk.KernelMatrix(kernel, points)
    assert isinstance(A._evaluator, CompiledKernel)
    np.testing.assert_allclose(A.toarray(), values, rtol=0, atol=1e-14)
    np.testing.assert_allclose(kernel.diag(points), values.diagonal(), rtol=1e-15)
    for index, step in enumerate(1e-5 * np.eye(kernel.n_dims)):
        above, below = (kernel.clone_with_theta(kernel.theta + sign * step)(points) for sign in (1, -1))
        np.testing.assert_allclose(gradient[..., index], (above - below) / 2e-5, rtol=0, atol=1e-9)
        np.testing.assert_allclose(A._derivative(index).toarray(), gradient[..., index], rtol=0, atol=1e-13)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_the_interface_of_scikit_learn(kernel):
    assert clone(kernel) == kernel == pickle.loads(pickle.dumps(kernel))
    assert kernel.clone_with_theta(kernel.theta + 1) != kernel
    assert kernel.bounds.shape == (kernel.n_dims, 2)
    free, start = [each for each in kernel.hyperparameters if not each.fixed], 0
    for each in free:
        doubled = clone(kernel).set_params(**{each.name: 2 * np.array(kernel.get_params()[each.name])})
        changed = np.flatnonzero(np.isclose(doubled.theta - kernel.theta, math.log(2)))
        assert changed.tolist() == list(range(start, start := start + each.n_elements))
    assert start == kernel.n_dims


def test_repr():
    assert repr(SPACE_TIME) == (
        "1.41**2 * OnColumns(OnSphere(FreeMatern(length_scale=3e+03, nu=0.8), radius=6371.0), columns=[0, 1])"
        " * OnColumns(RBF(length_scale=2), columns=2)"
    )


def test_scikit_learns_own_regressor_finds_the_smoothness():
    rng = np.random.default_rng(0)
    X = rng.uniform([175, -5], [185, 5], (150, 2))
    # Without noise the likelihood's rounding errors can stop the line search at the optimum, with a warning.
    covariance = OnSphere(Matern(300.0, nu=2.5))(X) + 1e-4 * np.eye(150)
    y = np.linalg.cholesky(covariance) @ rng.standard_normal(150)
    kernel = OnSphere(FreeMatern(300.0, 1.0, "fixed"))
    model = gaussian_process.GaussianProcessRegressor(kernel, alpha=1e-4).fit(X, y)
    assert model.kernel_.kernel.nu == pytest.approx(2.5, rel=0.15)
    np.testing.assert_allclose(model.predict(X - [360, 0]), y - 1e-4 * model.alpha_, rtol=0, atol=1e-9)


@pytest.mark.parametrize("inner", [Matern(3000.0, nu=0.5), PlainSubclass(3000.0, nu=0.5)])
def test_the_sphere_against_the_haversine_formula(inner):
    special = [[180, 10], [-180, 10], [179.99, 10], [0, 90], [123, 90], [-20, -90], [359.5, 0], [-0.5, 0]]
    points = np.vstack([special, places(20)[:, :2]])
    (lon, lat), K = np.radians(points.T), hk.KernelMatrix(OnSphere(inner), points).toarray()
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    chord = 2 * 6371 * np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across)
    np.testing.assert_allclose(K, np.exp(-chord / 3000), rtol=0, atol=1e-14)
    assert K[0, 1] == K[3, 4] == K[6, 7] == 1


@pytest.mark.parametrize(
    ("kernel", "points", "message"),
    [
        (OnSphere(RBF()), [[37.0, -95.0]], "order of the columns"),
        (OnSphere(RBF()), [[1.0, 2.0, 3.0]], "two columns"),
        (OnSphere(RBF(), radius=0), [[1.0, 2.0]], "radius"),
        (OnColumns(RBF(), [2]), [[1.0, 2.0]], "from 0 to 1"),
        (OnColumns(RBF(), []), [[1.0, 2.0]], "at least one"),
        (OnColumns(RBF(), "time"), [[1.0, 2.0]], "position"),
        (FreeMatern([1.0, 2.0]), [[1.0]], "length scales"),
        (FreeMatern(nu=0.0), [[1.0]], "nu must be positive"),
    ],
)
def test_bad_input_is_named(kernel, points, message):
    for evaluate in (kernel, lambda points: hk.KernelMatrix(kernel, points)):
        with pytest.raises(ValueError, match=message):
            evaluate(points)


def test_positions_follow_the_kernel():
    points = np.column_stack([places(30), np.arange(30)])
    A = hk.KernelMatrix(OnColumns(OnSphere(RBF(3000.0)), [0, 1]) * OnColumns(RBF(2.0), 2), points)
    positions = A._positions()
    assert positions.shape == (30, 4)
    np.testing.assert_allclose(RBF(2.0)(positions), A.toarray(), rtol=0, atol=1e-14)
    np.testing.assert_array_equal(A._positions(points[:3]), positions[:3])
    assert hk.KernelMatrix(OnColumns(RBF(), [0, 3]) + 1.0, points)._positions().shape == (30, 2)


@pytest.mark.parametrize(
    ("kernel", "decays"),
    [
        (SPACE_TIME + WhiteKernel() + 1.0, True),
        (RBF([1, 10, 100]) + Matern([5, 50, 500]), True),
        (OnColumns(RBF(), 0) + OnColumns(RBF(), 1), False),
        (RBF() * OnColumns(ExpSineSquared(), 2), False),
        (PlainSubclass(), False),
    ],
)
def test_whether_large_entries_lie_only_between_neighbours(kernel, decays):
    assert hk.KernelMatrix(kernel, places(10))._evaluator.decays_with_distance == decays
