"""The constructors' quick test of a KL against a budget."""

import numpy as np
import pytest

from hodlrkit.estimators._kl_budget import kl_against_budget

SPECTRA = {
    "small and many": np.linspace(-0.03, 0.03, 500),
    "one direction": np.r_[0.05, np.zeros(499)],
    "near the pole": np.r_[-0.9, -0.5, 1.0, np.zeros(497)],
}


@pytest.mark.parametrize("name", SPECTRA)
def test_the_estimate_is_near_the_kl_and_the_bound_above_it(name):
    x = SPECTRA[name]
    truth = (x - np.log1p(x)).sum() / 2
    results = [
        kl_against_budget(x[:, None].__mul__, 500, 5 * truth, np.random.default_rng(seed))
        for seed in range(40)
    ]
    assert np.mean([each.kl for each in results]) == pytest.approx(truth, rel=0.2)
    assert all(truth < each.upper <= 5 * truth for each in results)
    assert results[0].by_row.sum() == pytest.approx(results[0].kl) and not results[0].by_row[x == 0].any()
