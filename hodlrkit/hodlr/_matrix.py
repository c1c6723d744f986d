"""The public HODLR matrix. It checks arguments, and leaves the work to the modules beside it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.hodlr import _algebra
from hodlrkit.hodlr._apply import apply_rows, frobenius_norm
from hodlrkit.hodlr._inverse import invert
from hodlrkit.hodlr._storage import Origin, Storage, dense_matrix, from_arrays, subblock, to_arrays
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._solver import Solver
from hodlrkit.linalg._factored import Factorized
from hodlrkit.support._checks import (
    Array,
    as_count,
    as_indices,
    as_numbers,
    as_positive,
    as_vectors,
    by_real_parts,
)
from hodlrkit.support._errors import printable
from hodlrkit.support._memory import require_dense


class HODLR(Factorized):
    """An immutable matrix whose off-diagonal blocks have low rank at every level of a tree.

    ``compress``, ``peel`` and ``load`` make one. It is a SciPy ``LinearOperator`` with indices in the
    caller's order, and factorizes itself once, on first need. Threads may share it.

    ``H + G``, ``H - G`` and ``H @ G`` for two matrices on one tree, and ``c * H`` and ``H / c`` for a
    number, give a ``HODLR`` that is exact to rounding. With any other operator they stay lazy, as in SciPy.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> import hodlrkit as hk
    >>> H = hk.compress(hk.KernelMatrix(RBF(0.1), np.linspace(0, 1, 800), noise=0.01), rng=0)
    >>> y = H.sample(1, rng=0)[0]
    >>> np.allclose(H @ H.solve(y), y)
    True
    >>> round(H.logdet())
    -3580
    >>> noisier = H.add_diagonal(0.5).recompress(tol=1e-6)
    >>> noisier.entries([0], [0, 1]).round(3)
    array([[1.51, 1.  ]])
    """

    _advice = "build H with a smaller tol or max_kl, or a larger rank"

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

    def logdet(self) -> float:
        """Return the log-determinant of a positive definite H. For any other, see ``slogdet``.

        Raises
        ------
        NotPositiveDefiniteError
            If H is not positive definite. The message names the likely cause.

        Warns
        -----
        AccuracyWarning
            If H is so near singular that rounding may have moved the result by 0.01.
        """
        return self._cholesky().checked_logdet(self._origin)

    def slogdet(self) -> tuple[Any, float]:
        """Return the sign or phase of det H, and the logarithm of its magnitude, for any regular H.

        Raises
        ------
        numpy.linalg.LinAlgError
            If H, or a block on its diagonal, is singular.
        """
        return self._solver.slogdet(self._origin)

    def diagonal(self) -> Array:
        """Return a copy of the diagonal."""
        return self._storage.diagonal()

    def entries(self, rows: Any, columns: Any) -> Array:
        """Return the dense block where some rows and columns cross, without forming the rest.

        Parameters
        ----------
        rows, columns : sequence of int
            Indices in any order. They may repeat, and negative ones count from the end.
        """
        rows = as_indices(rows, self.shape[0], "rows")
        columns = as_indices(columns, self.shape[0], "columns")
        remedy = "Ask for fewer rows or columns at a time."
        require_dense((len(rows), len(columns)), self.dtype, remedy, copies=4)
        return subblock(self._storage, rows, columns)

    def add_diagonal(self, shift: Any) -> "HODLR":
        """Return H + diag(shift), which shares its off-diagonal blocks with H.

        Parameters
        ----------
        shift : number or array_like of shape (n,)
            What to add to every diagonal entry, or to each.
        """
        shift = as_numbers(shift, "shift", allow_complex=True)
        size = self.shape[0]
        if shift.shape not in ((), (size,), (size, 1)):
            raise ValueError(f"shift must be a number or have shape ({size},), not {shift.shape}.")
        return HODLR(_algebra.add_diagonal(self._storage, shift.ravel()))

    def add_low_rank(self, U: Any, V: Any = None) -> "HODLR":
        """Return H + U Vᴴ. A symmetric H stays so if U Vᴴ is symmetric, as it is for ``V = -U``.

        Parameters
        ----------
        U : array_like of shape (n,) or (n, k)
            The left factor.
        V : array_like in the shape of U, optional
            The right factor. The default is U.
        """
        size = self.shape[0]
        left = as_vectors(U, size, "U").reshape(size, -1)
        right = left if V is None else as_vectors(V, size, "V").reshape(size, -1)
        if left.shape != right.shape:
            raise ValueError(f"U has {left.shape[1]} columns and V has {right.shape[1]}. They must agree.")
        return HODLR(_algebra.add_low_rank(self._storage, left, right))

    def recompress(self, *, tol: float | None = None, rank: int | None = None) -> "HODLR":
        """Return a smaller matrix G near H. Give ``tol``, ``rank`` or both.

        G is on the same tree. It need not be positive definite where H is.

        Parameters
        ----------
        tol : float, optional
            Keep ‖H − G‖₂ ≤ ``tol`` ‖H‖₂. Where the diagonal spans many orders, the same holds after scaling
            it to 1, so that the small rows keep their digits too.
        rank : int, optional
            The largest rank of a block. If it keeps ``tol`` from being met, there is a warning.
        """
        if tol is None and rank is None:
            raise TypeError("recompress needs to know what it may drop. Pass tol, rank or both.")
        rank = None if rank is None else as_count(rank, "rank", 0)
        storage, error = _algebra.recompress(self._storage, _as_tolerance(tol), rank)
        advice = f"Recompression discarded a part of norm up to {error:.2g}. Lower tol, or raise rank."
        return HODLR(storage, Origin(self.matvecs, advice=advice) if error else self._origin)

    def inverse(self, *, tol: float | None = None) -> "HODLR":
        """Return H⁻¹ as a matrix X on the same tree, for its entries and for further algebra.

        ``solve`` and ``inv`` solve more accurately.

        Parameters
        ----------
        tol : float, optional
            Keep ‖X − H⁻¹‖₂ ≤ ``tol`` ‖H⁻¹‖₂. By default X is as exact as rounding allows.

        Raises
        ------
        numpy.linalg.LinAlgError
            If H, or a block on its diagonal, is singular.
        """
        storage = invert(self._solver, _as_tolerance(tol))
        return HODLR(
            storage, Origin(advice="It is an inverse: check the matrix that it came from, or lower tol.")
        )

    def dot(self, x: Any) -> Any:
        """Multiply by what stands on the right, as ``@`` and ``*`` do.

        Parameters
        ----------
        x : array_like of shape (n,) or (n, k), number, HODLR or LinearOperator
            Vectors give an array. A number, or a ``HODLR`` on the same tree, gives a ``HODLR``. Any other
            operator gives a lazy product.
        """
        if isinstance(x, HODLR):
            return HODLR(_algebra.multiply(self._storage, x._storage))
        return HODLR(_algebra.scale(self._storage, _as_scalar(x))) if np.isscalar(x) else super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if np.isscalar(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> "HODLR":
        if not np.isscalar(x):
            raise TypeError("H can only be divided by a number. Use solve or inverse.")
        return self.dot(1 / _as_scalar(x))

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
        return to_arrays(self._storage, self._origin)

    def __setstate__(self, state: dict[str, Array]) -> None:
        try:
            HODLR.__init__(self, *from_arrays(state))
        except ValueError as error:
            raise ValueError(f"Cannot unpickle a HODLR matrix: {error}") from None

    def __repr__(self) -> str:
        size, ranks = self.shape[0], self._storage.level_ranks
        if self.dtype.kind == "c":
            kind = "Hermitian" if self.symmetric else "complex"
        else:
            kind = "symmetric" if self.symmetric else "general"
        return printable(
            f"<HODLR {size:,} × {size:,} {kind}, {len(ranks)} levels, "
            f"largest ranks {ranks}, {self._describe_memory()}>"
        )

    def _matmat(self, X: Any) -> Array:
        return by_real_parts(
            self._storage.on_columns(functools.partial(apply_rows, self._storage)), X, self.dtype
        )

    def _factorize(self, definite: bool) -> None:
        if definite:
            self._cholesky()
        else:
            self._solver.factorization()

    def _solve(self, columns: Array) -> Array:
        return self._storage.on_columns(self._solver.solve)(columns)

    def _dense(self) -> Array:
        return dense_matrix(self._storage)

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._storage.on_columns(self._cholesky().multiply_factor, adjoint=adjoint)(columns)

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._storage.on_columns(self._cholesky().solve_factor, adjoint=adjoint)(columns)

    def _adjoint(self) -> "HODLR":
        return self if self.symmetric else self._adjoint_matrix

    def _transpose(self) -> "HODLR":
        return HODLR(self._storage.adjoint().conjugate()) if self.dtype.kind == "c" else self._adjoint()

    @functools.cached_property
    def _adjoint_matrix(self) -> "HODLR":
        return HODLR(self._storage.adjoint())

    def _is_definite(self) -> bool:
        return self._solver.is_definite()

    def _cholesky(self) -> Cholesky:
        return self._solver.cholesky(self._origin.advice)

    # The optional abilities of a FactoredCovariance, which linalg/_factored.py describes.

    def _frobenius_norm(self) -> float:
        return frobenius_norm(self._storage)

    def _logdet_error(self) -> float:
        return self._cholesky().logdet_error

    def _shifted_solver(self, shift: float) -> Callable[[Array], Array]:
        # Terms far below the shift hardly change (H + shift·I)⁻¹.
        shifted = HODLR(self._storage.truncated(0.03 * shift).shifted(np.asarray(shift)))
        return self._storage.on_columns(shifted._cholesky().solve)

    @property
    def _refactorizes_quickly(self) -> bool:
        # If the leaves are much of H, factorizing again is quick, and keeping many factors takes much memory.
        return 2**21 <= self.nbytes <= 4 * self._storage.leaves.nbytes


def _as_tolerance(tol: Any) -> float | None:
    return None if tol is None else as_positive(tol, "tol", below=1)


def _as_scalar(value: Any) -> complex:
    if not np.isfinite(factor := as_numbers(value, "The factor", allow_complex=True, finite=False)):
        raise ValueError(f"The factor must be finite, not {value}.")
    return factor.item()
