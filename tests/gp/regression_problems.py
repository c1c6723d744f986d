"""Data, and dense universal kriging written out from its definition."""

import numpy as np


def sample_data(size, dimension, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((size, dimension))
    return X, 3 + np.sin(9 * X[:, 0]) + 0.2 * rng.standard_normal(size)


def draw(kernel, X, rng, count=()):
    return np.linalg.cholesky(kernel(X) + 1e-10 * np.eye(len(X))) @ rng.standard_normal((len(X), *count))


def linear(X):
    return np.c_[np.ones(len(X)), X]


class UniversalKriging:
    def __init__(self, kernel, X, y, noise, design, reml=False):
        self.kernel, self.X, self.design, self.F = kernel, X, design, design(X)
        covariance, derivatives = kernel(X, eval_gradient=True)
        covariance[np.diag_indices(len(X))] += noise
        self.inverse, y = np.linalg.inv(covariance), y.reshape(len(X), -1)
        solved = self.inverse @ self.F
        self.coefficient_covariance = np.linalg.inv(self.F.T @ solved)
        self.coefficients = self.coefficient_covariance @ solved.T @ y
        self.projected = self.inverse - solved @ self.coefficient_covariance @ solved.T
        self.weights, count = self.projected @ y, y.shape[1]
        each = np.linalg.slogdet(covariance)[1] + len(X) * np.log(2 * np.pi)
        if reml:
            each -= np.linalg.slogdet(2 * np.pi * self.coefficient_covariance)[1]
        self.likelihood = -(count * each + np.sum(y * self.weights)) / 2
        self._precision, self._count = self.projected if reml else self.inverse, count
        self._derivatives = np.moveaxis(derivatives, 2, 0).copy()
        inner = self.weights @ self.weights.T - count * self._precision
        self.gradient = np.tensordot(self._derivatives, inner) / 2

    def information(self):
        products = self._precision @ self._derivatives
        return self._count * np.tensordot(products, products.mT, ((1, 2), (1, 2))) / 2

    def predict(self, new):
        cross, design = self.kernel(new, self.X), self.design(new)
        solved = cross @ self.inverse
        rest = design - solved @ self.F
        covariance = self.kernel(new) - solved @ cross.T + rest @ self.coefficient_covariance @ rest.T
        return design @ self.coefficients + cross @ self.weights, covariance
