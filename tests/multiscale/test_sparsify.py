import re

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, WhiteKernel
from spatial_problems import MATERN, dense_kl, spatial_problem

import hodlrkit as hk
from hodlrkit.support import _memory

SQUARE = np.random.default_rng(0).random((1000, 2))


@pytest.mark.parametrize(
    "name",
    [
        *("rough, no noise", "smooth", "little noise", "sum", "function", "anisotropic", "switched off"),
        *("clusters", "hole", "tracks", "collinear", "repeated", "far from the origin", "line", "cube"),
        "sphere",
    ],
)
def test_the_budget_holds_on_awkward_problems(name):
    A = spatial_problem(name, 1100)
    H = hk.sparsify(A, max_kl=0.1, rng=0)
    kl = dense_kl(A, H)
    assert kl <= 0.1
    assert H.kl == pytest.approx(kl, rel=0.5, abs=1e-6)


def test_budgets_are_kept_and_mostly_spent():
    A, budgets = spatial_problem("uniform", 1500), [100, 10, 1, 0.1, 0.01, 1e-3]
    factors = [hk.sparsify(A, max_kl=budget, rng=seed) for seed, budget in enumerate(budgets)]
    shares = np.array([dense_kl(A, H) for H in factors]) / budgets
    assert shares.max() <= 1
    assert np.median(shares) > 0.2
    assert factors[0].nbytes < factors[-1].nbytes / 3


def test_the_reported_kl_is_unbiased_and_no_seed_overspends():
    A = spatial_problem("smooth", 500)
    factors = [hk.sparsify(A, max_kl=0.5, rng=seed) for seed in range(20)]
    kls = np.array([dense_kl(A, H) for H in factors])
    assert kls.max() <= 0.5
    assert np.mean([H.kl for H in factors] / kls) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("size", [1, 2, 3, 16, 17, 21, 27, 41, 53, 65])
def test_any_size_works(size, dimension):
    A = hk.KernelMatrix(MATERN, np.random.default_rng(size).random((size, dimension)), noise=0.01)
    assert abs(dense_kl(A, hk.sparsify(A, max_kl=1e-3, rng=0))) <= 1e-3


def test_copies_of_one_point_and_pure_noise_have_their_closed_forms():
    copies = hk.sparsify(hk.KernelMatrix(RBF(1.0), np.ones((801, 2)), noise=0.1), rng=0)
    assert copies.logdet() == pytest.approx(800 * np.log(0.1) + np.log(801.1), abs=1e-8)
    white = hk.sparsify(hk.KernelMatrix(WhiteKernel(0.5), SQUARE, noise=SQUARE[:, 0]), rng=0)
    assert white.logdet() == pytest.approx(np.log(0.5 + SQUARE[:, 0]).sum(), abs=1e-8)


@pytest.mark.parametrize("variance", [1e-60, 1e60])
def test_the_units_of_the_data_do_not_matter(variance):
    A = hk.KernelMatrix(variance * MATERN, SQUARE[:600], noise=0.01 * variance)
    assert 0.01 < dense_kl(A, hk.sparsify(A, rng=0)) <= 1


def test_threads_do_not_change_a_seed(request):
    A = spatial_problem("clusters", 900)
    alone = hk.sparsify(A, max_kl=0.01, rng=3)
    request.getfixturevalue("threads")
    shared = hk.sparsify(A, max_kl=0.01, rng=3)
    assert shared.nbytes == alone.nbytes
    assert shared.logdet() == pytest.approx(alone.logdet(), abs=1e-8)


def test_progress_names_each_stage():
    calls = []
    hk.sparsify(spatial_problem("uniform", 400), rng=0, progress=lambda *call: calls.append(call))
    assert len({stage for stage, _, _ in calls}) == 4
    assert all(0 <= done <= total for _, done, total in calls)
    assert all(done == total for _, done, total in {call[0]: call for call in calls}.values())


def test_more_than_three_dimensions_work_with_a_warning():
    A = hk.KernelMatrix(Matern(0.5, nu=1.5), np.random.default_rng(0).random((700, 5)), noise=0.1)
    with pytest.warns(hk.PerformanceWarning, match="5 axes"):
        assert dense_kl(A, hk.sparsify(A, rng=0)) <= 1


def test_a_memory_limit_names_a_budget_that_fits_before_factorizing():
    A, stages = spatial_problem("uniform", 1500), set()
    with pytest.raises(MemoryError, match="max_bytes") as error:
        hk.sparsify(A, max_kl=1e-3, max_bytes=1.5e6, rng=0, progress=lambda stage, *_: stages.add(stage))
    assert "Factorizing" not in stages
    least = float(re.search(r"least reachable is ([\d.e+-]*\d)", str(error.value))[1])
    H = hk.sparsify(A, max_kl=least, max_bytes=1.5e6, rng=1)
    assert H.nbytes <= 1.5e6
    assert least / 20 < dense_kl(A, H) <= least
    with pytest.raises(MemoryError, match="even the sparsest"):
        hk.sparsify(A, max_bytes=1e4)


@pytest.mark.parametrize(
    "kernel, points",
    [(RBF(0.5), SQUARE), (MATERN, np.vstack([SQUARE, SQUARE[:1]])), (0.0 * MATERN, SQUARE)],
    ids=["smooth", "repeated", "zero"],
)
def test_a_singular_matrix_is_refused(kernel, points):
    with pytest.raises(hk.NotPositiveDefiniteError, match="noise variance"):
        hk.sparsify(hk.KernelMatrix(kernel, points), rng=0)


def test_an_indefinite_kernel_is_refused():
    with pytest.raises(hk.NotPositiveDefiniteError, match="positive definite on these points"):
        hk.sparsify(hk.KernelMatrix(ExpSineSquared(1.0, 0.3), SQUARE, noise=0.01), rng=0)


def group_effect(X, Y):
    return MATERN(X, Y) + (np.floor(1e4 * X[:, :1]) % 50 == np.floor(1e4 * Y[:, 0]) % 50)


@pytest.mark.parametrize(
    "kernel, points", [(group_effect, SQUARE), (ExpSineSquared(0.05, 1.0), 30 * SQUARE[:, 0])]
)
def test_a_kernel_that_is_not_smooth_meets_the_budget_too(kernel, points):
    A = hk.KernelMatrix(kernel, points, noise=0.01)
    assert dense_kl(A, hk.sparsify(A, rng=0)) <= 1


def test_too_many_points_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 1e8)
    A = hk.KernelMatrix(MATERN, np.random.default_rng(0).random((300_000, 2)), noise=0.01)
    with pytest.raises(MemoryError, match="an A with fewer points"):
        hk.sparsify(A, progress=lambda *_: pytest.fail("Work has begun."))


def test_bad_arguments_are_named():
    A = spatial_problem("uniform", 50)
    with pytest.raises(TypeError, match="KernelMatrix"):
        hk.sparsify(np.eye(3))
    with pytest.raises(TypeError, match="real"):
        hk.sparsify(hk.KernelMatrix(lambda X, Y: np.exp(1j * (X - Y.T)), SQUARE[:, 0], noise=1.0))
    with pytest.raises(ValueError, match="transpose"):
        hk.sparsify(hk.KernelMatrix(lambda X, Y: np.exp(X - Y.T), SQUARE[:, 0], noise=1.0))
    for budget in (0, -1, np.nan, None, "1"):
        with pytest.raises((TypeError, ValueError), match="max_kl"):
            hk.sparsify(A, max_kl=budget)
    with pytest.raises(TypeError, match="not called directly"):
        hk.Multiscale(np.eye(3), 0.0)
