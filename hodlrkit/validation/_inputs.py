"""The ways to give a covariance beside arrays and formats, and ``Operand``, the one interface to them all."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hodlrkit.estimators._products import eigenvalue_bounds, is_known_symmetric
from hodlrkit.estimators._subblocks import PrincipalSubblocks
from hodlrkit.linalg._checked import CheckedOperator, as_explicit, require_symmetric
from hodlrkit.linalg._factored import FactoredCovariance, as_operator, lu_solver
from hodlrkit.linalg._lanczos import unit_vectors
from hodlrkit.linalg._tasks import Task
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.products._tiles import Product
from hodlrkit.support._checks import Array, as_indices, as_numbers
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._memory import require_dense
from hodlrkit.support._operator import Operator

# Noise below this share of the variance may be lost in the rounding of a large matrix.
_LEAST_NOISE = 1e-8
# An operator is formed in passes of so many columns, which bounds what its own product needs.
_COLUMNS_AT_ONCE = 1024

SYMMETRY_REMEDY = "A covariance equals its transpose."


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
        degrees = len(samples) if assume_centered else len(samples) - 1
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
        """
        size = self.shape[0]
        return self._root[as_indices(rows, size, "rows")] @ self._root[as_indices(columns, size, "columns")].T

    def diagonal(self) -> Array:
        """Return the variances."""
        return np.vecdot(self._root, self._root)

    def _matmat(self, X: Array) -> Array:
        return self._root @ (self._root.T @ X)

    def _adjoint(self) -> "SampleCovariance":
        return self


class PrecisionFactor(Operator):
    """The covariance (L Lᵀ)⁻¹, given by a Cholesky factor of its precision.

    Vecchia's method and SPDE models give such a factor. The KL from it needs no solve: it works on LᵀAL.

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
            raise TypeError(
                "L must be an array or a sparse matrix. For an operator, compare L.T @ A @ L with I."
            )
        self._factor = as_explicit(L, "L").copy()
        if self._factor.dtype.kind == "c":
            raise TypeError("L is complex. Pass real numbers.")
        super().__init__(np.float64, self._factor.shape)

    @functools.cached_property
    def _solver(self) -> Callable[[Array, bool], Array]:
        """A function of (x, transposed) that solves with L."""
        if (solve := lu_solver(self._factor)) is None:
            raise NotPositiveDefiniteError(
                "L is singular, so its covariance is infinite in some direction. Give L a diagonal without "
                "zeros, or pass it as B to proxy_kl."
            )
        return solve

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def _matmat(self, X: Array) -> Array:
        return self._solver(self._solver(X, False), True)

    def _adjoint(self) -> "PrecisionFactor":
        return self


class Operand(CheckedOperator):
    """Counted products with ``matrix``, and whatever cheaper access its kind allows.

    The products are made by ``source``, which is ``matrix`` until a quicker product takes its place.
    """

    def __init__(self, matrix: Any, name: str) -> None:
        if callable(matrix) and not hasattr(matrix, "shape"):
            raise TypeError(
                f"{name} is a function, not a matrix. Wrap it in a LinearOperator or a KernelMatrix."
            )
        super().__init__(as_operator(matrix, name), name)
        self.is_factored = isinstance(matrix, FactoredCovariance)
        self.matrix: Any = matrix if self.is_factored else self.source
        self.subblocks = PrincipalSubblocks(self.source, None, 1)
        self._is_known_symmetric = self._is_given_by_root or is_known_symmetric(self.matrix)
        self._is_formed = False

    def __call__(self, block: Array) -> Array:
        return self.dense @ block if self._is_formed else super().__call__(block)

    @property
    def _is_given_by_root(self) -> bool:
        return isinstance(self.matrix, SampleCovariance | PrecisionFactor)

    @property
    def is_stored(self) -> bool:
        """Whether it was given by its numbers, so that nothing is saved by keeping to products."""
        return self._is_given_by_root or self._is_formed or not isinstance(self.source, LinearOperator)

    @property
    def has_noise(self) -> bool:
        """Whether it is a kernel matrix whose noise keeps it well away from singular."""
        if not isinstance(self.matrix, KernelMatrix):
            return False
        return bool(eigenvalue_bounds(self.matrix)[0] > _LEAST_NOISE * self.matrix.diagonal().real.max())

    @property
    def advice(self) -> str:
        """What would bring an approximation of this kind closer to the true matrix, if that is known."""
        if isinstance(self.matrix, PrecisionFactor):
            return "give L more entries, as with more neighbours or a finer mesh"
        if scipy.sparse.issparse(self.matrix):
            return "give H more entries, as with a wider taper"
        return getattr(self.matrix, "_advice", "")

    @property
    def lacks_samples(self) -> bool:
        """Whether it is a sample covariance that cannot have full rank."""
        return isinstance(self.matrix, SampleCovariance) and self.matrix._largest_rank < self.size

    @property
    def product_name(self) -> str:
        product = self.source._exact_product() if isinstance(self.source, KernelMatrix) else self.source
        return product.name if isinstance(product, Product) else "direct"

    @property
    def product_error(self) -> float:
        """A bound on the Frobenius norm of what the products change in the matrix, beyond rounding."""
        return self.source.error if isinstance(self.source, Product) else 0.0

    @functools.cached_property
    def dense(self) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        require_dense((self.size,) * 2, np.dtype(np.float64), "Lower probes.", copies=2)
        if hasattr(self.matrix, "toarray"):
            return self.matrix.toarray()
        runs = np.split(np.arange(self.size), range(_COLUMNS_AT_ONCE, self.size, _COLUMNS_AT_ONCE))
        return np.hstack([self(unit_vectors(self.size, run)) for run in runs])

    def form(self) -> None:
        """Use the dense matrix from now on, so that an operator is never multiplied again."""
        self.subblocks = PrincipalSubblocks(self.dense, None, 1)
        self._is_formed = True

    def trace(self) -> float | None:
        """The trace, if the diagonal can be read."""
        return None if self.subblocks.needs_products else float(self.subblocks.diagonal().sum())

    def symmetry_check(self) -> Task[None]:
        """Raise unless the matrix is symmetric."""
        if self._is_known_symmetric:
            return
        probes = np.random.default_rng(0).standard_normal((self.size, 4))
        stored = self.dense if self._is_formed else self.matrix
        products = stored @ probes if self.is_stored else (yield probes)
        require_symmetric(probes, products, self.name, SYMMETRY_REMEDY)
        self._is_known_symmetric = True
