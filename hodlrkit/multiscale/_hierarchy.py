"""Build the basis and each box's sources, level by level from the leaves up.

A box with few points is its own sources. A larger one keeps a skeleton, with as many points as it takes for
the covariances of far boxes to be right. That is measured on sample pairs against their children's sources.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._separation import near_and_far_pairs
from hodlrkit.geometry._tree import Boxes, Tree, build_tree
from hodlrkit.multiscale._basis import Basis, Sources, joined, moment_rotations, skeletonize
from hodlrkit.multiscale._covariances import BoxLevel, LevelCovariance, leaf_covariance, parent_covariance
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._threads import run_tasks, split_range, worker_count


class _Sizes(NamedTuple):
    """How many variables and points a box has, as tuned for speed at a given KL."""

    coarse: int
    largest_leaf: int
    most_without_skeleton: int
    smallest_skeleton: int


# By the dimension of the surface that the points lie on.
_SIZES = {
    1: _Sizes(4, 16, 16, 8),
    2: _Sizes(8, 20, 24, 15),
    3: _Sizes(10, 26, 56, 35),
    4: _Sizes(15, 40, 256, 128),
}
_LARGEST_SKELETON = 1024
_SAMPLE_BOXES, _SAMPLE_PAIRS = 48, 16
_NO_PAIRS = np.empty((0, 2), np.int64)

NOT_SMOOTH = (
    "The kernel is not smooth away from the diagonal, so interpolation cannot represent it: it may be "
    "periodic, oscillating or discontinuous, or vary in too many dimensions. Use hodlrkit.compress, or "
    "method='hodlr' in the regressor."
)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """All that turns a kernel into covariances of boxes. It can serve other hyperparameters too."""

    basis: Basis
    boxes: Boxes
    levels: list[BoxLevel]

    def covariances(self, A: KernelMatrix) -> list[LevelCovariance]:
        """Those of any matrix on the same points, root first."""
        covariances = [leaf_covariance(A._nugget, self.levels[-1].sources)]
        for level in reversed(range(len(self.levels) - 1)):
            children, near, rotations = (
                self.levels[level + 1],
                self.levels[level].near,
                self.basis.rotations[level],
            )
            covariances.insert(
                0, parent_covariance(A._evaluator, A._coordinates, children, covariances[0], near, rotations)
            )
        return covariances


def build_hierarchy(
    A: KernelMatrix, tolerance: float, rng: np.random.Generator
) -> tuple[Hierarchy, list[LevelCovariance]]:
    """Return it with A's covariances. Interpolation may cost about ``tolerance`` nats on each level."""
    positions = np.ascontiguousarray(A._positions())
    positions = positions if positions.shape[1] else np.zeros((len(positions), 1))
    tree = build_tree(len(positions), _SIZES[min(positions.shape[1], 4)].largest_leaf, positions)
    dimension = _surface_dimension(tree, positions)
    coarse, largest_leaf, most_exact, count = _SIZES[dimension]
    if dimension != min(positions.shape[1], 4):
        tree = build_tree(len(positions), largest_leaf, positions)
    boxes, scales = Boxes(tree, positions), _scales(A, tree)
    inexact_levels = sum(tree.node_length(level) > most_exact for level in range(tree.depth))
    pairs = list(itertools.islice(near_and_far_pairs(boxes), inexact_levels))

    basis, levels, covariances = Basis(tree, scales, []), list[BoxLevel](), list[LevelCovariance]()
    for level in range(tree.depth, -1, -1):
        sources = joined(levels[0].sources, coarse) if levels else _leaf_sources(tree, scales)
        rotations = np.concatenate(_by_parts(moment_rotations, sources, positions, coarse))
        sources = Sources(sources.points, sources.weights @ rotations)
        near, far = pairs[level] if level < inexact_levels else (_NO_PAIRS, _NO_PAIRS)
        if levels:
            covariance = parent_covariance(
                A._evaluator, A._coordinates, levels[0], covariances[0], near, rotations
            )
        else:
            covariance = leaf_covariance(A._nugget, sources)
        if len(far):
            test = _InterpolationTest(A, positions, BoxLevel(sources, near), covariance, far, boxes, rng)
            count = test.smallest_skeleton(count, dimension, tolerance)
        if level < inexact_levels:
            parts = _by_parts(skeletonize, sources, positions, count, dimension)
            sources = Sources(*map(np.concatenate, zip(*parts, strict=True)))
        basis.rotations.insert(0, rotations)
        levels.insert(0, BoxLevel(sources, near))
        covariances.insert(0, covariance)
    return Hierarchy(basis, boxes, levels), covariances


class _InterpolationTest:
    """Some far pairs of a level, whose errors in nats stand for those of all."""

    def __init__(
        self,
        A: KernelMatrix,
        positions: Array,
        level: BoxLevel,
        covariance: LevelCovariance,
        far: Array,
        boxes: Boxes,
        rng: np.random.Generator,
    ) -> None:
        # Among clusters a few pairs of large boxes have most of the error, so those are always taken.
        sizes = boxes.diameters[far + len(level.sources.points)].max(axis=1)
        largest, rest = np.split(np.argsort(-sizes), [_SAMPLE_PAIRS // 4])
        drawn = rng.choice(rest, min(len(rest), _SAMPLE_PAIRS - len(largest)), replace=False)
        shares = np.concatenate([np.ones(len(largest)), np.full(len(drawn), len(rest) / max(len(drawn), 1))])
        sample = far[np.concatenate([largest, drawn])].ravel()
        self._A, self._positions, self._sources = A, positions, level.sources.of(sample)
        self._blocks = self._blocks_of(self._sources)
        own = covariance.near[level.near[:, 0] == level.near[:, 1]][sample]
        self._whiteners, self._shares = _whiteners(own, covariance.noise[sample]), shares

    def smallest_skeleton(self, count: int, dimension: int, tolerance: float) -> int:
        """How many points, ``count`` or more, keep the error within the tolerance."""
        whole = self._sources.points.shape[1]
        while count < whole:
            parts = _by_parts(skeletonize, self._sources, self._positions, count, dimension, multiple=2)
            errors = np.concatenate(run_tasks(self._blocks_of, parts)) - self._blocks
            errors = self._whiteners[::2].mT @ errors @ self._whiteners[1::2]
            if np.square(errors).sum(axis=(1, 2)) @ self._shares <= tolerance:
                return count
            count = math.ceil(1.2 * count)
        if whole > _LARGEST_SKELETON:
            raise ValueError(NOT_SMOOTH)
        return whole

    def _blocks_of(self, sources: Sources) -> Array:
        coordinates = self._A._coordinates[sources.points]
        values = self._A._evaluator.batch(coordinates[::2], coordinates[1::2])
        return sources.weights[::2].mT @ values @ sources.weights[1::2]


def _whiteners(signal: Array, noise: Array) -> Array:
    """Roughly the inverse root of each box's covariance given its neighbours, against which an error counts.

    From exponential to Gaussian kernels, the true cost was 0.02 to 1.5 times what this gives.
    """
    variances, directions = np.linalg.eigh(signal)
    variances = np.abs(variances) + np.finfo(float).tiny
    # The faster a box's own variances fall, the smoother the kernel and the more its neighbours explain.
    falloff = np.minimum(variances[:, :1] / variances[:, signal.shape[1] // 2, None], 1.0)
    given_others = variances * falloff + np.linalg.eigvalsh(noise)[:, :1]
    return directions / np.sqrt(np.maximum(given_others, 1e3 * EPS * variances[:, -1:]))[:, None]


def _by_parts(
    function: Callable[..., Any], sources: Sources, *arguments: Any, multiple: int = 1
) -> list[Any]:
    """Call a function in threads, on runs of boxes that fit the cache and divide by ``multiple``."""
    boxes, count = sources.points.shape
    parts = max(boxes * count * max(count, 32) // 2**17, worker_count() if boxes * count > 256 else 1)
    runs = [slice(multiple * start, multiple * end) for start, end in split_range(boxes // multiple, parts)]
    return run_tasks(lambda run: function(sources.of(run), *arguments), runs)


def _leaf_sources(tree: Tree, scales: Array) -> Sources:
    weights = 1 / scales[tree.sources]
    weights[tree.pads] = 0
    shape = tree.leaf_count, tree.width
    return Sources(tree.sources.reshape(shape), weights.reshape(shape)[..., None] * np.eye(tree.width))


def _sample_of_boxes(tree: Tree, level: int) -> Array:
    """The points of some boxes that are spread over a level, cut to one length."""
    starts = tree.bounds(level)[: -1 : max(1, 2**level // _SAMPLE_BOXES)]
    return tree.order[starts[:, None] + np.arange(tree.size >> level)]


def _surface_dimension(tree: Tree, positions: Array) -> int:
    """Along how many axes most small boxes extend: 1 for tracks, 2 for a sphere, and at most 4."""
    sample = positions[_sample_of_boxes(tree, max(tree.depth - 3, 0))]
    spreads = np.linalg.svd(sample - sample.mean(axis=1, keepdims=True), compute_uv=False)
    counts = (spreads > 0.15 * spreads[:, :1]).sum(axis=1)
    return int(np.clip(np.quantile(counts, 0.75, method="higher"), 1, 4))


def _scales(A: KernelMatrix, tree: Tree) -> Array:
    """Roughly each point's deviation given its neighbours: its noise, and a share of its signal."""
    signal = A._evaluator.diagonal(A._coordinates)
    if not ((variances := signal + A._nugget) > 0).all():
        raise NotPositiveDefiniteError(
            f"A has the variance {variances.min():g} at index {variances.argmin()}, so it is not positive "
            "definite. Check the kernel, or raise the noise variance."
        )
    signal, sample = np.abs(signal), _sample_of_boxes(tree, tree.depth)
    deviations = np.sqrt(np.where(signal[sample] > 0, signal[sample], 1.0))
    blocks = A._evaluator.batch(A._coordinates[sample], A._coordinates[sample])
    share = np.median(np.linalg.eigvalsh(blocks / deviations[:, None] / deviations[..., None]))
    return np.sqrt(np.abs(A._nugget) + max(share, 1e-10) * signal)
