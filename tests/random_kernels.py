"""Seeded random kernel expressions, and custom kernels of the kinds that users write."""

import numpy as np
from sklearn.gaussian_process import kernels as sk

from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere, OscillatoryExponential


class Warped(sk.Matern):
    """Inherits ``is_stationary``, but is not: a Matérn kernel of approximate kilometres."""

    def __call__(self, X, Y=None, eval_gradient=False):
        def kilometres(points):
            latitude, longitude = np.asarray(points).T
            return 111.2 * np.column_stack([latitude, longitude * np.cos(np.radians(latitude))])

        return super().__call__(kilometres(X), None if Y is None else kilometres(Y), eval_gradient)


class PlainSubclass(sk.Matern):
    pass


class GrowingNoise(sk.WhiteKernel):
    """White noise of variance noise_level · x²."""

    def __call__(self, X, Y=None, eval_gradient=False):
        if Y is not None:
            return np.zeros((len(X), len(Y)))
        values = np.diag(self.diag(X))
        return (values, np.repeat(values[..., None], self.n_dims, axis=2)) if eval_gradient else values

    def diag(self, X):
        return self.noise_level * np.asarray(X)[:, 0] ** 2


def random_kernel(rng, columns, depth=3):
    """An expression for points in [0, 1]^columns, whose gradient in scikit-learn is analytic."""
    choice = rng.random()
    if depth == 0 or choice < 0.15:
        return _random_leaf(rng, columns)
    if choice < 0.75:
        operation = sk.Sum if choice < 0.45 else sk.Product
        return operation(random_kernel(rng, columns, depth - 1), random_kernel(rng, columns, depth - 1))
    if choice < 0.82:
        return random_kernel(rng, columns, depth - 1) ** int(rng.integers(1, 4))
    if choice < 0.87:
        return (random_kernel(rng, columns, depth - 1) ** 2 + 0.5) ** float(rng.choice([0.1, 0.5, 1.7]))
    if choice < 0.93 and columns == 2:
        return OnSphere(random_kernel(rng, 3, depth - 1), radius=rng.uniform(1, 3))
    picked = rng.integers(-columns, columns, size=rng.integers(1, 4)).tolist()
    return OnColumns(random_kernel(rng, len(picked), depth - 1), picked)


def _random_leaf(rng, columns):
    def number():
        return rng.uniform(0.3, 2)

    def bounds():
        return "fixed" if rng.random() < 0.2 else (1e-5, 1e5)

    scales = rng.uniform(0.3, 2, columns) if columns > 1 and rng.random() < 0.4 else number()
    leaves = [
        sk.ConstantKernel(number(), bounds()),
        sk.WhiteKernel(number(), bounds()),
        sk.WhiteKernel(number()),
        sk.RBF(scales, bounds()),
        sk.Matern(scales, bounds(), nu=rng.choice([0.5, 1.5, 2.5, np.inf])),
        sk.Matern(scales, nu=rng.choice([0.5, 1.5, 2.5])),
        sk.RationalQuadratic(number(), number(), bounds(), bounds()),
        sk.ExpSineSquared(number(), number(), bounds(), bounds()),
        sk.DotProduct(number(), bounds()),
        OscillatoryExponential(number(), number(), bounds(), bounds()),
        FreeMatern(scales, rng.choice([0.4, 1.5, 3.3]), bounds(), bounds()),
        PlainSubclass(scales, bounds()),
        GrowingNoise(number(), bounds()),
    ]
    return leaves[rng.integers(len(leaves))]
