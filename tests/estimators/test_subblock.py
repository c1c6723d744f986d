"""Both subblock estimators, the effective dimension and sparse localization."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
from scipy.sparse.linalg import aslinearoperator
from sklearn.gaussian_process.kernels import Matern
from test_lanczos import rotated
from test_logdet import grid_laplacian
from test_trace import assert_calibrated

import hodlrkit as hk
from hodlrkit.estimators._subblocks import neighbourhood

FORMS = ["subblocks_of_f", "f_of_subblocks"]


def by_subblocks(matrix, asked=None):
    def subblock(indices):
        if asked is not None:
            asked.append(indices)
        return matrix[np.ix_(indices, indices)]

    return subblock


def dense_function(matrix, f):
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * f(eigenvalues)) @ vectors.T


def over_seeds(count, *arguments, **options):
    return [hk.subblock_trace(*arguments, rng=seed, **options) for seed in range(count)]


def test_a_matrix_that_never_exists():
    size, asked = 10**12, []

    def subblock(indices):
        asked.append(len(indices))
        return np.diag(1 + indices / size)

    estimates = over_seeds(200, subblock, size=size, subblock_size=16, subblocks=4)
    assert_calibrated(estimates, 1.5 * size)
    assert asked == [16] * 800
    assert estimates[0].matvecs == 0


@pytest.mark.parametrize(("width", "count"), [(8, 4), (50, 1)])
def test_subblocks_of_f_is_unbiased(width, count):
    eigenvalues = np.geomspace(0.1, 2, 64)
    estimates = over_seeds(25, rotated(eigenvalues), np.log, subblock_size=width, subblocks=count)
    assert_calibrated(estimates, np.log(eigenvalues).sum())


def test_f_of_subblocks_estimates_its_own_mean_which_is_a_bound():
    matrix = rotated(np.geomspace(0.01, 2, 9))
    subsets = itertools.combinations(range(9), 3)
    mean = 3 * np.mean([np.linalg.slogdet(matrix[np.ix_(subset, subset)])[1] for subset in subsets])
    estimates = over_seeds(100, matrix, np.log, subblock_size=3, subblocks=12, form="f_of_subblocks")
    assert_calibrated(estimates, mean)
    assert min(estimate.low for estimate in estimates) > np.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("width", [20, 10**9])
def test_the_whole_matrix_is_exact(form, width):
    eigenvalues = np.linspace(1, 5, 20)
    estimate = hk.subblock_trace(rotated(eigenvalues), np.log, subblock_size=width, subblocks=3, form=form)
    assert estimate.low <= np.log(eigenvalues).sum() <= estimate.high < estimate.low + 1e-11


@pytest.mark.parametrize(("f", "form"), [(None, FORMS[0]), (np.log, FORMS[0]), (np.log, FORMS[1])])
def test_every_kind_of_input_gives_the_dense_answer_on_the_same_indices(f, form):
    A = hk.KernelMatrix(Matern(0.05, nu=0.5), np.random.default_rng(0).random((300, 2)), noise=2.0)
    dense, asked = A.toarray(), []
    options = {"subblock_size": 5, "subblocks": 2, "size": 300, "steps": 18, "form": form, "rng": 1}
    hk.subblock_trace(by_subblocks(dense, asked), **options)
    if form == "f_of_subblocks":
        expected = 60 * np.mean([np.linalg.slogdet(dense[np.ix_(chosen, chosen)])[1] for chosen in asked])
    else:
        expected = 300 * (dense if f is None else dense_function(dense, f)).diagonal()[asked].mean()
    sparse, operator = scipy.sparse.csc_matrix(dense), aslinearoperator(dense)
    for same in (A, dense, sparse, operator, by_subblocks(dense), hk.compress(A, tol=1e-12)):
        assert hk.subblock_trace(same, f, **options).value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("f", "form"), [(None, FORMS[0]), (np.log, FORMS[0]), (np.log, FORMS[1])])
def test_products_are_counted(f, form):
    matrix, calls = rotated(np.linspace(1, 2, 40)), []
    multiply = lambda vector: calls.append(1) or matrix @ vector  # noqa: E731
    operator = scipy.sparse.linalg.LinearOperator((40, 40), multiply, dtype=float)
    assert hk.subblock_trace(operator, f, subblock_size=4, subblocks=3, form=form).matvecs == len(calls) > 0


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("width", [4, 64])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, by_subblocks])
def test_the_effective_dimension_need_not_come_first(form, width, wrap):
    core, padded = rotated(np.linspace(1, 3, 12)), np.zeros((300, 300))
    active = np.sort(np.random.default_rng(0).choice(300, 12, replace=False))
    padded[np.ix_(active, active)] = core
    options = {"subblock_size": width, "subblocks": 2, "form": form, "steps": 12, "rng": 0}
    estimate = hk.subblock_trace(wrap(padded), np.log, min_diagonal=0, size=300, **options)
    assert estimate.value == pytest.approx(hk.subblock_trace(core, np.log, **options).value, rel=1e-10)


def test_neighbourhoods_are_balls_of_the_graph():
    links = scipy.sparse.random_array((200, 200), density=0.006, random_state=np.random.default_rng(0))
    graph, centres = scipy.sparse.csr_array(links + links.T), np.array([150, 3, 77])
    distance = scipy.sparse.csgraph.shortest_path(graph.toarray(), unweighted=True)[centres].min(axis=0)
    for radius in (0, 1, 3, 500):
        np.testing.assert_array_equal(
            neighbourhood(graph, centres, radius), np.flatnonzero(distance <= radius)
        )


@pytest.mark.filterwarnings("ignore::hodlrkit.AccuracyWarning")
@pytest.mark.parametrize("radius", [1, 3, 5])
def test_localization_is_exact_to_rounding_up_to_twice_the_radius(radius):
    matrix, _ = grid_laplacian(40, 0.0)
    matrix = matrix / 8 + scipy.sparse.diags_array(np.random.default_rng(0).random(1600))
    options = {"subblock_size": 12, "subblocks": 2, "rng": 0}
    for degree in (2 * radius, 2 * radius + 2):
        exact = hk.subblock_trace(scipy.sparse.linalg.matrix_power(matrix, degree), **options).value
        local = hk.subblock_trace(matrix, lambda x, degree=degree: x**degree, steps=radius, **options).value
        assert (abs(local / exact - 1) < 1e-13) == (degree == 2 * radius)


def test_the_radius_grows_until_the_quadrature_settles():
    matrix, _ = grid_laplacian(25, 0.02)
    options = {"subblock_size": 3, "subblocks": 1, "rng": 0}
    exact = hk.subblock_trace(dense_function(matrix.toarray(), np.log), **options)
    estimate = hk.subblock_trace(matrix, np.log, **options)
    assert estimate.converged
    assert estimate.matvecs > 3 * 8
    assert abs(estimate.value - exact.value) < 0.3 * exact.stderr


def test_localized_intervals_cover():
    matrix, _ = grid_laplacian(20, 0.0)
    matrix = matrix + scipy.sparse.diags_array(np.random.default_rng(0).uniform(0.1, 3, 400))
    estimates = over_seeds(50, matrix, np.log, subblock_size=12, subblocks=2)
    assert_calibrated(estimates, np.linalg.slogdet(matrix.toarray())[1])


def test_rtol_stops_early_or_warns():
    matrix, seen = scipy.sparse.diags_array(np.linspace(1, 2, 5000)), []
    options = {"subblock_size": 16, "rtol": 0.02, "rng": 0}
    estimate = hk.subblock_trace(matrix, subblocks=500, progress=lambda *event: seen.append(event), **options)
    assert estimate.high - estimate.low <= 0.04 * estimate.value
    assert seen == [("subblocks", done + 1, 500) for done in range(len(seen))]
    assert 15 < len(seen) < 50
    with pytest.warns(hk.AccuracyWarning, match="Raise subblocks or rtol"):
        assert not hk.subblock_trace(matrix, subblocks=3, **options).converged


def test_reading_a_large_matrix_whole_is_warned_about_first():
    with pytest.raises(hk.PerformanceWarning, match="f_of_subblocks"):
        hk.subblock_trace(lambda _: pytest.fail("read"), np.log, size=10**5, subblock_size=2, subblocks=2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"form": "both"}, ValueError, "form must be one of"),
        ({"subblock_size": 0}, ValueError, "subblock_size must be at least 1"),
        ({"subblocks": None}, TypeError, "subblocks must be an integer"),
        ({"min_diagonal": 5}, ValueError, "No diagonal entry"),
        ({"min_diagonal": 0, "A": aslinearoperator(np.eye(20))}, TypeError, "needs the diagonal"),
        ({"A": np.diag}, TypeError, "Pass size=n"),
        ({"A": np.sqrt, "size": 20}, ValueError, r"the square subblock A\[S, S\]"),
        ({"A": lambda S: np.full((8, 8), np.nan), "size": 20}, ValueError, "NaN"),
        ({"A": np.tri(20)}, ValueError, "not symmetric"),
        ({"A": np.tri(20), "form": FORMS[0]}, ValueError, "not symmetric"),
        ({"A": np.diag(np.arange(20) % 2)}, hk.NotPositiveDefiniteError, "Pass min_diagonal"),
        ({"A": rotated(np.r_[np.ones(5), np.zeros(15)])}, hk.NotPositiveDefiniteError, "at most 5"),
        ({"A": np.diag, "size": 10**9, "subblock_size": 10**7}, MemoryError, "Lower subblock_size"),
    ],
)
def test_bad_input_is_named(options, error, message):
    usual = {"A": np.eye(20), "f": np.log, "subblock_size": 8, "subblocks": 2, "form": FORMS[1], "rng": 0}
    with pytest.raises(error, match=message):
        hk.subblock_trace(**usual | options)


def test_equal_diagonal_entries_do_not_drive_the_steps_to_their_limit():
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50_000, 50_000))
    estimate = hk.subblock_trace(matrix, np.sqrt, subblock_size=8, subblocks=2, rng=0)
    assert estimate.value == pytest.approx(50_000 * 4 / np.pi, rel=2e-4)
    assert estimate.matvecs < 16 * 200
