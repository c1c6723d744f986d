"""What may stand on either side of ``@``."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk
from hodlrkit.support._checks import as_indices, as_points
from hodlrkit.support._operator import Operator

rng = np.random.default_rng(0)
M = rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))


class Dense(Operator):
    def __init__(self, array):
        super().__init__(array.dtype, array.shape)
        self.array = array

    def _matmat(self, X):
        assert type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in (float, complex)
        return self.array @ X

    def _rmatmat(self, X):
        return self.array.conj().T @ X


A = Dense(M)
DERIVED = {
    "itself": (A, M),
    "rectangular": (Dense(M[:3]), M[:3]),
    "transposed": (Dense(M[:3]).T, M[:3].T),
    "adjoint": (A.H, M.conj().T),
    "scaled": (-(2j * A) / 4, -0.5j * M),
    "sum": (A.T - aslinearoperator(M), M.T - M),
    "product": ((A @ A.H).T, (M @ M.conj().T).T),
    "power": (A**2, M @ M),
}
each_operator = pytest.mark.parametrize(("operator", "dense"), DERIVED.values(), ids=DERIVED)


@each_operator
def test_products_on_both_sides_match_dense_ones(operator, dense):
    rows, columns = dense.shape
    for tail in [(), (1,), (3,), (0,)]:
        right, left = rng.integers(9, size=(columns, *tail)), 1j + rng.standard_normal((*tail, rows))
        assert_allclose(operator @ right, dense @ right, rtol=1e-12, strict=True)
        assert_allclose(left @ operator, left @ dense, rtol=1e-12, strict=True)
        adjoint = operator.rmatmat if tail else operator.rmatvec
        assert_allclose(adjoint(left.T), dense.conj().T @ left.T, rtol=1e-12, strict=True)
    series = pd.Series(np.arange(1.0, columns + 1))
    assert_allclose(operator @ series, dense @ series.to_numpy(), rtol=1e-12)
    assert_allclose(operator @ np.ma.array(series, mask=False), dense @ series.to_numpy(), rtol=1e-12)


@each_operator
def test_masked_entries_are_refused_on_both_sides(operator, dense):
    left, right = (np.ma.masked_equal(np.arange(float(size)), 1) for size in dense.shape)
    for product in [
        lambda: operator @ right,
        lambda: operator * right,
        lambda: operator(right),
        lambda: operator.matvec(right),
        lambda: operator.matmat(right[:, None]),
        lambda: operator @ list(right),
        lambda: left @ operator,
        lambda: [left, left] @ operator,
        lambda: operator.rmatvec(left),
        lambda: operator.rmatmat(left[:, None]),
    ]:
        with pytest.raises(ValueError, match="x has masked entries"):
            product()


@each_operator
@pytest.mark.parametrize("batch", [(), (3,), (1,), (2, 5), (0,)])
def test_matvec_takes_a_batch_of_vectors(operator, dense, batch):
    for multiply, matrix in ((operator.matvec, dense), (operator.rmatvec, dense.conj().T)):
        x = rng.standard_normal((*batch, matrix.shape[1]))
        assert_allclose(multiply(x), x @ matrix.T, rtol=1e-12, strict=True)
        column = np.ones((matrix.shape[1], 1))
        assert_allclose(multiply(column), matrix @ column, rtol=1e-12, strict=True)
        with pytest.raises(ValueError, match="x must have shape"):
            multiply(np.ones((*batch, 7)))


def library_operators():
    points = np.linspace(0, 1, 6)
    A = hk.KernelMatrix(Matern(0.5), points, noise=0.1)
    H = hk.compress(A, rng=0)
    L = hk.PrecisionFactor(np.linalg.cholesky(A.toarray()))
    S = hk.SampleCovariance(np.cos(np.outer(np.arange(9), points)))
    plain = [A, H, L, S, H.inv(), H.factor()]
    return [*plain, H.factor().T, H.factor().H, 2 * L, -S / 3, A + L, (S @ H.inv()).T, L**2]


def assert_acts_as(copy, operator):
    assert_allclose(copy @ np.eye(6), operator @ np.eye(6), rtol=0, atol=1e-12)
    assert_allclose((copy + copy).T @ np.ones(6), 2 * np.ones(6) @ operator, rtol=0, atol=1e-11)


def test_pickles_hold_nothing_of_scipy():
    for operator in library_operators():
        stored = pickle.dumps(operator)
        words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
        assert not [word for word in words if "scipy" in word or word == "_xp"]
        assert_acts_as(pickle.loads(stored), operator)


def test_operators_that_the_second_release_pickled_under_scipy_1_17_open():
    """The file holds ``library_operators()``."""
    stored = pickle.loads((Path(__file__).parents[1] / "fixtures/v2_operators.pickle").read_bytes())
    for copy, operator in zip(stored, library_operators(), strict=True):
        assert_acts_as(copy, operator)
        assert_acts_as(pickle.loads(pickle.dumps(copy)), operator)


def test_masks_inside_lists_are_seen():
    rows = np.ma.masked_equal([[0.0, 1.0], [2.0, 3.0]], 3)
    for points in (list(rows), tuple(rows), [list(row) for row in rows]):
        with pytest.raises(ValueError, match="points has masked entries"):
            as_points(points)
    with pytest.raises(ValueError, match="rows has masked entries"):
        as_indices(np.ma.masked_equal([0, 1], 1), 2, "rows")
    assert as_points([rows[0]]).tolist() == [[0.0, 1.0]]


def test_what_cannot_be_multiplied_is_told_why():
    for table in (pd.Series(np.ones(4)), pd.DataFrame(np.ones((2, 4)))):
        with pytest.raises(TypeError, match=r"to_numpy\(\) @"):
            table @ A
    with pytest.raises(TypeError, match="sparse"):
        A @ scipy.sparse.eye_array(4)
    with pytest.raises(ValueError, match=r"\(k, 4\), not \(4, 2\)"):
        np.ones((4, 2)) @ A
    with pytest.raises(ValueError, match=r"\(4, k\), not \(3,\)"):
        A @ np.ones(3)


def test_scipy_solvers_and_operators_of_single_vectors_work_with_it():
    weights = np.arange(1.0, 5)
    total = Dense(M.real) + LinearOperator((4, 4), lambda v: weights * v, lambda v: weights * v, dtype=float)
    b = total @ weights
    assert_allclose(b, M.real @ weights + weights**2, rtol=1e-12)
    assert_allclose(lsqr(total, b, atol=0, btol=0)[0], weights, rtol=1e-8)
