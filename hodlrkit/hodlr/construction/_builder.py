"""What all the ways of building a matrix have in common: their options, their tree and their result."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlrkit.geometry._tree import Tree, build_tree
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._origin import Origin
from hodlrkit.hodlr._storage import Level, Storage, adjoints
from hodlrkit.hodlr.construction._accuracy import Accuracy, Scale
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.support._checks import EPS, Array, as_count, as_points
from hodlrkit.support._progress import Reporter

# The quickest leaf sizes, which follow the ranks: on a line, in more dimensions, and without points.
_LINE_LEAF, _SURFACE_LEAF, _PLAIN_LEAF = 56, 128, 64
# A matrix this near its adjoint differs by rounding, and one this far was wrongly called symmetric.
_ROUNDING_ASYMMETRY, _LARGEST_ASYMMETRY = 1e-13, 1e-6
#: The squared Frobenius norm of a block's error, per squared spectral norm.
ERROR_RANK = 4


@dataclass(frozen=True)
class Options:
    """The arguments of ``compress`` and ``peel`` that do not set the accuracy."""

    rng: np.random.Generator
    report: Reporter
    symmetric: bool | None = None
    points: Any = None
    leaf_size: int | None = None
    like: HODLR | None = None
    max_bytes: float | None = None

    def __post_init__(self) -> None:
        if self.symmetric not in (None, True, False):
            raise TypeError(f"symmetric must be True or False, not {self.symmetric!r}.")
        if self.like is not None and not isinstance(self.like, HODLR):
            raise TypeError(f"like must be a HODLR matrix, not {type(self.like).__name__}.")
        if self.like is not None and self.leaf_size is not None:
            raise ValueError("like fixes the tree, so leaf_size cannot be given with it. Leave one out.")

    def checked_points(self, size: int) -> Array | None:
        points = None if self.points is None else as_points(self.points)
        if points is not None and len(points) != size:
            raise ValueError(f"points has {len(points)} rows, but A has {size}. Pass one point per row of A.")
        return points

    def tree(self, size: int, points: Array | None, least_default: int = 0) -> Tree:
        if self.like is not None:
            if self.like.shape[0] != size:
                raise ValueError(f"like has {self.like.shape[0]} rows, but A has {size}. They must agree.")
            return self.like._storage.tree
        default = _PLAIN_LEAF if points is None else _LINE_LEAF if points.shape[1] == 1 else _SURFACE_LEAF
        leaf_size = max(default, least_default) if self.leaf_size is None else self.leaf_size
        return build_tree(size, as_count(leaf_size, "leaf_size"), points)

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
        # Errors of different levels are nearly orthogonal.
        error = math.hypot(*built.errors) if built.error is None else built.error
        accuracy.warn_if_missed(error, self.scale, built.capped)
        advice = accuracy.advice(built.errors.max(initial=0.0), self.scale, built.capped, built.is_verified)
        # Only the default accuracy promises the likelihood of a dense factorization.
        roundings = self._roundings(built) if self.hermitian and accuracy == Accuracy() else 1.0
        least = max(self.scale.noise - built.frobenius_error, 0.0) if self.is_noise_a_floor else 0.0
        return HODLR(built.storage, Origin(built.matvecs, None, advice, roundings, least))

    def scaled_diagonal(self, storage: Storage) -> Array:
        """The sizes on the diagonal of SAS, without any noise variance that exceeds the scale."""
        diagonal = np.abs(storage.leaf_diagonals.ravel()[self.tree.slots])
        diagonal = diagonal if self.scale.rows is None else diagonal * self.scale.rows**2
        return np.minimum(diagonal, self.scale.variance or np.inf)

    def _roundings(self, built: Built) -> float:
        """How many times an entry's error exceeds its rounding, unless it is far below the noise anyway."""
        if built.frobenius_error <= 1e-3 * self.scale.noise:
            return 1.0
        rounding = EPS * self.scaled_diagonal(built.storage).sum()
        return max(1.0, float(built.frobenius_error / rounding)) if rounding else 1.0


def truncate_levels(sides: list[list[Level]], thresholds: Array, rank: int | None) -> tuple[Array, bool]:
    """Cut levels in SVD form, in place. Return each one's largest dropped value, and whether rank cut any."""
    dropped, capped = np.zeros(len(thresholds)), False
    for side in sides:
        for index, level in enumerate(side):
            wanted = level.singular_values > thresholds[index]
            kept = wanted if rank is None else wanted & (level.places < rank)
            dropped[index] = max(dropped[index], level.singular_values[~kept].max(initial=0.0))
            capped |= bool((wanted != kept).any())
            side[index] = level.select(kept)
    return dropped, capped


def symmetrize(leaves: Array) -> None:
    leaves += adjoints(leaves)
    leaves /= 2
