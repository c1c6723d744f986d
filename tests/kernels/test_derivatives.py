import numpy as np
import pytest
from random_kernels import random_kernel
from sklearn.gaussian_process.kernels import RBF, Hyperparameter, PairwiseKernel, WhiteKernel
from sklearn.metrics.pairwise import rbf_kernel

import hodlrkit as hk
from hodlrkit.kernels._known_kernels import FORMULAS, class_name, find_definition
from hodlrkit.products._kernel_matrix import cheapest_product


@pytest.mark.parametrize("batch", range(3))
def test_random_expressions_have_scikit_learns_values_and_gradients(batch):
    for seed in range(100 * batch, 100 * batch + 100):
        rng = np.random.default_rng(seed)
        points = rng.random((9, rng.integers(1, 4)))
        points[-1] = points[0]
        kernel = random_kernel(rng, points.shape[1])
        values, gradient = kernel(points, eval_gradient=True)
        A, close = hk.KernelMatrix(kernel, points), {"rtol": 0, "err_msg": f"seed {seed}: {kernel}"}
        scale = np.abs(values).max()
        np.testing.assert_allclose(A.toarray(), values, atol=1e-13 * scale, **close)
        np.testing.assert_allclose(A.diagonal(), values.diagonal(), atol=1e-13 * scale, **close)
        for index, expected in enumerate(np.moveaxis(gradient, 2, 0)):
            derivative, error = A._derivative(index), 1e-11 * max(scale, np.abs(expected).max())
            np.testing.assert_allclose(derivative.toarray(), expected, atol=error, **close)
            np.testing.assert_allclose(derivative.diagonal(), expected.diagonal(), atol=error, **close)


def test_white_noise_in_a_product_has_no_derivative_in_the_length_scale():
    A = hk.KernelMatrix(RBF(1.0) * WhiteKernel(1.0), [0.0, 1.0])
    np.testing.assert_array_equal(A._derivative(0).toarray(), np.zeros((2, 2)))
    np.testing.assert_array_equal(A._derivative(1).toarray(), np.eye(2))


def test_a_polynomial_kernel_has_its_analytic_derivative():
    x = np.linspace(9, 11, 30)[:, None]
    kernel = PairwiseKernel(0.7, metric="poly", pairwise_kernels_kwargs={"degree": 2})
    inner = 0.7 * x * x.T
    derivative = hk.KernelMatrix(kernel, x)._derivative(0).toarray()
    np.testing.assert_allclose(derivative, 2 * inner * (inner + 1), rtol=1e-15)


def by_rbf(x, y, gamma):
    return rbf_kernel(x[None], y[None], gamma).item()


@pytest.mark.parametrize(
    "metric", ["linear", "poly", "rbf", "laplacian", "sigmoid", "cosine", "chi2", by_rbf]
)
def test_pairwise_kernels_against_differences(metric):
    points, kernel = np.random.default_rng(0).random((4, 2)), PairwiseKernel(0.7, metric=metric)
    above, below = (kernel.clone_with_theta(kernel.theta + step)(points) for step in (1e-5, -1e-5))
    derivative = hk.KernelMatrix(kernel, points)._derivative(0).toarray()
    np.testing.assert_allclose(derivative, (above - below) / 2e-5, rtol=0, atol=1e-8)


def test_a_hyperparameter_that_an_entry_forgets_is_an_error(monkeypatch):
    class Extended(RBF):
        hyperparameter_extra = Hyperparameter("extra", "numeric", (1, 2))

    monkeypatch.setitem(FORMULAS, class_name(Extended()), FORMULAS[class_name(RBF())])
    with pytest.raises(NotImplementedError, match="extra"):
        find_definition(Extended(), 0, 1)


def test_a_derivative_splits_into_a_multiple_of_the_matrix_and_a_rest():
    kernel, points = 2.0 * RBF(0.5) + WhiteKernel(0.3), np.random.default_rng(0).random((6, 2))
    A, gradient = hk.KernelMatrix(kernel, points, 0.1), kernel(points, eval_gradient=True)[1]
    splits = [A._split_derivative(index) for index in range(3)]
    assert [(share, rest._is_diagonal()) for share, rest in splits] == [(1, True), (0, False), (0, True)]
    for index, (share, rest) in enumerate(splits):
        found = share * A.toarray() + cheapest_product(rest, 0.0, 6) @ np.eye(6)
        np.testing.assert_allclose(found, gradient[..., index], rtol=0, atol=1e-14)
