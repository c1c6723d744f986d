"""Products with a power of a matrix, against its eigendecomposition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hodlrkit.linalg._lanczos import PowerProduct


@pytest.mark.parametrize("exponent", [0.5, -0.5, -1.0])
def test_the_product_converges_and_its_image_is_exact_at_every_step(exponent):
    rng = np.random.default_rng(0)
    values, vectors = np.linspace(0.3, 3, 50), np.linalg.qr(rng.standard_normal((50, 50)))[0]
    matrix, block = vectors * values @ vectors.T, rng.standard_normal((50, 3))
    power = PowerProduct(matrix.__matmul__, block, exponent)
    for steps in (1, 3, 40):
        power.advance(steps)
        assert_allclose(power.matrix_times_result(), matrix @ power.result(), rtol=0, atol=1e-12)
    assert_allclose(power.result(), vectors * values**exponent @ vectors.T @ block, rtol=0, atol=1e-9)
    assert power.residual() < 1e-9
    assert power.least_ritz_value() == pytest.approx(0.3)
