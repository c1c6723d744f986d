"""A low-rank matrix plus a diagonal, as inducing points and random features give.

With Ũ = D^−½ U, H = D^½ (I + Ũ Ũᵀ) D^½. The eigenpairs (s, V) of the small matrix ŨᵀŨ give every function of
the middle factor: f(I + Ũ Ũᵀ) = f(1) I + Ũ V diag((f(1 + s) − f(1)) / s) Vᵀ Ũᵀ. For f(x) = 1/x that is
Woodbury's formula. Cost for r columns: n r² operations once, and 4 n r for each vector.

Higham, "Functions of Matrices" (2008), Theorem 1.35.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.linalg._factored import Factorized, LinearMap, on_vectors
from hodlrkit.support._checks import EPS, Array, as_indices, as_numbers
from hodlrkit.support._errors import NotPositiveDefiniteError

# U is scaled so many rows at a time, which saves a second copy of it.
_ROWS_AT_ONCE = 4096


class LowRank(Factorized):
    """The covariance U Uᵀ + diag(diagonal), as a ``FactoredCovariance`` that never forms the n×n matrix.

    Parameters
    ----------
    U : array of shape (n, r)
        The features of each point in a row, as scikit-learn's ``Nystroem`` and ``RBFSampler`` return them.
        It is copied.
    diagonal : float or array of shape (n,)
        Positive: the noise variance, and for FITC also the variance that U misses at each point.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> H = hk.LowRank(np.ones((3, 1)), diagonal=1.0)
    >>> H.solve(np.ones(3)).round(6)
    array([0.25, 0.25, 0.25])
    """

    symmetric = True
    _advice = "give U more columns"

    def __init__(self, U: Any, diagonal: Any) -> None:
        features = as_numbers(U, "U")
        if features.ndim != 2 or features.size == 0:
            raise ValueError(f"U must have shape (n, r), one point a row, not {features.shape}.")
        size = len(features)
        variances = as_numbers(diagonal, "diagonal")
        if variances.shape not in ((), (size,)):
            raise ValueError(f"diagonal must be one number or have shape ({size},), not {variances.shape}.")
        if variances.min() <= 0:
            raise ValueError(
                f"diagonal must be positive, but its least entry is {variances.min():.3g}. Add the noise "
                "variance to it."
            )
        super().__init__(np.float64, (size, size))
        self._features = np.array(features, order="C")
        self._diagonal = np.full(size, variances)

    @property
    def nbytes(self) -> int:
        """The memory of U and the diagonal."""
        return self._features.nbytes + self._diagonal.nbytes

    def entries(self, rows: Any, columns: Any) -> Array:
        """Return a block of the covariance.

        Parameters
        ----------
        rows, columns : sequences of int
            The indices of the block.
        """
        rows = as_indices(rows, self.shape[0], "rows")
        columns = as_indices(columns, self.shape[0], "columns")
        on_diagonal = (rows[:, None] == columns) * self._diagonal[columns]
        return self._features[rows] @ self._features[columns].T + on_diagonal

    def diagonal(self) -> Array:
        """Return the variances."""
        return np.vecdot(self._features, self._features) + self._diagonal

    def logdet(self) -> float:
        """Return log det H."""
        return float(np.log(self._diagonal).sum() + np.log1p(self._middle.values).sum())

    def __repr__(self) -> str:
        size, rank = self._features.shape
        return f"<LowRank {size:,} x {size:,}, rank {rank:,}, {self._describe_memory()}>"

    def __reduce__(self) -> tuple[type, tuple[Array, Array]]:
        return type(self), (self._features, self._diagonal)

    @functools.cached_property
    def _middle(self) -> "_MiddleFactor":
        return _MiddleFactor(self._features, self._diagonal)

    def _factorize(self, definite: bool) -> None:
        _ = self._middle

    def _logdet_error(self) -> float:
        values = self._middle.values
        return float((4 * EPS * values[-1] / (1 + values)).sum())

    def _matmat(self, X: Array) -> Array:
        def multiply(columns: Array) -> Array:
            return self._features @ (self._features.T @ columns) + self._diagonal[:, None] * columns

        return on_vectors(multiply, self, X, "x")

    def _adjoint(self) -> "LowRank":
        return self

    _transpose = _adjoint

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        root, scales = self._middle.root, self._middle.scales
        return root(scales * columns) if adjoint else scales * root(columns)

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        inverse_root, scales = self._middle.inverse_root, self._middle.scales
        return inverse_root(columns) / scales if adjoint else inverse_root(columns / scales)

    def _shifted_solver(self, shift: float) -> LinearMap:
        middle = _MiddleFactor(self._features, self._diagonal + shift)
        inverse = middle.function(np.reciprocal)
        return lambda columns: inverse(columns / middle.scales) / middle.scales

    @property
    def _solver_bytes(self) -> int:
        return self._diagonal.nbytes + 8 * self._features.shape[1] ** 2

    @property
    def _function(self) -> Callable[[LinearMap], LinearMap] | None:
        if np.ptp(self._diagonal) > 0:
            return None
        return lambda f: self._middle.function(lambda values: f(self._diagonal[0] * values))


class _MiddleFactor:
    """I + Ũ Ũᵀ, for Ũ = U / ``scales``. Its eigenvalues are 1 + ``values``, and otherwise 1."""

    def __init__(self, features: Array, diagonal: Array) -> None:
        self._features = features
        self.scales = np.sqrt(diagonal)[:, None]
        gram = np.zeros((features.shape[1],) * 2)
        for first in range(0, len(features), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            scaled = features[rows] / self.scales[rows]
            gram += scaled.T @ scaled
        values, self._vectors = np.linalg.eigh(gram)
        if EPS * values[-1] > 0.01:
            raise NotPositiveDefiniteError(
                "The LowRank matrix is singular to working precision: its diagonal is lost in the rounding "
                "of U @ U.T. Raise diagonal."
            )
        # Smaller values are rounding, and ``function`` divides by them.
        self.values = np.maximum(values, EPS * max(1.0, values[-1]))
        self.root = self.function(np.sqrt)
        self.inverse_root = self.function(lambda values: values**-0.5)

    def function(self, f: LinearMap) -> LinearMap:
        """The product with f of this matrix."""
        at_one = f(np.ones(1))
        slopes = (f(1 + self.values) - at_one) / self.values

        def apply(columns: Array) -> Array:
            coordinates = self._vectors.T @ (self._features.T @ (columns / self.scales))
            result = self._features @ (self._vectors @ (slopes[:, None] * coordinates))
            result /= self.scales
            result += at_one * columns
            return result

        return apply
