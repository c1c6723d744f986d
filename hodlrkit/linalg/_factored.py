"""The seam between the formats and their users: what validation and ``logdet`` need of an approximation H.

A format must meet ``FactoredCovariance``. It may also have any of these abilities, each of which has a slower
or less accurate substitute:

``entries(rows, columns)``, ``diagonal()``, ``toarray()``
    Entries without products.
``symmetric``
    Whether H is known to equal its adjoint, which saves checking it.
``kl``
    The KL divergence that the constructor believes it spent. It tells how accurate products with A must be.
``_frobenius_norm()``
    ‖H‖_F.
``_logdet_error()``
    How far rounding may have moved ``logdet()``.
``_shifted_solver(t)``
    A function that applies (H + tI)⁻¹ to a block, to about 1%. It must be linear and symmetric.
``_solver_bytes`` or ``nbytes``, ``_refactorizes_quickly``
    About the memory of one such solver, and whether it is better made again than kept.
``_function(f)``
    A function that applies f(H) to a block, given f on arrays of eigenvalues.
``_coarse_marginal()``
    None, or a format for the covariance of a few orthonormal combinations, which hold the largest variances.
    Its white noise is the first part of that of H.
``_advice``
    What would bring H closer to the true matrix, for the verdict of a report.
``_is_pure``
    Whether the methods are known to be right and to leave their arguments alone, which saves checking them.

Our own formats derive from ``Factorized``, which hands out an ``Inverse`` and a ``SymmetricFactor``.
Pickles hold those two by their attributes, so the attributes' names must stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, splu

from hodlrkit.support._checks import Array, Seed, as_count, as_numbers, as_rng, as_vectors, by_real_parts
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._memory import format_bytes, require_dense, require_memory
from hodlrkit.support._operator import Operator

#: Multiplies an (n, k) block by a fixed matrix, and leaves the block unchanged.
LinearMap: TypeAlias = Callable[[Array], Array]

# Loose enough for a factor in single precision.
_FACTOR_MISMATCH = 1e-4


@runtime_checkable
class FactoredCovariance(Protocol):
    """A positive definite matrix H that can be applied, solved and factorized.

    This is all that ``validate``, the divergences and the preconditioner of ``logdet`` need of an
    approximation. ``HODLR`` and ``Multiscale`` meet it, and so does any class with these five members.
    It need not inherit from anything.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> class Identity:
    ...     shape = (3, 3)
    ...     def __matmul__(self, x): return x
    ...     def solve(self, b): return b
    ...     def logdet(self): return 0.0
    ...     def factor(self): return np.eye(3)
    >>> isinstance(Identity(), hk.FactoredCovariance)
    True
    >>> round(hk.validate(2 * np.eye(3), Identity()).kl.value, 4)
    0.4603
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The pair (n, n)."""

    def __matmul__(self, x: Any) -> Any:
        """Multiply an array of shape (n,) or (n, k) by H."""

    def solve(self, b: Any) -> Array:
        """Solve with H.

        Parameters
        ----------
        b : array of shape (n,) or (n, k)
            The right-hand sides.
        """

    def logdet(self) -> float:
        """Return log det H."""

    def factor(self) -> Any:
        """Return a square W with W Wᵀ = H, or raise ``numpy.linalg.LinAlgError`` if there is none.

        W is an array, a sparse matrix or an operator. An operator needs ``W @ x``, and ``W.solve(b)`` or
        ``W.T @ x``. It is quickest if ``W`` and ``W.T`` each have both ``@`` and ``solve``.
        """


@dataclass(frozen=True)
class SquareRoot:
    """The four products with a W for which W Wᴴ is a covariance."""

    whiten: LinearMap  # W⁻¹
    whiten_adjoint: LinearMap  # W⁻ᴴ
    color: LinearMap  # W
    color_adjoint: LinearMap  # Wᴴ

    def solve(self, block: Array) -> Array:
        """The product with (W Wᴴ)⁻¹."""
        return self.whiten_adjoint(self.whiten(block))


def as_operator(H: Any, name: str) -> Any:
    """Wrap a ``FactoredCovariance`` that is no ``LinearOperator`` as one. Return anything else as it is."""
    if isinstance(H, LinearOperator) or not isinstance(H, FactoredCovariance):
        return H
    multiply = _guarded(lambda x: H @ x, f"{name} @ x")
    return LinearOperator(tuple(H.shape), multiply, matmat=multiply, dtype=getattr(H, "dtype", np.float64))


def square_root(H: FactoredCovariance, name: str) -> SquareRoot:
    """Return the products with ``H.factor()``. Those that it lacks follow from the others and from H."""
    try:
        W = H.factor()
    except NotPositiveDefiniteError:
        raise
    except np.linalg.LinAlgError as error:
        raise NotPositiveDefiniteError(f"{name} is not positive definite ({error}).") from error
    # This package's own formats need no guards.
    if getattr(H, "_is_pure", False):
        adjoint = W.H if np.dtype(W.dtype).kind == "c" else W.T
        return SquareRoot(W.solve, adjoint.solve, W.__matmul__, adjoint.__matmul__)

    multiply = _guarded(lambda x: H @ x, f"{name} @ x")
    solve = _guarded(H.solve, f"{name}.solve")
    if tuple(getattr(W, "shape", H.shape)) != tuple(H.shape):
        raise ValueError(f"{name}.factor() has shape {W.shape}, but must be square like {name}: {H.shape}.")
    if isinstance(W, np.ndarray) or scipy.sparse.issparse(W):
        root = _of_matrix(W, name)
    else:
        root = _of_operator(W, multiply, solve, name)
    _require_consistent(root, multiply, solve, H.shape[0], name)
    return root


def _guarded(function: Callable[[Array], Any], what: str) -> LinearMap:
    """A user's function may write into its argument, reuse its result's memory, or return nonsense."""

    def apply(block: Array) -> Array:
        result = as_numbers(function(block.copy()), what, allow_complex=True)
        if result.shape != block.shape:
            raise ValueError(f"{what} returned shape {result.shape} for a block of shape {block.shape}.")
        return result.copy()

    return apply


def _of_matrix(W: Any, name: str) -> SquareRoot:
    if scipy.sparse.issparse(W):
        W = scipy.sparse.csr_array(W)
    else:
        W = as_numbers(W, f"{name}.factor()", allow_complex=True)
    if (solve := lu_solver(W)) is None:
        raise NotPositiveDefiniteError(f"{name} is not positive definite: its factor is singular.")
    return SquareRoot(
        lambda x: solve(x, False), lambda x: solve(x, True), W.__matmul__, W.conj().T.__matmul__
    )


def lu_solver(W: Any) -> Callable[[Array, bool], Array] | None:
    """A function of (block, adjoint) that solves with an array or a sparse matrix. None if W is singular."""
    if not scipy.sparse.issparse(W):
        lu, pivots, zero_pivot = scipy.linalg.get_lapack_funcs("getrf", [W])(W)
        if zero_pivot:
            return None
        return lambda x, adjoint: scipy.linalg.lu_solve((lu, pivots), x, trans=2 if adjoint else 0)

    # A Vecchia factor is triangular in some order of its points, and in that order nothing fills in.
    # Each point is then a strong component of W's graph, and SciPy numbers those topologically.
    W = scipy.sparse.csr_array(W, dtype=np.result_type(W.dtype, np.float64), copy=True)
    order = np.argsort(connected_components(abs(W), connection="strong")[1])
    ordered = W[order][:, order].tocsc()
    is_triangular = scipy.sparse.triu(ordered, 1).nnz == 0
    try:
        factors = splu(ordered, "NATURAL", diag_pivot_thresh=0.0) if is_triangular else splu(ordered)
    except RuntimeError:
        return None
    back = np.argsort(order)
    return lambda x, adjoint: factors.solve(x[order], "H" if adjoint else "N")[back]


def _of_operator(W: Any, multiply: LinearMap, solve: LinearMap, name: str) -> SquareRoot:
    def method(owner: Any, attribute: str) -> Any:
        function = getattr(owner, attribute, None)
        return function and _guarded(function, f"The factor of {name}")

    adjoint = getattr(W, "H", getattr(W, "T", None))
    color, whiten = method(W, "__matmul__"), method(W, "solve")
    color_adjoint, whiten_adjoint = method(adjoint, "__matmul__"), method(adjoint, "solve")
    if not ((color or whiten_adjoint) and (whiten or color_adjoint)):
        raise TypeError(
            f"{name}.factor() returned a {type(W).__name__}. It must return an array W with W @ W.T = "
            f"{name}, or an operator with W @ x, and with W.solve(b) or W.T @ x."
        )
    # SciPy gives every operator an adjoint, which works only if it was defined. So prefer W.solve.
    if whiten and not whiten_adjoint:
        color_adjoint = None
    # H = W Wᴴ gives W⁻¹ = Wᴴ H⁻¹, W⁻ᴴ = H⁻¹ W, W = H W⁻ᴴ and Wᴴ = W⁻¹ H.
    return SquareRoot(
        whiten or (lambda x: color_adjoint(solve(x))),
        whiten_adjoint or (lambda x: solve(color(x))),
        color or (lambda x: multiply(whiten_adjoint(x))),
        color_adjoint or (lambda x: whiten(multiply(x))),
    )


def _require_consistent(
    root: SquareRoot, multiply: LinearMap, solve: LinearMap, size: int, name: str
) -> None:
    """Catch the usual slips, such as an upper Cholesky factor, which would give wrong divergences quietly."""
    probe = np.random.default_rng(0).standard_normal((size, 1))
    product, colored = multiply(probe), root.color(probe)
    # Each solve is multiplied back, so that an ill-conditioned H passes too.
    identities = {
        f"W @ W.T = {name}": (root.color(root.color_adjoint(probe)), product),
        f"{name} @ {name}.solve(b) = b": (multiply(solve(product)), product),
        "W @ W.solve(b) = b": (root.color(root.whiten(colored)), colored),
        f"{name} @ inv(W.T) = W": (multiply(root.whiten_adjoint(probe)), colored),
    }
    for identity, (left, right) in identities.items():
        if not np.abs(left - right).max() <= _FACTOR_MISMATCH * np.abs(right).max():
            raise ValueError(
                f"{name} is inconsistent: {identity} does not hold for W = {name}.factor(). Check its "
                "methods; a Cholesky factor must be the lower one."
            )


class Factorized(Operator):
    """The methods that the package's formats share, for a matrix H that is W Wᴴ if it is positive definite.

    A format defines ``logdet``, ``nbytes``, ``_multiply_factor``, ``_solve_factor``, and SciPy's ``_matmat``
    and ``_adjoint``. The other private methods have defaults that follow from those. ``columns`` is a checked
    (n, k) block of the matrix's dtype, in the caller's order. It may be the caller's own array, so it is
    never written to, and k may be 0.
    """

    @property
    def nbytes(self) -> int:
        """The memory of the matrix."""
        raise NotImplementedError

    def solve(self, b: Any) -> Array:
        """Solve H x = b, to a backward error near rounding.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, k)
            One right-hand side, or one in each column. A block is much quicker than its columns one by one.

        Raises
        ------
        numpy.linalg.LinAlgError
            If a ``HODLR`` matrix, or a block on its diagonal, is singular.

        Warns
        -----
        AccuracyWarning
            If a ``HODLR`` matrix is so near singular that x may have no correct digit.
        """
        return on_vectors(self._solve, self, b, "b")

    def inv(self) -> LinearOperator:
        """Return H⁻¹ as an operator that calls ``solve``, as SciPy's iterative solvers take for ``M``."""
        self._factorize(definite=False)
        return Inverse(self)

    def logdet(self) -> float:
        """Return the log-determinant of a positive definite H."""
        raise NotImplementedError

    def slogdet(self) -> tuple[Any, float]:
        """Return the determinant's sign and the logarithm of its magnitude, like ``numpy.linalg.slogdet``."""
        return 1.0, self.logdet()

    def factor(self) -> "SymmetricFactor":
        """Return an operator W with W Wᴴ = H. ``W``, ``W.T`` and ``W.H`` each have a ``solve``.

        W is not triangular. If H is not positive definite, this raises ``NotPositiveDefiniteError``.
        """
        self._factorize(definite=True)
        return SymmetricFactor(self)

    def sample(self, size: int = 1, rng: Seed = None) -> Array:
        """Return draws from N(0, H), of shape (size, n). Complex draws are circularly symmetric.

        Parameters
        ----------
        size : int, default 1
            The number of draws.
        rng : int or numpy.random.Generator, optional
            A seed or a generator, for draws that can be repeated.
        """
        size = as_count(size, "size", 0)
        generator = as_rng(rng)
        self._factorize(definite=True)
        rows = self.shape[0]
        require_memory(3 * size * rows * self.dtype.itemsize, f"Drawing {size:,} samples", "Lower size.")
        noise: Array
        if self.dtype.kind == "c":
            noise = generator.normal(0, 0.5**0.5, (size, 2 * rows)).view(np.complex128)
        else:
            noise = generator.standard_normal((size, rows))
        return self._multiply_factor(noise.T, adjoint=False).T

    def toarray(self, *, max_bytes: float | None = None) -> Array:
        """Return the dense matrix, or raise ``MemoryError`` if it would not fit.

        Parameters
        ----------
        max_bytes : float, optional
            The most memory that it may take. The default is what is free.
        """
        instead = "entries or products" if hasattr(self, "entries") else "products"
        require_dense(self.shape, self.dtype, f"Use {instead}, or raise max_bytes.", max_bytes, copies=2)
        return self._dense()

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        """Return W @ columns, or Wᴴ @ columns."""
        raise NotImplementedError

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        """Return W⁻¹ @ columns, or W⁻ᴴ @ columns."""
        raise NotImplementedError

    def _factorize(self, definite: bool) -> None:
        """For a format that factorizes on first need: do so now, so that a failure shows at once."""

    def _solve(self, columns: Array) -> Array:
        return self._solve_factor(self._solve_factor(columns, adjoint=False), adjoint=True)

    def _dense(self) -> Array:
        root = self._multiply_factor(np.eye(self.shape[0], dtype=self.dtype), adjoint=False)
        return root @ root.conj().T

    def _describe_memory(self) -> str:
        dense = self.shape[0] ** 2 * self.dtype.itemsize
        return (
            f"{format_bytes(self.nbytes)} ({100 * self.nbytes / dense:.3g}% of {format_bytes(dense)} dense)"
        )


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
        self._matrix = matrix
        self._is_adjoint = adjoint
        self._is_conjugate = conjugate

    def solve(self, b: Any) -> Array:
        """Solve W x = b. For a sample b of N(0, H), x is white noise.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, k)
            One right-hand side, or one in each column.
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
