"""The base class of the library's operators, which checks the vectors on either side of ``@``."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hodlrkit.support._checks import Array, as_numbers, as_vectors


class Operator(LinearOperator):
    """A SciPy ``LinearOperator`` that checks its vectors before SciPy can strip a mask from them.

    A subclass defines ``_matmat``, and ``_adjoint`` or ``_rmatmat``. Through the public methods these get a
    finite float64 or complex128 block with at least one column. It may be the caller's own array.
    """

    #: Products neither write to their argument nor return a buffer twice, so callers need not copy.
    _is_pure = True

    def dot(self, x: Any) -> Any:
        """Multiply by vectors, a number or another operator.

        Parameters
        ----------
        x : array_like of shape (n,) or (n, k), number or LinearOperator
            What stands on the right.

        Returns
        -------
        ndarray or LinearOperator
            An array for vectors, and otherwise an operator that multiplies on demand.
        """
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return _Lazy(super().dot(x))
        return self._product(x, adjoint=False)

    def matvec(self, x: Any) -> Array:
        return super().matvec(_as_dense(x))

    def rmatvec(self, x: Any) -> Array:
        return super().rmatvec(_as_dense(x))

    def matmat(self, X: Any) -> Array:
        return self._product(_as_block(X), adjoint=False)

    def rmatmat(self, X: Any) -> Array:
        return self._product(_as_block(X), adjoint=True)

    def __rmul__(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return _Lazy(super().__rmul__(x))
        rows, size = _as_dense(x), self.shape[0]
        if rows.ndim not in (1, 2) or rows.shape[-1] != size:
            raise ValueError(f"x must have shape ({size},) or (k, {size}), not {rows.shape}.")
        return self._product(rows.conj().T, adjoint=True).conj().T

    def __add__(self, x: Any) -> Any:
        return _Lazy(super().__add__(x)) if isinstance(x, LinearOperator) else NotImplemented

    def __neg__(self) -> Any:
        return _Lazy(super().__neg__())

    def __truediv__(self, x: Any) -> Any:
        return _Lazy(super().__truediv__(x))

    def __pow__(self, power: Any) -> Any:
        return _Lazy(super().__pow__(power)) if np.isscalar(power) else NotImplemented

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        # pandas never hands ``series @ H`` over to H. It calls np.asarray(H), so we explain here.
        raise TypeError(
            f"A {type(self).__name__} is an operator, and is not turned into a dense array unasked. With a "
            "pandas object on the left of @, write x.to_numpy() @ H. For the entries, use H.toarray()."
        )

    def _product(self, x: Any, adjoint: bool) -> Array:
        rows, columns = self.shape[::-1] if adjoint else self.shape
        vectors = as_vectors(_refuse_sparse(x), columns, "x")
        if vectors.size == 0:
            return np.zeros((rows, *vectors.shape[1:]), np.result_type(self.dtype, vectors))
        multiply = self._rmatmat if adjoint else self._matmat
        return multiply(vectors.reshape(columns, -1)).reshape(rows, *vectors.shape[1:])

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))

    def _rmatmat(self, X: Array) -> Array:
        if type(self)._adjoint is Operator._adjoint:
            raise NotImplementedError(f"{type(self).__name__} has no adjoint.")
        return self._adjoint()._matmat(X)

    def _adjoint(self) -> LinearOperator:
        return _Lazy(super()._adjoint())

    def _transpose(self) -> LinearOperator:
        return _Lazy(super()._transpose())


class _Lazy(Operator):
    """One of SciPy's sums, products or transposes of operators, with the same checks."""

    # A part may be the user's own operator.
    _is_pure = False

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.dtype, operator.shape)
        self._operator = operator

    def _matvec(self, x: Array) -> Array:
        return self._operator.matvec(x)

    def _rmatvec(self, x: Array) -> Array:
        return self._operator.rmatvec(x)

    def _matmat(self, X: Array) -> Array:
        return self._operator.matmat(X)

    def _rmatmat(self, X: Array) -> Array:
        return self._operator.rmatmat(X)

    def _product(self, x: Any, adjoint: bool) -> Array:
        # The user's operator may handle single vectors only.
        if _as_dense(x).ndim == 1:
            return self.rmatvec(x) if adjoint else self.matvec(x)
        return super()._product(x, adjoint)


def _refuse_sparse(x: Any) -> Any:
    if scipy.sparse.issparse(x):
        raise TypeError("x is sparse. Pass x.toarray(), or scipy.sparse.linalg.aslinearoperator(x).")
    return x


def _as_dense(x: Any) -> Array:
    return as_numbers(_refuse_sparse(x), "x", allow_complex=True)


def _as_block(X: Any) -> Any:
    if np.ndim(X) != 2:
        raise ValueError(f"X must be a block of columns, not of shape {np.shape(X)}. Use @ for one vector.")
    return X
