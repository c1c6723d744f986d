"""proxy_kl and proxy_w2_squared."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import compressed, dense_kl, dense_w2, opaque, rbf

import hodlrkit as hk


def mean_over_all_subblocks(divergence, A, B, size):
    subsets = [np.ix_(S, S) for S in itertools.combinations(range(len(A)), size)]
    return len(A) / size * np.mean([divergence(A[S], B[S]) for S in subsets])


@pytest.mark.parametrize("wrap", [np.asarray, opaque])
def test_the_proxies_estimate_the_mean_over_all_subblocks(wrap):
    A, B = rbf(8, 0.3, 0.1), rbf(8, 0.2, 0.3)
    L = np.linalg.cholesky(np.linalg.inv(B))
    options = {"subblock_size": 3, "subblocks": 400, "rng": 0}
    kl = hk.proxy_kl(wrap(A), hk.PrecisionFactor(L), **options)
    assert abs(kl.value - mean_over_all_subblocks(dense_kl, L.T @ A @ L, np.eye(8), 3)) < 4 * kl.stderr
    w2 = hk.proxy_w2_squared(wrap(A), B, **options)
    assert abs(w2.value - mean_over_all_subblocks(dense_w2, A, B, 3)) < 4 * w2.stderr
    assert kl.stderr < 0.03 * kl.value and w2.stderr < 0.03 * w2.value


def test_the_proxy_kl_is_subblock_trace_of_the_whitened_matrix():
    A, H = compressed(9)
    W = H.factor()
    whitened = W.solve(W.solve(A).T)
    options = {"subblock_size": 64, "subblocks": 100, "rng": 0}
    proxy = hk.proxy_kl(A, H, **options)
    trace = hk.subblock_trace(
        (whitened + whitened.T) / 2, lambda x: (x - np.log(x) - 1) / 2, form="f_of_subblocks", **options
    )
    assert abs(proxy.value - trace.value) < 4 * np.hypot(proxy.stderr, trace.stderr) < 0.8 * proxy.value


def test_the_proxies_are_lower_bounds():
    A, H = compressed(9)
    assert 0 < hk.proxy_kl(A, H, rng=0).value < 0.5 * dense_kl(A, H.toarray())
    assert 0 < hk.proxy_w2_squared(A, H, rng=0).value < 0.5 * dense_w2(A, H.toarray())


def test_the_proxy_w2_reads_entries_and_makes_no_product():
    assert hk.proxy_w2_squared(*compressed(9), rng=0).matvecs == 0


@pytest.mark.parametrize("kind", ["samples", "dense", "operator"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_subblock_beyond_the_rank_names_the_largest_valid_size(kind, order):
    samples = np.random.default_rng(0).standard_normal((50, 200))
    singular = {"samples": hk.SampleCovariance(samples), "dense": np.cov(samples.T)}
    pair = (singular.get(kind, opaque(singular["dense"])), rbf(200, 0.01, 0.5))[::order]
    with pytest.raises(ValueError, match=r"largest valid subblock_size is 49\."):
        hk.proxy_kl(*pair, rng=0)
    assert 0 < hk.proxy_kl(*pair, subblock_size=49, rng=0).value < np.inf
    assert 0 < hk.proxy_w2_squared(*pair, rng=0).value < np.inf


def test_samples_and_their_dense_covariance_agree():
    samples = np.random.default_rng(0).standard_normal((50, 200))
    B = hk.PrecisionFactor(scipy.sparse.diags_array([1.0, 0.3], offsets=[0, -1], shape=(200, 200)))
    forms = (hk.SampleCovariance(samples), np.cov(samples.T), opaque(np.cov(samples.T)))
    values = [hk.proxy_kl(A, B, subblock_size=20, rng=0).value for A in forms]
    assert values == pytest.approx([values[0]] * 3)


def test_a_singular_second_covariance_is_compared_by_marginals():
    rng = np.random.default_rng(0)
    A, B, mean = rbf(7, 0.2, 0.3), np.cov(rng.standard_normal((6, 7)).T), rng.standard_normal(7)
    subsets = [list(S) for S in itertools.combinations(range(7), 2)]
    blocks = [(A[np.ix_(S, S)], B[np.ix_(S, S)], mean[S]) for S in subsets]
    truth = 7 / 2 * np.mean([dense_kl(a, b) + m @ np.linalg.solve(b, m) / 2 for a, b, m in blocks])
    estimate = hk.proxy_kl(A, B, mean_a=mean, subblock_size=2, subblocks=1000, rng=0)
    assert abs(estimate.value - truth) < 4 * estimate.stderr < 0.3 * truth


@pytest.mark.parametrize("form", [hk.SampleCovariance, lambda samples: np.cov(samples.T)])
def test_coordinates_without_variance_are_left_out(form):
    samples = np.random.default_rng(0).standard_normal((100, 30))
    samples[:, ::3] = 5
    live = np.cov(np.delete(samples, slice(None, None, 3), axis=1).T)
    assert hk.proxy_kl(form(samples), np.eye(30)).value == pytest.approx(dense_kl(live, np.eye(20)))


def test_one_subblock_has_no_error_bar():
    estimate = hk.proxy_kl(*compressed(9), subblocks=1, rng=0)
    assert estimate.low == 0 and estimate.high == estimate.stderr == np.inf
