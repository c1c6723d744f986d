"""The faults of general matrices, and one matrix shared among threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sample_matrices import assert_close, gaussian, sample_pair
from scipy.sparse.linalg import LinearOperator, gmres

import hodlrkit as hk
from hodlrkit.hodlr.factorization import _solver

USES = {
    "solve": lambda H: H.solve(np.arange(H.shape[0])),
    "slogdet": lambda H: H.slogdet(),
    "inv": lambda H: H.inv(),
    "inverse": lambda H: H.inverse(),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("factor", [1, 2, 1j])
def test_a_singular_block_on_the_diagonal_is_named(use, factor):
    A = np.eye(32) * factor
    A[16:, 16:] = np.eye(16, k=8) + factor * np.eye(16, k=-8)
    H = hk.compress(A, leaf_size=8, rng=0)
    with pytest.raises(
        np.linalg.LinAlgError, match=r"block on its diagonal.*8 rows.*index (16|24).*leaf_size"
    ):
        use(H)
    assert_close(H, A)
    assert_close(hk.compress(A, leaf_size=16, rng=0).solve(A), np.eye(32))


@pytest.mark.parametrize("use", ["solve", "slogdet", "inverse"])
@pytest.mark.parametrize("seed", range(5))
def test_a_singular_matrix_with_regular_leaves_never_passes_quietly(use, seed):
    left, right = np.linalg.qr(gaussian(np.random.default_rng(seed), (2, 40, 40)))[0]
    H = hk.compress(left[:, :30] @ right[:30], leaf_size=10, rng=0)
    with pytest.raises((np.linalg.LinAlgError, hk.AccuracyWarning), match=r"singular|condition number"):
        USES[use](H)


class OnlyMatvec(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A = A

    def _matvec(self, x):
        return self.A @ x


@pytest.mark.parametrize(
    "wrap",
    [
        OnlyMatvec,
        lambda A: LinearOperator(A.shape, matvec=A.__matmul__),
        lambda A: LinearOperator(A.shape, matvec=A.__matmul__, matmat=A.__matmul__),
        lambda A: 2 * LinearOperator(A.shape, matvec=A.__matmul__),
    ],
)
def test_an_operator_with_no_adjoint_is_named(wrap):
    operator = wrap(sample_pair("general")[1])
    with pytest.raises(ValueError, match=r"no adjoint.*rmatvec"):
        hk.peel(operator, symmetric=False, rng=0)
    with pytest.raises(ValueError, match=r"not symmetric.*symmetric=False"):
        hk.peel(operator, rng=0)


def test_a_transpose_given_as_the_adjoint_is_named():
    A = sample_pair("complex")[1]
    with pytest.raises(ValueError, match="not the adjoint"):
        hk.peel(LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, dtype=complex), symmetric=False, rng=0)


def test_a_coarse_matrix_preconditions_gmres():
    H, A = sample_pair("complex", 200)
    b, residuals = np.ones(200), []
    M = H.recompress(tol=1e-4).inv()
    x, info = gmres(A, b, M=M, rtol=1e-12, callback=residuals.append, callback_type="pr_norm")
    assert info == 0 and len(residuals) <= 4
    assert_close(A @ x, b, 1e-11)


@pytest.mark.parametrize("kind", ["definite", "indefinite", "complex"])
def test_threads_share_one_matrix_and_one_factorization(kind, monkeypatch):
    H, A = sample_pair(kind, 300)
    made, start = [], threading.Barrier(6)
    for factorization in (_solver.Cholesky, _solver.LU):

        def counted(self, storage, original=factorization.__init__):
            made.append(type(self))
            original(self, storage)

        monkeypatch.setattr(factorization, "__init__", counted)

    def work(seed):
        rng = np.random.default_rng(seed)
        start.wait(30)
        for _ in range(10):
            x = gaussian(rng, (300, 1 + seed))
            assert_close(H.solve(H @ x), x)
        return H.slogdet()

    with ThreadPoolExecutor(6) as pool:
        determinants = set(pool.map(work, range(6)))
    assert list(determinants) == [pytest.approx(tuple(np.linalg.slogdet(A)))]
    assert made and len(made) == len(set(made))
