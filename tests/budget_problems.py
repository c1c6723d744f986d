"""Seeded covariances with a budget each."""

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, RationalQuadratic

import hodlrkit as hk


def draw_problem(seed, sizes=(300, 700)):
    """1-D or 2-D; smooth, rough or oscillatory; uniform or clustered; noise 1e-6 to 1; budget 1e-6 to 10."""
    rng = np.random.default_rng(seed)
    dimension, size, scale = 1 + seed % 2, int(rng.integers(*sizes)), 10 ** rng.uniform(-1.5, -0.5)
    points = rng.random((size, dimension))
    if seed // 2 % 2:
        owners = rng.integers(8, size=size)
        widths = 10 ** rng.uniform(-2.5, -1, (8, 1))
        points = points[owners] + widths[owners] * rng.standard_normal(points.shape)
    waves = [RBF(3 * scale) * ExpSineSquared(1.0, scale), hk.kernels.OscillatoryExponential(scale, 1 / scale)]
    kernels = [
        [RBF(scale), RationalQuadratic(scale, 1.0)],
        [Matern(scale, nu=0.5), Matern(scale, nu=1.5), Matern(scale, nu=2.5)],
        waves if dimension == 1 else [hk.kernels.OscillatoryExponential(scale, 0.15 / scale)],
    ][seed // 4 % 3]
    kernel = kernels[rng.integers(len(kernels))]
    return hk.KernelMatrix(kernel, points, 10 ** rng.uniform(-6, 0)), 10 ** rng.uniform(-6, 1)
