import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk


def raster(corner, step, shape):
    axes = [start + step * np.arange(count) for start, count in zip(corner, shape, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


RASTERS = {
    "degrees": ((-95.9115299916597, 37.06811132610509), 0.009273986655519, (25, 16)),
    "arc seconds": ((151.2, -33.9), 1 / 3600, (25, 16)),
    "metres": ((512_345.678, 5_412_345.678), 0.3, (25, 16)),
    "seconds": ((1.7e9,), 0.1, (400,)),
}


@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize("name", RASTERS)
def test_a_raster_far_from_the_origin_takes_the_fft_and_stays_exact(name, nu):
    rng, (corner, step, shape) = np.random.default_rng(0), RASTERS[name]
    points = rng.permutation(raster(corner, step, shape))[:350]
    kernel, vectors = Matern(20 * step, nu=nu), rng.standard_normal((350, 2))
    A = hk.KernelMatrix(kernel, points)
    assert A._fft_product is not None
    np.testing.assert_allclose(A @ vectors, kernel(points - points[0]) @ vectors, rtol=0, atol=2e-11)


def test_points_that_rounding_has_moved_too_far_for_the_kernel_take_tiles():
    points = raster((1.7e9,), 1e-4, (300,))
    A = hk.KernelMatrix(RBF(3e-4), points)
    np.testing.assert_allclose(A @ np.ones(300), RBF(3e-4)(points - points[0]).sum(axis=1), rtol=1e-13)


def test_points_just_off_a_grid_take_tiles():
    points = raster((-95.9, 37.1), 0.01, (20, 15))
    points[7, 0] += 1e-11
    assert hk.KernelMatrix(RBF(0.1), points)._fft_product is None


def test_a_column_that_the_kernel_ignores_need_not_be_regular():
    points = np.column_stack([np.random.default_rng(0).random(100), np.arange(100)])
    kernel = hk.kernels.OnColumns(Matern(5.0), 1)
    A = hk.KernelMatrix(kernel, points)
    assert A._fft_product is not None
    np.testing.assert_allclose(A @ np.ones(100), kernel(points).sum(axis=1), rtol=1e-13)
