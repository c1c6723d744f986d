"""The true covariance matrix of a kernel on points."""

import copy
import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.operators._cluster_tiles import ClusterTiles
from hodlrkit.operators._evaluators import as_evaluator, is_sklearn_kernel
from hodlrkit.operators._interpolated import CannotInterpolate, Interpolation
from hodlrkit.operators._lattice import LatticeProduct, find_lattice
from hodlrkit.operators._product import Product
from hodlrkit.operators._tiles import tiled_product
from hodlrkit.support._checks import (
    Array,
    as_indices,
    as_numbers,
    as_points,
    as_positive,
    as_vectors,
    by_real_parts,
)
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import require_dense

# How many products the set-up of ``interpolated`` may count on.
_EXPECTED_PRODUCTS = 10


class KernelMatrix(LinearOperator):
    """The matrix ``kernel(points, points) + diag(noise)``, which is never stored.

    Products are exact: by FFT for a stationary kernel on a regular grid, and otherwise tile by tile on
    all cores in bounded memory.

    Parameters
    ----------
    kernel : scikit-learn kernel or callable
        A function gets arrays of shapes (p, d) and (q, d), possibly from several threads at once, and
        returns the (p, q) cross matrix.
    points : array of shape (n,) or (n, d)
    noise : float or array of shape (n,)
        The variance added to the diagonal.
    stationary : bool, optional
        Pass True for a function of ``x - y`` alone, to allow the FFT. A scikit-learn kernel knows.
    client : distributed.Client, optional
        Run the tiles of every product on this Dask cluster. A pickle or a copy drops the client.
    """

    _is_pure = True

    def __init__(
        self,
        kernel: Any,
        points: Any,
        noise: Any = 0.0,
        *,
        stationary: bool | None = None,
        client: Any = None,
    ) -> None:
        self._points = as_points(points)
        size = len(self._points)
        self._noise = _as_noise(noise, size)
        self._evaluator = as_evaluator(kernel, self._points)
        self._kernel = copy.deepcopy(kernel) if is_sklearn_kernel(kernel) else kernel
        self._stationary = self._evaluator.stationary if stationary is None else bool(stationary)
        #: The points as the kernel gets them, each axis contiguous.
        if self._evaluator is kernel:
            self._coordinates = np.asfortranarray(self._points)
        else:
            if self._stationary:
                self._evaluator.origin = _exact_origin(self._points)
            self._coordinates = self._evaluator.embed(self._points)
        if self._stationary and not self._evaluator.stationary:
            self._require_stationary()
        #: All that is on the diagonal only.
        self._nugget = self._noise + self._evaluator.white_noise(self._coordinates)
        self._cluster = None if client is None else ClusterTiles(client, self._evaluator, self._coordinates)
        super().__init__(self._evaluator.dtype, (size, size))

    @property
    def kernel(self) -> Any:
        return self._kernel

    @property
    def points(self) -> Array:
        """The points, of shape (n, d)."""
        return _read_only(self._points)

    @property
    def noise(self) -> Array:
        """The noise variance at each point."""
        return _read_only(self._noise)

    def entries(self, rows: Any, columns: Any) -> Array:
        """Return the dense block with these rows and columns."""
        rows, columns = as_indices(rows, self.shape[0], "rows"), as_indices(columns, self.shape[0], "columns")
        require_dense((len(rows), len(columns)), self.dtype, "Ask for fewer rows or columns at a time.")
        return self._entries(rows, columns)

    def diagonal(self) -> Array:
        return self._evaluator.diagonal(self._coordinates) + self._nugget

    def toarray(self, *, max_bytes: float | None = None) -> Array:
        """Return the dense matrix, unless it needs more than ``max_bytes`` (by default, the free memory)."""
        require_dense(self.shape, self.dtype, "Use entries or products, or raise max_bytes.", max_bytes)
        dense = self._evaluator.cross(self._coordinates, self._coordinates)
        dense[np.diag_indices_from(dense)] += self._nugget
        return dense

    def interpolated(self, tol: float) -> LinearOperator:
        """Return an operator within ``tol``·‖A‖₂ of this matrix, whose products take near-linear time.

        It is a fast multipole method, for points in up to three dimensions and any kernel that is smooth
        between distant points. It is checked against exact rows, and refined if need be.

        Parameters
        ----------
        tol : float
            The error allowed in the spectral norm, relative to A's. Rounding limits it to about 1e-14.

        Returns
        -------
        LinearOperator
            Its ``error`` is the bound on the absolute error that the check found. Its ``name`` is
            "interpolation", or "FFT" or "tiles" if its products are exact, as on a grid or for few points.

        Warns
        -----
        PerformanceWarning
            If interpolation cannot reach ``tol``, so that products are exact and take O(n²) time.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.gaussian_process.kernels import Matern
        >>> from hodlrkit import KernelMatrix
        >>> points = np.random.default_rng(0).random(3000)
        >>> A = KernelMatrix(Matern(0.2), points, noise=0.01)
        >>> fast = A.interpolated(1e-10)
        >>> fast.name, np.allclose(fast @ points, A @ points)
        ('interpolation', True)
        """
        tol, exact = as_positive(tol, "tol", below=1), self._exact_product()
        if exact.name == "FFT":
            return exact
        try:
            plan = Interpolation(self._evaluator, self._coordinates, self._positions())
            return plan.product(self._nugget, tol, relative=True, products=_EXPECTED_PRODUCTS)
        except CannotInterpolate as reason:
            if str(reason):
                message = f"Products will be exact and take O(n²) time, because at tol={tol:g} {reason}"
                warn(message, PerformanceWarning)
            return exact

    def __repr__(self) -> str:
        size, dimension = self._points.shape
        return f"<KernelMatrix of {self._kernel!r} on {size:,} points in {dimension}-D>"

    def __getstate__(self) -> dict[str, Any]:
        arguments = {"kernel": self._kernel, "points": self._points, "noise": self._noise}
        return {"version": 1, **arguments, "stationary": self._stationary}

    def __setstate__(self, state: dict[str, Any]) -> None:
        KernelMatrix.__init__(
            self, state["kernel"], state["points"], state["noise"], stationary=state["stationary"]
        )

    def _exact_product(self) -> Product:
        return Product(
            self._matmat, self.shape, self.dtype, "tiles" if self._lattice_product is None else "FFT"
        )

    def _positions(self, points: Array | None = None) -> Array:
        """Where trees should place these points, by default the matrix's own."""
        coordinates = self._coordinates if points is None else self._evaluator.embed(points)
        scales = self._evaluator.axis_scales()
        return coordinates[:, scales > 0] * scales[scales > 0]

    def _derivative(self, index: int) -> "KernelMatrix":
        """The derivative in ``kernel.theta[index]``, on the same coordinates."""
        from hodlrkit.operators._derivatives import derivative

        evaluator, white = derivative(self._kernel, index, self._coordinates)
        matrix = KernelMatrix(evaluator, self._coordinates)
        matrix._nugget = white
        return matrix

    def _entries(self, rows: Array, columns: Array) -> Array:
        block = self._evaluator.cross(self._coordinates[rows], self._coordinates[columns])
        on_diagonal, column = np.nonzero(rows[:, None] == columns)
        block[on_diagonal, column] += self._nugget[rows[on_diagonal]]
        return block

    @functools.cached_property
    def _lattice_product(self) -> LatticeProduct | None:
        lattice = find_lattice(self._coordinates) if self._stationary and self.dtype.kind == "f" else None
        return None if lattice is None else LatticeProduct(self._evaluator, *lattice)

    def _multiply(self, vectors: Array, adjoint: bool) -> Array:
        if self._lattice_product is not None and not adjoint:
            product = self._lattice_product(vectors)
        elif self._cluster is not None:
            product = self._cluster(vectors, adjoint)
        else:
            product = tiled_product(self._evaluator, self._coordinates, self._coordinates, vectors, adjoint)
        product += self._nugget[:, None] * vectors
        return product

    def _matmat(self, X: Any, adjoint: bool = False) -> Array:
        multiply = functools.partial(self._multiply, adjoint=adjoint and not self._evaluator.symmetric)
        return by_real_parts(multiply, as_vectors(X, self.shape[0], "x"), self.dtype)

    def _rmatmat(self, X: Any) -> Array:
        return self._matmat(X, adjoint=True)

    def _rmatvec(self, x: Any) -> Array:
        return self._rmatmat(x.reshape(-1, 1))

    def _require_stationary(self) -> None:
        sample = np.linspace(0, len(self._points) - 1, 16).astype(int)
        sample = np.union1d(sample, np.maximum(sample - 1, 0))
        here = self._points[sample]
        before = self._evaluator.cross(here, here)
        after = self._evaluator.cross(here - here[len(here) // 2], here - here[len(here) // 2])
        if np.abs(before - after).max() > 1e-6 * np.abs(before).max():
            raise ValueError(
                "kernel changes when the points are shifted, so it is not stationary. Leave stationary out."
            )


def _as_noise(noise: Any, size: int) -> Array:
    values = as_numbers(noise, "noise")
    if values.shape not in ((), (size,), (size, 1)):
        raise ValueError(
            f"noise has shape {values.shape}, but there are {size} points. Pass one value, or one each."
        )
    if (values < 0).any():
        raise ValueError(
            f"noise is a variance and cannot be negative, but has {values.min():g}. Pass 0 or more."
        )
    return np.full(size, values.ravel())


def _exact_origin(points: Array) -> Array:
    """A corner of the points on the axes where they are far from zero, so that subtracting it is exact."""
    low, high = points.min(axis=0), points.max(axis=0)
    return np.where(high <= 2 * low, low, np.where(low >= 2 * high, high, 0.0))


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
