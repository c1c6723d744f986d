import re

import numpy as np
import pytest
from budget_problems import draw_problem
from gaussian_pairs import dense_kl
from scipy.sparse.linalg import aslinearoperator
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk


def surface(noise=0.01):
    return hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((500, 2)), noise)


def test_random_problems_stay_within_their_budgets_and_use_them():
    shares = []
    for seed in range(36):
        A, budget = draw_problem(seed)
        H = hk.compress(A, max_kl=budget, rng=seed)
        kl = dense_kl(A.toarray(), H.toarray())
        assert kl <= budget
        assert H.kl == pytest.approx(kl, abs=0.05 * budget)
        shares.append(kl / budget)
    assert np.median(shares) > 0.1


@pytest.mark.parametrize("seed", range(12))
def test_products_and_arrays_keep_the_budget_too(seed):
    A, budget = draw_problem(seed, (200, 400))
    dense, options = A.toarray(), {"max_kl": budget, "rng": seed, "points": A.points}
    for H in (
        hk.peel(A, **options),
        hk.peel(aslinearoperator(dense), **options),
        hk.compress(dense, **options),
    ):
        assert dense_kl(dense, H.toarray()) <= budget


def test_no_tolerance_meets_the_budget_with_less_storage():
    A = surface()
    dense, H = A.toarray(), hk.compress(A, max_kl=0.01, leaf_size=64, rng=0)
    by_tolerance = [hk.compress(A, tol=tol, leaf_size=64, rng=0) for tol in np.logspace(-2, -5, 13)]
    smaller = [G.toarray() for G in by_tolerance if G.nbytes < H.nbytes]
    assert smaller
    assert all(np.linalg.eigvalsh(G)[0] <= 0 or dense_kl(dense, G) > 0.01 for G in smaller)


def test_a_large_matrix_passes_the_independent_check():
    A = hk.KernelMatrix(RBF(0.01), np.linspace(0, 1, 20_000), 0.01)
    H = hk.compress(A, max_kl=0.01, rng=0)
    estimate = hk.validate(A, H, measures=["kl"], confidence=0.999, rng=0).kl
    assert 0.001 < estimate.low < H.kl < min(estimate.high, 0.01)


@pytest.mark.parametrize(
    "options", [{"max_kl": 1e-30}, {"max_kl": 1e-6, "rank": 30}], ids=["rounding", "rank"]
)
def test_an_impossible_budget_gives_a_figure_that_is_reachable(options):
    with pytest.raises(ValueError, match=r"least reachable is \S+\. Raise") as error:
        hk.compress(surface(), rng=0, **options)
    figure = float(re.search(r"reachable is (\S+)\.", str(error.value))[1])
    H = hk.compress(surface(), rng=0, **{**options, "max_kl": figure})
    assert H.kl <= figure
    assert H.ranks[0][0] <= options.get("rank", 250)
    if "rank" in options:
        assert figure / 2 < dense_kl(surface().toarray(), H.toarray()) <= figure


def test_a_budget_needs_a_real_positive_definite_matrix():
    with pytest.raises(ValueError, match="not even be positive definite"):
        hk.compress(surface(1e-4), max_kl=1.0, rank=2, rng=0)
    with pytest.raises(hk.NotPositiveDefiniteError, match="noise"):
        hk.compress(hk.KernelMatrix(RBF(1.0), np.linspace(0, 1, 200)), max_kl=1.0)
    with pytest.raises(ValueError, match="symmetric"):
        hk.compress(np.tri(9), max_kl=1.0)
    with pytest.raises(TypeError, match="complex"):
        hk.compress(np.eye(9, dtype=complex), max_kl=1.0)


@pytest.mark.parametrize("size", [1, 2, 200])
def test_a_matrix_with_nothing_to_drop(size):
    H = hk.compress(3 * np.eye(size), max_kl=0.1)
    assert H.logdet() == pytest.approx(size * np.log(3))
    assert H.kl < 1e-20


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_variables_in_mixed_units_keep_the_budget(build):
    rng = np.random.default_rng(0)
    points, units = rng.random(1300), 10 ** rng.uniform(-2.5, 2.5, 1300)
    plain, scales = hk.KernelMatrix(Matern(0.1, nu=1.5), points, 0.01).toarray(), np.outer(units, units)
    H = build(plain * scales, points=points, max_kl=1e-3, rng=0)
    kl = dense_kl(plain, H.toarray() / scales)
    assert kl <= 1e-3
    assert H.kl == pytest.approx(kl, abs=1e-4)
