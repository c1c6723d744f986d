"""The base class of the library's operators.

It checks the vectors on either side of ``@``, and behaves and pickles alike on every release of SciPy.
"""

import functools
import math
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hodlrkit.support._checks import Array, as_numbers, as_vectors

# What SciPy stores in every operator beside its dtype and shape. Since 1.18 that includes a module.
_SCIPY_ATTRIBUTES = {
    name: value
    for name, value in vars(LinearOperator((1, 1), abs, dtype=float)).items()
    if name not in ("dtype", "shape", "args") and not name.startswith("_CustomLinearOperator")
}


class Operator(LinearOperator):
    """A SciPy ``LinearOperator`` that checks its vectors before SciPy can strip a mask from them.

    A subclass defines ``_matmat``, and ``_adjoint`` or ``_rmatmat``. Through the public methods these get a
    finite float64 or complex128 block with at least one column. It may be the caller's own array.
    """

    #: Products neither write to their argument nor return a buffer twice, so callers need not copy.
    _is_pure = True

    def __init__(self, dtype: Any, shape: tuple[int, int]) -> None:
        super().__init__(dtype, shape)
        # The class holds these, so that they enter no pickle and are never missed in one.
        for name in _SCIPY_ATTRIBUTES:
            delattr(self, name)

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in state.items() if name not in _SCIPY_ATTRIBUTES})

    def dot(self, x: Any) -> Any:
        """Multiply by vectors. A number or another operator gives an operator that multiplies on demand.

        Parameters
        ----------
        x : array_like of shape (n,) or (n, k), number or LinearOperator
            What stands on the right.
        """
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return _Deferred("dot", self, x)
        return self._product(x, adjoint=False)

    def matvec(self, x: Any) -> Array:
        return self._vector_product(x, adjoint=False)

    def rmatvec(self, x: Any) -> Array:
        return self._vector_product(x, adjoint=True)

    def matmat(self, X: Any) -> Array:
        return self._product(_as_block(X), adjoint=False)

    def rmatmat(self, X: Any) -> Array:
        return self._product(_as_block(X), adjoint=True)

    def __rmul__(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return _Deferred("__rmul__", self, x)
        rows = _as_dense(x)
        size = self.shape[0]
        if rows.ndim not in (1, 2) or rows.shape[-1] != size:
            raise ValueError(f"x must have shape ({size},) or (k, {size}), not {rows.shape}.")
        return self._product(rows.conj().T, adjoint=True).conj().T

    def __add__(self, x: Any) -> Any:
        return _Deferred("__add__", self, x) if isinstance(x, LinearOperator) else NotImplemented

    def __neg__(self) -> Any:
        return _Deferred("__neg__", self)

    def __truediv__(self, x: Any) -> Any:
        return _Deferred("__truediv__", self, x)

    def __pow__(self, power: Any) -> Any:
        return _Deferred("__pow__", self, power) if np.isscalar(power) else NotImplemented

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

    def _vector_product(self, x: Any, adjoint: bool) -> Array:
        """As in SciPy 1.18, x is a vector, a single column, or a batch of vectors along its last axis."""
        rows, columns = self.shape[::-1] if adjoint else self.shape
        vectors = _as_dense(x)
        if vectors.shape in ((columns,), (columns, 1)):
            multiply = self._rmatvec if adjoint else self._matvec
            return multiply(vectors.reshape(columns)).reshape(rows, *vectors.shape[1:])
        if vectors.shape[-1:] != (columns,):
            raise ValueError(f"x must have shape ({columns},) or (..., {columns}), not {vectors.shape}.")
        batch = vectors.shape[:-1]
        block = vectors.reshape(math.prod(batch), columns).T
        return self._product(block, adjoint).T.reshape(*batch, rows)

    def _matvec(self, x: Array) -> Array:
        return self._matmat(x.reshape(-1, 1))

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, 1))

    def _rmatmat(self, X: Array) -> Array:
        if type(self)._adjoint is Operator._adjoint:
            raise NotImplementedError(f"{type(self).__name__} has no adjoint.")
        return self._adjoint()._matmat(X)

    def _adjoint(self) -> LinearOperator:
        return _Deferred("_adjoint", self)

    def _transpose(self) -> LinearOperator:
        return _Deferred("_transpose", self)


for _name, _value in _SCIPY_ATTRIBUTES.items():
    setattr(Operator, _name, _value)


class _Deferred(Operator):
    """One of SciPy's sums, products or transposes of operators, with the same checks."""

    # A part may be the user's own operator.
    _is_pure = False

    def __init__(self, method: str, *operands: Any) -> None:
        """Stand for the operator that this method of SciPy's ``LinearOperator`` makes of the operands."""
        operator = getattr(LinearOperator, method)(*operands)
        super().__init__(operator.dtype, operator.shape)
        self._operator = operator
        self._recipe = (method, *operands)

    def __reduce__(self) -> Any:
        # SciPy's own operators do not unpickle across its releases.
        return _Deferred, self._recipe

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


class _OldDeferred(_Deferred):
    """One from a pickle of version 0.1, which holds SciPy's operator and no recipe."""

    __reduce__ = object.__reduce__


def __getattr__(name: str) -> Any:
    """Called when such a pickle asks for its class, just before it rebuilds SciPy's operator."""
    if name != "_Lazy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _let_scipy_read_its_older_pickles()
    return _OldDeferred


@functools.cache
def _let_scipy_read_its_older_pickles() -> None:
    """SciPy 1.18 raises KeyError for the attributes that its earlier releases did not store."""
    if not hasattr(LinearOperator, "__setstate__"):
        return
    set_state = LinearOperator.__setstate__
    defaults = {"_xp": np.empty(0), "ndim": 2}
    LinearOperator.__setstate__ = lambda operator, state: set_state(operator, defaults | state)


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
