"""One eigenvalue far from the rest must be resolved before an estimate says that it has converged."""

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import covers, dense_kl, opaque
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk


def diagonal(values):
    return opaque(scipy.sparse.diags_array(values))


def test_the_kl_of_a_lone_small_eigenvalue():
    values = np.r_[1e-10, np.linspace(0.5, 2, 999)]
    kl = hk.validate(np.diag(values), hk.compress(np.eye(1000)), measures="kl", probes=24, rng=0).kl
    assert (values - 1 - np.log(values)).sum() / 2 == pytest.approx(58.42, abs=0.005)
    # The standard error is 3.2 with that eigenvalue, and 0.6 without it.
    assert kl.converged and covers(kl, 58.42) and kl.stderr > 1.5


def test_the_kl_of_a_repeated_point_without_noise():
    points = np.linspace(0, 1, 1000)
    points[1] = points[0]
    A = hk.KernelMatrix(Matern(0.2, nu=0.5), points, noise=1e-10).toarray()
    H = hk.compress(hk.KernelMatrix(Matern(0.3, nu=0.5), points, noise=0.002), rng=0)
    kl = hk.kl_divergence(A, H, probes=48, rng=0)
    assert dense_kl(A, H.toarray()) == pytest.approx(26.96, abs=0.005)
    assert kl.converged and covers(kl, 26.96) and abs(kl.value - 26.96) < 4 * kl.stderr


def test_a_loose_rtol_does_not_excuse_a_lone_small_eigenvalue():
    estimate = hk.logdet(diagonal(np.r_[1e-10, np.linspace(0.5, 2, 2999)]), rtol=0.05, rng=0)
    assert estimate.converged and covers(estimate, 442.40)


@pytest.mark.parametrize("lone", [[1e-10], [1e-4], [1e-12] * 3, [1e4], [1e10], [1e-6, 1e6]], ids=str)
@pytest.mark.parametrize("method", ["bolt", "slq"])
def test_the_quadrature_is_within_its_error_of_the_same_probes_exact_value(lone, method):
    values = np.r_[lone, np.linspace(0.8, 1.25, 600)]
    options = {"method": method, "block_size": 4, "blocks": 1, "confidence": 1e-9, "rng": len(lone)}
    # At this confidence, only the quadrature's error is left in the interval.
    estimate, exact = hk.logdet(diagonal(values), **options), hk.trace(diagonal(np.log(values)), **options)
    assert estimate.converged and covers(estimate, exact.value)
    assert estimate.high - estimate.low < 0.7 * estimate.stderr


@pytest.mark.parametrize("steps", [2, 6])
def test_too_few_steps_to_rule_one_out_are_reported(steps):
    A = diagonal(np.r_[1e-10, np.linspace(0.5, 2, 999)])
    with pytest.warns(hk.AccuracyWarning, match="Raise steps"):
        assert not hk.logdet(A, steps=steps, rng=0).converged
    with pytest.warns(hk.AccuracyWarning, match="Raise steps"):
        assert not hk.kl_divergence(A, scipy.sparse.eye_array(1000), probes=24, steps=steps, rng=0).converged
