"""Two more ways to give a covariance: by its samples, and by a factor of its precision."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

from hodlrkit.linalg._checked import as_explicit
from hodlrkit.support._checks import Array, as_indices, as_numbers
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._operator import Operator

_SINGULAR_FACTOR = (
    "L is singular, so its covariance is infinite in some direction. Give L a diagonal without zeros, or "
    "pass it as B to proxy_kl."
)


class SampleCovariance(Operator):
    """The covariance of some samples, as an operator that never forms the n×n matrix.

    Parameters
    ----------
    samples : array of shape (m, n)
        One sample a row.
    assume_centered : bool
        If False, subtract the mean and divide by m − 1, as ``numpy.cov`` does; the rank is at most m − 1.
        If True, take the mean to be zero and divide by m.

    Examples
    --------
    >>> import hodlrkit as hk
    >>> hk.SampleCovariance([[0.0, 1.0], [2.0, 5.0]]).diagonal().round(6)
    array([2., 8.])
    """

    def __init__(self, samples: Any, *, assume_centered: bool = False) -> None:
        samples = as_numbers(samples, "samples")
        if samples.ndim != 2 or samples.size == 0:
            raise ValueError(f"samples must have shape (m, n), one sample a row, not {samples.shape}.")
        if not assume_centered and len(samples) < 2:
            raise ValueError(
                "samples has one row, which is its own mean. Pass more, or assume_centered=True."
            )
        degrees = len(samples) - (not assume_centered)
        #: G with G Gᵀ equal to the covariance.
        self._root = (samples if assume_centered else samples - samples.mean(axis=0)).T / math.sqrt(degrees)
        self._largest_rank = min(degrees, samples.shape[1])
        super().__init__(np.float64, (samples.shape[1],) * 2)

    def entries(self, rows: Any, columns: Any) -> Array:
        """Read a block of the covariance.

        Parameters
        ----------
        rows, columns : sequences of int
            The indices of the block.

        Returns
        -------
        ndarray of shape (len(rows), len(columns))
        """
        size = self.shape[0]
        return self._root[as_indices(rows, size, "rows")] @ self._root[as_indices(columns, size, "columns")].T

    def diagonal(self) -> Array:
        """Compute the variances.

        Returns
        -------
        ndarray of shape (n,)
        """
        return np.vecdot(self._root, self._root)

    def _matmat(self, X: Array) -> Array:
        return self._root @ (self._root.T @ X)

    def _adjoint(self) -> "SampleCovariance":
        return self


class PrecisionFactor(Operator):
    """The covariance (L Lᵀ)⁻¹, given by a Cholesky factor of its precision.

    As the second argument of ``kl_divergence`` or ``proxy_kl`` it is never inverted: they work on LᵀAL.

    Parameters
    ----------
    L : array or sparse matrix of shape (n, n)
        Any real matrix with L Lᵀ equal to the precision. It need not be triangular.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> hk.PrecisionFactor(np.diag([1.0, 2.0])) @ np.ones(2)
    array([1.  , 0.25])
    """

    def __init__(self, L: Any) -> None:
        if isinstance(L, LinearOperator):
            raise TypeError("L must be an array or a sparse matrix. For an operator, compare LᵀAL with I.")
        self._factor = as_explicit(L, "L").copy()
        if self._factor.dtype.kind == "c":
            raise TypeError("L is complex. Pass real numbers.")
        super().__init__(np.float64, self._factor.shape)

    @functools.cached_property
    def _solver(self) -> Callable[[Array, bool], Array]:
        """A function of (x, transposed) that solves with L."""
        if scipy.sparse.issparse(self._factor):
            try:
                sparse = splu(self._factor.tocsc())
            except RuntimeError:
                raise NotPositiveDefiniteError(_SINGULAR_FACTOR) from None
            return lambda x, transposed: sparse.solve(x, "T" if transposed else "N")
        factors, pivots, zero_pivot = scipy.linalg.lapack.dgetrf(self._factor)
        if zero_pivot:
            raise NotPositiveDefiniteError(_SINGULAR_FACTOR)
        return lambda x, transposed: scipy.linalg.lu_solve((factors, pivots), x, int(transposed))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def _matmat(self, X: Array) -> Array:
        return self._solver(self._solver(X, False), True)

    def _adjoint(self) -> "PrecisionFactor":
        return self
