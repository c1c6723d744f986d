"""Approximations from elsewhere: low rank, tapered, Vecchia's, and operators. Most are far from A."""

import functools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import (
    FAR,
    assert_sound,
    covers,
    dense_kl,
    dense_w2,
    nystroem,
    opaque,
    plane,
    rbf,
    relative_eigenvalues,
    tridiagonal,
    tridiagonal_eigenvalues,
    vecchia,
)

import hodlrkit as hk
from hodlrkit.linalg import _factored
from hodlrkit.validation import _factorizations
from hodlrkit.validation._validate import validate_model

SIZE = 500


@functools.cache
def far_pair(name):
    A = plane(SIZE)
    H = FAR[name](A)
    return A, H, A.toarray(), H @ np.eye(SIZE)


@pytest.mark.parametrize("name", FAR)
def test_the_whole_report_agrees_with_dense(name):
    A, H, true, approximate = far_pair(name)
    report = hk.validate(A, H, probes=32, rng=0)
    assert covers(report.kl, dense_kl(true, approximate)) and report.kl.low > 50
    assert covers(report.w2_squared, dense_w2(true, approximate))
    assert covers(report.relative_error, np.linalg.norm(true - approximate) / np.linalg.norm(true))
    assert 0 < report.proxy_kl.value < report.kl.high
    assert 0 < report.proxy_w2_squared.value < report.w2_squared.high
    ends = 1 + relative_eigenvalues(true, approximate)[[0, -1]]
    np.testing.assert_allclose(report.spectrum, ends, rtol=0.15)


@pytest.mark.parametrize("name", ["Nyström", "Random features"])
def test_the_kl_of_a_wide_spectrum_is_unbiased_and_covered(name):
    A, H, true, approximate = far_pair(name)
    estimates = [hk.kl_divergence(A, H, probes=16, rng=seed) for seed in range(20)]
    assert_sound(estimates, dense_kl(true, approximate), probes=16)


def test_the_verdict_has_the_scatter_of_the_log_likelihood():
    A, H, true, approximate = far_pair("Nyström")
    draws = np.linalg.cholesky(true) @ np.random.default_rng(0).standard_normal((SIZE, 1000))
    errors = np.sum(draws * (np.linalg.solve(approximate, draws) - np.linalg.solve(true, draws)), axis=0) / 2
    verdict = hk.validate(A, H, measures="kl", rng=0).to_dict()["verdict"]
    stated = verdict.split("give or take ")[1].split(". ")[0].replace(",", "")
    assert float(stated) == pytest.approx(errors.std(), rel=0.2)


@pytest.mark.parametrize(
    ("name", "advice"),
    [("Nyström", "more columns"), ("Taper", "wider taper"), ("Vecchia", "more neighbours")],
)
def test_the_advice_suits_the_kind_of_h(name, advice):
    A, H, _, approximate = far_pair(name)
    options = {"measures": "kl", "probes": 8, "rng": 0}
    verdict = hk.validate(A, H, **options).to_dict()["verdict"]
    assert advice in verdict and "max_kl" not in verdict and "Predictions" not in verdict
    assert "To get closer" not in hk.validate(A, approximate, **options).to_dict()["verdict"]
    verdict = validate_model(A, H, "lower max_kl", **options).to_dict()["verdict"]
    assert "Predictions do not depend on H" in verdict and verdict.endswith("To get closer, lower max_kl.")


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, opaque])
def test_an_h_that_is_no_covariance_is_reported_or_refused(wrap):
    A = rbf(50, 0.1, 0.1)
    report = hk.validate(A, wrap(A - 0.2 * np.eye(50)))
    assert not report.positive_definite and report.kl.value == np.inf
    assert report.relative_error.value == pytest.approx(0.2 * np.sqrt(50) / np.linalg.norm(A))
    with pytest.raises(ValueError, match="H is not symmetric"):
        hk.validate(A, wrap(np.triu(A)))


@pytest.mark.parametrize("rank", [1, 5, 40])
@pytest.mark.parametrize("diagonal", [0.01, np.geomspace(1e-3, 10, 30)], ids=["constant", "varying"])
def test_low_rank_is_its_dense_matrix(rank, diagonal):
    U = np.random.default_rng(0).standard_normal((30, rank))
    U[:, -1] = U[:, 0]
    dense, identity = U @ U.T + diagonal * np.eye(30), np.eye(30)
    H = pickle.loads(pickle.dumps(hk.LowRank(U, diagonal)))
    W = H.factor()
    assert isinstance(H, hk.FactoredCovariance)
    for computed in (H @ identity, H.toarray(), W @ (W.T @ identity), H.entries(range(30), range(30))):
        np.testing.assert_allclose(computed, dense, rtol=0, atol=1e-9)
    np.testing.assert_allclose(H.solve(dense), identity, rtol=0, atol=1e-9)
    np.testing.assert_allclose(H.diagonal(), dense.diagonal())
    assert H.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)


@pytest.mark.parametrize(
    ("U", "diagonal", "message"),
    [
        (np.ones(3), 1.0, "U must have shape"),
        (np.full((3, 1), np.nan), 1.0, "U has a NaN"),
        (np.ones((3, 1)), np.ones(2), "diagonal must be one number"),
        (np.ones((3, 1)), [1.0, 0.0, 1.0], "diagonal must be positive"),
    ],
)
def test_low_rank_names_bad_arguments(U, diagonal, message):
    with pytest.raises(ValueError, match=message):
        hk.LowRank(U, diagonal)


def test_a_diagonal_that_rounding_loses_is_refused():
    with pytest.raises(hk.NotPositiveDefiniteError, match="Raise diagonal"):
        hk.LowRank(np.ones((3, 1)), 1e-20).solve(np.ones(3))


def test_a_low_rank_preconditioner_gives_the_log_determinant():
    A, _, true, _ = far_pair("Nyström")
    assert covers(hk.logdet(A, preconditioner=nystroem(A, 200), rng=0), np.linalg.slogdet(true)[1])


def test_a_vecchia_factor_is_solved_without_fill_in_any_order(monkeypatch):
    L, factorizations, splu = vecchia(plane(200), 8)._factor, [], _factored.splu
    monkeypatch.setattr(
        _factored, "splu", lambda *a, **k: factorizations.append(splu(*a, **k)) or factorizations[-1]
    )
    for factor in (L, L.T):
        inverse = hk.PrecisionFactor(factor) @ (factor @ factor.T).toarray()
        np.testing.assert_allclose(inverse, np.eye(200), rtol=0, atol=1e-8)
        assert factorizations[-1].L.nnz + factorizations[-1].U.nnz <= L.nnz + 200


@pytest.mark.parametrize("kind", ["low rank", "sparse", "precision"])
def test_nothing_of_the_full_size_is_formed(kind):
    size = 6000
    U, L = np.random.default_rng(0).standard_normal((size, 3)) / 50, tridiagonal(size, 4.0)
    H = {"low rank": hk.LowRank(U, 1.0), "sparse": L, "precision": hk.PrecisionFactor(L)}[kind]
    tracemalloc.start()
    try:
        report = hk.validate(opaque(1.5 * H), H, probes=8, subblocks=1, subblock_size=8, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * size**2 / 3
    assert covers(report.kl, size / 2 * (0.5 - np.log(1.5)))


@pytest.mark.parametrize("function", [hk.validate, hk.kl_divergence])
def test_an_operator_costs_no_more_products_than_forming_it(function, monkeypatch):
    _, _, true, approximate = far_pair("Taper")
    calls = []
    function(true, opaque(approximate, calls), probes=8, rng=0)
    assert sum(calls) == SIZE

    monkeypatch.setattr(_factorizations, "LARGEST_FORMED", 100)
    calls.clear()
    with pytest.raises(hk.PerformanceWarning, match="all its 500 columns will be formed"):
        function(true, opaque(approximate, calls), probes=8, rng=0)
    assert not calls


def test_an_operator_that_does_not_fit_says_what_polynomials_will_cost(monkeypatch):
    size = 2200
    monkeypatch.setattr(_factorizations, "LARGEST_FORMED", 100)
    b = tridiagonal_eigenvalues(size, 40.0)
    a = b * np.geomspace(0.05, 5, size)
    A, B = (opaque(scipy.sparse.diags_array(each)) for each in (a, b))
    with pytest.warns(hk.PerformanceWarning, match="will take about .* raise max_bytes"):
        estimate = hk.kl_divergence(A, B, probes=32, max_bytes=2e7, rng=0)
    assert covers(estimate, (a / b - 1 - np.log(a / b)).sum() / 2)
