"""H = W Wᵀ, and solves with H + tI or functions of H, for every kind of positive definite H.

Functions of an H that is known only by its products are fixed Chebyshev polynomials. Unlike a Krylov solve,
those are exactly linear, as Lanczos needs.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from hodlrkit.linalg._factored import LinearMap, SquareRoot, square_root
from hodlrkit.linalg._lanczos import extreme_ritz_values
from hodlrkit.linalg._tasks import run_task
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import format_bytes, require_dense
from hodlrkit.support._threads import safe_blas
from hodlrkit.validation._inputs import Operand, PrecisionFactor

#: Up to this size, forming and factorizing an operator takes seconds at most.
LARGEST_FORMED = 4096
# The relative error of a polynomial that stands for a root of an operator.
_POLYNOMIAL_TOLERANCE = 1e-4
# At this condition number such a polynomial has degree 2,500.
_LARGEST_CONDITION = 1e5


@dataclass(frozen=True)
class Factorization(SquareRoot):
    """The products with a square root W of H, and what else H allows."""

    #: Given t, it returns the product with (H + tI)⁻¹, to about 1%.
    shifted_solver: Callable[[float], LinearMap] | None = None
    #: Given f on arrays of eigenvalues, it returns the product with f(H).
    function: Callable[[LinearMap], LinearMap] | None = None
    #: How far W Wᵀ may be from H in any direction, relatively, beyond rounding.
    error: float = 0.0


class IllConditionedError(NotPositiveDefiniteError):
    """An operator may be positive definite, but no polynomial of a sensible degree inverts it."""


def factorize(H: Operand, vectors: int, max_bytes: float) -> Factorization:
    """Raise NotPositiveDefiniteError if there is no such W.

    An operator is formed if it fits ``max_bytes``. If not, a warning gives the cost of so many ``vectors``.
    """
    if H.is_factored:
        return Factorization(
            **vars(square_root(H.matrix, H.name)),
            shifted_solver=getattr(H.matrix, "_shifted_solver", None),
            function=getattr(H.matrix, "_function", None),
        )
    if isinstance(H.matrix, PrecisionFactor):
        return _of_precision(H.matrix)
    if scipy.sparse.issparse(H.matrix):
        run_task(H.symmetry_check(), H)
        return _of_sparse(H.matrix, H.name)
    require_enough_samples(H)
    return _of_dense(H) if H.is_stored or H.size <= LARGEST_FORMED else _of_operator(H, vectors, max_bytes)


def require_enough_samples(operand: Operand) -> None:
    if operand.lacks_samples:
        raise NotPositiveDefiniteError(
            f"{operand.name} is singular: its samples give it rank {operand.matrix._largest_rank} in "
            f"{operand.size} dimensions."
        )


def cholesky_or_none(matrix: Array) -> Array | None:
    """The lower Cholesky factor, unless a pivot is negative or mere rounding."""
    with safe_blas(len(matrix)):
        root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or _is_rounding(root.diagonal() ** 2, matrix.diagonal()) else root


def _is_rounding(pivots: Array, diagonal: Array) -> bool:
    return bool((pivots <= 4 * len(pivots) * EPS * np.abs(diagonal)).any())


def _not_definite(name: str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"{name} is singular to working precision, or has a negative eigenvalue.")


def _use_a_format(H: Operand) -> str:
    other = "sparsify" if isinstance(H.matrix, KernelMatrix) else "peel"
    return f"Pass hodlrkit.compress({H.name}) or hodlrkit.{other}({H.name}) in its place."


def dense_function(H: Operand) -> Callable[[LinearMap], LinearMap]:
    """One eigendecomposition, made on first need, serves every function of H."""

    @functools.cache
    def eigenpairs() -> tuple[Array, Array]:
        require_dense((H.size, H.size), np.dtype(np.float64), _use_a_format(H), copies=3)
        return np.linalg.eigh(H.dense)

    def function(f: LinearMap) -> LinearMap:
        values, vectors = eigenpairs()
        return lambda x: vectors @ (f(values)[:, None] * (vectors.T @ x))

    return function


def _of_dense(H: Operand) -> Factorization:
    require_dense((H.size, H.size), np.dtype(np.float64), _use_a_format(H))
    if not H.is_stored:
        H.form()
    run_task(H.symmetry_check(), H)
    if (root := cholesky_or_none(H.dense)) is None:
        raise _not_definite(H.name)
    solve = functools.partial(scipy.linalg.solve_triangular, root, lower=True, check_finite=False)
    transposed = functools.partial(solve, trans="T")
    return Factorization(solve, transposed, root.__matmul__, root.T.__matmul__, function=dense_function(H))


def _symmetric_lu(matrix: scipy.sparse.sparray) -> scipy.sparse.linalg.SuperLU:
    options = {"SymmetricMode": True}
    return splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def _of_sparse(matrix: scipy.sparse.csr_array, name: str) -> Factorization:
    try:
        factors = _symmetric_lu(matrix)
    except RuntimeError:
        raise _not_definite(name) from None
    # With every pivot on the diagonal, L U is L D Lᵀ.
    forward, pivots = factors.perm_c, factors.U.diagonal()
    backward = np.argsort(forward)
    if (factors.perm_r != forward).any() or _is_rounding(pivots, matrix.diagonal()[backward]):
        raise _not_definite(name)
    lower = scipy.sparse.csr_array(factors.L @ scipy.sparse.diags_array(np.sqrt(pivots)))
    upper = lower.T.tocsr()
    identity = scipy.sparse.eye_array(len(pivots))
    # SciPy's spsolve_triangular would copy and rescale the factor at every call.
    solve = splu(lower.tocsc(), "NATURAL", diag_pivot_thresh=0.0).solve
    # Indexing W's columns as its rows are keeps the proxy's subblocks in the caller's order.
    return Factorization(
        lambda x: solve(x[backward])[forward],
        lambda x: solve(x[backward], "T")[forward],
        lambda x: (lower @ x[backward])[forward],
        lambda x: (upper @ x[backward])[forward],
        lambda shift: _symmetric_lu(matrix + shift * identity).solve,
    )


def _of_precision(H: PrecisionFactor) -> Factorization:
    L = H._factor

    def shifted_solver(shift: float) -> LinearMap:
        # (H + tI)⁻¹ = L (I + t LᵀL)⁻¹ Lᵀ
        if scipy.sparse.issparse(L):
            solve = _symmetric_lu(scipy.sparse.eye_array(L.shape[0]) + shift * (L.T @ L)).solve
        else:
            factors = scipy.linalg.cho_factor(np.eye(len(L)) + shift * (L.T @ L))
            solve = functools.partial(scipy.linalg.cho_solve, factors)
        return lambda x: L @ solve(L.T @ x)

    return Factorization(
        L.T.__matmul__,
        L.__matmul__,
        lambda x: H._solver(x, True),
        lambda x: H._solver(x, False),
        shifted_solver,
    )


def _of_operator(H: Operand, vectors: int, max_bytes: float) -> Factorization:
    """Form a large operator if it fits. Polynomials in it take thousands of products even at their best."""
    # The matrix and its Cholesky factor.
    nbytes = 16 * H.size**2
    if nbytes <= max_bytes:
        warn(
            f"{H.name} is only an operator, so all its {H.size:,} columns will be formed and factorized, in "
            f"{format_bytes(nbytes)}. {_use_a_format(H)}",
            PerformanceWarning,
        )
        return _of_dense(H)
    run_task(H.symmetry_check(), H)
    low, high = _eigenvalue_interval(H)
    degree = _degree(low, high)
    # Each product with X whitens twice, and multiplies by H once.
    if (expected := vectors * (2 * degree + 1)) > LARGEST_FORMED:
        forming = f"To form it with {H.size:,} instead, raise max_bytes to {format_bytes(nbytes)}. "
        warn(
            f"{H.name} is only an operator, so inverting it will take about {expected:,} products for each "
            f"measure. {forming if expected > H.size else ''}{_use_a_format(H)}",
            PerformanceWarning,
        )

    def function(f: LinearMap) -> LinearMap:
        return polynomial(H, f, low, high, degree)

    # W is the symmetric root of H.
    whiten, color = function(lambda x: x**-0.5), function(np.sqrt)
    return Factorization(whiten, whiten, color, color, function=function, error=2 * _POLYNOMIAL_TOLERANCE)


def _eigenvalue_interval(H: Operand) -> tuple[float, float]:
    """An interval on which polynomials invert H."""
    probe = np.random.default_rng(1).standard_normal((H.size, 2))
    for steps in (20, 80, 320, 1280):
        low, residual, high = extreme_ritz_values(H, H.size, steps)
        if low <= high / _LARGEST_CONDITION:
            break
        if residual <= 0.1 * low:
            bounds = 0.7 * low, 1.05 * high
            whiten = polynomial(H, lambda x: x**-0.5, *bounds, _degree(*bounds))
            # Lanczos can settle on a cluster of eigenvalues before it finds a lone one below them.
            residuals = whiten(H(whiten(probe))) - probe
            if np.linalg.norm(residuals) <= _POLYNOMIAL_TOLERANCE * np.linalg.norm(probe):
                return bounds
    raise IllConditionedError(
        f"{H.name} is an operator that is singular, indefinite, or too ill-conditioned to invert by "
        f"products alone: its eigenvalues reach from {low:.2g} or less to {high:.2g}. {_use_a_format(H)}"
    )


def _degree(low: float, high: float) -> int:
    """The degree that gives x^±½ on this interval to within the tolerance."""
    root = math.sqrt(high / low)
    return 2 + math.ceil(root / 2 * math.log(2 * root / _POLYNOMIAL_TOLERANCE))


def polynomial(multiply: LinearMap, f: LinearMap, low: float, high: float, degree: int) -> LinearMap:
    """The Chebyshev interpolant of f on [low, high], exact at both ends, applied to the matrix."""
    nodes = low + (high - low) / 2 * (1 + np.cos(np.pi * np.arange(degree + 1) / degree))
    coefficients = scipy.fft.dct(f(nodes), type=1) / degree
    coefficients[[0, -1]] /= 2
    return chebyshev_series(multiply, coefficients, low, high)


def chebyshev_series(multiply: LinearMap, coefficients: Array, low: float, high: float) -> LinearMap:
    """A series of two or more terms on [low, high], applied to the matrix."""
    middle, radius = (high + low) / 2, (high - low) / 2

    def apply(block: Array) -> Array:
        previous, current = block, (multiply(block) - middle * block) / radius
        total = coefficients[0] * previous + coefficients[1] * current
        for coefficient in coefficients[2:]:
            following = multiply(current)
            following -= middle * current
            following *= 2 / radius
            following -= previous
            previous, current = current, following
            total += coefficient * current
        return total

    return apply
