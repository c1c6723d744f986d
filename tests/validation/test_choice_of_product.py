"""The choice among FFT, tiles and interpolation, and the product's error in the intervals."""

import numpy as np
import pytest
from gaussian_pairs import assert_sound, covers, dense_kl
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk
from hodlrkit.estimators import _products
from hodlrkit.products import _kernel_matrix, _plans

POINTS = np.random.default_rng(0).random(1000)
OPTIONS = {"probes": 16, "rng": 0}


@pytest.fixture(autouse=True)
def interpolate_small_matrices(monkeypatch):
    monkeypatch.setattr(_kernel_matrix, "_LEAST_COST", 0)
    monkeypatch.setattr(_plans, "_MIRRORED_SHARE", 1)


@pytest.fixture(scope="module")
def pair():
    A = hk.KernelMatrix(RBF(0.05), POINTS, noise=0.01)
    H = hk.compress(A, max_kl=0.1, rng=0)
    return A, H, dense_kl(A.toarray(), H.toarray())


def test_the_report_names_its_product_and_agrees_with_exact_ones(pair):
    A, H, truth = pair
    fast, exact = (hk.validate(A, H, exact_products=each, **OPTIONS) for each in (False, True))
    assert (fast.product, exact.product) == ("interpolation", "tiles")
    assert exact.kl_resolution < fast.kl_resolution < 1e-4 * truth
    assert "interpolation, resolving a KL of" in str(fast) and fast.to_dict()["product"] == "interpolation"
    for name in ("kl", "proxy_kl", "w2_squared", "relative_error"):
        assert getattr(fast, name).value == pytest.approx(getattr(exact, name).value, rel=1e-3)


@pytest.mark.parametrize(
    "function", [hk.kl_divergence, hk.w2_squared, lambda A, H, probes, **rest: hk.logdet(A, **rest)]
)
def test_each_function_interpolates_unless_told_not_to(pair, function):
    fast, exact = (function(*pair[:2], exact_products=each, **OPTIONS) for each in (False, True))
    assert fast.value != exact.value and fast.value == pytest.approx(exact.value, rel=1e-3)


def test_a_preconditioned_logdet_carries_the_products_error(pair):
    A, H, _ = pair
    # At this confidence, sampling adds nothing to the interval.
    options = {"preconditioner": H, "confidence": 1e-9, "steps": 6, "rng": 0}
    fast, exact = (hk.logdet(A, exact_products=each, **options) for each in (False, True))
    assert fast.low < exact.low < exact.high < fast.high < fast.low + 0.1 * fast.stderr + 0.01
    assert abs(fast.value - np.linalg.slogdet(A.toarray())[1]) < 4 * fast.stderr


def test_grids_take_the_fft_and_arrays_are_direct(pair):
    A = hk.KernelMatrix(RBF(0.05), np.linspace(0, 1, 1000), noise=0.01)
    assert hk.validate(A, hk.compress(A, rng=0), measures="kl", **OPTIONS).product == "FFT"
    assert hk.validate(pair[0].toarray(), pair[1], measures="kl", **OPTIONS).product == "direct"


def test_the_kl_through_interpolation_is_unbiased_and_covered(pair):
    A, H, truth = pair
    product = A.interpolated(1e-10)
    assert_sound([hk.kl_divergence(product, H, probes=16, rng=seed) for seed in range(20)], truth, probes=16)


def test_a_kl_below_the_products_error_is_not_claimed(pair):
    A = pair[0]
    report = hk.validate(A.interpolated(1e-7), hk.compress(A, tol=1e-13, rng=0), **OPTIONS)
    assert report.kl.low == report.w2_squared.low == report.relative_error.low == 0
    assert 1e-12 < report.kl.value < report.kl_resolution <= report.kl.high


def test_a_direction_of_almost_no_variance_brings_back_exact_products():
    points = np.r_[POINTS[:999], POINTS[0]]
    noise = np.r_[1e-13, np.full(998, 0.01), 1e-13]
    A = hk.KernelMatrix(Matern(0.05, nu=2.5) + RBF(0.05), points, noise=noise)
    H = hk.compress(hk.KernelMatrix(A.kernel, points, noise=0.01), max_kl=1, rng=0)
    stages = []
    report = hk.validate(A, H, measures="kl", progress=lambda *event: stages.append(event[0]), **OPTIONS)
    assert stages[0] == "Preparing products with A" and report.product == "tiles"
    assert covers(report.kl, dense_kl(A.toarray(), H.toarray()))


def test_exact_products_that_will_take_long_are_announced(monkeypatch):
    monkeypatch.setattr(_products, "_LARGEST_TILED", 100)
    A = hk.KernelMatrix(RBF(1.0), np.random.default_rng(0).random((300, 6)), noise=0.1)
    with pytest.warns(hk.PerformanceWarning, match="exact_products=True"):
        hk.logdet(A, rng=0)
    hk.logdet(A, exact_products=True, rng=0)
