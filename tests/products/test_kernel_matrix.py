import pickle

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

import hodlrkit as hk

Oscillatory = hk.kernels.OscillatoryExponential
KERNELS = [
    RBF(0.3),
    *(Matern(0.3, nu=nu) for nu in (0.5, 1.0, 1.5, 2.5, np.inf)),
    RationalQuadratic(0.3, 0.7),
    ExpSineSquared(0.8, 0.17),
    Oscillatory(0.3, 7.0),
    ConstantKernel(2.0),
    WhiteKernel(0.5),
    2 * RBF(0.2) * Matern(0.4) + ConstantKernel(0.1) * (RBF(1.0) + WhiteKernel(0.3)),
    (RBF(0.3) + WhiteKernel(0.1)) ** 2,
    RBF(0.3) ** 0.5 + WhiteKernel(0.1),
    DotProduct(0.5) * RBF(0.5),
]


def layouts():
    rng, ticks = np.random.default_rng(0), np.linspace(0, 1, 20)
    grid = np.stack(np.meshgrid(ticks, 2 * ticks[:15]), axis=-1).reshape(-1, 2)
    return {
        "scattered": rng.random((300, 3)),
        "line": np.linspace(0, 1, 300)[:, None],
        "grid with gaps and repeats": grid[rng.integers(300, size=300)],
    }


@pytest.mark.parametrize("layout", layouts())
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_entries_and_products_are_scikit_learns(kernel, layout):
    rng, points = np.random.default_rng(1), layouts()[layout]
    noise, block, rows = rng.random(300), rng.standard_normal((300, 3)), rng.integers(300, size=40)
    A, dense = hk.KernelMatrix(kernel, points, noise), kernel(points) + np.diag(noise)
    np.testing.assert_allclose(A.toarray(), dense, rtol=0, atol=1e-12)
    np.testing.assert_allclose(A.diagonal(), dense.diagonal(), rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        A.entries(rows, rows[::-1]), dense[np.ix_(rows, rows[::-1])], rtol=0, atol=1e-12
    )
    np.testing.assert_allclose(A @ block, dense @ block, rtol=0, atol=1e-10)
    np.testing.assert_allclose(A.T @ (1j * block[:, 0]), 1j * dense @ block[:, 0], rtol=0, atol=1e-10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(A)) @ block, A @ block)


def test_a_grid_needs_few_kernel_values():
    count = 0

    def kernel(X, Y):
        nonlocal count
        count += len(X) * len(Y)
        return np.exp(-np.abs(X - Y.T))

    product = hk.KernelMatrix(kernel, np.arange(100_000), stationary=True) @ np.ones(100_000)
    assert count < 7 * 100_000
    assert product[50_000] == pytest.approx(1 / np.tanh(0.5))


def test_a_plain_function_need_not_be_symmetric_or_real():
    points, block = np.random.default_rng(0).random((2, 250, 1))

    def kernel(X, Y):
        return np.exp(1j * X) / (2 + X - Y.T)

    A = hk.KernelMatrix(kernel, points)
    np.testing.assert_allclose(A @ block, kernel(points, points) @ block, rtol=1e-13)
    np.testing.assert_allclose(A.H @ block, kernel(points, points).conj().T @ block, rtol=1e-13)
    with pytest.raises(ValueError, match="not stationary"):
        hk.KernelMatrix(kernel, points, stationary=True)


def test_later_changes_to_the_arguments_do_not_reach_the_matrix():
    kernel, points = Matern(0.3, nu=1.0), np.linspace(0, 1, 9)
    A = hk.KernelMatrix(kernel, points)
    before = A.toarray()
    kernel.length_scale, points[0] = 5.0, 7.0
    np.testing.assert_array_equal(A.toarray(), before)


def test_the_oscillatory_kernel():
    points = np.random.default_rng(0).random((20, 1))
    r = np.abs(points - points.T)
    expected = np.exp(-r / 0.3) * np.cos(8 * np.pi * r)
    np.testing.assert_allclose(Oscillatory(0.3, 4.0)(points), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("layout", layouts())
def test_masks_series_and_empty_blocks(layout):
    pandas = pytest.importorskip("pandas")
    A, vector = hk.KernelMatrix(RBF(0.3), layouts()[layout]), np.arange(300.0)
    masked = np.ma.masked_greater(vector, 100)
    for product in (lambda: A @ masked, lambda: masked @ A, lambda: A.T @ masked):
        with pytest.raises(ValueError, match="masked"):
            product()
    with pytest.raises(ValueError, match="masked"):
        hk.KernelMatrix(RBF(0.3), list(masked.reshape(-1, 2)))
    np.testing.assert_array_equal(A @ pandas.Series(vector), A @ vector)
    assert (A @ np.empty((300, 0))).shape == A.entries(range(300), []).shape == (300, 0)
    assert (np.empty((0, 300)) @ A).shape == A.entries([], range(300)).shape == (0, 300)
