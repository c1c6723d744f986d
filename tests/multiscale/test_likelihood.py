"""One pass of the likelihood: against NumPy, against the stored factor, and on a cluster."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic, WhiteKernel

import hodlrkit as hk
from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.multiscale import _likelihood
from hodlrkit.multiscale._conditionals import Pattern
from hodlrkit.multiscale._likelihood import Plan, likelihood_sums
from hodlrkit.multiscale._matrix import inverse_diagonal
from hodlrkit.multiscale._sparsify import choose_plan, factor_and_plan, factor_of
from hodlrkit.support._checks import as_reporter

KERNEL = 2.0 * Matern([0.2, 0.3], nu=1.5) + WhiteKernel(0.05)


class CalledMatern(Matern):
    """A subclass has no compiled formula."""


def problem(kernel, size, dimension=2, is_clustered=False, noise=0.0):
    rng = np.random.default_rng(size)
    points = rng.random((size, dimension))
    if is_clustered:
        points[size // 4 :] = points[np.arange(size - size // 4) % 5] + 0.03 * points[size // 4 :]
    return hk.KernelMatrix(kernel, points, noise), rng.standard_normal((size, 3))


def plan_for(A, max_kl):
    return choose_plan(A, max_kl, np.random.default_rng(0))


def gaussian_sums(covariance, derivatives, columns):
    inverse = np.linalg.inv(covariance)
    solved, products = inverse @ columns, inverse @ derivatives
    return [
        np.linalg.slogdet(covariance)[1],
        columns.T @ solved,
        np.trace(products, axis1=1, axis2=2),
        -solved.T @ derivatives @ solved,
        np.einsum("iab,jba->ij", products, products) / 2,
    ]


def dense_matrices(A):
    covariance, derivatives = A.kernel(A.points, eval_gradient=True)
    return covariance + np.diag(A.noise), np.moveaxis(derivatives, 2, 0).copy()


def numpy_twin(plan, A, columns):
    """A group's conditional density is that of all its variables over that of the given ones."""
    basis, (covariance, derivatives) = plan.hierarchy.basis, dense_matrices(A)
    variables, sums = basis.to_leaves(np.diag(1 / basis.scales)), [2 * np.log(basis.scales).sum(), 0, 0, 0, 0]
    for pattern in reversed(plan.patterns):
        segments = pattern.segments(plan.hierarchy, np.arange(len(pattern.neighbours)))
        indices = concatenated_ranges(segments.boxes * variables.shape[1] + segments.firsts, segments.lengths)
        for group, height in zip(np.split(indices, segments.widths.cumsum()), segments.heights, strict=False):
            for sign, these in ((1, group), (-1, group[: len(group) - height])):
                rows = variables.reshape(-1, len(columns))[these]
                part = gaussian_sums(rows @ covariance @ rows.T, rows @ derivatives @ rows.T, rows @ columns)
                sums = [old + sign * new for old, new in zip(sums, part, strict=True)]
        variables = basis.to_parents(variables, pattern.level) if pattern.level else None
    return sums


def assert_same_sums(actual, expected, share):
    for these, those in zip(actual, expected, strict=True):
        assert np.shape(these) == np.shape(those)
        assert_allclose(these, those, rtol=0, atol=share * np.abs(those).max(initial=0))


KERNELS = {
    "variance, lengths and noise": (KERNEL, 2),
    "two scales in 1-D": (1.0 * RBF(0.3) + 0.5 * Matern(0.05, nu=0.5), 1),
    "two noises in 3-D": (RationalQuadratic(0.5) + WhiteKernel(0.1) + 2.0 * WhiteKernel(0.01), 3),
    "called": (1.5 * CalledMatern(0.2) + WhiteKernel(0.1), 2),
    "only noise": (WhiteKernel(0.1), 2),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("size", [1, 7, 301])
def test_a_sparse_pattern_gives_the_twins_sums_and_a_full_one_the_dense_sums(name, size):
    kernel, dimension = KERNELS[name]
    A, columns = problem(kernel, size, dimension, noise=np.geomspace(0.01, 0.3, size))
    hierarchy = plan_for(A, 1e-8).hierarchy
    sparse, full = (
        Plan(hierarchy, [Pattern.uniform(level, count) for level in range(len(hierarchy.levels))], 0.0)
        for count in (3, size)
    )
    assert_same_sums(likelihood_sums(sparse, A, columns, True), numpy_twin(sparse, A, columns), 1e-6)
    assert_same_sums(
        likelihood_sums(full, A, columns, True), gaussian_sums(*dense_matrices(A), columns), 1e-6
    )


def test_the_sums_are_those_of_the_stored_factor_and_their_gradient_is_exact(threads):
    A, columns = problem(KERNEL, 1500, is_clustered=True, noise=0.01)
    H, plan = factor_and_plan(A, 5.0, np.random.default_rng(0), as_reporter(None))
    sums = likelihood_sums(plan, A, columns, True)
    assert_same_sums(sums[:2], [H.logdet(), columns.T @ H.solve(columns)], 1e-10)

    def values(theta):
        moved = hk.KernelMatrix(KERNEL.clone_with_theta(theta), A.points, A.noise)
        return np.append(*likelihood_sums(plan, moved, columns, False)[:2])

    for index, step in enumerate(1e-4 * np.eye(KERNEL.n_dims)):
        expected = (values(KERNEL.theta + step) - values(KERNEL.theta - step)) / 2e-4
        assert_same_sums(
            [np.append(sums.logdet_gradient[index], sums.gram_gradient[index])], [expected], 1e-6
        )


@pytest.mark.parametrize(("size", "dimension"), [(1, 2), (19, 2), (333, 1), (701, 2), (601, 3)])
def test_a_held_plan_gives_its_factor_and_its_inverse_diagonal_for_another_model(size, dimension):
    A, columns = problem(Matern(0.3, nu=1.5), size, dimension, noise=0.1)
    plan = plan_for(A, 0.02 * size)
    moved = hk.KernelMatrix(3.0 * Matern(0.2, nu=0.5), A.points, np.geomspace(1e-3, 1e3, size))
    H = factor_of(plan, moved)
    sums = likelihood_sums(plan, moved, columns, False)
    assert_same_sums(sums[:2], [H.logdet(), columns.T @ H.solve(columns)], 1e-10)
    assert_allclose(inverse_diagonal(H), H.solve(np.eye(size)).diagonal(), rtol=1e-10)


@pytest.fixture
def subtrees(monkeypatch):
    """Cut small problems into many subtrees, and list those that are sent."""
    sent, cut = [], _likelihood._cut
    monkeypatch.setattr(_likelihood, "_MOST_POINTS", 500)
    monkeypatch.setattr(_likelihood, "_TASK_LEVELS", 2)
    monkeypatch.setattr(_likelihood, "_cut", lambda *given: sent.append(each := cut(*given)) or each)
    return sent


@pytest.mark.parametrize(
    ("name", "size", "is_clustered", "max_kl"),
    [
        ("variance, lengths and noise", 1501, False, 30.0),
        ("variance, lengths and noise", 1100, True, 0.01),
        ("two scales in 1-D", 1501, True, 0.1),
        ("two noises in 3-D", 700, False, 10.0),
        ("called", 501, False, 10.0),
        ("only noise", 600, False, 1.0),
        ("variance, lengths and noise", 9, False, 1.0),
    ],
)
def test_a_cluster_gives_the_local_sums(client, subtrees, name, size, is_clustered, max_kl):
    kernel, dimension = KERNELS[name]
    A, columns = problem(
        in_this_process(kernel), size, dimension, is_clustered, np.geomspace(0.01, 0.3, size)
    )
    plan = plan_for(A, max_kl)
    local, remote = (likelihood_sums(plan, A, columns, True, each) for each in (None, client))
    assert_same_sums(remote, local, 1e-11)
    assert len(subtrees) >= size / 500


def in_this_process(kernel, on_call=lambda: None):
    """The kernel with a class that workers cannot import, as if it were defined in a notebook."""

    class Local(Matern):
        def __call__(self, X, Y=None, eval_gradient=False):
            on_call()
            return super().__call__(X, Y, eval_gradient)

    return 1.5 * Local(0.2) + WhiteKernel(0.1) if kernel is KERNELS["called"][0] else kernel


def test_a_task_gets_only_its_surroundings(client, subtrees):
    largest = []
    for size in (2000, 8000):
        A, columns = problem(Matern(0.2, nu=0.5), size, noise=0.01)
        hierarchy = plan_for(A, size).hierarchy
        patterns = [Pattern.uniform(level, 5) for level in range(len(hierarchy.levels))]
        likelihood_sums(Plan(hierarchy, patterns, 0.0), A, columns, False, client)
        largest.append(max(len(each.columns) for each in subtrees))
    assert largest[1] < 2 * largest[0]


def test_a_singular_covariance_on_a_worker_raises_as_it_does_here(client):
    A, columns = problem(RBF(0.05), 600, noise=0.1)
    with pytest.raises(hk.NotPositiveDefiniteError, match="singular to rounding"):
        likelihood_sums(plan_for(A, 10.0), hk.KernelMatrix(RBF(5.0), A.points), columns, False, client)


def test_a_worker_may_die_in_the_middle_of_a_subtree(client, subtrees, tmp_path):
    home, marker, calls = os.getpid(), tmp_path / "died", []

    def die_once():
        calls.append(None)
        if os.getpid() != home and len(calls) > 10:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

    A, columns = problem(in_this_process(KERNELS["called"][0], die_once), 501)
    plan = plan_for(A, 10.0)
    local = likelihood_sums(plan, A, columns, False)
    calls.clear()
    assert_same_sums(likelihood_sums(plan, A, columns, False, client), local, 1e-11)
    assert marker.exists()
