"""Foresee that compressing a large 2-D or 3-D kernel matrix will take minutes.

The time goes as n Σ r² over the ranks r of the levels. A few small blocks of two sizes are compressed, and
their ranks are extrapolated to the root. That is quick, and gives the order of magnitude.
"""

import numpy as np

from hodlrkit.hodlr.construction._accuracy import Accuracy
from hodlrkit.hodlr.construction._budget import reference_accuracy
from hodlrkit.hodlr.construction._builder import Options
from hodlrkit.hodlr.construction._from_entries import FromEntries
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._progress import as_reporter

#: A wait of this many seconds deserves a warning.
LONG_WAIT = 60.0
# For building and factorizing, per unit of n Σ r². More cores help little, as the root takes half the time.
_SECONDS_PER_UNIT = 2e-9
_TRIAL_LENGTH = 1024
# The root's rank is seldom above this many times the points along its interface.
_RANK_PER_INTERFACE_POINT = 4


def warn_if_slow(A: KernelMatrix, builder: FromEntries, accuracy: Accuracy, budget: float | None) -> None:
    """Point to the multiscale factor, if that can take A and this builder would need minutes."""
    builds = 1
    if budget is not None:
        # Spending a budget takes about as long as building its reference.
        accuracy, builds = reference_accuracy(budget, builder.tree.leaf_count), 2
    if not (builder.hermitian and _could_be_slow(A, builds)):
        return
    if (seconds := builds * _seconds(A, builder, accuracy)) > LONG_WAIT:
        warn(
            f"compress is likely to take {format_wait(seconds)}: for {A.shape[0]:,} points in "
            f"{spatial_dimension(A)}-D the ranks of a HODLR matrix are high. hk.sparsify(A, max_kl=1.0) is "
            "made for such covariances, and is much faster.",
            PerformanceWarning,
        )


def forecast_seconds(A: KernelMatrix, accuracy: Accuracy, builds: float = 1) -> float:
    """About how long it takes to compress and factorize so many matrices like A.

    It is 0 if the time is plainly below ``LONG_WAIT``, or unless A is real and in two or three dimensions.
    """
    if not _could_be_slow(A, builds):
        return 0.0
    builder = FromEntries.of_kernel(A, Options(np.random.default_rng(0), as_reporter(None)), for_speed=False)
    return builds * _seconds(A, builder, accuracy)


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
    rank, finer_rank = (builder.typical_rank(accuracy, level) for level in (coarse, coarse + dimension))
    # Ranks grow no faster than the interface does.
    growth = np.clip(rank / max(finer_rank, 1.0), 1, 2 ** (dimension - 1))
    limits = [accuracy.truncation(0.0, length).search_rank for length in lengths]
    return np.minimum(rank * growth ** ((coarse - levels) / dimension), limits)


def _seconds(A: KernelMatrix, builder: FromEntries, accuracy: Accuracy) -> float:
    ranks = forecast_ranks(builder, accuracy, spatial_dimension(A))
    return _SECONDS_PER_UNIT * A.shape[0] * float(ranks @ ranks)


def _could_be_slow(A: KernelMatrix, builds: float) -> bool:
    size = A.shape[0]
    if size <= 2 * _TRIAL_LENGTH or A.dtype.kind == "c" or (dimension := spatial_dimension(A)) not in (2, 3):
        return False
    root_rank = min(size / 2, _RANK_PER_INTERFACE_POINT * size ** (1 - 1 / dimension))
    return builds * _SECONDS_PER_UNIT * size * 2 * root_rank**2 > LONG_WAIT


def spatial_dimension(A: KernelMatrix) -> int:
    """A sphere has three coordinates but two dimensions, and a kernel may ignore some columns."""
    return min(A.points.shape[1], int(np.count_nonzero(A._evaluator.axis_scales())))
