"""The operators that a factorized matrix hands out: its inverse and its symmetric factor."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.hodlr._storage import Storage
from hodlrkit.support._checks import Array, as_vectors, by_real_parts

if TYPE_CHECKING:
    from hodlrkit.hodlr._matrix import HODLR


def in_slot_order(storage: Storage, operation: Callable[[Array], Array], vectors: Any, name: str) -> Array:
    """Apply an operation on rows in slot order to the caller's vector or block of columns."""
    tree = storage.tree
    vectors = as_vectors(vectors, tree.size, name)
    columns = vectors[:, None] if vectors.ndim == 1 else vectors
    result = by_real_parts(
        lambda block: tree.to_columns(operation(tree.to_rows(block))), columns, storage.dtype
    )
    return result.reshape(vectors.shape)


class Inverse(LinearOperator):
    """H⁻¹, applied by solving."""

    _is_pure = True

    def __init__(self, matrix: "HODLR") -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _matmat(self, X: Any) -> Array:
        return self._matrix.solve(X)

    def _adjoint(self) -> "Inverse":
        return Inverse(self._matrix.H)


class SymmetricFactor(LinearOperator):
    """W with W Wᴴ = H. It is not triangular. ``W.T`` and ``W.H`` can solve too."""

    _is_pure = True

    def __init__(self, matrix: "HODLR", adjoint: bool = False, conjugate: bool = False) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix, self._is_adjoint, self._is_conjugate = matrix, adjoint, conjugate

    def solve(self, b: Any) -> Array:
        """Return x with W x = b. For a sample b of N(0, H), x is white noise."""
        return self._run(self._matrix._cholesky().solve_factor, b, "b")

    def _matmat(self, X: Any) -> Array:
        return self._run(self._matrix._cholesky().multiply_factor, X, "x")

    def _adjoint(self) -> "SymmetricFactor":
        return SymmetricFactor(self._matrix, not self._is_adjoint, self._is_conjugate)

    def _transpose(self) -> "SymmetricFactor":
        return SymmetricFactor(
            self._matrix, not self._is_adjoint, self.dtype.kind == "c" and not self._is_conjugate
        )

    def _run(self, operation: Callable[[Array, bool], Array], vectors: Any, name: str) -> Array:
        def on_rows(rows: Array) -> Array:
            if self._is_conjugate:
                return np.conj(operation(rows.conj(), self._is_adjoint))
            return operation(rows, self._is_adjoint)

        return in_slot_order(self._matrix._storage, on_rows, vectors, name)
