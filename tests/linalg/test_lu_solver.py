"""Solves with a square root that a user gave as a matrix."""

import numpy as np
import pytest
import scipy.sparse

from hodlrkit.linalg._factored import lu_solver


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("shape", [np.asarray, np.tril, np.triu])
@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_it_solves_with_the_matrix_and_its_adjoint_in_any_order(store, shape, phase):
    rng = np.random.default_rng(0)
    order, x = rng.permutation(12), rng.standard_normal((12, 2))
    W = (phase * shape(rng.random((12, 12))) + 3 * np.eye(12))[np.ix_(order, order)]
    solve = lu_solver(store(W))
    np.testing.assert_allclose(solve(W @ x, False), x, rtol=1e-10)
    np.testing.assert_allclose(solve(W.conj().T @ x, True), x, rtol=1e-10)
    W[:, 5] = 0
    assert lu_solver(store(W)) is None
