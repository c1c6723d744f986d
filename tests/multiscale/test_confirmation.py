"""The measurements of a factor against dense answers."""

import numpy as np
import pytest
from spatial_problems import dense_kl, spatial_problem

import hodlrkit as hk
from hodlrkit.multiscale._confirmation import measured_kl, precision_bound
from hodlrkit.multiscale._sparsify import preconditioner


@pytest.mark.parametrize(("name", "max_kl"), [("uniform", 1.0), ("smooth", 30.0), ("little noise", 100.0)])
def test_the_measured_kl_is_unbiased_and_its_error_bar_covers(name, max_kl):
    A = spatial_problem(name, 700)
    H, dense = preconditioner(A, max_kl, np.random.default_rng(0)), A.toarray()
    kl = dense_kl(A, H)
    values, errors = np.transpose(
        [measured_kl(H, A, np.random.default_rng(seed), 0.05, dense.__matmul__) for seed in range(14)]
    )
    wanted = max(0.05, 0.02 * kl)
    assert errors.max() <= 1.3 * wanted
    assert abs(values.mean() - kl) <= 0.75 * wanted
    assert np.mean(abs(values - kl) <= 2.5 * errors) >= 0.85


@pytest.mark.parametrize("size", [1, 30, 65, 600])
def test_the_kl_of_another_matrix_s_factor_is_measured_too(size):
    A = spatial_problem("uniform", size)
    H = preconditioner(hk.KernelMatrix(A.kernel, A.points, 0.3), 1.0, np.random.default_rng(0))
    value, error = measured_kl(H, A, np.random.default_rng(0), 0.01)
    assert error <= 0.03 * value + 0.01
    assert value == pytest.approx(dense_kl(A, H), abs=4 * error + 1e-10)


@pytest.mark.parametrize("name", ["uniform", "rough, no noise", "little noise", "anisotropic", "repeated"])
def test_the_bound_on_the_inverse_is_above_its_norm_and_near_it(name):
    A = spatial_problem(name, 500)
    H = preconditioner(A, 1.0, np.random.default_rng(0))
    assert 1 <= precision_bound(H._factor, A) * np.linalg.eigvalsh(H.toarray())[0] <= 6
