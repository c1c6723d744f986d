"""A user's own class that meets FactoredCovariance gets all that the package's formats get."""

import ast
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from gaussian_pairs import covers, dense_kl, dense_w2, rbf, relative_eigenvalues
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hodlrkit as hk


class Dense:
    """No base class and no dtype. ``wrap`` turns the Cholesky factor into what ``factor`` returns."""

    def __init__(self, matrix, wrap=np.asarray):
        self.matrix, self.shape, self.wrap = matrix, matrix.shape, wrap

    def __matmul__(self, x):
        return self.matrix @ x

    def solve(self, b):
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(self.matrix), b, overwrite_b=True)

    def logdet(self):
        return np.linalg.slogdet(self.matrix)[1]

    def factor(self):
        return self.wrap(np.linalg.cholesky(self.matrix))


class Solvable:
    def __init__(self, matrix):
        self.matrix = matrix

    def __matmul__(self, x):
        return self.matrix @ x

    def solve(self, b):
        return np.linalg.solve(self.matrix, b)


class Transposable(Solvable):
    T = property(lambda self: Transposable(self.matrix.T))


def scipy_operator_with_solve(matrix):
    operator = LinearOperator(matrix.shape, matrix.__matmul__)
    operator.solve = Solvable(matrix).solve
    return operator


FACTORS = [
    np.asarray,
    scipy.sparse.csr_matrix,
    aslinearoperator,
    Solvable,
    Transposable,
    scipy_operator_with_solve,
]
A, B = rbf(130, 0.05, 0.1), rbf(130, 0.052, 0.11)


@pytest.mark.parametrize("wrap", FACTORS)
def test_a_dense_class_gets_the_whole_report(wrap):
    report = hk.validate(A, Dense(B, wrap), confidence=0.999, rng=0)
    truths = {
        "kl": dense_kl(A, B),
        "w2_squared": dense_w2(A, B),
        "relative_error": np.linalg.norm(A - B) / np.linalg.norm(A),
    }
    for name, truth in truths.items():
        estimate = getattr(report, name)
        assert covers(estimate, truth) and estimate.converged
        assert estimate.value == pytest.approx(truth, rel=0.25)
    assert 0 < report.proxy_kl.value < truths["kl"]
    assert 0 < report.proxy_w2_squared.value < truths["w2_squared"]
    np.testing.assert_allclose(
        np.subtract(report.spectrum, 1), relative_eigenvalues(A, B)[[0, -1]], rtol=0.05
    )


@pytest.mark.parametrize("wrap", FACTORS)
def test_a_dense_class_serves_the_divergences_and_logdet(wrap):
    H = Dense(B, wrap)
    assert hk.kl_divergence(A, H, probes=130).value == pytest.approx(dense_kl(A, B), rel=1e-9)
    assert hk.kl_divergence(H, A, probes=130).value == pytest.approx(dense_kl(B, A), rel=1e-9)
    assert hk.w2_squared(A, H, probes=130).value == pytest.approx(dense_w2(A, B), rel=1e-8)
    estimate = hk.logdet(A, preconditioner=H, block_size=130)
    assert estimate.value == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-12)


def test_a_class_that_cannot_factorize_is_reported_as_indefinite():
    report = hk.validate(A, Dense(B - np.eye(130)), rng=0)
    assert not report.positive_definite and report.kl.value == np.inf


@pytest.mark.parametrize(
    ("wrap", "error", "message"),
    [
        (np.transpose, ValueError, "must be the lower one"),
        (lambda root: root[:, :5], ValueError, "must be square"),
        (lambda root: (root, True), TypeError, "returned a tuple"),
    ],
)
def test_a_wrong_factor_is_named(wrap, error, message):
    with pytest.raises(error, match=message):
        hk.validate(A, Dense(B, wrap))


def test_validation_and_the_estimators_import_no_format():
    package = Path(hk.__file__).parent
    paths = [*package.glob("validation/*.py"), *package.glob("estimators/*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "hodlrkit.linalg._factored" in modules
    assert [name for name in modules if name.startswith(("hodlrkit.hodlr.", "hodlrkit.multiscale"))] == []
