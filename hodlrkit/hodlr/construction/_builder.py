"""What all the ways of building a matrix have in common.

A ``Builder`` measures the ``Scale`` of A once. An ``Accuracy`` turns ``tol`` and ``rank`` into a limit for
each level, ``Limits`` watches the memory while the ranks grow, and the result is a ``Built``.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree, build_tree, tree_depth
from hodlrkit.hodlr._algebra import warn_if_tol_is_missed
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._storage import Origin, Storage, level_thresholds
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.support._checks import EPS, Array, Reporter, as_count, as_points, as_positive
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import as_limit, format_bytes, require_memory

# Squares of entries and of their rounding errors must be ordinary numbers.
_LARGEST_NORM = 1e130
# With this much error per unit of noise variance, a log-likelihood is good to far under 0.01 nat.
_ERROR_PER_NOISE = 1e-7

# From this rank on, a single block takes many seconds.
_HIGH_RANK = 1500
# Below this size a dense matrix takes under 100 MB, so poor compression deserves no warning.
_LARGE_SIZE = 3000
REMEDY = "Loosen tol or max_kl, cap rank, or pass max_bytes to set the limit yourself."
# The quickest leaf sizes, which follow the ranks: on a line, in more dimensions, and without points.
_LINE_LEAF, _SURFACE_LEAF, _PLAIN_LEAF = 56, 128, 64
# A matrix this near its adjoint differs by rounding, and one this far was wrongly called symmetric.
_ROUNDING_ASYMMETRY, _LARGEST_ASYMMETRY = 1e-13, 1e-6
#: The squared Frobenius norm of a block's error, per squared spectral norm.
ERROR_RANK = 4


def require_safe_norm(norm: float) -> None:
    if norm != 0 and not 1 / _LARGEST_NORM < norm < _LARGEST_NORM:
        raise ValueError(
            f"A has a norm of about {norm:.0e}, outside the range {1 / _LARGEST_NORM:.0e} to "
            f"{_LARGEST_NORM:.0e} that can be compressed safely. Rescale it."
        )


@dataclass(frozen=True, eq=False)
class Scale:
    """What is known of the size of the matrix that is approximated: A, or SAS if its diagonal is uneven."""

    #: A lower bound on the spectral norm.
    norm: float
    #: The smallest noise variance, and the largest entry on the diagonal. Each is 0 if unknown.
    noise: float = 0.0
    variance: float = 0.0
    #: The diagonal of S in the caller's order, and with it a lower bound on the norm of A itself.
    rows: Array | None = None
    unscaled_norm: float | None = None

    def __post_init__(self) -> None:
        require_safe_norm(self.norm)

    def by_slot(self, tree: Tree) -> Array | float:
        """The diagonal of S in slot order."""
        return 1.0 if self.rows is None else self.rows[tree.sources]


class Truncation(NamedTuple):
    """How far the blocks of one level are cut."""

    #: The largest singular value that a block may drop. Its search may also miss that much.
    threshold: float
    #: The most terms that a block may keep.
    rank: int
    #: The most terms to find before truncating. Some more than ``rank`` bring the error near the best.
    search_rank: int


@dataclass(frozen=True)
class Accuracy:
    """What the caller asked for. With no field set, H is to stand in for a dense Cholesky factorization."""

    tol: float | None = None
    rank: int | None = None
    #: In place of the default: the error of each block, as a share of the noise variance.
    error_per_noise: float | None = None
    #: A factor on the default's error.
    slack: float = 1.0

    @classmethod
    def checked(cls, tol: Any, rank: Any) -> "Accuracy":
        return cls(
            None if tol is None else as_positive(tol, "tol", below=1),
            None if rank is None else as_count(rank, "rank", 0),
        )

    def truncation(self, threshold: float, length: int) -> Truncation:
        """For blocks of this many rows."""
        rank = length if self.rank is None else self.rank
        return Truncation(float(threshold), min(rank, length), min(rank + max(rank, 10), length))

    def thresholds(self, depth: int, scale: Scale) -> Array:
        """The threshold of each level, which is never below its rounding error."""
        if self.tol is not None:
            # The smaller norm meets ``tol`` for both A and SAS, since S ≥ 1.
            error = self.tol * min(scale.norm, scale.unscaled_norm or scale.norm)
            # Half is for what the truncation drops, and half for what the search misses.
            return level_thresholds(depth, scale.norm, error / 2)
        per_noise = self.error_per_noise
        if per_noise is None:
            # For data as rough as the signal, an error moves the likelihood by error × variance / noise².
            caution = min(1.0, 100 * scale.noise / scale.variance) if scale.variance > 0 else 1.0
            per_noise = self.slack * _ERROR_PER_NOISE * caution
        return np.maximum(per_noise * scale.noise, level_thresholds(depth, scale.norm))

    def advice(self, discarded: float, scale: Scale, capped: bool, is_verified: bool) -> str:
        """What to tell the caller should H not be positive definite."""
        if discarded <= 1e3 * EPS * scale.norm or discarded < 1e-3 * scale.noise:
            if is_verified:
                return (
                    "Compression is not the cause, since H agrees with A in a test of all its entries: A "
                    "is indefinite, or singular to rounding. Check the kernel, or raise the noise variance."
                )
            return (
                "H agrees with the sample of entries that was read, so the likely cause is a kernel that is "
                "indefinite, or singular to rounding. Check the kernel, or raise the noise variance. "
                "validate(A, H) would show entries that were missed."
            )
        name, change = ("rank", "Raise") if capped else ("tol", "Lower")
        units = "" if scale.rows is None else " (Sizes are for A with all variances scaled to the largest.)"
        if getattr(self, name) is None:
            return f"A is known only to about {discarded:.2g}. Raise the noise variance above that.{units}"
        verb = "exceeds" if discarded > scale.noise else "adds up over the levels to exceed"
        limit = f"the noise variance ({scale.noise:.2g})"
        comparison = f"{verb} {limit}" if scale.noise else "may exceed the smallest eigenvalue of A"
        return (
            f"At {name}={getattr(self, name):g} the discarded part (norm {discarded:.2g}) {comparison}. "
            f"{change} {name}, or pass max_kl instead.{units}"
        )


class Limits:
    """Watches one construction. An explicit ``max_bytes`` replaces the free memory and ends the warnings."""

    def __init__(self, tree: Tree, itemsize: int, max_bytes: float | None) -> None:
        self._tree, self._itemsize = tree, itemsize
        self._max_bytes = None if max_bytes is None else as_limit(max_bytes)
        self._is_quiet = max_bytes is not None
        self._dense = tree.size**2 * itemsize
        self._leaves = _allow_leaves(tree.size, tree.depth, itemsize, max_bytes)

    def allow_rank(self, level: int, rank: int) -> None:
        """Call before a level's blocks grow to this rank."""
        tree = self._tree
        # Finer levels are taken to lose rank as a surface's do, by √2 each.
        finer = range(level, tree.depth)
        ranks = sum(min(rank * 0.5 ** ((other - level) / 2), tree.node_length(other + 1)) for other in finer)
        needed = self._leaves + ranks * tree.slot_count * self._itemsize
        what = f"The ranks of A do not stay low: at rank {rank:,}, H"
        require_memory(needed, what, REMEDY, self._max_bytes)
        if rank > _HIGH_RANK and not self._is_quiet:
            self._is_quiet = True
            warn(
                f"{what} needs about {format_bytes(needed)}, and at full rank more than "
                f"{format_bytes(self._dense)}. {REMEDY}",
                PerformanceWarning,
            )

    def allow_factors(self, entries: float, what: str = "H") -> None:
        """Call before making factors whose size is known."""
        require_memory(self._leaves + entries * self._itemsize, what, REMEDY, self._max_bytes)

    def review(self, storage: Storage) -> None:
        """Call on the finished matrix."""
        if self._max_bytes is not None:
            require_memory(storage.nbytes, "H", REMEDY, self._max_bytes)
        is_large = self._tree.size >= _LARGE_SIZE and self._tree.depth > 0
        if is_large and storage.nbytes > 0.6 * self._dense and not self._is_quiet:
            warn(
                f"Compression does not pay: with ranks up to {max(storage.level_ranks):,}, H takes "
                f"{format_bytes(storage.nbytes)} and a dense matrix {format_bytes(self._dense)}. {REMEDY}",
                PerformanceWarning,
            )


def _allow_leaves(size: int, depth: int, itemsize: int, max_bytes: float | None) -> int:
    """Return the bytes of a tree's leaves, if they fit."""
    width = -(-size // 2**depth)
    needed = 2**depth * width**2 * itemsize
    remedy = "Lower leaf_size, give A fewer rows, or pass max_bytes to set the limit yourself."
    require_memory(needed, f"Storing leaves of {width:,} rows", remedy, max_bytes)
    return needed


@dataclass(frozen=True)
class Options:
    """The arguments of ``compress`` and ``peel`` that do not set the accuracy."""

    rng: np.random.Generator
    report: Reporter
    symmetric: bool | None = None
    points: Any = None
    leaf_size: int | None = None
    #: A ready-made tree on the same rows, in place of one from the points and ``leaf_size``.
    tree: Tree | None = None
    max_bytes: float | None = None

    def __post_init__(self) -> None:
        if self.symmetric not in (None, True, False):
            raise TypeError(f"symmetric must be True or False, not {self.symmetric!r}.")

    def checked_points(self, size: int) -> Array | None:
        points = None if self.points is None else as_points(self.points)
        if points is not None and len(points) != size:
            raise ValueError(f"points has {len(points)} rows, but A has {size}. Pass one point per row of A.")
        return points

    def tree_for(self, size: int, points: Array | None, least_default: int = 0) -> Tree:
        if self.tree is not None:
            if self.tree.size != size:
                raise ValueError(f"like has {self.tree.size} rows, but A has {size}. They must agree.")
            return self.tree
        if self.leaf_size is not None:
            leaf_size = as_count(self.leaf_size, "leaf_size")
        elif points is None:
            leaf_size = _PLAIN_LEAF
        else:
            leaf_size = max(_LINE_LEAF if points.shape[1] == 1 else _SURFACE_LEAF, least_default)
        # Sorting millions of points takes seconds, so refuse before that.
        _allow_leaves(size, tree_depth(size, leaf_size), np.dtype(float).itemsize, self.max_bytes)
        return build_tree(size, leaf_size, points)

    def is_hermitian(self, asymmetry: Callable[[], float], rounding: float = _ROUNDING_ASYMMETRY) -> bool:
        if self.symmetric is None:
            return asymmetry() <= rounding
        if self.symmetric and (gap := asymmetry()) > _LARGEST_ASYMMETRY:
            raise ValueError(
                f"A is not symmetric: it differs from its adjoint by {gap:.1g} of its largest entry. "
                "Pass symmetric=False."
            )
        return bool(self.symmetric)


@dataclass(frozen=True)
class Built:
    """An approximation of A. Its errors are measured in SAS, for the builder's scales S."""

    storage: Storage
    #: For each level, an estimate of the spectral norm of the largest error in a block.
    errors: Array
    #: Whether ``rank`` cut a block short.
    capped: bool
    #: Whether every entry of A had a part in those estimates.
    is_verified: bool = True
    matvecs: int = 0
    #: The whole error, where it was measured.
    error: float | None = None

    @property
    def frobenius_error(self) -> float:
        """A generous estimate for all the blocks together."""
        return math.hypot(*(self.errors * np.sqrt(ERROR_RANK * 2.0 ** np.arange(1, len(self.errors) + 1))))


class Builder(abc.ABC):
    """Builds one matrix, at any accuracy and as often as asked."""

    tree: Tree
    scale: Scale
    hermitian: bool
    limits: Limits
    options: Options
    #: Multiplies by the true matrix, where that costs no more than building does.
    operator: CheckedOperator | None = None
    #: Whether A is known to have no eigenvalue below the noise of its ``scale``.
    is_noise_a_floor = False

    @abc.abstractmethod
    def build(self, accuracy: Accuracy) -> Built: ...

    def matrix(self, accuracy: Accuracy) -> HODLR:
        """Build, and warn of whatever fell short."""
        built = self.build(accuracy)
        self.limits.review(built.storage)
        binding_rank = accuracy.rank if built.capped else None
        # Errors of different levels are nearly orthogonal.
        error = math.hypot(*built.errors) if built.error is None else built.error
        warn_if_tol_is_missed(
            "H has a relative error of about", error, self.scale.norm, accuracy.tol, binding_rank
        )
        advice = accuracy.advice(built.errors.max(initial=0.0), self.scale, built.capped, built.is_verified)
        # Only the default accuracy promises the likelihood of a dense factorization.
        roundings = self._roundings(built) if self.hermitian and accuracy == Accuracy() else 1.0
        least = max(self.scale.noise - built.frobenius_error, 0.0) if self.is_noise_a_floor else 0.0
        return HODLR(built.storage, Origin(built.matvecs, None, advice, roundings, least))

    def scaled_diagonal(self, storage: Storage) -> Array:
        """The sizes on the diagonal of SAS, without any noise variance that exceeds the scale."""
        diagonal = np.abs(storage.diagonal())
        diagonal = diagonal if self.scale.rows is None else diagonal * self.scale.rows**2
        return np.minimum(diagonal, self.scale.variance or np.inf)

    def _roundings(self, built: Built) -> float:
        """How many times an entry's error exceeds its rounding, unless it is far below the noise anyway."""
        if built.frobenius_error <= 1e-3 * self.scale.noise:
            return 1.0
        rounding = EPS * self.scaled_diagonal(built.storage).sum()
        return max(1.0, float(built.frobenius_error / rounding)) if rounding else 1.0
