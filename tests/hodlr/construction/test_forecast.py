"""The warning that comes before minutes of compression."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk
from hodlrkit.hodlr.construction._builder import Accuracy, Options
from hodlrkit.hodlr.construction._constructors import LONG_WAIT, forecast_ranks, forecast_seconds
from hodlrkit.hodlr.construction._from_entries import FromEntries

ROUGH = Matern(0.2, nu=1.5)


class Started(Exception):
    pass


@pytest.fixture
def stop_at_the_start(monkeypatch):
    def build(self, accuracy):
        raise Started

    monkeypatch.setattr(FromEntries, "build", build)


def matrix(kernel, size, dimension):
    return hk.KernelMatrix(kernel, np.random.default_rng(0).random((size, dimension)), 0.01)


@pytest.mark.parametrize(
    "problem, options",
    [((ROUGH, 10**5, 2), {}), ((ROUGH, 10**5, 2), {"max_kl": 1.0}), ((ROUGH, 12_000, 3), {})],
    ids=["2-D", "budget", "3-D"],
)
def test_a_slow_problem_is_pointed_to_sparsify_before_any_building(problem, options, stop_at_the_start):
    with pytest.warns(hk.PerformanceWarning, match=r"minutes.*hk\.sparsify"), pytest.raises(Started):
        hk.compress(matrix(*problem), **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "problem, options",
    [
        ((RBF(0.3), 60_000, 2), {}),
        ((ROUGH, 60_000, 2), {"tol": 1e-4}),
        ((ROUGH, 16_000, 3), {"rank": 50}),
        ((ROUGH, 16_000, 3), {"max_bytes": 1e10}),
        ((hk.kernels.OnColumns(ROUGH, [1]), 60_000, 3), {}),
    ],
    ids=["smooth", "loose", "capped", "limit given", "one column"],
)
def test_a_quick_problem_is_not(problem, options, stop_at_the_start):
    with pytest.raises(Started):
        hk.compress(matrix(*problem), **options)


def test_many_builds_add_up():
    A = matrix(ROUGH, 12_000, 2)
    assert forecast_seconds(A, Accuracy()) < LONG_WAIT < forecast_seconds(A, Accuracy(), builds=100)


def test_the_forecast_ranks_are_near_the_true_ones():
    A, options = matrix(ROUGH, 8000, 2), Options(np.random.default_rng(0), lambda *step: None)
    forecast = forecast_ranks(FromEntries.of_kernel(A, options, False), Accuracy(tol=1e-7), 2)
    actual = [ranks.mean() for ranks in hk.compress(A, tol=1e-7, rng=0).ranks]
    np.testing.assert_allclose(forecast, actual, rtol=0.5)


def test_a_matrix_that_cannot_fit_is_refused_before_any_building(stop_at_the_start):
    with pytest.raises(MemoryError, match=r"hk\.sparsify.*needs about.*max_bytes allows\. Loosen tol"):
        hk.compress(matrix(ROUGH, 60_000, 2), max_bytes=2e8)


def test_leaves_that_cannot_fit_are_refused_before_the_points_are_sorted(monkeypatch):
    monkeypatch.setattr("hodlrkit.hodlr.construction._builder.build_tree", None)
    with pytest.raises(MemoryError, match="Lower leaf_size"):
        hk.compress(matrix(ROUGH, 60_000, 2), max_bytes=1e7)


@pytest.mark.parametrize("step", ["_measure", "build"])
def test_an_array_that_does_not_fit_names_an_argument(step, monkeypatch):
    monkeypatch.setattr(FromEntries, step, lambda *arguments: np.empty(2**56))
    with pytest.raises(MemoryError, match="Loosen tol"):
        hk.compress(matrix(ROUGH, 100, 2))
