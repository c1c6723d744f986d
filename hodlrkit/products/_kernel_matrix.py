"""The true covariance matrix of a kernel on points, and the choice of a product with it.

``KernelMatrix`` multiplies exactly. ``cheapest_product`` and ``cheapest_cross_product`` take the cheapest of
the candidates in ``_plans`` that is accurate enough.
"""

import copy
import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.kernels._custom_kernels import is_sklearn_kernel
from hodlrkit.kernels._evaluators import (
    CompiledKernel,
    Evaluator,
    as_evaluator,
    derivative_evaluator,
    positions_of,
)
from hodlrkit.kernels._formula import Formula
from hodlrkit.products._fft_product import FFTProduct, plan_fft
from hodlrkit.products._multipole import CannotInterpolate, Interpolation, least_memory
from hodlrkit.products._plans import Job, as_product, first_success, plans, worthwhile_in_pieces
from hodlrkit.products._tiles import ClusterTiles, Product, tiled_product
from hodlrkit.support._checks import Array, as_indices, as_numbers, as_points, as_positive, by_real_parts
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import require_dense, require_memory
from hodlrkit.support._operator import Operator

# The use that ``interpolated`` plans for. A plan for 16 columns is never far off for one, or for a hundred.
_EXPECTED_PRODUCTS, _EXPECTED_COLUMNS = 10, 16
# How many rows estimate the norm.
_ROWS_FOR_NORM = 16
# Shorter jobs would not repay compiling the interpolation.
_LEAST_COST = 5e8
# Looking for a grid and setting up its FFT costs about as much as this many entries a point.
_FFT_SET_UP = 300


class KernelMatrix(Operator):
    """The matrix ``kernel(points, points) + diag(noise)``, which is never stored.

    Products are exact: by FFT for a stationary kernel on a regular grid, and otherwise tile by tile on
    all cores in bounded memory.

    Parameters
    ----------
    kernel : scikit-learn kernel or callable
        A function gets arrays of shapes (p, d) and (q, d), possibly from several threads at once, and
        returns the (p, q) cross matrix.
    points : array_like of shape (n,) or (n, d)
        Where the kernel is evaluated. They are copied. ``OnColumns`` may name the columns of a DataFrame.
    noise : float or array_like of shape (n,)
        The variance added to the diagonal.
    stationary : bool, optional
        Pass True for a function of ``x - y`` alone, to allow the FFT, or False to forbid the FFT. By default
        a scikit-learn kernel is asked, and a custom one's answer is checked against its entries.
    client : distributed.Client, optional
        Run the tiles of every product on this Dask cluster. A pickle or a copy drops the client.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from hodlrkit import KernelMatrix
    >>> A = KernelMatrix(RBF(1.0), [0.0, 1.0, 2.0], noise=0.1)
    >>> (A @ np.array([1.0, 0.0, 0.0])).round(3)
    array([1.1  , 0.607, 0.135])
    """

    def __init__(
        self,
        kernel: Any,
        points: Any,
        noise: Any = 0.0,
        *,
        stationary: bool | None = None,
        client: Any = None,
    ) -> None:
        if hasattr(points, "columns") and is_sklearn_kernel(kernel):
            from hodlrkit.kernels._hyperparameters import with_column_names

            kernel = with_column_names(kernel, list(points.columns))
        self._points = as_points(points)
        size = len(self._points)
        self._noise = _as_noise(noise, size)
        self._evaluator = as_evaluator(kernel, self._points, stationary)
        self._kernel = copy.deepcopy(kernel) if is_sklearn_kernel(kernel) else kernel
        self._stationary = None if stationary is None else bool(stationary)
        #: The points as the evaluator takes them. Whoever passes an evaluator has embedded them already.
        self._coordinates = np.asfortranarray(
            self._points if self._evaluator is kernel else self._evaluator.embed(self._points)
        )
        #: All that is on the diagonal only.
        self._nugget = self._noise + self._evaluator.white_noise(self._coordinates)
        self._cluster = None if client is None else ClusterTiles(client, self._evaluator, self._coordinates)
        super().__init__(self._evaluator.dtype, (size, size))

    @property
    def kernel(self) -> Any:
        """The kernel. Changing its hyperparameters does not change the matrix."""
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
        """Return the dense block of these rows and columns, noise included.

        Parameters
        ----------
        rows, columns : array_like of int
            Indices in any order. Negative ones count from the end.
        """
        rows = as_indices(rows, self.shape[0], "rows")
        columns = as_indices(columns, self.shape[0], "columns")
        require_dense((len(rows), len(columns)), self.dtype, "Ask for fewer rows or columns at a time.")
        block = self._evaluator.cross(self._coordinates[rows], self._coordinates[columns])
        on_diagonal, column = np.nonzero(rows[:, None] == columns)
        block[on_diagonal, column] += self._nugget[rows[on_diagonal]]
        return block

    def diagonal(self) -> Array:
        """Return the variance at each point, noise included."""
        return self._evaluator.diagonal(self._coordinates) + self._nugget

    def toarray(self, *, max_bytes: float | None = None) -> Array:
        """Return the dense matrix.

        Parameters
        ----------
        max_bytes : float, optional
            Raise ``MemoryError`` if the matrix needs more than this. By default, the free memory.
        """
        require_dense(self.shape, self.dtype, "Use entries or products, or raise max_bytes.", max_bytes)
        dense = self._evaluator.cross(self._coordinates, self._coordinates)
        dense[np.diag_indices_from(dense)] += self._nugget
        return dense

    def interpolated(self, tol: float) -> LinearOperator:
        """Return an operator within ``tol``·‖A‖₂ of this matrix, whose products take near-linear time.

        It is a fast multipole method, for points in up to three dimensions and any kernel that is smooth
        between distant points. It is checked against exact rows, and refined if need be. Sums and products
        of compiled kernels on different columns, and series at fixed sites, are first taken apart.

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
        tol = as_positive(tol, "tol", below=1)
        exact = self._exact_product()
        if exact.name == "FFT":
            return exact
        try:
            return self._in_pieces(tol) or self._by_multipole(tol)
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
        return {"version": 2, **arguments, "stationary": self._stationary}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kernel, stationary = state["kernel"], state["stationary"]
        # Version 1 stored what the kernel said of itself, unchecked, as if the user had said it.
        if state["version"] == 1 and is_sklearn_kernel(kernel) and stationary == kernel.is_stationary():
            stationary = None
        KernelMatrix.__init__(self, kernel, state["points"], state["noise"], stationary=stationary)

    def _exact_product(self) -> Product:
        return Product(self._matmat, self.shape, self.dtype, "tiles" if self._fft_product is None else "FFT")

    def _in_pieces(self, tol: float) -> Product | None:
        """The product within ``tol``·‖A‖₂ by taking the formula or the points apart, if that is cheapest."""
        size = self.shape[0]
        if not isinstance(self._evaluator, CompiledKernel):
            return None
        # The norm is at least any entry, and at least the root mean square of the rows' sums.
        ones = np.ones((size, 1))
        variance = float(np.abs(self.diagonal()).max())
        sums = self._rows_times(np.arange(0, size, size // _ROWS_FOR_NORM + 1), ones)
        cautious_norm = max(variance, float(np.sqrt(np.mean(sums**2))) / 2)
        job = Job(tol * cautious_norm, _EXPECTED_COLUMNS, _EXPECTED_PRODUCTS)
        try:
            plan = first_success(worthwhile_in_pieces(self._evaluator, self._coordinates, job))
        except CannotInterpolate:
            return None
        product = as_product(*plan, self._nugget, self.dtype)
        norm = max(variance, float(np.sqrt(np.mean((product @ ones) ** 2))) - product.error)
        return product if product.error <= tol * norm else None

    def _by_multipole(self, tol: float) -> Product:
        size = self.shape[0]
        needed = least_memory(size, self._varying_axis_count(), tol)
        what = f"Interpolating on {size:,} points at tol={tol:g}"
        require_memory(needed, what, "Raise tol, or pass fewer points.")
        plan = Interpolation(self._evaluator, self._coordinates)
        multipole, error = plan.build(self._nugget, tol, relative=True, products=_EXPECTED_PRODUCTS)
        return Product(multipole, self.shape, self.dtype, "interpolation", error)

    # The other parts of the package use the methods from here to ``_joint``, and no fields.

    def _as_evaluator(self) -> Evaluator:
        """The kernel as a function of coordinates, and what is known about its shape."""
        return self._evaluator

    def _is_compiled(self) -> bool:
        return isinstance(self._evaluator, CompiledKernel)

    def _is_diagonal(self) -> bool:
        return self._evaluator.is_zero

    def _varying_axis_count(self) -> int:
        """How many of the embedded coordinates the kernel depends on."""
        return int(np.count_nonzero(self._evaluator.axis_scales()))

    def _embedded(self, new: Array | None = None) -> Array:
        """The coordinates that the evaluator takes for new points, by default for the matrix's own."""
        return self._coordinates if new is None else self._evaluator.embed(new)

    def _positions(self, new: Array | None = None) -> Array:
        """Where trees should place new points, by default the matrix's own."""
        return positions_of(self._evaluator, self._embedded(new))

    def _prior_variances(self, new: Array | None = None) -> Array:
        """The kernel's variance without any noise at new points, by default at the matrix's own."""
        return self._evaluator.diagonal(self._embedded(new))

    def _white_noise(self, new: Array) -> Array:
        """The variance of the kernel's white noise at new points."""
        return self._evaluator.white_noise(self._embedded(new))

    def _total_noise(self) -> Array:
        """All that is on the diagonal only: ``noise`` and the kernel's white noise."""
        return self._nugget

    def _blocks(self, rows: Array, columns: Array) -> Array:
        """The (k, p, q) blocks for (k, p) rows and (k, q) columns, without any noise."""
        return self._evaluator.batch(self._coordinates[rows], self._coordinates[columns])

    def _cross(self, new: Array) -> Array:
        """The (m, n) kernel between new points and these."""
        return self._evaluator.cross(self._embedded(new), self._coordinates)

    def _cross_times(self, new: Array, vectors: Array) -> Array:
        """``_cross(new) @ vectors``, exactly and in bounded memory."""
        return tiled_product(self._evaluator, self._embedded(new), self._coordinates, vectors)

    def _rows_times(self, rows: Array, vectors: Array) -> Array:
        """``(A @ vectors)[rows]`` for an (n, k) block, exactly, at the cost of those rows."""
        product = tiled_product(self._evaluator, self._coordinates[rows], self._coordinates, vectors)
        return product + self._nugget[rows, None] * vectors[rows]

    def _with_total_noise(self, total: Array) -> "KernelMatrix":
        """This matrix with another ``_total_noise``."""
        other = object.__new__(KernelMatrix)
        other.__dict__.update(self.__dict__, _nugget=total, _noise=total - (self._nugget - self._noise))
        return other

    def _derivative(self, index: int) -> "KernelMatrix":
        """The derivative in ``kernel.theta[index]``, on the same coordinates."""
        evaluator = derivative_evaluator(self._kernel, index, self._evaluator.embedding, self._coordinates)
        return KernelMatrix(evaluator, self._coordinates)

    def _split_derivative(self, index: int) -> "tuple[float, KernelMatrix]":
        """That derivative as ``share`` times this matrix plus ``rest``, which is diagonal where possible."""
        derivative = self._derivative(index)
        if derivative._is_diagonal() or not _have_same_formula(derivative._evaluator, self._evaluator):
            return 0.0, derivative
        # The derivative in an overall variance is the matrix itself, but for the noise.
        zero = KernelMatrix(CompiledKernel(Formula(), self._evaluator.embedding), self._coordinates)
        return 1.0, zero._with_total_noise(derivative._nugget - self._nugget)

    def _joint(self, new: Array, noise: Any) -> "KernelMatrix":
        """The covariance of these points followed by new ones, which have ``noise`` and no white noise."""
        coordinates = np.vstack([self._coordinates, self._embedded(new)])
        joint = KernelMatrix(self._evaluator, coordinates, stationary=self._stationary)
        return joint._with_total_noise(np.concatenate([self._nugget, np.broadcast_to(noise, len(new))]))

    @functools.cached_property
    def _fft_product(self) -> FFTProduct | None:
        if self._stationary is False or self.dtype.kind == "c":
            return None
        return plan_fft(self._evaluator, self._coordinates)

    def _multiply(self, vectors: Array, adjoint: bool) -> Array:
        if self._fft_product is not None and not adjoint:
            product = self._fft_product(vectors)
        elif self._cluster is not None:
            product = self._cluster(vectors, adjoint)
        else:
            product = tiled_product(self._evaluator, self._coordinates, self._coordinates, vectors, adjoint)
        product += self._nugget[:, None] * vectors
        return product

    def _matmat(self, X: Any, adjoint: bool = False) -> Array:
        multiply = functools.partial(self._multiply, adjoint=adjoint and not self._evaluator.symmetric)
        return by_real_parts(multiply, X, self.dtype)

    def _rmatmat(self, X: Any) -> Array:
        return self._matmat(X, adjoint=True)


def _have_same_formula(first: Evaluator, second: Evaluator) -> bool:
    if isinstance(first, CompiledKernel) and isinstance(second, CompiledKernel):
        return np.array_equal(first.table, second.table)
    return False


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


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def cheapest_product(A: KernelMatrix, absolute_error: float, columns: int, products: int = 1) -> Product:
    """A, noise included, to within ``absolute_error`` in the spectral norm.

    The cost is that of about ``products`` calls with ``columns`` columns each. There is never a warning.
    """
    if A._is_diagonal():
        return as_product("tiles", np.zeros_like, 0.0, A._nugget, A.dtype)
    exact = A._exact_product()
    if exact.name == "FFT":
        return exact
    product = _beating_tiles(A, A.shape[0] ** 2, Job(absolute_error, columns, products))
    # The matrix's own tiles evaluate twice as many entries as the planned ones, but can use its cluster.
    if product is None or (product.name == "tiles" and A._cluster is not None):
        return exact
    return product


def product_cost(A: KernelMatrix, absolute_error: float, columns: int, products: int) -> float:
    """About what ``cheapest_product`` and its calls would cost, in kernel entries. The FFT counts as free."""
    if A._fft_product is not None:
        return 0.0
    found = plans(A._evaluator, A._coordinates, Job(absolute_error, columns, products))
    return found[0].cost if found else np.inf


def cheapest_cross_product(
    A: KernelMatrix, points: Any, absolute_error: float, columns: int, products: int = 1
) -> Product:
    """The same for ``kernel(points, A.points)``, which has no noise.

    All ways but tiles treat it as a block of the kernel matrix on both sets of points together.
    """
    points = as_points(points)
    shape = len(points), A.shape[0]
    entries = shape[0] * shape[1]
    joint = A._joint(points, 0.0)
    repays_fft = entries * products > _FFT_SET_UP * sum(shape)
    if repays_fft and joint._fft_product is not None:
        whole: Product | None = joint._exact_product()
    else:
        whole = _beating_tiles(joint, entries, Job(absolute_error, columns, products))
    if whole is None:
        known, new = np.split(joint._coordinates, [shape[1]])
        return Product(functools.partial(_tiled_block, A._evaluator, new, known), shape, A.dtype, "tiles")
    return Product(functools.partial(_joint_block, whole, shape[1]), shape, A.dtype, whole.name, whole.error)


def _beating_tiles(A: KernelMatrix, tiled_entries: int, job: Job) -> Product | None:
    """The cheapest product that succeeds, if it is cheaper than tiles of so many entries."""
    tiled_cost = job.cost(A._evaluator, tiled_entries)
    if tiled_cost < _LEAST_COST:
        return None
    cheaper = [plan for plan in plans(A._evaluator, A._coordinates, job) if plan.cost < tiled_cost]
    try:
        return as_product(*first_success(cheaper), A._nugget, A.dtype)
    except CannotInterpolate:
        return None


def _tiled_block(evaluator: Evaluator, new: Array, known: Array, vectors: Array, adjoint: bool) -> Array:
    left, right = (known, new) if adjoint else (new, known)
    return tiled_product(evaluator, left, right, vectors, adjoint)


def _joint_block(joint: Product, known_count: int, vectors: Array, adjoint: bool) -> Array:
    known, new = slice(known_count), slice(known_count, None)
    padded = np.zeros((joint.shape[0], vectors.shape[1]), vectors.dtype)
    padded[new if adjoint else known] = vectors
    return joint._matmat(padded, adjoint)[known if adjoint else new].copy()
