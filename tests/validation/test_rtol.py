"""rtol: the interval is as narrow as was asked, for few more probes than that takes, and still covers."""

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import compressed, covers, dense_kl, dense_w2, opaque, statistics

import hodlrkit as hk
from hodlrkit.validation import _pair

# Eigenvalues of X. Where one direction has a part of the KL, lucky probes both miss it and agree.
SPECTRA = {
    "many directions": np.full(400, 0.01),
    "one direction": np.r_[0.1],
    "one direction with a fifth": np.r_[0.1, np.full(400, 0.01)],
    "one direction with half": np.r_[0.1, np.full(100, 0.01)],
}


def diagonal_pair(x, size):
    """A, H and their KL."""
    A = scipy.sparse.diags_array(1 + np.r_[x, np.zeros(size - len(x))])
    return opaque(A), hk.LowRank(np.zeros((size, 1)), 1.0), (x - np.log1p(x)).sum() / 2


def half_width(estimate):
    return (estimate.high - estimate.low) / 2 / estimate.value


@pytest.mark.parametrize("name", SPECTRA)
def test_stopping_early_keeps_the_coverage(name):
    A, H, truth = diagonal_pair(SPECTRA[name], 600)
    estimates = [hk.kl_divergence(A, H, rtol=0.3, rng=seed) for seed in range(40)]
    bias, _, coverage, _ = statistics(estimates, truth)
    assert coverage >= 0.95 and abs(bias) < 0.05
    assert all(each.converged and 0 < half_width(each) <= 0.3 for each in estimates)


def test_it_takes_the_probes_that_it_needs_and_no_more():
    many, one = (diagonal_pair(SPECTRA[name], 5000)[:2] for name in ("many directions", "one direction"))
    loose, tight = (hk.validate(*many, measures="kl", rtol=rtol, rng=0).kl for rtol in (0.2, 0.02))
    assert loose.matvecs <= 2 * 24 and 0.015 < half_width(tight) <= 0.02
    assert 0.15 < half_width(hk.kl_divergence(*one, rtol=0.2, rng=0)) <= 0.2


def test_w2_meets_it_too():
    A, H = compressed(9)
    estimate = hk.w2_squared(A, H, rtol=0.2, rng=0)
    assert 0.12 < half_width(estimate) <= 0.2 and covers(estimate, dense_w2(A, H.toarray()))


def test_a_small_pair_is_compared_exactly_where_that_is_cheaper():
    A, H = compressed(9, 256)
    report = hk.validate(A, H, measures=["kl", "w2_squared"], rtol=1e-3, rng=0)
    assert report.kl.value == pytest.approx(dense_kl(A, H.toarray()), rel=1e-6)
    assert report.w2_squared.value == pytest.approx(dense_w2(A, H.toarray()), rel=1e-5)


def test_an_rtol_out_of_reach_is_reported_and_leaves_a_verdict(monkeypatch):
    monkeypatch.setattr(_pair, "_MOST_PROBES", 200)
    A, H, truth = diagonal_pair(SPECTRA["many directions"], 500)
    with pytest.warns(hk.AccuracyWarning, match="rtol=0.01 was not reached.*would not help"):
        assert not hk.w2_squared(A, H, rtol=0.01, rng=0).converged
    A, H, truth = diagonal_pair(SPECTRA["one direction"], 500)
    with pytest.warns(hk.AccuracyWarning, match="after 200 probes.*Raise rtol or probes"):
        report = hk.validate(A, H, measures="kl", rtol=0.03, rng=0)
    assert not report.kl.converged and covers(report.kl, truth) and "stand in" in str(report)


def test_a_kl_of_zero_needs_no_more_probes():
    H = compressed(9)[1]
    estimate = hk.kl_divergence(H, H, rtol=0.1, rng=0)
    assert estimate.converged and estimate.low == 0 and estimate.matvecs < 100


def test_rtol_must_be_positive():
    with pytest.raises(ValueError, match="rtol"):
        hk.validate(*compressed(9), rtol=0)
