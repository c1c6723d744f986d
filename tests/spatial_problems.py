"""Covariances on awkward sets of points, small enough for dense answers."""

import numpy as np
import scipy.linalg
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic, WhiteKernel

import hodlrkit as hk

MATERN = Matern(0.2, nu=1.5)


def growing_variance(X, Y):
    return np.exp(6 * X[:, :1]) * MATERN(X, Y) * np.exp(6 * Y[:, 0])


def spatial_problem(name, size):
    rng = np.random.default_rng(0)
    square = rng.random((size, 2))
    along, track = square[:, 0], rng.integers(6, size=size)
    kernel, points, noise = {
        "uniform": lambda: (MATERN, square, 0.01),
        "rough, no noise": lambda: (Matern(0.3, nu=0.5), square, 0.0),
        "smooth": lambda: (RBF(0.08), square, 0.01),
        "little noise": lambda: (Matern(0.2, nu=2.5), square, 1e-6),
        "sum": lambda: (RationalQuadratic(0.1) + 0.1 * DotProduct() + WhiteKernel(0.1), square, 0.0),
        "function": lambda: (growing_variance, square, 0.01),
        "anisotropic": lambda: (Matern([0.5, 0.01], nu=1.5), square, rng.uniform(1e-3, 1, size)),
        "switched off": lambda: (MATERN, square, np.where(along < 0.05, 1e20, 0.01)),
        "clusters": lambda: (MATERN, square[track] + 0.01 * rng.standard_normal((size, 2)), 0.01),
        "hole": lambda: (MATERN, square / np.hypot(*square.T)[:, None] * 0.5 + 0.3 * square, 0.01),
        "tracks": lambda: (MATERN, np.column_stack([along, track / 6 + 0.4 * along * (-1) ** track]), 0.01),
        "collinear": lambda: (MATERN, along[:, None] * [1.0, 2.0, -1.0], 0.01),
        "repeated": lambda: (MATERN, square[rng.integers(size // 10 + 1, size=size)], 0.01),
        "far from the origin": lambda: (Matern(200.0, nu=1.5), 1e3 * square + 5e8, 0.01),
        "line": lambda: (MATERN, along, 0.01),
        "cube": lambda: (Matern(0.3, nu=1.5), rng.random((size, 3)), 0.01),
        "sphere": lambda: (hk.kernels.OnSphere(Matern(3000.0, nu=0.5)), (square - 0.5) * [360, 180], 0.01),
    }[name]()
    return hk.KernelMatrix(kernel, points, noise=noise)


def dense_kl(A, H):
    """The whole formula, which does not rely on tr(H⁻¹A) = n."""
    whitened = H.factor().solve(scipy.linalg.cholesky(A.toarray(), lower=True))
    return (np.square(whitened).sum() - len(whitened)) / 2 - np.linalg.slogdet(whitened)[1]
