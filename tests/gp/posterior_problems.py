"""A small kriging problem with every kind of ingredient, and its answers by dense formulas."""

import numpy as np
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk

ROUGH, SMOOTH = 1.5 * Matern(0.15, nu=1.5), 0.7 * RBF(0.6)
KERNEL = ROUGH + SMOOTH + WhiteKernel(0.04)


def linear(points):
    return np.column_stack([np.ones(len(points)), points])


class Problem:
    """Scattered points with a linear trend, known noise, white noise and an offset."""

    def __init__(self, size, dimension=2, kernel=KERNEL, seed=0):
        rng = np.random.default_rng(seed)
        self.kernel, self.X = kernel, rng.random((size, dimension))
        self.noise, self.offset = rng.uniform(0.01, 0.05, size), rng.standard_normal(size)
        self.A = kernel(self.X) + np.diag(self.noise)
        self.values = 100 + 3 * self.X[:, 0] + np.linalg.cholesky(self.A) @ rng.standard_normal(size)
        self.y = self.values + self.offset

    def posterior(self, method):
        options = {"noise": self.noise, "offset": self.offset, "trend": "linear", "method": method}
        return hk.GaussianProcess(self.kernel, self.X, **options).condition(self.y)

    def kriging(self, cross, prior, design, rows=slice(None)):
        """The means and the covariance from the bordered system of universal kriging, on some rows."""
        F = linear(self.X[rows])
        bordered = np.block([[self.A[rows][:, rows], F], [F.T, np.zeros((F.shape[1], F.shape[1]))]])
        right = np.vstack([cross.T, design.T])
        solved = np.linalg.solve(bordered, right)
        return solved[: len(F)].T @ self.values[rows], prior - solved.T @ right

    def part(self, new, target, has_trend):
        return self.kriging(target(new, self.X), target(new), linear(new) * has_trend)


def assert_predicts(found, means, variances, method):
    """The exact formats are right but for rounding, and the multiscale one within its 1%."""
    tolerance = 0.01 if method == "multiscale" else 1e-5
    assert np.shape(found[0]) == np.shape(found[1]) == np.shape(means)
    assert np.abs((found[0] - means) / np.sqrt(variances)).max() < tolerance
    assert np.abs(found[1] / np.sqrt(variances) - 1).max() < tolerance
