"""The public matrix type."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.hodlr import _algebra, _entries, _serial
from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._inverse import invert
from hodlrkit.hodlr._norms import frobenius_norm
from hodlrkit.hodlr._origin import Origin
from hodlrkit.hodlr._storage import Storage
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._solver import Solver
from hodlrkit.operators._factor_operators import Inverse, SymmetricFactor, on_vectors
from hodlrkit.support._checks import (
    Array,
    Seed,
    as_count,
    as_indices,
    as_numbers,
    as_positive,
    as_rng,
    as_vectors,
    by_real_parts,
)
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import format_bytes, require_dense, require_memory
from hodlrkit.support._operator import Operator

# Beyond this much rounding in the log-determinant, a likelihood is not good to 0.01 nat.
_LOGDET_ROUNDING_LIMIT = 3e-4


class HODLR(Operator):
    """An immutable matrix whose off-diagonal blocks have low rank at every level of a tree.

    ``compress``, ``peel`` and ``load`` make one. It is a SciPy ``LinearOperator`` with indices in the
    caller's order, and factorizes itself once, on first need. Threads may share it.

    ``H + G``, ``H - G`` and ``H @ G`` for two matrices on one tree, and ``c * H`` and ``H / c`` for a
    number, give a ``HODLR`` that is exact to rounding. With any other operator they stay lazy, as in SciPy.
    """

    def __init__(self, storage: Storage, origin: Origin | None = None) -> None:
        if not isinstance(storage, Storage):
            raise TypeError(
                "HODLR is not called directly. Use hodlrkit.compress, hodlrkit.peel or hodlrkit.load."
            )
        super().__init__(storage.dtype, (storage.tree.size,) * 2)
        self._storage = storage
        self._origin = origin or Origin()
        self._solver = Solver(storage)

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is stored as equal to its adjoint: real symmetric, or Hermitian."""
        return self._storage.hermitian

    @property
    def ranks(self) -> tuple[Array, ...]:
        """One array per level, coarsest first, with the larger rank of each node's two blocks."""
        ranks = self._storage.node_ranks
        return tuple(ranks[2**level : 2 ** (level + 1)].copy() for level in range(self._storage.tree.depth))

    @property
    def nbytes(self) -> int:
        """The memory of the matrix, without that of its factorization."""
        return self._storage.nbytes

    @property
    def matvecs(self) -> int:
        """How many products with the true matrix it took to build."""
        return self._origin.matvecs

    @property
    def kl(self) -> float | None:
        """The KL divergence that the constructor believes it spent, if it was given ``max_kl``."""
        return self._origin.kl

    def solve(self, b: Any) -> Array:
        """Return x with H x = b, for b of shape (n,) or (n, k), to a backward error near rounding.

        Raises ``numpy.linalg.LinAlgError`` if H, or a block on its diagonal, is singular.
        """
        return on_vectors(functools.partial(self._in_slot_order, self._solver.solve), self, b, "b")

    def inv(self) -> LinearOperator:
        """Return H⁻¹ as an operator that solves, such as SciPy's iterative solvers take for ``M``."""
        self._solver.factorization()
        return Inverse(self)

    def logdet(self) -> float:
        """Return log det H of a positive definite H. For any other, see ``slogdet``."""
        return self._checked_logdet(self._cholesky())

    def slogdet(self) -> tuple[Any, float]:
        """Return the determinant's sign, or its phase if H is complex, and the log of its magnitude."""
        factors = self._solver.factorization()
        if isinstance(factors, Cholesky):
            return self.dtype.type(1).item(), self._checked_logdet(factors)
        return self._solver.slogdet(factors)

    def factor(self) -> SymmetricFactor:
        """Return an operator W with W Wᴴ = H. It has a ``solve`` of its own."""
        self._cholesky()
        return SymmetricFactor(self)

    def sample(self, size: int = 1, rng: Seed = None) -> Array:
        """Return ``size`` draws from N(0, H) as rows. Complex draws are circularly symmetric."""
        size, generator, factor = as_count(size, "size", 0), as_rng(rng), self.factor()
        require_memory(
            3 * size * self.shape[0] * self.dtype.itemsize, f"Drawing {size:,} samples", "Lower size."
        )
        noise: Array
        if self.dtype.kind == "c":
            noise = generator.normal(0, 0.5**0.5, (size, 2 * self.shape[0])).view(np.complex128)
        else:
            noise = generator.standard_normal((size, self.shape[0]))
        return factor._matmat(noise.T).T

    def diagonal(self) -> Array:
        return _entries.diagonal(self._storage)

    def entries(self, rows: Any, columns: Any) -> Array:
        """Return the dense block with these rows and columns."""
        rows, columns = as_indices(rows, self.shape[0], "rows"), as_indices(columns, self.shape[0], "columns")
        require_dense(
            (len(rows), len(columns)), self.dtype, "Ask for fewer rows or columns at a time.", copies=4
        )
        return _entries.subblock(self._storage, rows, columns)

    def toarray(self, *, max_bytes: float | None = None) -> Array:
        """Return the dense matrix, unless it needs more than ``max_bytes`` (by default, what is free)."""
        require_dense(
            self.shape, self.dtype, "Use entries or products, or raise max_bytes.", max_bytes, copies=2
        )
        return _entries.dense(self._storage)

    def add_diagonal(self, shift: Any) -> "HODLR":
        """Return H + diag(shift), for a number or a vector of shape (n,)."""
        shift, size = as_numbers(shift, "shift", allow_complex=True), self.shape[0]
        if shift.shape not in ((), (size,), (size, 1)):
            raise ValueError(f"shift must be a number or have shape ({size},), not {shift.shape}.")
        return HODLR(_algebra.add_diagonal(self._storage, shift.ravel()))

    def add_low_rank(self, U: Any, V: Any = None) -> "HODLR":
        """Return H + U Vᴴ, for U and V of shape (n,) or (n, k). V is U by default.

        A symmetric H stays so if U Vᴴ is symmetric, as it is for ``V = -U``.
        """
        size = self.shape[0]
        left = as_vectors(U, size, "U").reshape(size, -1)
        right = left if V is None else as_vectors(V, size, "V").reshape(size, -1)
        if left.shape != right.shape:
            raise ValueError(f"U has {left.shape[1]} columns and V has {right.shape[1]}. They must agree.")
        return HODLR(_algebra.add_low_rank(self._storage, left, right))

    def recompress(self, *, tol: float | None = None, rank: int | None = None) -> "HODLR":
        """Return a smaller G with ‖H − G‖₂ ≤ ``tol`` ‖H‖₂, or with no block above ``rank``, or both."""
        if tol is None and rank is None:
            raise TypeError("recompress needs to know what it may drop. Pass tol, rank or both.")
        rank = None if rank is None else as_count(rank, "rank", 0)
        storage, error = _algebra.recompress(self._storage, _as_tolerance(tol), rank)
        advice = f"Recompression discarded a part of norm up to {error:.2g}. Lower tol, or raise rank."
        return HODLR(storage, Origin(self.matvecs, advice=advice) if error else self._origin)

    def inverse(self, *, tol: float | None = None) -> "HODLR":
        """Return H⁻¹ as a matrix X, with ‖X − H⁻¹‖₂ ≤ ``tol`` ‖H⁻¹‖₂ or else as exact as rounding allows.

        It is for entries of the inverse and for further algebra. ``solve`` and ``inv`` solve more accurately.
        """
        storage = invert(self._solver, _as_tolerance(tol))
        return HODLR(
            storage, Origin(advice="It is an inverse: check the matrix that it came from, or lower tol.")
        )

    def dot(self, x: Any) -> Any:
        """Return the product with a vector, a block of columns, a number, a HODLR matrix or an operator."""
        if isinstance(x, HODLR):
            return HODLR(_algebra.multiply(self._storage, x._storage))
        return HODLR(_algebra.scale(self._storage, _as_factor(x))) if np.isscalar(x) else super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if np.isscalar(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> "HODLR":
        if not np.isscalar(x):
            raise TypeError("H can only be divided by a number. Use solve or inverse.")
        return self.dot(1 / _as_factor(x))

    def __neg__(self) -> "HODLR":
        return self.dot(-1.0)

    def __add__(self, x: Any) -> Any:
        if np.isscalar(x):
            raise TypeError("A number cannot be added to H. For H + cI, use H.add_diagonal(c).")
        if not isinstance(x, LinearOperator):
            raise TypeError(
                f"A {type(x).__name__} cannot be added to H. Use compress(A, like=H) for a HODLR sum, or "
                "scipy.sparse.linalg.aslinearoperator(A) for a lazy one."
            )
        return HODLR(_algebra.add(self._storage, x._storage)) if isinstance(x, HODLR) else super().__add__(x)

    __radd__ = __add__

    def __rsub__(self, x: Any) -> Any:
        return -self + x

    def __getstate__(self) -> dict[str, Array]:
        return _serial.to_arrays(self._storage, self._origin)

    def __setstate__(self, state: dict[str, Array]) -> None:
        try:
            HODLR.__init__(self, *_serial.from_arrays(state))
        except ValueError as error:
            raise ValueError(f"Cannot unpickle a HODLR matrix: {error}") from None

    def __repr__(self) -> str:
        size, ranks = self.shape[0], self._storage.level_ranks
        kinds = ("Hermitian", "complex") if self.dtype.kind == "c" else ("symmetric", "general")
        dense = size * size * self.dtype.itemsize
        return (
            f"<HODLR {size:,} × {size:,} {kinds[not self.symmetric]}, {len(ranks)} levels, "
            f"largest ranks {ranks}, {format_bytes(self.nbytes)} "
            f"({100 * self.nbytes / dense:.3g}% of {format_bytes(dense)} dense)>"
        )

    def _matmat(self, X: Any) -> Array:
        multiply = functools.partial(apply_rows, self._storage)
        return by_real_parts(functools.partial(self._in_slot_order, multiply), X, self.dtype)

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._in_slot_order(lambda rows: self._cholesky().multiply_factor(rows, adjoint), columns)

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._in_slot_order(lambda rows: self._cholesky().solve_factor(rows, adjoint), columns)

    def _in_slot_order(self, operation: Callable[[Array], Array], columns: Array) -> Array:
        """Apply an operation on rows in slot order to columns in the caller's order."""
        tree = self._storage.tree
        return tree.to_columns(operation(tree.to_rows(columns)))

    def _adjoint(self) -> "HODLR":
        return self if self.symmetric else self._adjoint_matrix

    def _transpose(self) -> "HODLR":
        return HODLR(self._storage.adjoint().conjugate()) if self.dtype.kind == "c" else self._adjoint()

    @functools.cached_property
    def _adjoint_matrix(self) -> "HODLR":
        return HODLR(self._storage.adjoint())

    # The optional abilities of a FactoredCovariance, which operators/_factored.py describes.

    def _frobenius_norm(self) -> float:
        return frobenius_norm(self._storage)

    def _logdet_error(self) -> float:
        return 30 * self._cholesky().logdet_rounding

    def _shifted_solver(self, shift: float) -> Callable[[Array], Array]:
        # Singular values far below the shift hardly change (H + shift·I)⁻¹.
        factors = self._truncated(0.03 * shift)._shifted(shift)._cholesky()
        return functools.partial(self._in_slot_order, factors.solve)

    @property
    def _refactorizes_quickly(self) -> bool:
        # Where the leaves are much of H, a factorization is quick to repeat, and a dozen are large to keep.
        return 2**21 <= self.nbytes <= 4 * self._storage.leaves.nbytes

    def _shifted(self, shift: complex) -> "HODLR":
        return HODLR(self._storage.shifted(np.asarray(shift)))

    def _truncated(self, threshold: float) -> "HODLR":
        return HODLR(self._storage.truncated(threshold))

    def _is_definite(self) -> bool:
        return self.symmetric and isinstance(self._solver.cholesky(), Cholesky)

    def _cholesky(self) -> Cholesky:
        if not self.symmetric:
            raise NotPositiveDefiniteError(
                "H is not positive definite: it is not stored as symmetric. Use solve and slogdet, or build "
                "it with symmetric=True."
            )
        factors = self._solver.cholesky()
        if isinstance(factors, Cholesky):
            return factors
        raise NotPositiveDefiniteError(
            f"H is not positive definite, first in its diagonal block of {factors.size} rows that holds "
            f"index {factors.index}. {self._origin.advice}"
        )

    def _checked_logdet(self, factors: Cholesky) -> float:
        if factors.rounding_exceeds(_LOGDET_ROUNDING_LIMIT):
            warn(
                "H is so near singular that rounding may have moved its log-determinant by "
                f"{30 * factors.logdet_rounding:.0e}. Raise the noise variance."
            )
        return factors.logdet


def _as_tolerance(tol: Any) -> float | None:
    return None if tol is None else as_positive(tol, "tol", below=1)


def _as_factor(value: Any) -> complex:
    if not np.isfinite(factor := as_numbers(value, "The factor", allow_complex=True, finite=False)):
        raise ValueError(f"The factor must be finite, not {value}.")
    return factor.item()
