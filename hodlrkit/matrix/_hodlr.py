"""The public matrix type."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit._checks import Array, Seed, as_count, as_indices, as_rng
from hodlrkit._errors import NotPositiveDefiniteError, warn
from hodlrkit._memory import format_bytes, require_dense, require_memory
from hodlrkit.matrix import _entries
from hodlrkit.matrix._apply import apply_rows
from hodlrkit.matrix._cholesky import Cholesky
from hodlrkit.matrix._operators import Factor, Inverse, in_slot_order
from hodlrkit.matrix._solver import Solver
from hodlrkit.matrix._storage import Storage

# Beyond this much rounding in the log-determinant, a likelihood is not good to 0.01 nat.
_LOGDET_ROUNDING_LIMIT = 3e-4


@dataclass(frozen=True)
class Origin:
    """What a constructor knows about its result."""

    matvecs: int = 0
    kl: float | None = None
    #: Why the matrix might be indefinite, and what to change.
    advice: str = "Add to its diagonal, or build it more accurately."


class HODLR(LinearOperator):
    """An immutable matrix whose off-diagonal blocks have low rank at every level of a tree.

    ``compress``, ``peel`` and ``load`` make one. It is a SciPy ``LinearOperator`` with indices in the
    caller's order, and factorizes itself once, on first need. Threads may share it.
    """

    _is_pure = True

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
        return in_slot_order(self._storage, self._solver.solve, b, "b")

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
        return self._solver.slogdet()

    def factor(self) -> Factor:
        """Return an operator W with W Wᴴ = H. It has a ``solve`` of its own."""
        return Factor(self._cholesky())

    def sample(self, size: int = 1, rng: Seed = None) -> Array:
        """Return ``size`` draws from N(0, H) as the rows of an array. Complex draws are circularly symmetric."""
        size, generator, factor = as_count(size, "size", 0), as_rng(rng), self.factor()
        require_memory(
            3 * size * self.shape[0] * self.dtype.itemsize, f"Drawing {size:,} samples", "Lower size."
        )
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
        """Return the dense matrix, unless that needs more than ``max_bytes`` (by default, the free memory)."""
        require_dense(
            self.shape, self.dtype, "Use entries or products, or raise max_bytes.", max_bytes, copies=2
        )
        return _entries.dense(self._storage)

    def __repr__(self) -> str:
        size, ranks = self.shape[0], self._storage.level_ranks
        kinds = ("Hermitian", "complex") if self.dtype.kind == "c" else ("symmetric", "general")
        dense = size * size * self.dtype.itemsize
        return (
            f"<HODLR {size:,} × {size:,} {kinds[not self.symmetric]}, {len(ranks)} levels, largest ranks {ranks}, "
            f"{format_bytes(self.nbytes)} ({100 * self.nbytes / dense:.3g}% of {format_bytes(dense)} dense)>"
        )

    def _matmat(self, X: Any) -> Array:
        return in_slot_order(self._storage, functools.partial(apply_rows, self._storage), X, "x")

    def _adjoint(self) -> "HODLR":
        return self if self.symmetric else self._adjoint_matrix

    def _transpose(self) -> "HODLR":
        return HODLR(self._storage.adjoint().conjugate()) if self.dtype.kind == "c" else self._adjoint()

    @functools.cached_property
    def _adjoint_matrix(self) -> "HODLR":
        return HODLR(self._storage.adjoint())

    def _shifted(self, shift: complex) -> "HODLR":
        return HODLR(self._storage.shifted(np.asarray(shift)))

    def _truncated(self, threshold: float) -> "HODLR":
        return HODLR(self._storage.truncated(threshold))

    def _cholesky(self) -> Cholesky:
        if not self.symmetric:
            raise NotPositiveDefiniteError(
                "H is not positive definite: it is not stored as symmetric. Use solve and slogdet, or build it "
                "with symmetric=True."
            )
        factors = self._solver.cholesky()
        if isinstance(factors, Cholesky):
            return factors
        raise NotPositiveDefiniteError(
            f"H is not positive definite, first in its diagonal block of {factors.size} rows that holds index "
            f"{factors.index}. {self._origin.advice}"
        )

    def _checked_logdet(self, factors: Cholesky) -> float:
        if factors.logdet_rounding > _LOGDET_ROUNDING_LIMIT:
            warn(
                "H is so near singular that rounding may have moved its log-determinant by "
                f"{30 * factors.logdet_rounding:.0e}. Raise the noise variance."
            )
        return factors.logdet
