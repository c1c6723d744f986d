"""kl_divergence, and the inputs that all four divergences share."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import (
    assert_sound,
    compressed,
    covers,
    dense_kl,
    dense_w2,
    opaque,
    rbf,
    stretched,
    tridiagonal,
    tridiagonal_eigenvalues,
)
from scipy.sparse.linalg import LinearOperator

import hodlrkit as hk
from hodlrkit.validation._inputs import Operand

DIVERGENCES = [hk.kl_divergence, hk.w2_squared, hk.proxy_kl, hk.proxy_w2_squared]


@pytest.mark.parametrize(("rank", "least", "most"), [(18, 1e-11, 1e-9), (9, 1e-3, 1e-1)])
def test_kl_of_a_compression_is_unbiased_and_covered(rank, least, most):
    A, H = compressed(rank)
    truth = dense_kl(A, H.toarray())
    assert least < truth < most
    assert_sound([hk.kl_divergence(A, H, probes=24, rng=seed) for seed in range(20)], truth, probes=24)


def test_kl_of_ten_nats_in_one_direction_has_the_worst_case_variance():
    H = compressed(18)[1]
    A, truth = stretched(H, 24.0), (23 - np.log(24)) / 2
    estimates = [hk.kl_divergence(A, H, probes=24, rng=seed) for seed in range(60)]
    assert_sound(estimates, truth, probes=24)
    assert np.mean([each.stderr for each in estimates]) / truth == pytest.approx(np.sqrt(2 / 24), rel=0.25)


@pytest.mark.parametrize("probes", [None, 32])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("c", [1, 1 + 1e-6, 2])
def test_a_covariance_against_a_multiple_of_itself(c, scale, probes):
    K = scale * rbf(120, 0.1, 0.01)
    x = np.longdouble(1) / c - 1
    kl, w2 = float(60 * (x - np.log1p(x))), (1 - np.sqrt(c)) ** 2 * np.trace(K)
    estimate = hk.kl_divergence(K, c * K, probes=probes, rng=0)
    assert estimate.value == pytest.approx(kl, rel=1e-5, abs=0) and estimate.low >= 0 and covers(estimate, kl)
    estimate = hk.w2_squared(K, c * K, probes=probes, rng=0)
    tolerance = 1e-5 if probes is None else 0.5
    assert estimate.value == pytest.approx(w2, rel=tolerance, abs=1e-22 * scale)
    assert estimate.low >= 0 and covers(estimate, w2)


def forms(matrix):
    """The same covariance in every accepted form."""
    root, factor = np.linalg.cholesky(matrix), np.linalg.cholesky(np.linalg.inv(matrix))
    return {
        "dense": matrix,
        "sparse": scipy.sparse.coo_array(matrix),
        "operator": opaque(matrix),
        "hodlr": hk.compress(matrix, tol=1e-13, leaf_size=32, rng=0),
        "samples": hk.SampleCovariance(np.sqrt(len(matrix)) * root.T, assume_centered=True),
        "precision": hk.PrecisionFactor(factor),
        "sparse precision": hk.PrecisionFactor(scipy.sparse.csr_array(factor)),
    }


KINDS = ["dense", "sparse", "operator", "hodlr", "samples", "precision", "sparse precision"]


@pytest.fixture(scope="module")
def general_pair():
    A, B = rbf(100, 0.05, 0.1), rbf(100, 0.06, 0.12)
    return A, B, forms(A), forms(B)


@pytest.mark.parametrize(
    ("first", "second"), [*zip(KINDS, KINDS[1:] + KINDS[:1], strict=True), ("operator", "operator")]
)
def test_every_form_gives_the_dense_answer(general_pair, first, second):
    A, B, all_a, all_b = general_pair
    mean_a, mean_b = np.linspace(0, 0.3, 100), 0.1
    gap = mean_a - mean_b
    kl, w2 = dense_kl(A, B) + gap @ np.linalg.solve(B, gap) / 2, dense_w2(A, B) + gap @ gap
    pair, options = (all_a[first], all_b[second]), {"mean_a": mean_a, "mean_b": mean_b, "rng": 0}
    for exact, proxy, truth in (
        (hk.kl_divergence, hk.proxy_kl, kl),
        (hk.w2_squared, hk.proxy_w2_squared, w2),
    ):
        assert exact(*pair, probes=100, **options).value == pytest.approx(truth, rel=1e-8)
        assert proxy(*pair, subblock_size=100, **options).value == pytest.approx(truth, rel=1e-8)
        estimate = exact(*pair, probes=48, confidence=0.999, **options)
        assert covers(estimate, truth) and estimate.converged and 0 < estimate.stderr < 0.2 * truth


# Too little for an operator of 4,200 rows to be formed.
NO_ROOM = {"max_bytes": 1e8}


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, opaque], ids=["sparse", "operator"])
def test_large_matrices_are_never_formed(wrap, monkeypatch):
    monkeypatch.setattr(Operand, "dense", None)
    a, b = (tridiagonal_eigenvalues(4200, diagonal) for diagonal in (3.0, 3.01))
    A, B = wrap(tridiagonal(4200, 3.0)), wrap(tridiagonal(4200, 3.01))
    kl, w2 = (a / b - 1 - np.log(a / b)).sum() / 2, np.square(np.sqrt(a) - np.sqrt(b)).sum()
    for function, truth in ((hk.kl_divergence, kl), (hk.w2_squared, w2)):
        estimate = function(A, B, probes=12, rng=0, **NO_ROOM)
        assert estimate.value == pytest.approx(truth, rel=0.06) and covers(estimate, truth)


def test_a_lone_small_eigenvalue_of_a_large_operator_is_found():
    b = np.r_[0.3, np.ones(4000), np.linspace(1, 300, 199)]
    A, B = opaque(scipy.sparse.diags_array(2 * b)), opaque(scipy.sparse.diags_array(b))
    with pytest.warns(hk.PerformanceWarning, match="will take about .* raise max_bytes to 282 MB"):
        estimate = hk.kl_divergence(
            A, B, mean_a=1000 * np.eye(1, 4200)[0], probes=8, steps=3, rng=0, **NO_ROOM
        )
    truth = 2100 * (1 - np.log(2)) + 1e6 / 0.6
    assert estimate.value == pytest.approx(truth, rel=1e-3) and covers(estimate, truth)


def test_an_ill_conditioned_operator_too_large_to_form_is_refused_with_a_remedy():
    B = opaque(scipy.sparse.diags_array(np.r_[np.ones(4199), 1e-8]))
    with pytest.raises(hk.NotPositiveDefiniteError, match=r"ill-conditioned.*hodlrkit.peel\(B\)"):
        hk.kl_divergence(scipy.sparse.eye_array(4200), B, **NO_ROOM)


@pytest.mark.parametrize("assume_centered", [False, True])
def test_sample_covariance_is_numpys(assume_centered):
    samples = np.random.default_rng(0).standard_normal((30, 7)) + 2
    expected = samples.T @ samples / 30 if assume_centered else np.cov(samples.T)
    S = hk.SampleCovariance(samples, assume_centered=assume_centered)
    np.testing.assert_allclose(S @ np.eye(7), expected)
    np.testing.assert_allclose(S.entries([1, 5], [0, 1, 2]), expected[[1, 5], :3])
    np.testing.assert_allclose(S.diagonal(), expected.diagonal())


def test_a_precision_factor_pickles_after_use():
    B = hk.PrecisionFactor(scipy.sparse.diags_array([1.0, 2.0, 4.0]))
    np.testing.assert_allclose(B @ np.ones(3), [1, 1 / 4, 1 / 16])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(B)) @ np.ones(3), [1, 1 / 4, 1 / 16])


def singular_forms():
    samples = np.random.default_rng(0).standard_normal((50, 200))
    one_zero = np.r_[0.0, np.linspace(1, 2, 199)]
    return {
        "samples": hk.SampleCovariance(samples),
        "dense": np.cov(samples.T),
        "operator": opaque(np.cov(samples.T)),
        "one zero": opaque(np.diag(one_zero)),
        "sparse": scipy.sparse.diags_array(one_zero),
        "numerically": rbf(200, 1.0, 0.0),
        "zero": np.zeros((200, 200)),
    }


@pytest.mark.parametrize("kind", singular_forms())
@pytest.mark.parametrize("order", [1, -1])
def test_a_singular_covariance_has_an_infinite_kl(kind, order):
    with pytest.raises(hk.NotPositiveDefiniteError, match=r"singular.*infinite.*proxy_kl"):
        hk.kl_divergence(*(singular_forms()[kind], np.eye(200))[::order], rng=0)


@pytest.mark.parametrize("function", DIVERGENCES)
@pytest.mark.parametrize("order", [1, -1])
def test_an_indefinite_matrix_is_no_covariance(function, order):
    with pytest.raises(hk.NotPositiveDefiniteError, match="negative eigenvalue"):
        function(*(np.diag([1.0, -0.5, 2.0]), np.eye(3))[::order])


@pytest.mark.parametrize("function", DIVERGENCES)
@pytest.mark.parametrize("wrap", [np.asarray, opaque])
@pytest.mark.parametrize(("order", "name"), [(1, "A"), (-1, "B")])
def test_a_non_symmetric_matrix_is_refused(function, wrap, order, name):
    with pytest.raises(ValueError, match=f"{name} is not symmetric"):
        function(*(wrap(np.eye(9) + np.eye(9, k=1) / 4), np.eye(9))[::order])


def test_too_few_steps_are_reported():
    A, B = opaque(rbf(200, 0.05, 1e-4)), np.eye(200)
    for function in (hk.kl_divergence, hk.w2_squared):
        with pytest.warns(hk.AccuracyWarning, match="Raise steps"):
            assert not function(A, B, probes=8, steps=1, rng=0).converged


def test_rounding_in_single_precision_widens_the_interval_to_zero():
    B = rbf(300, 0.1, 0.1).astype(np.float32)
    A = LinearOperator(B.shape, matvec=lambda x: B @ x.astype(np.float32), dtype=np.float32)
    for function in (hk.kl_divergence, hk.w2_squared):
        estimate = function(A, B, rng=0)
        assert estimate.low == 0 < estimate.high < 1e-6 and estimate.converged


@pytest.mark.parametrize("function", DIVERGENCES)
def test_products_are_counted_and_a_seed_repeats(function):
    (A, H), calls = compressed(9), []
    estimate = function(opaque(A, calls), H, rng=3)
    assert estimate.matvecs == sum(calls) > 0
    assert function(opaque(A), H, rng=3) == estimate != function(opaque(A), H, rng=4)


@pytest.mark.parametrize("function", DIVERGENCES)
def test_one_dimension(function):
    truth = (3 - np.log(4)) / 2 if "kl" in function.__name__ else 1.0
    assert function([[4]], [[1]]).value == pytest.approx(truth)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda eye: hk.kl_divergence(eye, np.eye(3)), ValueError, "20 rows but B has 3"),
        (lambda eye: hk.kl_divergence(eye * 1j, eye), TypeError, "A is complex"),
        (lambda eye: hk.kl_divergence(lambda x: x, eye), TypeError, "LinearOperator"),
        (lambda eye: hk.kl_divergence(eye, eye * np.nan), ValueError, "B has a NaN"),
        (lambda eye: hk.kl_divergence(eye, eye, mean_b=np.ones(3)), ValueError, "mean_b"),
        (lambda eye: hk.kl_divergence(eye, eye, probes=2), ValueError, "probes must be at least 8"),
        (lambda eye: hk.w2_squared(eye, eye, confidence=95), ValueError, "confidence"),
        (lambda eye: hk.w2_squared(eye, eye, steps=0), ValueError, "steps"),
        (lambda eye: hk.proxy_kl(eye, eye, subblocks=0), ValueError, "subblocks"),
        (lambda eye: hk.SampleCovariance(eye[0]), ValueError, "one sample a row"),
        (lambda eye: hk.SampleCovariance(eye[:1]), ValueError, "assume_centered"),
        (lambda eye: hk.PrecisionFactor(opaque(eye)), TypeError, "array or a sparse"),
        (
            lambda eye: hk.w2_squared(eye, hk.PrecisionFactor(0 * eye)),
            hk.NotPositiveDefiniteError,
            "L is singular",
        ),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(np.eye(20))


@pytest.mark.parametrize("function", [hk.kl_divergence, hk.w2_squared])
def test_an_exact_answer_that_cannot_fit_is_refused(function):
    identity = scipy.sparse.eye_array(400_000)
    with pytest.raises(MemoryError, match="Lower probes"):
        function(identity, identity, probes=400_000)
