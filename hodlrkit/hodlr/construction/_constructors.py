"""The two public ways to build a HODLR matrix."""

from typing import Any

from scipy.sparse.linalg import LinearOperator

from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._accuracy import Accuracy
from hodlrkit.hodlr.construction._budget import within_budget
from hodlrkit.hodlr.construction._builder import Builder, Options
from hodlrkit.hodlr.construction._forecast import warn_if_slow
from hodlrkit.hodlr.construction._from_array import FromArray
from hodlrkit.hodlr.construction._from_entries import FromEntries
from hodlrkit.hodlr.construction._peeling import FromProducts
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Seed, as_count, as_positive, as_rng
from hodlrkit.support._progress import Progress, as_reporter


def compress(
    A: Any,
    *,
    tol: float | None = None,
    rank: int | None = None,
    max_kl: float | None = None,
    leaf_size: int | None = None,
    rng: Seed = None,
    size: int | None = None,
    points: Any = None,
    symmetric: bool | None = None,
    like: HODLR | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
) -> HODLR:
    """Build a HODLR matrix from entries.

    Without ``tol``, ``rank`` and ``max_kl``, the result can stand in for a dense Cholesky factorization.

    Parameters
    ----------
    A : KernelMatrix, array, sparse matrix or callable
        A function gets two integer vectors and returns the block with those rows and columns. Of a built-in
        kernel that falls with distance, O(n log n) entries are read. Any other kernel or function is read in
        full up to 20,000 rows. Above that it is checked on exact rows, which a few lone entries can escape.
    tol : float, optional
        A bound on the relative error ‖A − H‖₂ / ‖A‖₂. Where variances differ by orders of magnitude, it
        also holds with all of them scaled to one size.
    rank : int, optional
        A cap on each block's rank.
    max_kl : float, optional
        A budget in nats for KL(N(0, A) ‖ N(0, H)), in place of ``tol``. H is then positive definite.
    leaf_size : int, optional
        The most rows of a dense block on the diagonal.
    rng : int or numpy.random.Generator, optional
        The source of the random probes. A seed makes the result repeatable.
    size : int, optional
        The number of rows, if A is a function.
    points : array of shape (n,) or (n, d), optional
        Where the rows of an array or a function lie, so that near ones share a block.
    symmetric : bool, optional
        Whether A equals its adjoint. By default the entries decide, and a function of indices is general.
    like : HODLR, optional
        A matrix whose tree to use, so that the two can be added and multiplied.
    max_bytes : float, optional
        The most memory that H may take, by default what is free. Giving it ends the warnings of cost.
    progress : bool or callable, optional
        True shows progress. A function gets (stage, done, total).

    Returns
    -------
    HODLR
        The approximation H, with rows and columns in the order of A.

    Warns
    -----
    PerformanceWarning
        At the start, if A has so many points in 2-D or 3-D that this will take minutes. See ``sparsify``.
    AccuracyWarning
        If ``rank`` or rounding forbids ``tol``, or if entries were missed that cannot be repaired.

    Examples
    --------
    >>> import numpy as np, hodlrkit as hk
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> A = hk.KernelMatrix(RBF(0.1), np.linspace(0, 1, 1000), noise=0.01)
    >>> H = hk.compress(A, rng=0)
    >>> bool(abs(H.logdet() - np.linalg.slogdet(A.toarray())[1]) < 1e-6)
    True
    >>> small = hk.compress(A, max_kl=0.01, rng=0)
    >>> small.kl <= 0.01 and small.nbytes < H.nbytes
    True
    """
    accuracy, budget = checked_goal(tol, rank, max_kl)
    options = Options(as_rng(rng), as_reporter(progress), symmetric, points, leaf_size, like, max_bytes)
    builder: Builder
    if isinstance(A, KernelMatrix):
        builder = FromEntries.of_kernel(A, options, for_speed=rank is None and max_kl is None)
        if max_bytes is None:
            warn_if_slow(A, builder, accuracy, budget)
    elif isinstance(A, HODLR):
        raise TypeError("A is compressed already. Use A.recompress, or peel(A, points=…) for another tree.")
    elif isinstance(A, LinearOperator) or hasattr(A, "matvec"):
        raise TypeError("A is an operator without entries. Use peel(A), which needs only products.")
    elif callable(A):
        if size is None:
            raise TypeError(
                "A is a function, so its size is unknown. Pass size=n for a function of row and column "
                "indices, or wrap a kernel as KernelMatrix(kernel, points)."
            )
        builder = FromEntries.of_function(A, as_count(size, "size"), options)
    else:
        builder = FromArray(A, options)
    if size is not None and size != builder.tree.size:
        raise ValueError(f"size is {size}, but A has {builder.tree.size} rows. Leave size out.")
    return finish(builder, accuracy, budget)


def peel(
    A: Any,
    *,
    points: Any = None,
    symmetric: bool = True,
    tol: float | None = None,
    rank: int | None = None,
    max_kl: float | None = None,
    leaf_size: int | None = None,
    rng: Seed = None,
    like: HODLR | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
) -> HODLR:
    """Build a HODLR matrix from O(log n) products. ``H.matvecs`` says how many it took.

    Parameters
    ----------
    A : LinearOperator, array or sparse matrix
        A square matrix, which is only multiplied with blocks of vectors.
    points : array of shape (n,) or (n, d), optional
        Where the rows lie, so that near ones share a block. A ``KernelMatrix`` brings its own.
    symmetric : bool
        Whether A equals its adjoint, which is checked. If False, A needs an ``rmatvec``.
    tol, rank, max_kl, leaf_size, rng, like, max_bytes, progress
        As for ``compress``.

    Returns
    -------
    HODLR
        The approximation H, with rows and columns in the order of A.

    Examples
    --------
    The covariance of a random walk, known only by its product:

    >>> import numpy as np, hodlrkit as hk
    >>> from scipy.sparse.linalg import LinearOperator
    >>> A = LinearOperator((4096, 4096), lambda x: x[::-1].cumsum(0)[::-1].cumsum(0), dtype=float)
    >>> H = hk.peel(A, tol=1e-10, rng=0)
    >>> H.matvecs < 200, int(H.ranks[0][0])
    (True, 1)
    """
    accuracy, budget = checked_goal(tol, rank, max_kl)
    if callable(A) and not hasattr(A, "shape"):
        raise TypeError(
            "A is a plain function. Wrap it: scipy.sparse.linalg.LinearOperator((n, n), matvec=A)."
        )
    options = Options(as_rng(rng), as_reporter(progress), symmetric, points, leaf_size, like, max_bytes)
    return finish(FromProducts(A, options), accuracy, budget)


def checked_goal(tol: Any, rank: Any, max_kl: Any) -> tuple[Accuracy, float | None]:
    if tol is not None and max_kl is not None:
        raise ValueError("tol and max_kl both set the accuracy. Pass one of them.")
    return Accuracy.checked(tol, rank), None if max_kl is None else as_positive(max_kl, "max_kl")


def finish(builder: Builder, accuracy: Accuracy, budget: float | None) -> HODLR:
    return builder.matrix(accuracy) if budget is None else within_budget(builder, budget, accuracy.rank)
