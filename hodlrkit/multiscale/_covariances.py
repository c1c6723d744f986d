"""The covariances between the variables of two boxes of a level.

Two far boxes get theirs from the kernel between their sources. Two near boxes with many points get theirs
from the four pairs of their children, so those are computed once, from the leaves up, and kept. Noise touches
only a box's own block. Cost: a few thousand kernel values a point in 2-D.

Alm, Harbrecht and Krämer, "The H²-wavelet method" (2014).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._separation import children_of_pairs, pair_codes
from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator
from hodlrkit.multiscale._basis import Sources
from hodlrkit.multiscale._layouts import runs_of
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._threads import run_tasks

# The kernel is evaluated between one box and about this many points of others, which stays in the cache.
_STRIP = 384
# Between boxes with more sources than this, the kernel's values are not stored at all.
_MOST_IN_STRIPS = 512
_NEAR_PAIRS_PER_TASK = 2048


@dataclass(frozen=True, eq=False)
class BoxLevel:
    """A level's variables as sums over points, and the sorted pairs that are too near for those sums."""

    sources: Sources
    near: Array
    #: Whether neither this level nor any below has skeletons.
    is_exact: bool


class InterpolationError(NotPositiveDefiniteError):
    """Interpolated covariances are not good enough. That shows nothing about the kernel itself."""


def not_definite() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        "A is singular to rounding, or indefinite: given its neighbours, some variable has no variance left. "
        "Repeated points do that, as does a smooth kernel with too little noise. Raise the noise variance, "
        "and check that the kernel is positive definite on these points."
    )


def require_definite(succeeded: bool, is_exact: bool) -> None:
    if not succeeded:
        raise not_definite() if is_exact else InterpolationError()


class LevelCovariance(NamedTuple):
    """What is kept of one matrix at one level: a block for each near pair, and each box's block of noise."""

    near: Array
    noise: Array


class PairBlocks:
    """All that is needed to compute the blocks of some pairs of boxes, here or on another machine.

    The far pairs' boxes are numbered anew, so that only their sources are held.
    """

    def __init__(self, level: BoxLevel, coordinates: Array, pairs: Array, width: int) -> None:
        self.count, self.width = len(pairs), width
        codes, near_codes = pair_codes(pairs), np.append(pair_codes(level.near), np.iinfo(np.int64).max)
        places = np.searchsorted(near_codes, codes)
        is_near = near_codes[places] == codes
        self.near, self.places = np.flatnonzero(is_near), places[is_near]
        self.is_reversed = pairs[self.near, 0] > pairs[self.near, 1]
        far = np.flatnonzero(~is_near)
        self.far = far[np.argsort(pairs[far, 0], kind="stable")]
        boxes, renumbered = np.unique(pairs[self.far], return_inverse=True)
        self.these, self.those = np.ascontiguousarray(renumbered.reshape(-1, 2).T)
        self.coordinates = coordinates[level.sources.points[boxes]]
        self.weights = np.ascontiguousarray(level.sources.weights[boxes, :, :width])

    def known(self, covariance: LevelCovariance) -> Array:
        """The blocks of the near pairs."""
        blocks = covariance.near[self.places, : self.width, : self.width]
        blocks[self.is_reversed] = blocks[self.is_reversed].mT
        return blocks

    def evaluate(self, evaluator: Evaluator, known: Array, out: Array | None = None) -> Array:
        """The (pairs, width, width) blocks, without noise."""
        blocks = np.empty((self.count, self.width, self.width)) if out is None else out
        blocks[self.near] = known
        _, count, dimension = self.coordinates.shape
        per_strip = max(1, _STRIP // count)
        if count > _MOST_IN_STRIPS:
            for place, box, other in zip(self.far, self.these, self.those, strict=True):
                half = evaluator.multiply(self.coordinates[box], self.coordinates[other], self.weights[other])
                blocks[place] = self.weights[box].T @ half
            return blocks
        if isinstance(evaluator, CompiledKernel):
            from hodlrkit.multiscale._conditionals_loops import WORK_SIZE, contract_pairs

            columns = np.ascontiguousarray(self.coordinates.reshape(-1, dimension).T)
            work = np.empty(WORK_SIZE + per_strip * count * (dimension + count + self.width))
            pairs = self.these, self.those, self.far
            contract_pairs(evaluator.table, columns, self.weights, *pairs, per_strip, blocks, work)
            return blocks
        # A call into Python costs more than a strip outside the cache, so each box gets one call.
        for run in runs_of(np.diff(self.these, prepend=-1) > 0):
            box, others = self.these[run.start], self.those[run]
            strip = evaluator.cross(self.coordinates[box], self.coordinates[others].reshape(-1, dimension))
            halves = (self.weights[box].T @ strip).reshape(self.width, -1, count).swapaxes(0, 1)
            blocks[self.far[run]] = halves @ self.weights[others]
        return blocks


def leaf_covariance(nugget: Array, sources: Sources) -> LevelCovariance:
    noise = sources.weights.mT @ (nugget[sources.points][..., None] * sources.weights)
    return LevelCovariance(np.empty((0, *noise.shape[1:])), noise)


def parent_covariance(
    evaluator: Evaluator,
    coordinates: Array,
    children: BoxLevel,
    covariance: LevelCovariance,
    near: Array,
    rotations: Array,
    advance: Callable[[float], None] = lambda share: None,
) -> LevelCovariance:
    """The covariance of the level above ``children``, which has these near pairs and rotations.

    ``advance`` gets the share of each part of the work as it ends.
    """
    coarse = rotations.shape[1] // 2
    halves = rotations.reshape(-1, coarse, 2 * coarse)
    noise = halves.mT @ covariance.noise[:, :coarse, :coarse] @ halves
    blocks = np.empty((len(near), 2 * coarse, 2 * coarse))
    if evaluator.is_zero:
        return LevelCovariance(np.broadcast_to(0.0, blocks.shape), noise[::2] + noise[1::2])

    def merge_children(part: slice) -> None:
        pairs = PairBlocks(children, coordinates, children_of_pairs(near[part]).reshape(-1, 2), coarse)
        quarters = pairs.evaluate(evaluator, pairs.known(covariance)).reshape(-1, 2, 2, coarse, coarse)
        joined = quarters.swapaxes(2, 3).reshape(-1, 2 * coarse, 2 * coarse)
        blocks[part] = rotations[near[part, 0]].mT @ joined @ rotations[near[part, 1]]
        advance(len(joined) / len(near))

    step = max(1, min(_NEAR_PAIRS_PER_TASK, 2**24 // children.sources.points.shape[1] ** 2 // 4))
    parts = [slice(start, start + step) for start in range(0, len(near), step)]
    run_tasks(merge_children, parts)
    return LevelCovariance(blocks, noise[::2] + noise[1::2])
