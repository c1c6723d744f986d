"""No matrix that dense Cholesky can factorize is refused, whatever its layout or its kernel."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, RationalQuadratic
from spatial_problems import dense_kl

import hodlrkit as hk
from hodlrkit.geometry._separation import nearest_boxes
from hodlrkit.geometry._tree import build_tree
from hodlrkit.kernels import OnColumns, OnSphere
from hodlrkit.multiscale import _conditionals, _covariances, _dense_level, _hierarchy, _pricing, _sparsify
from hodlrkit.multiscale._basis import Sources
from hodlrkit.multiscale._conditionals import Pattern
from hodlrkit.multiscale._likelihood import Plan, likelihood_sums
from hodlrkit.multiscale._matrix import inverse_diagonal
from hodlrkit.multiscale._skeletons import SkeletonPicker, SkeletonSize
from hodlrkit.multiscale._sparsify import choose_plan, factor_of, preconditioner
from hodlrkit.support import _memory


def exponential(length):
    return Matern(length, nu=0.5)


def in_space(kernel):
    return OnColumns(kernel, [0, 1])


def in_time(kernel):
    return OnColumns(kernel, [2])


def stations(rng, sites, days, side=40.0):
    places = side * rng.random((sites, 2))
    return np.column_stack([places.repeat(days, axis=0), np.tile(np.arange(days), sites)])


def with_strays(rng):
    points = np.array([612000.0, 5340000.0]) + 800 * rng.random((2000, 2))
    points[0], points[1] = 0.0, points[1, ::-1].copy()
    return points


def known_case(name, seed):
    rng = np.random.default_rng(seed)
    sum_metric = (
        in_space(exponential(10.0)) + 1.5 * in_time(exponential(3.0)) + 0.5 * exponential([8.0, 8.0, 2.0])
    )
    kernel, points, noise = {
        "separable": lambda: (
            4.0 * in_space(exponential(50.0)) * in_time(RBF(6.0)),
            stations(rng, 100, 23),
            0.01,
        ),
        "sum-metric": lambda: (sum_metric, stations(rng, 50, 44), 0.05),
        "anisotropic": lambda: (RBF([0.7, 0.7, 0.12]), rng.random((2100, 3)), 1e-4 / 100**seed),
        "strays": lambda: (Matern(90.0), with_strays(rng), 0.01),
        "repeated": lambda: (Matern(0.1), rng.random((1250, 2))[rng.integers(1250, size=2500)], 1e-10),
    }[name]()
    return hk.KernelMatrix(kernel, points, noise)


def random_layout(rng, size):
    """Points with two columns of space and one of time, all on a scale of 1."""
    cube = rng.random((size, 3))
    kind = rng.choice(["scattered", "stations", "tracks", "clusters", "repeated", "strays"])
    if kind == "stations":
        days = rng.integers(4, 80)
        grid = stations(rng, 1 + 5 * size // (4 * days), days, side=1.0) / [1, 1, days]
        return rng.permutation(grid)[:size]
    if kind == "tracks":
        starts, speeds = rng.random((2, 30, 2))[:, rng.integers(30, size=size)]
        return np.column_stack([starts + 0.3 * (speeds - 0.5) * cube[:, 2:], cube[:, 2]])
    if kind == "clusters":
        return cube[rng.integers(8, size=size)] + 0.03 * rng.standard_normal((size, 3))
    if kind == "repeated":
        return cube[rng.integers(size // 3, size=size)]
    if kind == "strays":
        cube[:3] = 1e4 * rng.standard_normal((3, 3))
    return cube


def random_problem(seed, size):
    rng = np.random.default_rng(seed)
    points = random_layout(rng, size)

    def shape(lengths=(), unit=1.0):
        length = unit * 10 ** rng.uniform(-1.3, 0.3, lengths)
        choices = [exponential(length), Matern(length, nu=1.5), Matern(length, nu=2.5), RBF(length)]
        return choices[rng.integers(4)] if lengths or rng.random() < 0.9 else RationalQuadratic(length)

    space, time, joint = in_space(shape()), in_time(shape()), shape(3)
    kernels = [joint, space * time, space + time + 0.3 * joint, space * time + space + 0.5 * time, space]
    if np.abs(points).max() < 2:
        kernels.append(in_space(OnSphere(shape(unit=6000.0))) * time)
    choice = rng.integers(len(kernels))
    if choice == 5:
        points = points * [360, 100, 1] - [0, 50, 0]
    noise = 10 ** rng.uniform(-7, 0) * rng.choice([np.ones(size), 10 ** rng.uniform(0, 2, size)])
    return hk.KernelMatrix(kernels[choice], points, noise)


@pytest.mark.parametrize("name", ["separable", "sum-metric", "anisotropic", "strays", "repeated"])
def test_matrices_that_were_once_refused_meet_the_budget(name):
    A = known_case(name, seed=1)
    assert dense_kl(A, hk.sparsify(A, rng=0)) <= 1


@pytest.fixture
def more_skeletons(monkeypatch):
    """Give small problems as many levels with skeletons as large ones have."""
    monkeypatch.setattr(_hierarchy, "_FEW_BOXES_LEVEL", 2)
    monkeypatch.setattr(_hierarchy, "_FEW_BOXES_LEVEL_IF_EXACT", 3)


@pytest.mark.parametrize("seed", range(8))
def test_random_layouts_and_kernels_meet_the_budget(seed, more_skeletons):
    A, rng = random_problem(seed, 1300), np.random.default_rng(seed)
    assert dense_kl(A, hk.sparsify(A, max_kl=2.0, rng=rng)) <= 2
    # A plan aims at less than half of its budget, but nothing measures it.
    plan = choose_plan(A, 10.0, rng)
    assert dense_kl(A, factor_of(plan, A)) <= 20
    assert np.isfinite(preconditioner(A, 10.0, rng).logdet())


def test_a_plan_finds_the_few_bad_groups_of_clustered_points():
    A = hk.KernelMatrix(RBF(0.5), np.random.default_rng(0).standard_normal((1500, 2)) ** 3, 0.1)
    assert dense_kl(A, factor_of(choose_plan(A, 10.0, np.random.default_rng(0)), A)) <= 10


@pytest.mark.parametrize("is_checked", [True, False])
def test_a_held_plan_stays_sound_far_from_where_it_was_chosen(is_checked, more_skeletons, monkeypatch):
    points = np.random.default_rng(0).random((1500, 2))
    plan = choose_plan(hk.KernelMatrix(RBF(0.5), points, 1.0), 5.0, np.random.default_rng(0))
    # With this many neighbours, the old skeletons leave some groups indefinite.
    plan = Plan(plan.hierarchy, [Pattern.uniform(each.level, 16) for each in plan.patterns], plan.kl)
    moved = hk.KernelMatrix(RBF(0.15), points, 1e-8)
    assert not plan.hierarchy.suits(moved)
    if not is_checked:
        monkeypatch.setattr(_hierarchy.Hierarchy, "suits", lambda *_: True)
    H = factor_of(plan, moved)
    assert likelihood_sums(plan, moved, np.ones((1500, 1)), False).logdet == pytest.approx(
        H.logdet(), rel=1e-6
    )
    # With the true covariances, each white residual has unit variance.
    assert np.trace(H.solve(moved.toarray())) == pytest.approx(1500, abs=1)


@pytest.fixture
def small_panels(monkeypatch):
    monkeypatch.setattr(_conditionals, "WIDEST_IN_ONE_PIECE", 100)
    monkeypatch.setattr(_dense_level, "PANEL", 70)


def test_a_periodic_kernel_s_dense_level_is_the_matrix_itself(small_panels, threads):
    points, x = np.split(np.random.default_rng(0).random((601, 5)), [2], axis=1)
    kernel = OnColumns(ExpSineSquared(0.3, 0.21), [0]) * OnColumns(ExpSineSquared(0.3, 0.17), [1])
    A = hk.KernelMatrix(kernel, points, 0.01)
    H, dense = hk.sparsify(A, max_kl=1e-6, rng=0), A.toarray()
    assert H._factor.is_dense
    assert 0 < H.kl < 1e-15
    assert_allclose(H.toarray(), dense, rtol=0, atol=1e-9)
    assert_allclose(H.solve(x), np.linalg.solve(dense, x), rtol=0, atol=1e-8)
    assert H.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    assert_allclose(inverse_diagonal(H), np.linalg.inv(dense).diagonal(), rtol=1e-8)
    for W in (H.factor(), H.factor().T):
        assert_allclose(W.solve(W @ x), x, rtol=0, atol=1e-9)


def test_a_dense_level_above_sparse_ones_gives_the_pass_s_sums_and_is_stored_bit_for_bit(
    small_panels, more_skeletons, tmp_path
):
    points, x = np.split(np.random.default_rng(0).random((901, 5)), [2], axis=1)
    A = hk.KernelMatrix(exponential(0.3), points, 0.01)
    hierarchy = choose_plan(A, 100.0, np.random.default_rng(0)).hierarchy
    patterns = [Pattern.uniform(level, 64 if level <= 5 else 5) for level in range(len(hierarchy.levels))]
    assert not hierarchy.levels[4].is_exact
    plan = Plan(hierarchy, patterns, 0.0)
    H, sums = factor_of(plan, A), likelihood_sums(plan, A, x, False)
    assert [len(runs) for runs in H._factor.levels[:6]] == [0, 0, 0, 0, 0, 1]
    assert sums.logdet == pytest.approx(H.logdet(), abs=1e-9)
    assert_allclose(sums.gram, x.T @ H.solve(x), rtol=1e-10)
    assert_allclose(H @ H.solve(x), x, rtol=0, atol=1e-9)
    assert_allclose(inverse_diagonal(H), H.solve(np.eye(901)).diagonal(), rtol=1e-10)

    hk.save(tmp_path / "H.npz", H)
    for other in (hk.load(tmp_path / "H.npz"), pickle.loads(pickle.dumps(H))):
        assert np.array_equal(other.solve(x), H.solve(x))
        assert np.array_equal(other.sample(2, rng=0), H.sample(2, rng=0))
    state = H.__getstate__()
    for change in ({"dense_factor": -state["dense_factor"]}, {"dense_level": np.array(4)}):
        with pytest.raises(ValueError, match="Cannot unpickle"):
            hk.Multiscale.__new__(hk.Multiscale).__setstate__(state | change)


def test_a_singular_dense_level_stops_the_threads_that_wait_for_it(small_panels, threads):
    points = np.random.default_rng(0).random((600, 2))
    hierarchy = choose_plan(hk.KernelMatrix(RBF(0.5), points, 1.0), 1.0, np.random.default_rng(0)).hierarchy
    plan = Plan(hierarchy, [Pattern.whole(level) for level in range(len(hierarchy.levels))], 0.0)
    with pytest.raises(hk.NotPositiveDefiniteError, match="singular to rounding"):
        factor_of(plan, hk.KernelMatrix(RBF(0.5), points))


def test_a_plan_that_would_cost_too_much_is_that_of_the_dense_factor():
    A = hk.KernelMatrix(exponential(0.3), np.random.default_rng(0).random((1300, 2)), 0.01)
    sparse, dense = (choose_plan(A, 10.0, np.random.default_rng(0), most_cost) for most_cost in (1e9, 1e6))
    assert sparse.kl > 1
    assert factor_of(dense, A).logdet() == pytest.approx(np.linalg.slogdet(A.toarray())[1], abs=1e-8)


def test_a_memory_limit_that_holds_the_dense_factor_does_not_prolong_the_pricing():
    A = hk.KernelMatrix(RBF(0.1), np.random.default_rng(0).random((1500, 3)), 1e-4)
    free, limited = [], []
    hk.sparsify(A, rng=0, progress=lambda *call: free.append(call))
    H = hk.sparsify(A, rng=0, max_bytes=1.2e7, progress=lambda *call: limited.append(call))
    assert H.nbytes <= 1.2e7
    assert limited.count(("Pricing patterns", 0, 100)) == free.count(("Pricing patterns", 0, 100))


def test_a_pass_over_a_dense_level_is_refused_if_it_does_not_fit(monkeypatch):
    A = hk.KernelMatrix(exponential(0.3), np.random.default_rng(0).random((1300, 2)), 0.01)
    plan = choose_plan(A, 10.0, np.random.default_rng(0), most_cost=0.0)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 3e7)
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match="Raise max_kl"):
        likelihood_sums(plan, A, np.ones((1300, 1)), True)


def test_a_factor_far_over_its_budget_becomes_dense_without_a_series_of_widenings(monkeypatch):
    def too_sparse(problem, rng):
        return [Pattern.uniform(level, 6) for level in range(len(problem.covariances))], 0.0

    monkeypatch.setattr(_sparsify, "choose_patterns", too_sparse)
    A, calls = hk.KernelMatrix(RBF(0.15), np.random.default_rng(0).random((1500, 3)), 1e-4), []
    H = hk.sparsify(A, rng=0, progress=lambda *call: calls.append(call))
    assert calls.count(("Factorizing", 100, 100)) == 2
    assert H.logdet() == pytest.approx(np.linalg.slogdet(A.toarray())[1], abs=1e-6)


def test_a_budget_that_needs_a_dense_factor_says_how_much_memory_that_takes(monkeypatch):
    monkeypatch.setattr(_pricing, "WIDEST", 600)
    monkeypatch.setattr(_pricing, "available_bytes", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"dense factor of about [\d.]+ MB"):
        choose_plan(known_case("sum-metric", seed=0), 1e-3, np.random.default_rng(0))


def test_a_slow_job_warns_before_its_pricing_ends_and_its_advice_helps(monkeypatch):
    monkeypatch.setattr(_pricing, "MINUTE", 1e7)
    monkeypatch.setattr(_pricing, "_SLOW_PER_POINT", 1e5)
    monkeypatch.setattr(_pricing, "_WORTH_ANOTHER_WARNING", 0.0)
    A, calls = hk.KernelMatrix(RBF(0.1), np.random.default_rng(0).random((2000, 2)), 1e-6), []
    with pytest.raises(hk.PerformanceWarning, match="one core or more"):
        hk.sparsify(A, max_kl=0.01, rng=0, progress=lambda *call: calls.append(call))
    assert calls[-1][:2] == ("Pricing patterns", 99)

    def minutes_and_advice(max_kl):
        with pytest.warns(hk.PerformanceWarning) as warnings:
            hk.sparsify(A, max_kl=max_kl, rng=0)
        return map(float, re.search(r"(\d+) minutes.*max_kl to (\S+)", str(warnings[-1].message)).groups())

    minutes, looser = minutes_and_advice(0.01)
    assert next(minutes_and_advice(looser)) <= 0.6 * minutes


def test_progress_goes_on_while_exact_covariances_replace_the_skeletons(more_skeletons, monkeypatch):
    monkeypatch.setattr(_hierarchy.Hierarchy, "tolerance", lambda *_: 1e30)
    monkeypatch.setattr(_covariances, "_NEAR_PAIRS_PER_TASK", 8)
    A, calls = hk.KernelMatrix(RBF(0.2), np.random.default_rng(0).random((900, 2)), 1e-8), []
    hk.sparsify(A, rng=0, progress=lambda *call: calls.append(call))
    after_pricing = calls[calls.index(("Pricing patterns", 0, 100)) :]
    percents = [done for stage, done, _ in after_pricing if stage == "Building the basis"]
    assert (percents[0], percents[-1]) == (0, 100)
    assert 0 <= np.diff(percents).min() <= np.diff(percents).max() <= 20


def test_a_summand_on_some_columns_brings_its_own_neighbours():
    hierarchy = choose_plan(known_case("sum-metric", seed=0), 1000.0, np.random.default_rng(0)).hierarchy
    level, counts = hierarchy.basis.tree.depth, np.array([7, 0, 20])
    nodes = 2**level + np.array([3, 50, 100])
    assert len(hierarchy.views) == 3
    by_view = [
        np.split(nearest_boxes(view, level, nodes, counts), counts.cumsum()) for view in hierarchy.views
    ]
    expected = [
        list(dict.fromkeys(np.ravel([each[place] for each in by_view], "F")))[:count]
        for place, count in enumerate(counts)
    ]
    assert hierarchy.nearest(level, nodes, counts).tolist() == [box for own in expected for box in own]


@pytest.mark.parametrize("is_called", [False, True])
def test_the_kernel_s_own_values_pick_the_skeletons_across_a_crease(is_called):
    kernel = in_space(exponential(1.0)) * in_time(exponential(5.0))
    points = np.random.default_rng(0).random((4096, 3)) * [1, 1, 0.3]
    A = hk.KernelMatrix(kernel.__call__ if is_called else kernel, points, 0.01)
    tree, level = build_tree(len(points), 64, points * [1, 1, 0]), 6
    picker = SkeletonPicker(A, tree, level + 1, 3, np.random.default_rng(0))
    averages = Sources(tree.order.reshape(64, 64), np.full((64, 64, 1), 1 / 64))
    sample = picker.sample_pairs(
        level, averages, np.ones((64, 1, 1)), np.zeros((64, 1, 1)), with_distant=True
    )

    def nats(size):
        skeletons = picker.pick(level, sample.boxes, sample.sources, size)
        return sample.nats(sample.blocks(A, skeletons) - sample.blocks(A, sample.sources))

    assert nats(SkeletonSize(32, by_kernel=True)) < nats(SkeletonSize(32)) / 10


def test_exact_covariances_warn_if_slow_and_need_no_stored_strip(monkeypatch):
    A = hk.KernelMatrix(exponential(0.3), np.random.default_rng(0).random((900, 2)), 0.01)
    plan = choose_plan(A, 1.0, np.random.default_rng(0))
    monkeypatch.setattr(_hierarchy, "_FEW_BOXES_LEVEL", 0)
    monkeypatch.setattr(_hierarchy, "_FEW_BOXES_LEVEL_IF_EXACT", 0)
    monkeypatch.setattr(_hierarchy, "MINUTE", 1e6)
    monkeypatch.setattr(_covariances, "_MOST_IN_STRIPS", 20)
    with pytest.warns(hk.PerformanceWarning, match="exact.*Raise max_kl"):
        exact, _ = plan.hierarchy.with_new_sources(A, looseness=0.0)
    H = factor_of(Plan(exact, [Pattern.whole(each.level) for each in plan.patterns], 0.0), A)
    assert_allclose(H.toarray(), A.toarray(), rtol=0, atol=1e-11)
