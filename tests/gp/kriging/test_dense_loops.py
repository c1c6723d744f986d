"""The LAPACK calls of kriging's dense factors, against NumPy."""

import numpy as np
import pytest

from hodlrkit.gp.kriging._dense_loops import cholesky_in_place, divide_in_place


@pytest.mark.parametrize("transposed", [False, True])
def test_the_factor_and_its_solves_are_those_of_numpy(transposed):
    rng = np.random.default_rng(0)
    root, rows = rng.standard_normal((9, 20)), rng.standard_normal((4, 9))
    square = root @ root.T
    U = np.linalg.cholesky(square).T
    expected = rows @ np.linalg.inv(U.T if transposed else U)
    assert cholesky_in_place(square)
    divide_in_place(square, rows, transposed)
    np.testing.assert_allclose(np.triu(square), U, rtol=0, atol=1e-13)
    np.testing.assert_allclose(rows, expected, rtol=0, atol=1e-13)


def test_an_indefinite_matrix_has_no_factor():
    assert not cholesky_in_place(np.diag([1.0, -1.0]))
