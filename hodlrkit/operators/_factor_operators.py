"""The operators that a factorized matrix of any format hands out: its inverse and its symmetric factor.

Pickles hold these classes by their attributes, so the attributes' names must stay as they are.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.support._checks import Array, as_vectors, by_real_parts


class Factorized(Protocol):
    """What the two operators need of a matrix H = W Wᴴ.

    ``columns`` is a checked (n, k) block of the matrix's dtype, in the caller's order. It may be the
    caller's own array, so it is never written to, and k may be 0.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    H: Any

    def solve(self, b: Any) -> Array:
        """Return H⁻¹b."""

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        """Return W @ columns, or Wᴴ @ columns."""

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        """Return W⁻¹ @ columns, or W⁻ᴴ @ columns."""


def on_vectors(operation: Callable[[Array], Array], matrix: Any, vectors: Any, name: str) -> Array:
    """Apply a linear map on blocks of the matrix's dtype to what a caller passed as the argument ``name``."""
    vectors = as_vectors(vectors, matrix.shape[0], name)
    columns = vectors[:, None] if vectors.ndim == 1 else vectors
    return by_real_parts(operation, columns, matrix.dtype).reshape(vectors.shape)


class Inverse(LinearOperator):
    """H⁻¹, applied by solving."""

    _is_pure = True

    def __init__(self, matrix: Factorized) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _matmat(self, X: Any) -> Array:
        return self._matrix.solve(X)

    def _adjoint(self) -> "Inverse":
        return Inverse(self._matrix.H)


class SymmetricFactor(LinearOperator):
    """W with W Wᴴ = H. It is not triangular. ``W.T`` and ``W.H`` can solve too."""

    _is_pure = True

    def __init__(self, matrix: Factorized, adjoint: bool = False, conjugate: bool = False) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix, self._is_adjoint, self._is_conjugate = matrix, adjoint, conjugate

    def solve(self, b: Any) -> Array:
        """Solve W x = b. For a sample b of N(0, H), x is white noise.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, k)
            One right-hand side, or one in each column.

        Returns
        -------
        ndarray
            x, in the shape of ``b``.
        """
        return self._run(self._matrix._solve_factor, b, "b")

    def _matmat(self, X: Any) -> Array:
        return self._run(self._matrix._multiply_factor, X, "x")

    def _adjoint(self) -> "SymmetricFactor":
        return SymmetricFactor(self._matrix, not self._is_adjoint, self._is_conjugate)

    def _transpose(self) -> "SymmetricFactor":
        return SymmetricFactor(
            self._matrix, not self._is_adjoint, self.dtype.kind == "c" and not self._is_conjugate
        )

    def _run(self, operation: Callable[[Array, bool], Array], vectors: Any, name: str) -> Array:
        def on_columns(columns: Array) -> Array:
            if self._is_conjugate:
                return np.conj(operation(columns.conj(), self._is_adjoint))
            return operation(columns, self._is_adjoint)

        return on_vectors(on_columns, self, vectors, name)
