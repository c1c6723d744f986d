"""The operators that a factorized matrix of any format hands out: its inverse and its symmetric factor.

Pickles hold these classes by their attributes, so the attributes' names must stay as they are.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from hodlrkit.support._checks import Array, as_vectors, by_real_parts
from hodlrkit.support._operator import Operator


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


class Inverse(Operator):
    """H⁻¹, applied by solving."""

    def __init__(self, matrix: Factorized) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _matmat(self, X: Any) -> Array:
        return self._matrix.solve(X)

    def _adjoint(self) -> "Inverse":
        return Inverse(self._matrix.H)


class SymmetricFactor(Operator):
    """W with W Wᴴ = H. It is not triangular. ``W.T`` and ``W.H`` can solve too."""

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
        return on_vectors(self._oriented(self._matrix._solve_factor), self, b, "b")

    def _matmat(self, X: Any) -> Array:
        return by_real_parts(self._oriented(self._matrix._multiply_factor), X, self.dtype)

    def _adjoint(self) -> "SymmetricFactor":
        return SymmetricFactor(self._matrix, not self._is_adjoint, self._is_conjugate)

    def _transpose(self) -> "SymmetricFactor":
        return SymmetricFactor(
            self._matrix, not self._is_adjoint, self.dtype.kind == "c" and not self._is_conjugate
        )

    def _oriented(self, operation: Callable[[Array, bool], Array]) -> Callable[[Array], Array]:
        """An operation with W, as the same with this operator, which may be Wᴴ, Wᵀ or W's conjugate."""
        if self._is_conjugate:
            return lambda columns: operation(columns.conj(), self._is_adjoint).conj()
        return lambda columns: operation(columns, self._is_adjoint)
