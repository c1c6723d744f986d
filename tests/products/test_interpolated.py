"""The interpolated product against dense matrices, and its compiled loops against NumPy."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from fixtures import record_interpolated_products as released
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

import hodlrkit as hk
from hodlrkit.geometry._separation import LEAST_GAP, Separation
from hodlrkit.linalg._decomposition import interpolative_decomposition
from hodlrkit.products import _multipole, _skeletons
from hodlrkit.products import _skeletons_loops as loops
from hodlrkit.products._kernel_matrix import cheapest_cross_product, cheapest_product
from hodlrkit.support import _memory
from hodlrkit.support._threads import forced_threads


def point_set(name, size):
    rng = np.random.default_rng(size)
    t, square = rng.random(size), rng.random((size, 2))
    ball = rng.normal(size=(size, 3))
    centres = rng.integers(6, size=size)
    return {
        "line": t[:, None],
        "heavy tails": rng.standard_cauchy((size, 1)),
        "square": square,
        "far from the origin": square + 1.7e9,
        "clusters": square[centres] + 10.0 ** -(1 + centres[:, None]) * ball[:, :2],
        "tracks": np.column_stack([t, 0.5 + np.sin(centres) * (t - 0.3) + 0.05 * np.sin(9 * t)]),
        "line with outliers": np.column_stack([t, np.where(np.arange(size) < 5, square[:, 1], 0.0)]),
        "repeats": square[rng.integers(150, size=size)],
        "one point": np.ones((size, 2)),
        "strip": square * [1, 1e-3],
        "sphere": ball / np.linalg.norm(ball, axis=1, keepdims=True),
        "cube": rng.random((size, 3)),
        "curve in 5-D": np.cos(t[:, None] * np.arange(1, 6)),
    }[name]


@pytest.fixture
def small_leaves(monkeypatch):
    """Give few points a deep tree."""
    monkeypatch.setattr(_multipole, "_LEAF_SIZES", {1: 32, 2: 48, 3: 64})


def assert_within(fast, A, tol):
    """Compare with the tiles on 24 Gaussian vectors, which see the Frobenius norm of the whole error."""
    probes = np.random.default_rng(1).normal(size=(A.shape[1], 24))
    exact = A @ probes
    basis = np.linalg.qr(exact)[0][:, :4]
    norm = np.linalg.norm(fast.H @ basis, 2)
    assert fast.name == "interpolation"
    assert np.linalg.norm(fast @ probes - exact) / 24**0.5 <= fast.error + 1e-15 * norm
    assert fast.error <= tol * 1.5 * norm


def modulated(x, y):
    """Not stationary: Gibbs' kernel, whose length scale grows along the first axis."""
    a, b = 0.05 + 0.3 * x[:, :1], 0.05 + 0.3 * y[:, 0]
    squares = a**2 + b**2
    return (2 * a * b / squares) ** (x.shape[1] / 2) * np.exp(-cdist(x, y, "sqeuclidean") / squares)


def wendland(x, y):
    r = np.minimum(cdist(x, y) / 0.07, 1)
    return np.square(np.square(1 - r)) * (4 * r + 1)


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-13])
def test_the_spectral_error_is_within_the_bound_and_the_bound_within_tol(tol):
    points, kernel = point_set("line", 700), RationalQuadratic(0.05) + WhiteKernel(0.1)
    noise = np.linspace(0, 1, 700)
    fast, dense = hk.KernelMatrix(kernel, points, noise).interpolated(tol), kernel(points) + np.diag(noise)
    found = fast @ np.eye(700)
    assert isinstance(fast, LinearOperator) and fast.name == "interpolation"
    assert np.linalg.norm(found - dense, 2) <= fast.error <= tol * np.linalg.norm(dense, 2)
    assert_allclose(found, found.T, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "name",
    ["heavy tails", "square", "far from the origin", "clusters", "tracks", "line with outliers", "repeats",
     "one point", "strip", "sphere", "curve in 5-D"],
)  # fmt: skip
@pytest.mark.parametrize("kernel", [Matern(0.3, nu=0.5), RBF(0.02)], ids=["rough", "short"])
def test_awkward_points(name, kernel, small_leaves):
    A = hk.KernelMatrix(kernel, point_set(name, 3000 if name == "sphere" else 2000), 0.01)
    tol = 1e-6 if name == "sphere" else 1e-8
    # Repeated points would otherwise take a shorter way.
    assert_within(A._by_multipole(tol), A, tol)


@pytest.mark.parametrize(
    ("kernel", "name", "size", "tol"),
    [
        (Matern(0.3, nu=2.5), "cube", 4000, 1e-3),
        (Matern([0.01, 5.0]), "square", 3000, 1e-10),
        (1e-30 * RBF(0.2), "square", 3000, 1e-12),
        (hk.kernels.OscillatoryExponential(0.04, 24), "line", 2000, 1e-10),
        (ExpSineSquared(1.0, 0.1), "line", 2000, 1e-10),
        (DotProduct() * Matern(0.3), "line", 2000, 1e-10),
        (modulated, "square", 3000, 1e-7),
        (wendland, "square", 3000, 1e-9),
        (wendland, "clusters", 3000, 1e-9),
        (lambda x, y: np.minimum(x, y.T), "line", 2000, 1e-12),
        (lambda x, y: np.exp(-cdist(x * [1, 1e3], y * [1, 1e3])), "strip", 2500, 1e-6),
    ],
)
def test_kernels(kernel, name, size, tol, small_leaves):
    A = hk.KernelMatrix(kernel, point_set(name, size))
    assert_within(A.interpolated(tol), A, tol)


def test_a_complex_kernel_that_is_not_hermitian_and_its_adjoint():
    points = point_set("line", 1500)
    A = hk.KernelMatrix(lambda x, y: np.exp(3j * x - np.abs(x - y.T)) / (0.1 + y.T), points, 0.5)
    fast, dense = A.interpolated(1e-9), A.toarray()
    x = np.exp(1j * np.arange(1500.0) ** 2) / 1500**0.5
    assert_within(fast, A, 1e-9)
    assert np.linalg.norm(fast.H @ x - dense.conj().T @ x) <= fast.error


def test_vectors_of_every_kind_batches_threads_and_pickles(monkeypatch, threads):
    A = hk.KernelMatrix(Matern(0.2), point_set("line", 900), 0.1)
    fast, block = A.interpolated(1e-12), np.random.default_rng(0).normal(size=(900, 7))
    for x in (block, np.asfortranarray(block), block[:, 0], block[:, :0], block * (1 + 2j), [1] * 900):
        assert_allclose(fast @ x, A @ x, rtol=0, atol=1e-8)
    expected = fast @ block
    assert_array_equal(pickle.loads(pickle.dumps(fast)) @ block, expected)
    monkeypatch.setattr(_multipole, "available_bytes", lambda: 0)
    assert_allclose(A.interpolated(1e-12) @ block, expected, rtol=0, atol=1e-12)


def test_released_pickles_still_multiply():
    products = pickle.loads(Path(released.__file__).with_name("v2_interpolated.pickle").read_bytes())
    x = np.cos(9 * released.LINE[:, 0])
    for name, kernel in released.KERNELS.items():
        error = products[name] @ x - kernel(released.LINE) @ x - 0.05 * x
        assert np.linalg.norm(error) <= products[name].error * np.linalg.norm(x)


@pytest.mark.parametrize("tol", [0, -1e-3, 1, np.nan, "1e-8"])
def test_a_bad_tolerance_is_named(tol):
    with pytest.raises((TypeError, ValueError), match="tol"):
        hk.KernelMatrix(RBF(), [0.0, 0.3, 1.1]).interpolated(tol)


@pytest.mark.parametrize(
    ("points", "name"), [([0.5], "tiles"), (point_set("cube", 300), "tiles"), (np.arange(500), "FFT")]
)
def test_few_points_and_grids_are_exact_without_a_warning(points, name):
    A = hk.KernelMatrix(Matern(0.3), points, 0.1)
    fast, x = A.interpolated(1e-8), np.arange(A.shape[0])
    assert (fast.name, fast.error) == (name, 0)
    assert_array_equal(fast @ x, A @ x)


def twins(points, first, second):
    """A smooth kernel, with an effect that only two points share."""
    pair = points[[first, second], 0]
    return lambda x, y: np.exp(-np.abs(x - y.T)) + 0.5 * np.outer(np.isin(x, pair), np.isin(y, pair))


@pytest.mark.parametrize("seed", range(4))
def test_one_distant_pair_of_entries_is_never_lost(seed, recwarn):
    points = np.sort(point_set("line", 2000 + seed), axis=0)
    A = hk.KernelMatrix(twins(points, 100 + seed, 1700), points)
    fast, unit = A.interpolated(1e-8), np.arange(len(points)) == 1700
    assert_allclose(fast @ unit, A @ unit, rtol=0, atol=1e-5)
    assert fast.name == "interpolation" or "group effects" in str(recwarn.pop(hk.PerformanceWarning).message)


@pytest.mark.parametrize(
    ("kernel", "points", "tol", "cause"),
    [
        (lambda x, y: np.cos(1e5 * x * y.T), point_set("line", 2000), 1e-8, "oscillates"),
        (Matern(1.0), np.random.default_rng(0).random((1500, 7)), 1e-8, "7 dimensions"),
        (Matern(0.3), point_set("line", 2000), 1e-17, "rounding"),
    ],
)
def test_exact_products_come_with_their_reason(kernel, points, tol, cause):
    A = hk.KernelMatrix(kernel, points)
    with pytest.warns(hk.PerformanceWarning, match=cause):
        fast = A.interpolated(tol)
    assert fast.name == "tiles"
    assert_array_equal(fast @ points, A @ points)


def test_too_few_samples_are_noticed_and_refined(monkeypatch):
    attempts = []

    def recorded(*arguments):
        attempts.append(_skeletons.Skeletons(*arguments))
        return attempts[-1]

    monkeypatch.setattr(_skeletons, "_OVERSAMPLING", 0.3)
    monkeypatch.setattr(_multipole, "Skeletons", recorded)
    A = hk.KernelMatrix(Matern(0.2), point_set("square", 3000))
    assert_within(A.interpolated(1e-8), A, 1e-8)
    assert len(attempts) > 1


def test_lone_points_beside_clusters_are_served_though_few_rows_are_checked(monkeypatch):
    monkeypatch.setattr(_multipole, "_CHECKED_ENTRIES", 0)
    A = hk.KernelMatrix(RBF(0.01), point_set("clusters", 8000))
    assert_within(A.interpolated(1e-10), A, 1e-10)


def test_an_interruption_stops_the_set_up_and_leaves_a_product_usable(threads):
    calls, limit = [], [np.inf]

    def kernel(x, y):
        calls.append(1)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return np.exp(-np.abs(x - y.T))

    A, x = hk.KernelMatrix(kernel, point_set("line", 2000)), np.ones(2000)
    fast = A.interpolated(1e-8)
    expected = fast @ x
    for interrupted, allowed in ((lambda: A.interpolated(1e-8), 30), (lambda: fast @ x, 3)):
        limit[0] = len(calls) + allowed
        with pytest.raises(KeyboardInterrupt):
            interrupted()
        assert len(calls) <= limit[0] + 8
    limit[0] = np.inf
    assert_array_equal(fast @ x, expected)


def test_threads_do_not_change_a_product(threads):
    fast = hk.KernelMatrix(Matern(0.2), point_set("clusters", 3000)).interpolated(1e-6)
    block = np.random.default_rng(0).normal(size=(3000, 5))
    with forced_threads(1):
        expected = fast @ block
    for _ in range(5):
        assert_array_equal(fast @ block, expected)


def test_too_many_points_for_the_memory_are_refused_before_the_tree_is_built(monkeypatch):
    A = hk.KernelMatrix(Matern(0.2), np.random.default_rng(0).random((150_000, 2)))
    monkeypatch.setattr(_memory, "available_bytes", lambda: 10**8)
    monkeypatch.delattr(_multipole, "Separation")
    with pytest.raises(MemoryError, match=r"150,000 points.*Raise tol, or pass fewer points"):
        A.interpolated(1e-8)


def test_threads_do_not_change_the_set_up():
    A, x = hk.KernelMatrix(Matern(0.2), point_set("square", 3000)), np.random.default_rng(0).normal(size=3000)
    products = []
    for count in (1, 2, 5):
        with forced_threads(count):
            products.append(A.interpolated(1e-4) @ x)
    assert_array_equal(products[1:], products[:-1])


def test_the_cheapest_product_follows_the_work_and_never_warns():
    A = hk.KernelMatrix(Matern(0.2), point_set("line", 3000), 0.1)
    assert cheapest_product(A, 1e-7, columns=1).name == "tiles"
    assert cheapest_product(A, 1e-20, columns=64, products=100).name == "tiles"
    assert cheapest_product(hk.KernelMatrix(RBF(), np.arange(3000)), 1e-7, 64, 100).name == "FFT"
    fast = cheapest_product(A, 1e-7, columns=64, products=100)
    assert_within(fast, A, 1e-7)
    assert fast.error <= 1e-7


@pytest.mark.parametrize(("products", "name"), [(1, "tiles"), (10**4, "interpolation")])
def test_the_cross_product_inside_and_outside_the_data(products, name):
    known, kernel = point_set("line", 4000) + 500, Matern(0.2) + WhiteKernel()
    new = np.vstack([known[:100], 3 * point_set("line", 900) + 499])
    cross = cheapest_cross_product(hk.KernelMatrix(kernel, known, 0.3), new, 1e-6, 1, products)
    dense, x = kernel(new - 500, known - 500), np.random.default_rng(0).normal(size=4000) / 4000**0.5
    assert cross.name == name and cross.error <= 1e-6
    assert np.linalg.norm(cross @ x - dense @ x) <= cross.error + 1e-13
    assert np.linalg.norm(cross.T @ x[:1000] - x[:1000] @ dense) <= cross.error + 1e-13


@pytest.mark.parametrize("name", ["line", "clusters", "repeats", "sphere"])
def test_separated_pairs_cover_the_matrix_once(name):
    separation = Separation(point_set(name, 300), 6)
    tree, boxes, covered = separation.tree, separation.boxes, np.zeros((300, 300), int)

    def node_and_run(group):
        node = group // 2 if group >= 2 * tree.leaf_count else group
        level = node.bit_length() - 1
        return node, slice(*tree.bounds(level)[node - 2**level :][:2])

    pairs = separation.pairs.T.tolist()
    for target, source in pairs:
        (node, rows), (partner, columns) = node_and_run(target), node_and_run(source)
        covered[rows, columns] += 1
        assert node != target or boxes.gaps(node, partner) >= LEAST_GAP * boxes.diameters[node]
    assert (covered == 1).all()
    assert sorted(pair[::-1] for pair in pairs) == pairs


def test_the_compiled_sketch_matches_numpy():
    rng = np.random.default_rng(0)
    block, weights, draws = rng.normal(size=(50, 11)), rng.random(50), rng.uniform(-1, 1, (50, 3))
    sketch, mixing = np.ones((14, 11)), np.zeros((14, 50))
    loops.add_sketch(block, weights, draws, sketch)
    rows, fractions = np.divmod(4 * np.abs(draws), 1)
    mixing[rows.astype(int) + 4 * np.arange(3), np.arange(50)[:, None]] = np.copysign(0.5 + fractions, draws)
    assert_allclose(sketch, 1 + mixing * weights @ block, rtol=0, atol=1e-13)


def test_a_compiled_transfer_matches_numpy():
    rng, sizes = np.random.default_rng(0), np.array([[2, 3], [0, 4], [3, 0], [1, 2]])
    blocks, slots = [rng.normal(size=shape) for shape in sizes], rng.permutation(15)
    transfer = _skeletons.Transfer(15, sizes, slots, np.concatenate(blocks, axis=None))
    matrix = np.empty((6, 15))
    matrix[:, slots] = scipy.linalg.block_diag(*(np.hstack([np.eye(len(W)), W]) for W in blocks))
    start = rng.normal(size=(21, 5))
    up, down = start.copy(), start.copy()
    transfer.apply(up, downward=False)
    transfer.apply(down, downward=True)
    assert_allclose(up, np.vstack([start[:15], matrix @ start[:15]]), rtol=0, atol=1e-14)
    assert_allclose(down, np.vstack([start[:15] + matrix.T @ start[15:], start[15:]]), rtol=0, atol=1e-14)


def test_the_interpolative_decomposition_matches_pivoted_qr():
    matrix = 1 / (np.linspace(1, 2, 21)[:, None] ** 2 + np.linspace(0, 9, 45))
    (chosen,), (weights,) = interpolative_decomposition(matrix[None].copy(), 21, 1e-6)
    assert_array_equal(chosen, scipy.linalg.qr(matrix.T, pivoting=True)[2][: len(chosen)])
    assert_allclose(weights, np.linalg.lstsq(matrix[chosen].T, matrix.T)[0], rtol=0, atol=1e-8)
    assert 1e-9 < np.linalg.norm(weights.T @ matrix[chosen] - matrix) <= 1e-6


def test_rows_chosen_beyond_the_rank_stand_for_themselves():
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(3, 9, 2)) @ rng.normal(size=(3, 2, 11))
    stack[0] = 0
    for matrix, chosen, weights in zip(stack, *interpolative_decomposition(stack.copy(), 5), strict=True):
        assert_allclose(weights[:, chosen], np.eye(5), rtol=0, atol=1e-14)
        assert_allclose(weights.T @ matrix[chosen], matrix, rtol=0, atol=1e-13)
