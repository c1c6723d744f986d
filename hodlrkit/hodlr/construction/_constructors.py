"""The two public ways to build a HODLR matrix, and the forecast that warns when one will take minutes.

The time goes as n Σ r² over the ranks r of the levels. For a large 2-D or 3-D kernel matrix, a few small
blocks of two sizes are compressed, and their ranks are extrapolated to the root.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._budget import reference_accuracy, within_budget
from hodlrkit.hodlr.construction._builder import REMEDY, Accuracy, Builder, Options
from hodlrkit.hodlr.construction._from_entries import FromEntries
from hodlrkit.hodlr.construction._peeling import FromProducts
from hodlrkit.hodlr.construction._range_finder import FromArray
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Progress, Seed, as_count, as_positive, as_reporter, as_rng
from hodlrkit.support._errors import PerformanceWarning, warn

#: A wait of this many seconds deserves a warning.
LONG_WAIT = 60.0
# For building and factorizing, per unit of n Σ r². More cores help little, as the root takes half the time.
_SECONDS_PER_UNIT = 2e-9
# Blocks of up to this many rows are tried. Each takes a few hundredths of a second.
_TRIAL_LENGTH = 1024
# A forecast of ranks is taken to be at most this many times too high. It is usually within a half.
_FORECAST_MARGIN = 3
# The root's rank is seldom above this many times the points along its interface.
_RANK_PER_INTERFACE_POINT = 4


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
    """Build a HODLR matrix H from the entries of A, with its rows and columns in the order of A.

    Without ``tol``, ``rank`` and ``max_kl``, the result can stand in for a dense Cholesky factorization.

    Parameters
    ----------
    A : KernelMatrix, array, sparse matrix or callable
        A function gets two integer vectors and returns the block with those rows and columns. Of a built-in
        kernel that falls with distance, O(n log n) entries are read. One with broad periodic peaks on a line
        is also checked on exact rows. Any other kernel or function is read in full up to 20,000 rows. Above
        that it is checked on exact rows, which a few lone entries can escape.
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
    tree = _tree_of(like, leaf_size)
    options = Options(as_rng(rng), as_reporter(progress), symmetric, points, leaf_size, tree, max_bytes)
    with _naming_what_to_change():
        builder = _builder_for(A, size, options, accuracy, budget)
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

    Its rows and columns are in the order of A.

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
    tree = _tree_of(like, leaf_size)
    options = Options(as_rng(rng), as_reporter(progress), symmetric, points, leaf_size, tree, max_bytes)
    with _naming_what_to_change():
        builder = FromProducts(A, options)
    return finish(builder, accuracy, budget)


def checked_goal(tol: Any, rank: Any, max_kl: Any) -> tuple[Accuracy, float | None]:
    if tol is not None and max_kl is not None:
        raise ValueError("tol and max_kl both set the accuracy. Pass one of them.")
    return Accuracy.checked(tol, rank), None if max_kl is None else as_positive(max_kl, "max_kl")


def _builder_for(
    A: Any, size: int | None, options: Options, accuracy: Accuracy, budget: float | None
) -> Builder:
    builder: Builder
    if isinstance(A, KernelMatrix):
        builder = FromEntries.of_kernel(A, options, for_speed=accuracy.rank is None and budget is None)
        _check_forecast(A, builder, accuracy, budget)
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
    return builder


def _tree_of(like: Any, leaf_size: int | None) -> Tree | None:
    if like is None:
        return None
    if not isinstance(like, HODLR):
        raise TypeError(f"like must be a HODLR matrix, not {type(like).__name__}.")
    if leaf_size is not None:
        raise ValueError("like fixes the tree, so leaf_size cannot be given with it. Leave one out.")
    return like._storage.tree


def finish(builder: Builder, accuracy: Accuracy, budget: float | None) -> HODLR:
    with _naming_what_to_change():
        return builder.matrix(accuracy) if budget is None else within_budget(builder, budget, accuracy.rank)


@contextlib.contextmanager
def _naming_what_to_change() -> Iterator[None]:
    """``Limits`` counts H, but not every array on the way to it, and NumPy's own error names no argument."""
    try:
        yield
    except MemoryError as error:
        if type(error) is MemoryError:  # ours; NumPy raises a subclass
            raise
        raise MemoryError(f"Building H needs more memory than is available. {REMEDY}") from error


def _check_forecast(A: KernelMatrix, builder: FromEntries, accuracy: Accuracy, budget: float | None) -> None:
    """Refuse an H that plainly cannot fit. If it would take minutes, point to the multiscale factor."""
    builds = 1
    if budget is not None:
        accuracy = reference_accuracy(budget, builder.tree.leaf_count)
        builds = 2  # spending a budget takes about as long as building its reference
    if not (builder.hermitian and _could_be_slow(A, builds)):
        return
    size, dimension = A.shape[0], spatial_dimension(A)
    ranks = forecast_ranks(builder, accuracy, dimension)
    what = f"For {size:,} points in {dimension}-D the ranks are high (see hk.sparsify). At best, H"
    builder.limits.allow_factors(size * ranks.sum() / _FORECAST_MARGIN, what)
    seconds = builds * _seconds(A, ranks)
    if seconds > LONG_WAIT and builder.options.max_bytes is None:
        warn(
            f"compress is likely to take {format_wait(seconds)}: for {size:,} points in {dimension}-D the "
            "ranks of a HODLR matrix are high. hk.sparsify(A, max_kl=1.0) is made for such covariances, and "
            "is much faster.",
            PerformanceWarning,
        )


def forecast_seconds(A: KernelMatrix, accuracy: Accuracy, builds: float = 1) -> float:
    """About how long it takes to compress and factorize so many matrices like A.

    It is 0 if the time is plainly below ``LONG_WAIT``, or unless A is real and in two or three dimensions.
    """
    if not _could_be_slow(A, builds):
        return 0.0
    builder = FromEntries.of_kernel(A, Options(np.random.default_rng(0), as_reporter(None)), for_speed=False)
    return builds * _seconds(A, forecast_ranks(builder, accuracy, spatial_dimension(A)))


def format_wait(seconds: float) -> str:
    if seconds < 600:
        return "minutes"
    return "tens of minutes" if seconds < 7200 else "hours"


def forecast_ranks(builder: FromEntries, accuracy: Accuracy, dimension: int) -> Array:
    """The typical rank of each level."""
    tree, levels = builder.tree, np.arange(builder.tree.depth)
    lengths = tree.slot_count >> (levels + 1)
    # Boxes repeat their shape after one split along each axis, so only such levels can be compared.
    coarse = min(int(np.count_nonzero(lengths > _TRIAL_LENGTH)), tree.depth - 1 - dimension)
    if coarse < 1:
        return np.zeros(tree.depth)  # with leaves so large, a trial would be much of the work
    rank = builder.typical_rank(accuracy, coarse)
    finer_rank = builder.typical_rank(accuracy, coarse + dimension)
    # Ranks grow no faster than the interface does.
    growth = np.clip(rank / max(finer_rank, 1.0), 1, 2 ** (dimension - 1))
    limits = [accuracy.truncation(0.0, length).search_rank for length in lengths]
    return np.minimum(rank * growth ** ((coarse - levels) / dimension), limits)


def _seconds(A: KernelMatrix, ranks: Array) -> float:
    return _SECONDS_PER_UNIT * A.shape[0] * float(ranks @ ranks)


def _could_be_slow(A: KernelMatrix, builds: float) -> bool:
    size = A.shape[0]
    if size <= 2 * _TRIAL_LENGTH or A.dtype.kind == "c" or (dimension := spatial_dimension(A)) not in (2, 3):
        return False
    root_rank = min(size / 2, _RANK_PER_INTERFACE_POINT * size ** (1 - 1 / dimension))
    return builds * _SECONDS_PER_UNIT * size * 2 * root_rank**2 > LONG_WAIT


def spatial_dimension(A: KernelMatrix) -> int:
    """A sphere has three coordinates but two dimensions, and a kernel may ignore some columns."""
    return min(A.points.shape[1], A._varying_axis_count())
