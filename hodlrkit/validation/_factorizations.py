"""B = W Wᵀ and solves with B + tI, for every kind of positive definite B."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from hodlrkit.operators._factored import square_root
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import require_dense
from hodlrkit.validation import _chebyshev
from hodlrkit.validation._chebyshev import Map
from hodlrkit.validation._inputs import PrecisionFactor
from hodlrkit.validation._operand import Operand

#: Up to this size, n products with an operator are fewer than polynomials in it would take.
LARGEST_FORMED = 4096
_LARGEST_CONDITION = 1e5
# Singular values below this share of t hardly change (H + tI)⁻¹.
_NEGLIGIBLE_BESIDE_SHIFT = 0.03
_SMALL_BYTES = 2**21


@dataclass(frozen=True)
class Factorization:
    """Products with W⁻¹, W⁻ᵀ, W and Wᵀ. ``shifted_solver(t)`` gives (B + tI)⁻¹, perhaps only nearly."""

    whiten: Map
    whiten_transposed: Map
    color: Map
    color_transposed: Map
    shifted_solver: Callable[[float], Map]
    #: How far W Wᵀ may be from B in any direction, relatively, beyond rounding.
    error: float = 0.0
    #: Whether a shifted solver is better kept than made again.
    keep_solvers: bool = True


def factorize(B: Operand) -> Factorization:
    """Raise NotPositiveDefiniteError if there is no such W."""
    source = B.source
    if B.factored is not None:
        return _of_factored(B)
    if isinstance(source, PrecisionFactor):
        return _of_precision(source)
    if scipy.sparse.issparse(source):
        return _of_sparse(source, B.name)
    require_enough_samples(B)
    if B.is_stored or B.size <= LARGEST_FORMED:
        return _of_dense(B.dense, B.name)
    return _of_operator(B)


def require_enough_samples(matrix: Operand) -> None:
    if matrix.lacks_samples:
        raise NotPositiveDefiniteError(
            f"{matrix.name} is singular: its samples give it rank {matrix.source._largest_rank} in "
            f"{matrix.size} dimensions."
        )


def cholesky_or_none(matrix: Array) -> Array | None:
    """The lower Cholesky factor, unless a pivot is negative or mere rounding."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or _is_rounding(root.diagonal() ** 2, matrix.diagonal()) else root


def _is_rounding(pivots: Array, diagonal: Array) -> bool:
    return bool((pivots <= 4 * len(pivots) * EPS * np.abs(diagonal)).any())


def _not_definite(name: str) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"{name} is singular to working precision, or has a negative eigenvalue.")


def _of_factored(B: Operand) -> Factorization:
    H, root = B.factored, square_root(B.factored, B.name)
    if hasattr(H, "_shifted_solver"):
        keep_solvers = not getattr(H, "_refactorizes_quickly", False)
        return Factorization(*root, H._shifted_solver, keep_solvers=keep_solvers)
    dense = functools.cache(lambda: _of_dense(B.dense, B.name))
    return Factorization(*root, lambda shift: dense().shifted_solver(shift))


def _of_dense(matrix: Array, name: str) -> Factorization:
    remedy = f"Pass hodlrkit.compress({name}) in its place."
    require_dense(matrix.shape, matrix.dtype, remedy)
    if (root := cholesky_or_none(matrix)) is None:
        raise _not_definite(name)

    @functools.cache
    def eigenpairs() -> tuple[Array, Array]:
        require_dense(matrix.shape, matrix.dtype, remedy, copies=3)
        return np.linalg.eigh(matrix)

    def shifted_solver(shift: float) -> Map:
        values, vectors = eigenpairs()
        return lambda x: vectors @ ((vectors.T @ x) / (values[:, None] + shift))

    solve = functools.partial(scipy.linalg.solve_triangular, root, lower=True, check_finite=False)
    transposed = functools.partial(solve, trans="T")
    return Factorization(solve, transposed, root.__matmul__, root.T.__matmul__, shifted_solver)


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

    def shifted_solver(shift: float) -> Map:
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
    remedy = f"Pass hodlrkit.compress({B.name}) or hodlrkit.peel({B.name}) in its place."
    if isinstance(B.source, KernelMatrix):
        warn(f"Each solve with {B.name} can take hundreds of passes over it. {remedy}", PerformanceWarning)
    probe = np.random.default_rng(1).standard_normal((B.size, 2))
    for steps in (20, 80, 320, 1280):
        low, residual, high = _chebyshev.extreme_ritz_values(B, B.size, steps)
        if low <= high / _LARGEST_CONDITION:
            break
        if residual <= 0.1 * low:
            bounds = 0.7 * low, 1.05 * high
            whiten = _chebyshev.accurate_polynomial(B, lambda x: x**-0.5, *bounds)
            # Lanczos can settle on a cluster of eigenvalues before it finds a lone one below them.
            if np.linalg.norm(whiten(B(whiten(probe))) - probe) <= _chebyshev.TOLERANCE * np.linalg.norm(
                probe
            ):
                return _of_polynomials(B, whiten, *bounds)
    raise IllConditionedError(
        f"{B.name} is an operator that is singular, indefinite, or too ill-conditioned to invert by "
        f"products alone: its eigenvalues reach from {low:.2g} or less to {high:.2g}. {remedy}"
    )


def _of_polynomials(B: Operand, whiten: Map, low: float, high: float) -> Factorization:
    color = _chebyshev.accurate_polynomial(B, np.sqrt, low, high)

    def shifted_solver(shift: float) -> Map:
        return _chebyshev.accurate_polynomial(B, lambda x: 1 / (x + shift), low, high, -shift)

    return Factorization(whiten, whiten, color, color, shifted_solver, 2 * _chebyshev.TOLERANCE)
