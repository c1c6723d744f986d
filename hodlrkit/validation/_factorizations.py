"""H = W Wᵀ and solves with H + tI, for every kind of positive definite H.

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
from scipy.sparse.linalg import splu, spsolve_triangular

from hodlrkit.linalg._factored import LinearMap, SquareRoot, solver, square_root
from hodlrkit.linalg._lanczos import extreme_ritz_values
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import require_dense
from hodlrkit.validation._inputs import Operand, PrecisionFactor

#: The relative error of ``accurate_polynomial``.
TOLERANCE = 1e-4


def polynomial(
    multiply: LinearMap, f: Callable[[Array], Array], low: float, high: float, degree: int
) -> LinearMap:
    """The Chebyshev interpolant of f on [low, high], exact at both ends, applied to the matrix."""
    middle, radius = (high + low) / 2, (high - low) / 2
    nodes = low + radius * (1 + np.cos(np.pi * np.arange(degree + 1) / degree))
    coefficients = scipy.fft.dct(f(nodes), type=1) / degree
    coefficients[[0, -1]] /= 2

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


def accurate_polynomial(
    multiply: LinearMap, f: Callable[[Array], Array], low: float, high: float, pole: float = 0.0
) -> LinearMap:
    """A polynomial within TOLERANCE of f, a power of x − pole between −1 and 1."""
    root = math.sqrt((high - pole) / (low - pole))
    return polynomial(multiply, f, low, high, 2 + math.ceil(root / 2 * math.log(2 * root / TOLERANCE)))


#: Up to this size, n products with an operator are fewer than polynomials in it would take.
LARGEST_FORMED = 4096
_LARGEST_CONDITION = 1e5


@dataclass(frozen=True)
class Factorization(SquareRoot):
    """The products with a square root W of B, and either ``shifted_solver`` or ``solve``."""

    #: Given t, it returns the product with (B + tI)⁻¹, to about 1%.
    shifted_solver: Callable[[float], LinearMap] | None = None
    #: B⁻¹.
    solve: LinearMap | None = None
    #: How far W Wᵀ may be from B in any direction, relatively, beyond rounding.
    error: float = 0.0


def factorize(B: Operand) -> Factorization:
    """Raise NotPositiveDefiniteError if there is no such W."""
    if B.is_factored:
        root = vars(square_root(B.matrix, B.name))
        if hasattr(B.matrix, "_shifted_solver"):
            return Factorization(**root, shifted_solver=B.matrix._shifted_solver)
        return Factorization(**root, solve=solver(B.matrix, B.name))
    if isinstance(B.matrix, PrecisionFactor):
        return _of_precision(B.matrix)
    if scipy.sparse.issparse(B.matrix):
        return _of_sparse(B.matrix, B.name)
    require_enough_samples(B)
    return _of_dense(B) if B.is_stored or B.size <= LARGEST_FORMED else _of_operator(B)


def require_enough_samples(operand: Operand) -> None:
    if operand.lacks_samples:
        raise NotPositiveDefiniteError(
            f"{operand.name} is singular: its samples give it rank {operand.matrix._largest_rank} in "
            f"{operand.size} dimensions."
        )


def cholesky_or_none(matrix: Array) -> Array | None:
    """The lower Cholesky factor, unless a pivot is negative or mere rounding."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or _is_rounding(root.diagonal() ** 2, matrix.diagonal()) else root


def _is_rounding(pivots: Array, diagonal: Array) -> bool:
    return bool((pivots <= 4 * len(pivots) * EPS * np.abs(diagonal)).any())


def _not_definite(name: str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"{name} is singular to working precision, or has a negative eigenvalue.")


def dense_shifted_solver(B: Operand) -> Callable[[float], LinearMap]:
    """One eigendecomposition, made on first need, serves every shift."""

    @functools.cache
    def eigenpairs() -> tuple[Array, Array]:
        require_dense((B.size, B.size), np.dtype(np.float64), _use_a_format(B), copies=3)
        return np.linalg.eigh(B.dense)

    def shifted_solver(shift: float) -> LinearMap:
        values, vectors = eigenpairs()
        return lambda x: vectors @ ((vectors.T @ x) / (values[:, None] + shift))

    return shifted_solver


def _use_a_format(B: Operand) -> str:
    other = "sparsify" if isinstance(B.matrix, KernelMatrix) else "peel"
    return f"Pass hodlrkit.compress({B.name}) or hodlrkit.{other}({B.name}) in its place."


def _of_dense(B: Operand) -> Factorization:
    require_dense((B.size, B.size), np.dtype(np.float64), _use_a_format(B))
    if (root := cholesky_or_none(B.dense)) is None:
        raise _not_definite(B.name)
    solve = functools.partial(scipy.linalg.solve_triangular, root, lower=True, check_finite=False)
    transposed = functools.partial(solve, trans="T")
    return Factorization(solve, transposed, root.__matmul__, root.T.__matmul__, dense_shifted_solver(B))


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
    upper, identity = lower.T.tocsr(), scipy.sparse.eye_array(len(pivots))
    # Indexing W's columns as its rows are keeps the proxy's subblocks in the caller's order.
    return Factorization(
        lambda x: spsolve_triangular(lower, x[backward], lower=True)[forward],
        lambda x: spsolve_triangular(upper, x[backward], lower=False)[forward],
        lambda x: (lower @ x[backward])[forward],
        lambda x: (upper @ x[backward])[forward],
        lambda shift: _symmetric_lu(matrix + shift * identity).solve,
    )


def _of_precision(B: PrecisionFactor) -> Factorization:
    L = B._factor

    def shifted_solver(shift: float) -> LinearMap:
        # (B + tI)⁻¹ = L (I + t LᵀL)⁻¹ Lᵀ
        if scipy.sparse.issparse(L):
            solve = _symmetric_lu(scipy.sparse.eye_array(L.shape[0]) + shift * (L.T @ L)).solve
        else:
            factors = scipy.linalg.cho_factor(np.eye(len(L)) + shift * (L.T @ L))
            solve = functools.partial(scipy.linalg.cho_solve, factors)
        return lambda x: L @ solve(L.T @ x)

    return Factorization(
        L.T.__matmul__,
        L.__matmul__,
        lambda x: B._solver(x, True),
        lambda x: B._solver(x, False),
        shifted_solver,
    )


class IllConditionedError(NotPositiveDefiniteError):
    """An operator may be positive definite, but no polynomial of a sensible degree inverts it."""


def _of_operator(B: Operand) -> Factorization:
    """W is the symmetric root of B, and each function of B is a polynomial."""
    remedy = _use_a_format(B)
    if isinstance(B.matrix, KernelMatrix):
        warn(f"Each solve with {B.name} can take hundreds of passes over it. {remedy}", PerformanceWarning)
    probe = np.random.default_rng(1).standard_normal((B.size, 2))
    for steps in (20, 80, 320, 1280):
        low, residual, high = extreme_ritz_values(B, B.size, steps)
        if low <= high / _LARGEST_CONDITION:
            break
        if residual <= 0.1 * low:
            bounds = 0.7 * low, 1.05 * high
            whiten = accurate_polynomial(B, lambda x: x**-0.5, *bounds)
            # Lanczos can settle on a cluster of eigenvalues before it finds a lone one below them.
            residuals = whiten(B(whiten(probe))) - probe
            if np.linalg.norm(residuals) <= TOLERANCE * np.linalg.norm(probe):
                return _of_polynomials(B, whiten, *bounds)
    raise IllConditionedError(
        f"{B.name} is an operator that is singular, indefinite, or too ill-conditioned to invert by "
        f"products alone: its eigenvalues reach from {low:.2g} or less to {high:.2g}. {remedy}"
    )


def _of_polynomials(B: Operand, whiten: LinearMap, low: float, high: float) -> Factorization:
    color = accurate_polynomial(B, np.sqrt, low, high)

    def shifted_solver(shift: float) -> LinearMap:
        return accurate_polynomial(B, lambda x: 1 / (x + shift), low, high, -shift)

    return Factorization(whiten, whiten, color, color, shifted_solver, error=2 * TOLERANCE)
