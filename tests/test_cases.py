"""Inputs that break other libraries of this kind, under default settings."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from gaussian_pairs import oscillatory
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg
from sklearn.gaussian_process.kernels import RBF, Matern
from vega_datasets import local_data

import hodlrkit as hk


def dense_matrix(kernel, points, noise):
    return kernel(np.reshape(points, (len(points), -1))) + np.diag(np.broadcast_to(noise, len(points)))


def likelihood_error(H, dense, y):
    root = np.linalg.cholesky(dense)
    white = scipy.linalg.solve_triangular(root, y, lower=True)
    return abs(y @ H.solve(y) + H.logdet() - white @ white - 2 * np.log(root.diagonal()).sum()) / 2


@pytest.mark.parametrize("leaf_size", [None, 32])
@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 63, 64, 65, 189, 190, 191, 767, 768, 769])
@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_sizes_around_the_leaves(build, size, leaf_size):
    rng = np.random.default_rng(size)
    points, noise = rng.uniform(0, 10, size), rng.uniform(0.01, 1, size)
    H = build(hk.KernelMatrix(RBF(1.0), points, noise), leaf_size=leaf_size, rng=rng)
    assert likelihood_error(H, dense_matrix(RBF(1.0), points, noise), rng.standard_normal(size)) < 1e-4


def real_problem(name):
    if name == "airports":
        airports = local_data.airports()
        y = airports["latitude"].to_numpy()
        return Matern(3.0, nu=1.5), airports[["longitude", "latitude"]].to_numpy(), (y - y.mean()) / y.std()
    table = local_data.seattle_temps()[:4000]
    hours, y = (table["date"] - table["date"][0]) / np.timedelta64(1, "h"), table["temp"].to_numpy()
    kernel = RBF(500.0) + 0.3 * hk.kernels.OscillatoryExponential(300.0, 1 / 24)
    return kernel, hours.to_numpy(), (y - y.mean()) / y.std()


@pytest.mark.parametrize("name", ["airports", "temperatures"])
def test_the_likelihood_of_real_data_is_within_a_hundredth_of_a_nat(name):
    kernel, points, y = real_problem(name)
    H = hk.compress(hk.KernelMatrix(kernel, points, 1e-3), rng=0)
    assert likelihood_error(H, dense_matrix(kernel, points, 1e-3), y) < 0.01


@pytest.mark.parametrize("noise", [1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_likelihood_on_clusters_is_within_a_hundredth_of_a_nat(dimension, noise):
    rng = np.random.default_rng(dimension)
    owners = rng.integers(6, size=1500)
    points = rng.random((6, dimension))[owners] + 0.3 ** (owners[:, None] + 2) * rng.random((1500, dimension))
    dense = dense_matrix(Matern(0.1, nu=2.5), points, noise)
    H = hk.compress(hk.KernelMatrix(Matern(0.1, nu=2.5), points, noise), rng=0)
    assert likelihood_error(H, dense, np.linalg.cholesky(dense) @ rng.standard_normal(1500)) < 0.01


def test_large_coordinates_in_two_dimensions():
    rng, kernel = np.random.default_rng(0), 0.1 * Matern(2000.0, nu=2.5)
    points, y = rng.uniform(0, 20000, (2000, 2)), rng.standard_normal(2000)
    expected = np.linalg.solve(dense_matrix(kernel, points, 0.01), y)
    actual = hk.compress(hk.KernelMatrix(kernel, points, 0.01), rng=0).solve(y)
    assert np.linalg.norm(actual - expected) < 1e-6 * np.linalg.norm(expected)


def test_a_short_length_scale_for_every_seed():
    for seed in range(50):
        points = np.random.default_rng(seed // 10).random(1024)
        if seed % 10 == 0:
            expected = np.linalg.slogdet(dense_matrix(RBF(0.002), points, 0.01))[1]
        H = hk.compress(hk.KernelMatrix(RBF(0.002), points, 0.01), rng=seed)
        assert H.logdet() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_one_far_pair(build):
    matrix = np.eye(700)
    matrix[13, 611] = matrix[611, 13] = 0.5
    assert build(matrix, rng=0).logdet() == pytest.approx(np.log(0.75), abs=1e-12)


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
def test_blocks_of_rank_zero(build):
    rng = np.random.default_rng(0)
    points, y = rng.permutation(rng.random(400) + np.repeat([0, 1000], 200)), rng.standard_normal(400)
    H = build(hk.KernelMatrix(RBF(1.0), points, 0.1), rng=0)
    assert H.ranks[0] == [0]
    assert likelihood_error(H, dense_matrix(RBF(1.0), points, 0.1), y) < 1e-5
    tripled, zero = build(3 * np.eye(400), rng=0), build(np.zeros((400, 400)), rng=0)
    assert not any(ranks.any() for ranks in tripled.ranks + zero.ranks)
    assert likelihood_error(tripled, 3 * np.eye(400), y) < 1e-10
    assert not (zero @ y).any()
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        zero.solve(y)


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_callers_order_is_kept(dimension):
    rng = np.random.default_rng(0)
    points, noise, y = rng.random((500, dimension)), rng.uniform(0.1, 1, 500), rng.standard_normal(500)
    A, dense = hk.KernelMatrix(RBF(0.2), points, noise), dense_matrix(RBF(0.2), points, noise)
    for H in (hk.compress(A, leaf_size=50), hk.peel(A), hk.peel(aslinearoperator(dense), points=points)):
        np.testing.assert_allclose(H.diagonal(), dense.diagonal(), rtol=0, atol=1e-7)
        np.testing.assert_allclose(H.toarray(), dense, rtol=0, atol=1e-7)
        np.testing.assert_allclose(H.solve(y), np.linalg.solve(dense, y), rtol=0, atol=1e-5)


class CalledMatern(Matern):
    """It has no compiled formula, and it divides before it subtracts, which loses digits."""

    calls = 0

    def __call__(self, X, Y=None, eval_gradient=False):
        CalledMatern.calls += 1
        return super().__call__(X, Y, eval_gradient)


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
@pytest.mark.parametrize(
    "kernel", [RBF(0.05), Matern(0.05, nu=1.0), CalledMatern(0.05)], ids=["formula", "table", "function"]
)
@pytest.mark.parametrize("shift", [0, 500, 1.7e9])
def test_points_far_from_the_origin(shift, kernel, build):
    points = np.linspace(0, 1, 513) + shift
    A = hk.KernelMatrix(kernel, points, 0.01)
    calls = CalledMatern.calls
    H = build(A, rng=0)
    assert (CalledMatern.calls > calls) == isinstance(kernel, CalledMatern)
    np.testing.assert_allclose(H.toarray(), dense_matrix(kernel, points - shift, 0.01), rtol=0, atol=1e-8)


@pytest.mark.parametrize("build", [hk.compress, hk.peel])
@pytest.mark.parametrize("dimension", [1, 2])
def test_copies_of_one_point(dimension, build):
    H = build(hk.KernelMatrix(RBF(1.0), np.full((801, dimension), 0.3), 0.1), leaf_size=64, rng=0)
    assert H.logdet() == pytest.approx(800 * np.log(0.1) + np.log(801.1), abs=1e-8)
    assert all((ranks == 1).all() for ranks in H.ranks)


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 1e-16, 0.0])
def test_vanishing_noise_is_right_or_says_why_not(noise):
    points = np.linspace(0, 1, 200)
    H = hk.compress(hk.KernelMatrix(RBF(0.02), points, noise), rng=0)
    try:
        value = H.logdet()
    except (hk.NotPositiveDefiniteError, hk.AccuracyWarning) as error:
        assert noise < 1e-10
        assert "noise variance" in str(error)
    else:
        assert value == pytest.approx(np.linalg.slogdet(dense_matrix(RBF(0.02), points, noise))[1], abs=0.01)


def test_faulty_operators():
    dense = dense_matrix(RBF(0.2), np.linspace(0, 1, 150), 0.1)

    def peel(multiply):
        return hk.peel(LinearOperator(dense.shape, multiply, dtype=float), rng=0)

    def single(vector):
        assert vector.shape == (150,)
        return dense @ vector

    np.testing.assert_allclose(peel(single).toarray(), dense, rtol=0, atol=1e-11)
    for multiply, cause in [
        (lambda vector: vector * np.nan, "NaN"),
        (lambda vector: vector[1:], "shape"),
        (lambda vector: np.triu(dense) @ vector, "not symmetric.*symmetric=False"),
    ]:
        with pytest.raises(ValueError, match=cause):
            peel(multiply)
    with pytest.raises(ValueError, match="no adjoint"):
        hk.peel(LinearOperator(dense.shape, single, dtype=float), symmetric=False)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "integers": lambda array: array.astype(int),
    "float32": lambda array: array.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=0)[::2],
    "read-only": read_only,
    "pandas": lambda array: pd.Series(array) if array.ndim == 1 else pd.DataFrame(array),
    "column": lambda array: array.reshape(len(array), -1),
}


@pytest.mark.parametrize("shape", [(300,), (300, 2)])
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array_gives_the_same_and_is_left_alone(form, shape):
    rng = np.random.default_rng(0)
    clean = [rng.integers(1, 99, each).astype(float) for each in (shape, 300, 300)]
    points, noise, y = given = [FORMS[form](array.copy()) for array in clean]
    expected = hk.compress(hk.KernelMatrix(RBF(9.0), *clean[:2]), leaf_size=40, rng=0)
    H = hk.compress(hk.KernelMatrix(RBF(9.0), points, noise), leaf_size=40, rng=0)
    np.testing.assert_array_equal(H.solve(y).ravel(), expected.solve(clean[2]))
    np.testing.assert_array_equal((H @ y).ravel(), expected @ clean[2])
    for array, original in zip(given, clean, strict=True):
        np.testing.assert_array_equal(np.ravel(array), original.ravel())


@pytest.mark.parametrize(
    ("points", "noise", "message"),
    [
        ([0.0, np.nan], 0.1, "points has a NaN.*Drop"),
        ([0.0, np.inf], 0.1, "points has a NaN or an infinity.*Drop"),
        (np.ma.masked_equal([0.0, 1.0], 1.0), 0.1, "points has masked.*Drop"),
        (["0", "1"], 0.1, "points holds text.*Convert"),
        (np.array(["2020-01-01", "2020-01-02"], "M8[D]"), 0.1, "points holds dates.*Convert"),
        (pd.date_range("2020", periods=2, tz="UTC"), 0.1, "points holds dates.*Convert"),
        ([], 0.1, "points is empty.*Pass"),
        ([0.0, 1.0], -0.1, "noise .* negative.*Pass"),
        ([0.0, 1.0], [0.1, 0.1, 0.1], "noise has shape.*Pass"),
    ],
)
def test_bad_input_names_the_argument_and_the_fix(points, noise, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hk.KernelMatrix(RBF(1.0), points, noise)


def test_an_indefinite_compression_solves_and_names_its_remedy():
    A = hk.KernelMatrix(oscillatory, np.linspace(0, 1, 1024), 0.01)
    H, y = hk.compress(A, rank=6, leaf_size=64, rng=0), np.ones(1024)
    np.testing.assert_allclose(H @ H.solve(y), y, rtol=0, atol=1e-9)
    for use in (H.logdet, H.factor, H.sample):
        with pytest.raises(hk.NotPositiveDefiniteError, match=r"rank=6.*noise variance \(0.01\).*max_kl"):
            use()


def test_a_coarse_inverse_preconditions_conjugate_gradients():
    A, y, steps = (
        hk.KernelMatrix(oscillatory, np.linspace(0, 1, 1024), 0.01, stationary=True),
        np.ones(1024),
        [],
    )
    x, info = cg(A, y, rtol=1e-10, M=hk.compress(A, max_kl=1.0, rng=0).inv(), callback=steps.append)
    assert info == 0
    assert len(steps) < 20
    np.testing.assert_allclose(A @ x, y, rtol=0, atol=1e-8)
