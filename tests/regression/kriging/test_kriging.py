"""Kriging against dense Cholesky, with a preconditioner that is deliberately off."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.regression.kriging import Kriging


class Dense:
    """The exact model by dense algebra. With ``distortion`` it is an approximation, of any format."""

    def __init__(self, kernel, points, noise, distortion=0.0):
        self.kernel, self.points, self.shape = kernel, points, (len(points), len(points))
        self.matrix = kernel(points) + np.diag(np.broadcast_to(noise, len(points)))
        self.root = scipy.linalg.cholesky(self.matrix, lower=True, check_finite=False)
        self.root[np.diag_indices(len(points))] *= 1 + distortion * np.cos(np.arange(len(points)))

    def solve(self, b):
        return scipy.linalg.cho_solve((self.root, True), b, check_finite=False)

    def covariance(self, new):
        whitened = scipy.linalg.solve_triangular(self.root, self.kernel(self.points, new), lower=True)
        return self.kernel(new) - whitened.T @ whitened


def models(kernel, points, noise):
    H = Dense(kernel, points, noise, distortion=0.02)
    return Kriging(hk.KernelMatrix(kernel, points, noise), H), Dense(kernel, points, noise)


@pytest.mark.parametrize("size", [1, 2, 9, 300])
def test_small_problems_are_exact(size):
    rng = np.random.default_rng(size)
    points, new, y = rng.random((size, 2)), rng.random((7, 2)), rng.standard_normal((size, 2))
    kernel = 2.0 * Matern(0.3) + WhiteKernel(0.05)
    kriging, dense = models(kernel, points, rng.uniform(0, 0.1, size))
    kriging = pickle.loads(pickle.dumps(kriging))
    means = kernel(new, points) @ dense.solve(y)
    assert_allclose(kriging.means(new, kriging.solve(y)), means, rtol=0, atol=1e-5)
    assert_allclose(kriging.means(new, kriging.solve(y[:, 0])), means[:, 0], rtol=0, atol=1e-5)
    assert_allclose(kriging.covariance(new), dense.covariance(new), rtol=0, atol=1e-12)
    assert_allclose(kriging.variances(new), dense.covariance(new).diagonal(), rtol=1e-10)
    assert_allclose(kriging.leave_one_out_variances(), 1 / np.linalg.inv(dense.matrix).diagonal(), rtol=1e-10)
