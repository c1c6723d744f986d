"""Skeletons: a few of a box's own points, which stand for all of them in its covariances with far boxes.

Seen from afar, most kernels are nearly polynomials on a box, so a weighted sum over all its points equals one
over a few. An interpolative decomposition of the polynomials' values picks them and their weights. Unlike a
Chebyshev grid, a skeleton follows points that lie on a line or a sphere. Cost: O(p³) for a box of p points.

A product or sum of kernels on different columns has a crease wherever two points share a place or a time,
however far apart they are. No polynomial follows that, so there the kernel's own values at far points take
their place. A test on sample pairs chooses between the two, and decides how many points to keep.

Sommariva and Vianello, "Computing approximate Fekete points by QR factorizations of Vandermonde matrices".
Cheng, Gimbutas, Martinsson and Rokhlin, "On the compression of low rank matrices" (2005).
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hodlrkit.geometry._separation import near_and_far_pairs, pair_codes
from hodlrkit.geometry._tree import Boxes, Tree
from hodlrkit.kernels._evaluators import CompiledKernel
from hodlrkit.linalg._decomposition import interpolative_decomposition
from hodlrkit.multiscale._basis import Sources
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# The sample of a level's far pairs: those of the largest boxes, and so many at random for each dimension.
_LARGEST_PAIRS, _PAIRS_PER_DIMENSION = 4, 6
# Polynomials suit any hyperparameters. The kernel's values replace them only from this many points on, and
# where they leave this many times less error.
_FEWEST_BY_KERNEL, _KERNEL_ADVANTAGE = 20, 5.0
# The kernel's values are taken at these multiples of its length scales, to outlast a search's steps.
_STRETCHES = (1.0, 0.7, 1.4)
# Beyond this share of a box's sources, a skeleton saves less than it costs.
_MOST_KEPT = 0.85


class SkeletonSize(NamedTuple):
    """How many points each box keeps, and whether the kernel's values pick them, or polynomials."""

    points: int
    by_kernel: bool = False


@dataclass(frozen=True, eq=False)
class SamplePairs:
    """Some far pairs of one level, whose errors stand for those of all. Pair i has boxes 2i and 2i + 1."""

    boxes: Array
    #: Their sources before the skeletons are picked.
    sources: Sources
    whiteners: Array
    #: For how many pairs each one stands.
    shares: Array

    def blocks(self, A: KernelMatrix, sources: Sources) -> Array:
        def of_part(part: slice) -> Array:
            points, weights = sources.points[part], sources.weights[part]
            return weights[::2].mT @ A._blocks(points[::2], points[1::2]) @ weights[1::2]

        return np.concatenate(by_parts(of_part, sources, multiple=2))

    def nats(self, errors: Array) -> float:
        """About how much KL these errors in the pairs' blocks cost, for the whole level."""
        whitened = self.whiteners[::2].mT @ errors @ self.whiteners[1::2]
        return float(np.square(whitened).sum(axis=(1, 2)) @ self.shares)


class SkeletonPicker:
    """Picks the skeletons of a tree's boxes, down to the level before ``levels``."""

    def __init__(
        self, A: KernelMatrix, tree: Tree, levels: int, dimension: int, rng: np.random.Generator
    ) -> None:
        self._A, self._tree, self._dimension, self._rng = A, tree, dimension, rng
        self._positions = positions_or_zeros(A)
        self._boxes = Boxes(tree, self._positions)
        pairs = list(itertools.islice(near_and_far_pairs(self._boxes), levels))
        #: For each level, the near pairs, and the far pairs whose parents are near.
        self.near, self.far = [near for near, _ in pairs], [far for _, far in pairs]

    def sample_pairs(
        self, level: int, sources: Sources, signal: Array, noise: Array, with_distant: bool
    ) -> SamplePairs:
        """``with_distant`` adds pairs whose parents are far too. The boxes have these own covariances."""
        far = self.far[level]
        # Among clusters a few pairs of large boxes have most of the error, so those are always taken.
        by_size = far[np.argsort(-self._boxes.diameters[far + 2**level].max(axis=1))]
        strata = [(by_size[:_LARGEST_PAIRS], _LARGEST_PAIRS)]
        strata.append((by_size[_LARGEST_PAIRS:], _PAIRS_PER_DIMENSION * self._dimension))
        if with_distant:
            pairs = all_pairs(level)
            is_listed = np.isin(pair_codes(pairs), pair_codes(np.vstack([self.near[level], far])))
            strata.append((pairs[~is_listed], _PAIRS_PER_DIMENSION))
        drawn, shares = [], []
        for pairs, wanted in strata:
            count = min(wanted, len(pairs))
            drawn.append(self._rng.choice(pairs, count, replace=False))
            shares.append(np.full(count, len(pairs) / max(count, 1)))
        boxes = np.concatenate(drawn).ravel()
        return SamplePairs(
            boxes, sources.of(boxes), _whiteners(signal[boxes], noise[boxes]), np.hstack(shares)
        )

    def smallest_size(
        self, level: int, sample: SamplePairs, size: SkeletonSize, most: int, tolerance: float
    ) -> SkeletonSize | None:
        """From ``size`` on, the first that is within the tolerance. None if that is over ``most`` points."""
        most = min(most, int(_MOST_KEPT * sample.sources.points.shape[1]))
        if size.points > most:
            return None
        blocks = sample.blocks(self._A, sample.sources)

        def nats(size: SkeletonSize) -> float:
            skeletons = self.pick(level, sample.boxes, sample.sources, size)
            return sample.nats(sample.blocks(self._A, skeletons) - blocks)

        while size.points <= most:
            error = nats(size)
            if error > tolerance and not size.by_kernel and size.points >= _FEWEST_BY_KERNEL:
                by_kernel = SkeletonSize(size.points, by_kernel=True)
                if _KERNEL_ADVANTAGE * (other_error := nats(by_kernel)) < error:
                    size, error = by_kernel, other_error
            if error <= tolerance:
                return size
            growth = 1.2 if error < 1e3 * tolerance else 1.44
            size = size._replace(points=math.ceil(growth * size.points))
        return None

    def pick(self, level: int, boxes: Array, sources: Sources, size: SkeletonSize) -> Sources:
        """The skeletons of these boxes, which have these sources."""
        targets = self._far_points(level, boxes, len(_STRETCHES) * size.points) if size.by_kernel else None
        degree = min(
            lowest_degree(self._dimension, 1.4 * size.points),
            lowest_degree(self._positions.shape[1], 6 * size.points),
        )

        def of_part(part: slice) -> tuple[Array, Array]:
            points = sources.points[part]
            if targets is None:
                values = polynomials(self._positions[points], degree)
            else:
                values = self._kernel_values(points, targets[part])
            chosen, weights = interpolative_decomposition(values, size.points)
            return np.take_along_axis(points, chosen, axis=1), weights @ sources.weights[part]

        return Sources(*map(np.concatenate, zip(*by_parts(of_part, sources), strict=True)))

    def _kernel_values(self, points: Array, targets: Array) -> Array:
        evaluator, coordinates = self._A._as_evaluator(), self._A._embedded()
        if not isinstance(evaluator, CompiledKernel):
            # Such a kernel may not be defined away from the user's points.
            return evaluator.batch(coordinates[points], coordinates[targets])
        values = [
            evaluator.batch(coordinates[points] / stretch, coordinates[some] / stretch)
            for stretch, some in zip(_STRETCHES, np.hsplit(targets, len(_STRETCHES)), strict=True)
        ]
        return np.concatenate(values, axis=2)

    def _far_points(self, level: int, boxes: Array, count: int) -> Array:
        """Random points that are far from each box: mostly its own partners', and some of its ancestors'."""
        tree, shape = self._tree, (len(boxes), count)
        places, has_any = np.zeros(shape, np.int64), np.zeros((len(boxes), 1), bool)
        for above in range(level + 1):
            pairs = np.vstack([self.far[above], self.far[above][:, ::-1]])
            if len(pairs) == 0:
                continue
            pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
            ancestors = boxes[:, None] >> (level - above)
            first = np.searchsorted(pairs[:, 0], ancestors)
            partner_counts = np.searchsorted(pairs[:, 0], ancestors, "right") - first
            picks = first + (self._rng.random(shape) * partner_counts).astype(np.int64)
            partners = pairs[:, 1].take(picks, mode="clip")
            fresh = tree.bounds(above)[partners] + self._rng.integers(tree.size >> above, size=shape)
            is_inherited = (partner_counts == 0) | (has_any & (self._rng.random(shape) < 1 / 3))
            places = np.where(is_inherited, places, fresh)
            has_any |= partner_counts > 0
        return tree.order[places]


def all_pairs(level: int) -> Array:
    return np.column_stack(np.triu_indices(2**level))


def positions_or_zeros(A: KernelMatrix) -> Array:
    """The points on the kernel's scaled axes. A kernel that varies along none gets one all the same."""
    positions = np.ascontiguousarray(A._positions())
    return positions if positions.shape[1] else np.zeros((len(positions), 1))


def by_parts(function: Callable[[slice], Any], sources: Sources, multiple: int = 1) -> list[Any]:
    """Call a function in threads, on runs of boxes that fit the cache and divide by ``multiple``."""
    boxes, count = sources.points.shape
    parts = max(boxes * count * max(count, 32) // 2**17, worker_count() if boxes * count > 256 else 1)
    runs = [slice(multiple * start, multiple * end) for start, end in split_range(boxes // multiple, parts)]
    return run_tasks(function, runs)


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


def lowest_degree(dimension: int, count: float) -> int:
    """The lowest total degree that has this many polynomials."""
    return next(degree for degree in itertools.count() if math.comb(degree + dimension, degree) >= count)


def polynomials(positions: Array, degree: int) -> Array:
    """Chebyshev polynomials up to a total degree, at (boxes, points, d) positions, along the last axis.

    Each is scaled to its likely size in a kernel whose singularity lies one box away, so that a thin axis
    of a box counts for little.
    """
    axes = np.ascontiguousarray(np.moveaxis(positions, 2, 0))
    low, high = axes.min(axis=2, keepdims=True), axes.max(axis=2, keepdims=True)
    sides = high - low
    shares = sides / np.maximum(sides.max(axis=0), np.finfo(float).tiny)
    # One over the radius of the Bernstein ellipse through that singularity.
    decay = shares / (2 + np.sqrt(4 + shares**2))
    factors = chebvander((2 * (axes - low) - sides) / np.where(sides > 0, sides, 1.0), degree)
    factors = np.ascontiguousarray(factors * decay[..., None] ** np.arange(degree + 1))
    powers = _powers(len(axes), degree)
    values = factors[0].take(powers[0], axis=2)
    for factor, power in zip(factors[1:], powers[1:], strict=True):
        values *= factor.take(power, axis=2)
    return values


@functools.cache
def _powers(dimension: int, degree: int) -> Array:
    """The (dimension, count) exponents of the monomials up to a total degree."""
    # Each monomial is a product of ``degree`` factors, of which those numbered ``dimension`` are 1.
    products = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([[factors.count(axis) for axis in range(dimension)] for factors in products]).T
