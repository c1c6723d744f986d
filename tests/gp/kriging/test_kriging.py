"""Kriging against dense Cholesky, with a preconditioner that is deliberately off."""

import os

import numpy as np
import pytest
import scipy.stats
from kriging_problems import Dense, largest_errors, models, random_problem
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, DotProduct, ExpSineSquared, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.geometry._tree import build_tree
from hodlrkit.gp.kriging import Kriging, _draws, _exact, _kriging, _variances, prior_sample
from hodlrkit.gp.kriging._summaries import EMPTY, Summaries
from hodlrkit.kernels import OnColumns, OnSphere
from hodlrkit.multiscale._sparsify import preconditioner
from hodlrkit.products import _kernel_matrix
from hodlrkit.support import _memory


def around_a_hole(size, dimension=2):
    points = np.random.default_rng(0).random((2 * size, dimension))
    return points[np.linalg.norm(points - 0.4, axis=1) > 0.1 * dimension][:size]


def transect(dimension, count=60):
    """From outside the data, through the hole, and out again."""
    return np.outer(np.linspace(-0.3, 1.3, count), np.ones(dimension))


@pytest.fixture
def large(monkeypatch):
    """Take the routes of large problems at any size."""
    monkeypatch.setattr(_exact, "SMALL", 0)
    monkeypatch.setattr(_exact, "LARGEST_DENSE", 0)


@pytest.mark.parametrize("size", [1, 2, 9, 300])
def test_small_problems_are_exact(size):
    rng = np.random.default_rng(size)
    points, new, y = rng.random((size, 2)), rng.random((7, 2)), rng.standard_normal((size, 2))
    kernel = 2.0 * Matern(0.3) + WhiteKernel(0.05)
    kriging, dense = models(kernel, points, rng.uniform(0, 0.1, size))
    means = kernel(new, points) @ dense.solve(y)
    assert_allclose(kriging.means(new, kriging.solve(y)), means, rtol=0, atol=1e-5)
    assert_allclose(kriging.covariance(new), dense.covariance(new), rtol=0, atol=1e-12)
    assert_allclose(kriging.variances(new), dense.covariance(new).diagonal(), rtol=1e-10)
    assert_allclose(kriging.leave_one_out_variances(), dense.leave_one_out_variances(), rtol=1e-10)


def test_a_summary_keeps_all_that_the_data_say_about_a_field_of_low_rank():
    rng = np.random.default_rng(0)
    points, noise, kernel = rng.random((200, 2)), rng.uniform(0.1, 1, 200), DotProduct(1.0) ** 2
    A, y = hk.KernelMatrix(kernel, points, noise), rng.standard_normal((200, 1))
    summaries = Summaries(A, build_tree(200, 8, points), 8, y)
    (members,), (averaged,), (values,) = summaries.observations(np.array([1]))
    skeleton, new = points[members[members != EMPTY]], transect(2, 5)
    assert len(skeleton) == 6
    cross = kernel(new, skeleton)
    weights, dense = (
        np.linalg.solve(kernel(skeleton) + averaged[:6, :6], cross.T),
        Dense(kernel, points, noise),
    )
    assert_allclose(kernel(new) - cross @ weights, dense.covariance(new), rtol=0, atol=1e-10)
    assert_allclose(weights.T @ values[:6], kernel(new, points) @ dense.solve(y), rtol=0, atol=1e-9)
    assert summaries.loss[1] < 1e-8


SIZE = 2000
UNEVEN = np.where(np.arange(SIZE) % 50, np.logspace(-6, 0, SIZE), 1e20)
PROBLEMS = {
    "rough and noise-free": (Matern(0.5, nu=0.5), around_a_hole(SIZE), 0.0),
    "smooth and noisy": (RBF(0.15), around_a_hole(SIZE), 0.5),
    "smooth, next to no noise": (Matern(0.1, nu=2.5), around_a_hole(SIZE), 1e-10),
    "uneven noise": (Matern(0.2, nu=1.5), around_a_hole(SIZE), UNEVEN),
    "repeated points": (Matern(0.2, nu=1.5), np.repeat(around_a_hole(SIZE // 100), 100, axis=0), 0.1),
    "seasonal": (RBF(0.5) * ExpSineSquared(0.7, 0.05), around_a_hole(SIZE, 1), 0.01),
    "called": (Matern(0.3, nu=0.5) * DotProduct(1.0), around_a_hole(SIZE, 1), 0.01),
    "space times time": (
        OnColumns(Matern(0.4, nu=1.5), [0, 1]) * OnColumns(Matern(2.0, nu=0.5), [2]),
        around_a_hole(SIZE, 3),
        0.01,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_deviations_are_within_one_percent_in_holes_and_outside(name, large, monkeypatch):
    kernel, points, noise = PROBLEMS[name]
    monkeypatch.setattr(_kriging, "_MOST_SOLVED", 0)
    new = np.vstack([transect(points.shape[1]), points[:3], 1e6 + points[:1]])
    kriging, dense = models(kernel, points, noise)
    exact = np.sqrt(np.abs(dense.covariance(new).diagonal()))
    assert_allclose(np.sqrt(kriging.variances(new)), exact, rtol=0.01, atol=1e-7)


def test_deviations_on_the_sphere_do_not_depend_on_the_other_points(large, threads):
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(-180, 180, SIZE), rng.uniform(20, 80, SIZE)])
    new = np.array([[180, 50], [-180, 50], [0, 90], [33, 85], [10, 0], [10, -90], [179.9, 21]], float)
    kriging, dense = models(OnSphere(Matern(2000.0, nu=1.5)), points, 0.01)
    together = kriging.variances(new)
    assert_allclose(np.sqrt(together), np.sqrt(dense.covariance(new).diagonal()), rtol=0.01)
    assert_allclose([kriging.variances(point[None])[0] for point in new], together, rtol=1e-9)


@pytest.mark.parametrize("name", ["rough and noise-free", "uneven noise"])
def test_leave_one_out_variances_are_within_one_percent(name, large):
    kriging, dense = models(*PROBLEMS[name])
    assert_allclose(kriging.leave_one_out_variances(), dense.leave_one_out_variances(), rtol=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_keep_the_accuracy(seed, large, monkeypatch):
    # At this size the usual rounds would soon hold every observation, and be exact.
    monkeypatch.setattr(_variances, "ROUNDS", (_variances.Round(240, 8, 40), _variances.Round(420, 8, 72)))
    monkeypatch.setattr(_kriging, "_MOST_SOLVED", 1000)
    accuracy = [0.01, 0.1][seed % 2]
    assert max(largest_errors(*random_problem(seed, 800), accuracy)) < accuracy


def test_ten_thousand_points_with_a_loose_multiscale_factor(large):
    points, kernel = around_a_hole(10_000), Matern(0.25, nu=1.5)
    new = np.vstack([transect(2), np.random.default_rng(1).uniform(-0.03, 0.15, (100, 2))])
    A, dense = hk.KernelMatrix(kernel, points, 0.01), Dense(kernel, points, 0.01)
    kriging = Kriging(A, preconditioner(A, 0.03 * len(points), np.random.default_rng(0)))
    y, deviations = dense.root @ np.random.default_rng(2).standard_normal(len(points)), dense.deviations(new)
    weights, exact = kriging.solve(y[:, None]), dense.solve(y)
    errors = kriging.means(new, weights)[:, 0] - kernel(new, points) @ exact
    assert np.abs(errors / deviations).max() < 0.0025
    assert abs(y @ weights[:, 0] - y @ exact) < 0.01
    assert_allclose(np.sqrt(kriging.variances(new)), deviations, rtol=0.0075)
    some = np.arange(0, len(points), 100)
    precisions = np.square(dense.factor().solve(_variances.unit_rows(some, len(points)).T)).sum(axis=0)
    assert_allclose(kriging.leave_one_out_variances()[some], 1 / precisions, rtol=0.0075)


def repeated_sites(size, sites):
    rng = np.random.default_rng(0)
    return rng.random((sites, 2))[rng.integers(sites, size=size)]


@pytest.mark.parametrize("noise", [1e-10, 1e-8])
def test_a_lone_site_among_repeated_ones_can_be_left_out(noise, large):
    kriging, dense = models(Matern(0.07, nu=2.5), repeated_sites(1700, 850), noise)
    assert dense.leave_one_out_variances().max() > 0.1
    assert_allclose(kriging.leave_one_out_variances(), dense.leave_one_out_variances(), rtol=0.01)


def test_many_points_of_a_smooth_kernel_in_three_dimensions_take_one_dense_factorization():
    points, new = np.split(np.random.default_rng(0).random((5500, 3)), [4500])
    kriging, dense = models(RBF(0.1), points, 1e-4)
    assert_allclose(np.sqrt(kriging.variances(new)), dense.deviations(new), rtol=0.01)
    assert "dense_factor" in vars(kriging._solver)


def test_leave_one_out_for_space_times_time(large):
    rng = np.random.default_rng(0)
    points = np.column_stack([np.repeat(rng.random((60, 2)), 30, axis=0), np.tile(np.arange(30.0), 60)])
    kernel = OnColumns(Matern(0.3, nu=0.5), [0, 1]) * OnColumns(RBF(3.0), [2])
    kriging, dense = models(kernel, points, 0.25)
    assert_allclose(kriging.leave_one_out_variances(), dense.leave_one_out_variances(), rtol=0.01)


def test_means_at_repeated_sites_with_a_linear_term_near_singularity(large):
    points = repeated_sites(1000, 300)
    kernel, new = Matern(0.2, nu=1.5) + 30 * DotProduct(), np.vstack([transect(2), points[:40]])
    assert max(largest_errors(kernel, points, 4e-7, new)) < 0.01


def too_large_in_places(points, kernel, noise):
    """An approximation with two eigenvalues that are far too large, although its KL is only eight nats."""
    values, vectors = np.linalg.eigh(hk.KernelMatrix(kernel, points, noise).toarray())
    values[-len(np.unique(points, axis=0)) + 60 :][:2] *= 1e4
    H = object.__new__(Dense)
    H.shape, H.root = vectors.shape, np.linalg.cholesky(vectors * values @ vectors.T)
    return H


def test_probes_cover_the_directions_in_which_the_preconditioner_is_far_too_large(large):
    points, kernel = repeated_sites(900, 200), RBF(0.1)
    A = hk.KernelMatrix(kernel, points, 2e-8)
    H = too_large_in_places(points, kernel, 2e-8)
    direction = np.linalg.eigh(A.toarray())[1][:, -len(np.unique(points, axis=0)) + 60]
    variance = np.mean((direction @ Kriging(A, H)._probes.products) ** 2)
    assert 1 / 6 < variance / (direction @ (A @ direction)) < 3


def test_draws_at_repeated_sites_do_not_rely_on_a_loose_factor(large, monkeypatch):
    points, kernel = repeated_sites(200, 100), 100 * RBF(0.15)
    new = np.vstack([transect(2, 30), points[:5]])
    kriging, dense = models(kernel, points, 2e-8)
    monkeypatch.setattr(_kriging, "_DENSE_DRAWS", 0)
    monkeypatch.setattr(
        _draws, "preconditioner", lambda A, *_: hk.compress(A.toarray() + 1e-3 * np.eye(A.shape[0]))
    )
    draws = kriging.sample(new, 256, Balanced()) / 16
    assert_allclose(np.sqrt(np.square(draws).sum(axis=1)), dense.deviations(new), rtol=0.02)


@pytest.mark.parametrize("long", [RBF(0.3), Matern(0.5, nu=1.5)], ids=str)
def test_components_need_no_more_rounds_than_the_field(long, large, monkeypatch):
    monkeypatch.setattr(_variances, "ROUNDS", _variances.ROUNDS[:2])
    monkeypatch.setattr(_kriging, "_MOST_SOLVED", 0)
    short, points = Matern(0.03, nu=0.5), around_a_hole(SIZE)
    kriging, dense = models(long + short + WhiteKernel(0.01), points, 0.0)
    new = np.vstack([transect(2, 12), points[:3]])
    for target in (long, short, long + short):
        assert_allclose(np.sqrt(kriging.variances(new, target)), dense.deviations(new, target), rtol=0.01)


def test_batches_of_new_points_give_the_same_variances(large, monkeypatch):
    kriging, _ = models(Matern(0.1), around_a_hole(500), 0.01)
    new = np.random.default_rng(1).random((1200, 2))
    together = kriging.variances(new)
    monkeypatch.setattr(_kriging, "_POINTS_PER_BATCH", 1)
    assert_allclose(kriging.variances(new), together, rtol=1e-9)


def test_later_calls_set_nothing_up_again(large, monkeypatch):
    field, points, new = Matern(0.1) + RBF(0.5), around_a_hole(300), transect(2, 5)
    kriging, _ = models(field + WhiteKernel(0.1), points, 0.0)

    def predict():
        weights = kriging.solve(points[:, :1])
        return [
            np.column_stack(kriging.means_and_variances(new, weights, part)) for part in (field, field.k2)
        ]

    first = predict()
    for module, name in [
        (_exact, "cheapest_product"),
        (_exact, "cheapest_cross_product"),
        (_variances, "Summaries"),
        (_kriging, "draw_probes"),
        (_kriging, "find_anchors"),
        (_kriging, "KernelMatrix"),
    ]:
        monkeypatch.setattr(module, name, refuse)
    assert_allclose(predict(), first, rtol=1e-12)


def test_what_cannot_fit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2e9)
    A, many = hk.KernelMatrix(Matern(0.2), np.linspace(0, 1, 5000), 0.1), np.zeros((10**7, 1))
    kriging = Kriging(A, None)
    for call in (lambda: kriging.means(many, np.ones((5000, 1))), lambda: kriging.variances(many)):
        with pytest.raises(MemoryError, match=r"10,000,000 points .* fewer rows of X"):
            call()
    gp = hk.GaussianProcess(A.kernel, A.points, noise=0.1, method="multiscale")
    for call in (lambda: gp.sample(10**5), lambda: gp.condition(np.ones(5000)).sample(many[:5000], 10**5)):
        with pytest.raises(MemoryError, match=r"100,000 draws .* Lower size"):
            call()


def test_variances_that_stay_rough_are_solved_for_or_reported(large, monkeypatch):
    monkeypatch.setattr(_variances, "ROUNDS", (_variances.Round(64, 8, 56),))
    monkeypatch.setattr(_variances, "_CHANCE", 1e-200)
    kriging, dense = models(Matern(0.2, nu=1.5), around_a_hole(200), 0.01)
    assert_allclose(kriging.variances(transect(2)), dense.covariance(transect(2)).diagonal(), rtol=1e-4)
    assert_allclose(kriging.leave_one_out_variances(), dense.leave_one_out_variances(), rtol=1e-4)
    with pytest.warns(hk.AccuracyWarning, match=r"deviations at \d+ points may be off .* Raise accuracy"):
        kriging.variances(transect(2, 600))


def test_observations_that_others_determine_are_left_out():
    points, new = np.linspace(0, 1, 200)[:, None], np.array([[0.5], [9.0]])
    variances = Kriging(hk.KernelMatrix(RBF(0.2), points), None).variances(new)
    assert_allclose(variances, [0, 1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("product", ["FFT", "tiles", "interpolation"])
def test_means_and_covariances_are_those_of_the_exact_model(product, large, monkeypatch):
    rng = np.random.default_rng(0)
    everywhere = np.linspace(0, 1, 2000) if product == "FFT" else rng.random(2000)
    hidden = (np.abs(everywhere - 0.4) < 0.05) | (rng.random(2000) < 0.2)
    points, new, kernel = everywhere[~hidden, None], everywhere[hidden, None], Matern(0.2, nu=1.5)
    if product == "interpolation":
        monkeypatch.setattr(_kernel_matrix, "_LEAST_COST", 0)
        monkeypatch.setattr(_exact, "EXPECTED_STEPS", 10**4)
    kriging, dense = models(kernel, points, 1e-3)
    assert kriging.product(1, _exact.EXPECTED_STEPS).__self__.name == product
    draw, exact = dense.root @ rng.standard_normal(len(points)), dense.covariance(new)
    columns, deviations = np.column_stack([draw, 1e3 + draw, 0 * draw]), np.sqrt(exact.diagonal())
    errors = kriging.means(new, kriging.solve(columns)) - kernel(new, points) @ dense.solve(columns)
    assert np.abs(errors / deviations[:, None]).max() < 1e-3
    some = slice(0, None, 25)
    errors = (kriging.covariance(new[some]) - exact[some, some]) / np.outer(deviations, deviations)[
        some, some
    ]
    assert np.abs(errors).max() < 1e-3


def test_a_solve_that_fails_says_so(large):
    points = around_a_hole(400)
    kriging = Kriging(hk.KernelMatrix(Matern(1.0, nu=2.5), points, 1e-12), Dense(WhiteKernel(), points, 0))
    with pytest.warns(hk.AccuracyWarning, match="did not reach"):
        kriging.solve(np.cos(np.arange(400))[:, None])


def refuse(*_):
    raise hk.NotPositiveDefiniteError("This is not to be used.")


class Balanced:
    """A generator whose normals have exactly unit sample covariance, which leaves no scatter."""

    def __init__(self):
        self._unused = 16 * scipy.stats.ortho_group.rvs(256, random_state=0)

    def standard_normal(self, shape):
        """256 draws of each variable, along whichever axis has that length."""
        fresh, self._unused = np.split(self._unused, [min(shape)])
        return fresh.reshape(shape) if shape[1] == 256 else fresh.T


@pytest.mark.parametrize(
    ("kernel", "noise", "target"),
    [
        (Matern(0.3, nu=0.5), 0.0, None),
        (RBF(0.3), 0.01, None),
        (Matern(0.3, nu=1.5) + WhiteKernel(0.01), 0.0, None),
        (Matern(0.3, nu=1.5) + WhiteKernel(0.01), 0.0, Matern(0.3, nu=1.5)),
        (Matern(0.1, nu=0.5) + RBF(0.5), 0.0, RBF(0.5)),
        (Matern(0.1, nu=0.5) + RBF(0.5), 0.01, Matern(0.1, nu=0.5)),
    ],
    ids=["noise-free", "smooth", "white", "field", "long component", "short component"],
)
@pytest.mark.parametrize("route", ["dense", "Matheron", "Matheron by HODLR"])
def test_draws_have_the_kriging_covariance(kernel, noise, target, route, monkeypatch):
    points = around_a_hole(60)
    new = np.vstack([transect(2, 30), transect(2, 30)[:2], points[:2], points[2:3] + 1e-5])
    kriging, dense = models(kernel, points, noise)
    if route != "dense":
        monkeypatch.setattr(_kriging, "_DENSE_DRAWS", 0)
    if route == "Matheron by HODLR":
        monkeypatch.setattr(_draws, "preconditioner", refuse)
    draws, exact = kriging.sample(new, 256, Balanced(), target) / 16, dense.covariance(new, target)
    deviations = np.sqrt(np.abs(exact.diagonal()))
    assert (np.abs(draws @ draws.T - exact) <= 0.02 * np.outer(deviations, deviations) + 1e-12).all()


def test_a_cluster_gives_the_local_predictions_though_a_worker_dies(large, tmp_path):
    distributed = pytest.importorskip("distributed")
    home, marker = os.getpid(), tmp_path / "died"

    def kernel(left, right):
        if os.getpid() != home:
            (tmp_path / f"saw {len(right)}").touch()
            if not marker.exists():
                marker.touch()
                os._exit(1)
        return np.exp(-np.abs(left - right.T))

    points, new = around_a_hole(700, 1), transect(1, 200)
    A, H = hk.KernelMatrix(kernel, points, 0.01), Dense(Matern(1.1, nu=0.5), points, 0.01)

    def predict(kriging):
        return kriging.variances(new), kriging.means(new, kriging.solve(np.sin(9 * points)))[:, 0]

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_allclose(predict(Kriging(A, H, client)), predict(Kriging(A, H)), rtol=1e-9, atol=1e-12)
    assert marker.exists()
    assert len(list(tmp_path.glob("saw *"))) > 1


@pytest.mark.parametrize("target", [Matern(0.1) + RBF(0.5), RBF(0.5), Matern(0.1) + WhiteKernel(0.3)])
def test_a_target_is_predicted_with_its_own_cross_matrix_and_white_noise(target, large):
    points, new = around_a_hole(300), transect(2, 9)
    kriging, dense = models(Matern(0.1) + RBF(0.5) + WhiteKernel(0.1), points, 0.01)
    cross, y = target(points, new), np.sin(5 * points[:, :1])
    exact = target(new) - cross.T @ dense.solve(cross)
    assert_allclose(kriging.means(new, kriging.solve(y), target), cross.T @ dense.solve(y), rtol=0, atol=1e-3)
    assert_allclose(kriging.variances(new, target), exact.diagonal(), rtol=0.01)
    assert_allclose(kriging.covariance(new, target), exact, rtol=0, atol=1e-3)
    assert_allclose(kriging.product(1, 1)(dense.solve(y)), y, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kernel", [Matern(0.3, nu=0.5), RBF(0.3), Matern(0.3) + WhiteKernel(0.1)], ids=str)
@pytest.mark.parametrize("route", ["dense", "Lanczos"])
def test_prior_draws_have_the_covariance_even_if_it_is_singular(kernel, route, monkeypatch):
    if route == "Lanczos":
        monkeypatch.setattr(_draws, "_DENSE_PRIOR", 0)
    points = np.vstack([around_a_hole(80), around_a_hole(80)[:5]])
    draws = prior_sample(hk.KernelMatrix(kernel, points), 256, Balanced()) / 16
    assert_allclose(draws @ draws.T, kernel(points), rtol=0, atol=2e-3)
