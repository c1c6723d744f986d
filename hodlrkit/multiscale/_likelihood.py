"""What a Gaussian likelihood, its gradient and its Fisher information need of H, in one pass over the groups.

Each is a sum over the groups, so no factor is stored. The gradient is exactly that of the approximate
likelihood for a fixed plan. Cost: about 3 N² operations for each predicted variable and hyperparameter,
beside the factorization of a group of N variables.

The sums run over a forest: some boxes of one level, with their descendants down to another. Covariances and
data go up from its lowest level, and then its groups are independent. One machine takes the whole tree as its
forest. On a cluster, a task takes a subtree with its halo, the boxes that it is regressed on. It sums over
the lowest few levels, which hold nearly all the work, and returns the coarse covariances and data of the
highest of those. The levels above are then one more forest. A task keeps nothing between passes, so any
worker can run it again, and its memory does not grow with n.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation" (2021).
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.kernels._known_kernels import theta_size
from hodlrkit.multiscale._basis import Sources
from hodlrkit.multiscale._conditionals import GroupBatch, Pattern, square_size, top_level
from hodlrkit.multiscale._covariances import (
    BoxLevel,
    InterpolationError,
    LevelCovariance,
    leaf_covariance,
    parent_covariance,
    require_definite,
)
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._layouts import LikelihoodSums, Segments, total
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._cluster import Workers
from hodlrkit.support._memory import aligned_zeros, require_memory
from hodlrkit.support._threads import run_tasks, serial_blas

# With the usual interpolation, tr(H⁻¹A) − n reached the KL itself. This share of its nats leaves a hundredth.
_FINE_INTERPOLATION = 1e-4
# For each entry of a dense level, a pass holds so many bytes for its factor, and as many for each matrix.
_DENSE_BYTES_PER_MATRIX = 11


@dataclass(frozen=True, eq=False)
class Plan:
    """A basis and a pattern for some points, and the KL that they were expected to leave when chosen."""

    hierarchy: Hierarchy
    patterns: list[Pattern]
    kl: float

    def finely_interpolated(self, A: KernelMatrix) -> "Plan":
        """Interpolation moves the KL only in the second order, but log det H in the first."""
        if self.hierarchy.looseness <= _FINE_INTERPOLATION:
            return self
        return replace(self, hierarchy=self.hierarchy.with_new_sources(A, _FINE_INTERPOLATION)[0])


def likelihood_sums(
    plan: Plan, A: KernelMatrix, columns: Array, with_derivatives: bool, client: Any = None
) -> LikelihoodSums:
    """The sums for Z = ``columns``. The derivatives are in ``A.kernel.theta``, and empty unless asked for."""
    directions, mixing = _directions(A, theta_size(A.kernel) if with_derivatives else 0)
    with serial_blas():
        sums = _sums_with_sound_covariances(plan, [A, *directions], columns, client)

    # The derivative along A itself is known without a pass.
    logdet_gradient = np.append(len(columns), sums.logdet_gradient)
    fisher = np.empty((len(directions) + 1,) * 2)
    fisher[1:, 1:] = sums.fisher
    fisher[0] = fisher[:, 0] = logdet_gradient / 2
    return LikelihoodSums(
        float(sums.logdet[0] + 2 * np.log(plan.hierarchy.basis.scales).sum()),
        sums.gram,
        mixing @ logdet_gradient,
        np.tensordot(mixing, np.concatenate([-sums.gram[None], sums.gram_gradient]), 1),
        mixing @ fisher @ mixing.T,
    )


def _sums_with_sound_covariances(
    plan: Plan, matrices: list[KernelMatrix], columns: Array, client: Any
) -> LikelihoodSums:
    """The plan gets new skeletons if it must, for this pass alone."""
    A = matrices[0]
    hierarchy, top = plan.hierarchy.suited_to(A), top_level(plan.hierarchy, plan.patterns)
    if top and client is None:
        needed = _DENSE_BYTES_PER_MATRIX * (len(matrices) + 1) * plan.patterns[top].widths(hierarchy)[0] ** 2
        remedy = "Raise max_kl or the noise variance, or use fewer points."
        require_memory(needed, "The likelihood of points that all depend on one another", remedy)
    while True:
        used = hierarchy.all_near_above(top)
        try:
            if client is None:
                return _sums_on_this_machine(used, plan.patterns, matrices, columns)
            return sums_on_cluster(client, used, plan.patterns, matrices, columns)
        except InterpolationError:
            looseness = hierarchy.next_looseness(A)
        hierarchy = hierarchy.with_new_sources(A, looseness)[0]


def _sums_on_this_machine(
    hierarchy: Hierarchy, patterns: list[Pattern], matrices: list[KernelMatrix], columns: Array
) -> LikelihoodSums:
    tree = tree_forest(hierarchy, patterns, hierarchy.basis.tree.depth, matrices)
    leaves = leaf_values(tree.levels[-1].sources, [matrix._total_noise() for matrix in matrices], columns)
    return forest_sums(tree, [matrix._as_evaluator() for matrix in matrices], leaves)[0]


def _directions(A: KernelMatrix, count: int) -> tuple[list[KernelMatrix], Array]:
    """Few matrices, the diagonal ones last, and the weights that make each derivative from A and those.

    The derivative in an overall variance is A plus a diagonal, and diagonals are often multiples of one
    another. So a variance, a length scale and a noise level need only two directions.
    """
    directions: list[KernelMatrix] = []
    mixing = np.zeros((count, count + 1))
    for index in range(count):
        mixing[index, 0], matrix = A._split_derivative(index)
        for place, earlier in enumerate(directions):
            if (multiple := _diagonal_multiple(matrix, earlier)) is not None:
                mixing[index, 1 + place] = multiple
                break
        else:
            directions.append(matrix)
            mixing[index, len(directions)] = 1.0
    order = np.argsort([matrix._is_diagonal() for matrix in directions], kind="stable")
    return [directions[place] for place in order], mixing[:, np.append(0, order + 1)]


def _diagonal_multiple(matrix: KernelMatrix, earlier: KernelMatrix) -> float | None:
    """The number that turns ``earlier`` into ``matrix``, if both are diagonal and there is one."""
    if not (matrix._is_diagonal() and earlier._is_diagonal()):
        return None
    vector, other = matrix._total_noise(), earlier._total_noise()
    peak = np.abs(other).argmax()
    factor = vector[peak] / other[peak] if other[peak] else 0.0
    return float(factor) if np.allclose(vector, factor * other, rtol=8 * EPS, atol=0) else None


@dataclass(frozen=True, eq=False)
class Forest:
    """Its lists start at the top, and box b of a level has the children 2b and 2b + 1."""

    coordinates: Array
    levels: list[BoxLevel]
    #: Of each level but the lowest.
    rotations: list[Array]
    #: The groups to sum over, in runs, each with its place in ``levels``.
    batches: list[tuple[int, Segments]]


class LevelValues(NamedTuple):
    """One level's covariance under each matrix, and its (boxes, width, columns) variables of the data."""

    covariances: list[LevelCovariance]
    variables: Array


def leaf_values(leaves: Sources, nuggets: list[Array], columns: Array) -> LevelValues:
    covariances = [leaf_covariance(nugget, leaves) for nugget in nuggets]
    return LevelValues(covariances, leaves.weights.mT @ columns[leaves.points])


def forest_sums(
    forest: Forest, evaluators: list[Evaluator], lowest: LevelValues, client: Any = None
) -> tuple[LikelihoodSums, LevelValues]:
    """The sums over the forest's batches, and the values of its top level.

    The matrices are the covariance and then the directions of its derivatives, with the diagonal ones last.
    """
    values = [lowest]
    for place in reversed(range(len(forest.rotations))):
        values.insert(0, _parent_values(forest, place, evaluators, values[0]))
    with_blocks = evaluators[:1] + [each for each in evaluators[1:] if not each.is_zero]

    def prepare(index: int) -> tuple[Any, ...]:
        place, segments = forest.batches[index]
        batch = GroupBatch(forest.levels[place], forest.coordinates, segments)
        covariances, variables = values[place]
        known = [batch.pairs.known(each) for each in covariances[: len(with_blocks)]]
        noises = np.stack([each.noise[batch.boxes] for each in covariances])
        return batch, known, noises, variables[batch.boxes]

    workers = Workers(client, lambda prepared: _batch_sums(with_blocks, *prepared))
    parts = workers.map(range(len(forest.batches)), prepare=prepare)
    return total(parts, lowest.variables.shape[2], len(evaluators) - 1), values[0]


def _parent_values(
    forest: Forest, place: int, evaluators: list[Evaluator], below: LevelValues
) -> LevelValues:
    children, near, rotations = forest.levels[place + 1], forest.levels[place].near, forest.rotations[place]
    covariances = [
        parent_covariance(evaluator, forest.coordinates, children, covariance, near, rotations)
        for evaluator, covariance in zip(evaluators, below.covariances, strict=True)
    ]
    boxes, width, _ = rotations.shape
    return LevelValues(covariances, rotations.mT @ below.variables[:, : width // 2].reshape(boxes, width, -1))


def _batch_sums(
    evaluators: list[Evaluator], batch: GroupBatch, known: list[Array], noises: Array, variables: Array
) -> LikelihoodSums:
    from hodlrkit.multiscale._conditionals_loops import add_groups

    segments, directions, count = batch.layout.segments, len(noises) - 1, variables.shape[2]
    blocks = np.empty((len(evaluators), batch.pairs.count, batch.width, batch.width))
    for evaluator, near, out in zip(evaluators, known, blocks, strict=True):
        batch.pairs.evaluate(evaluator, near, out)
    indices = concatenated_ranges(segments.boxes * batch.width + segments.firsts, segments.lengths)
    sums, height, width = total([], count, directions), segments.heights.max(), segments.widths.max()
    beside_square = (width + count) * (2 * (directions + 1) * height + 2 * count + 24)
    work = aligned_zeros((square_size(segments) + int(beside_square),))
    succeeded = add_groups(batch.layout, blocks, noises, indices, variables.reshape(-1, count), sums, work)
    require_definite(succeeded, batch.is_exact)
    return sums


# Larger subtrees have relatively thinner halos, and take more of a worker's memory.
_MOST_POINTS = 2**16
# The levels that a task sums over, above the leaves. More would send fewer coarse values, and a wider halo.
_TASK_LEVELS = 4


class _Subtree(NamedTuple):
    """A forest with its own numbering of boxes and points, and all that is known at those points."""

    forest: Forest
    nuggets: list[Array]
    columns: Array
    #: Which boxes of the forest's top level are not its halo.
    own: slice


def sums_on_cluster(
    client: Any, hierarchy: Hierarchy, patterns: list[Pattern], matrices: list[KernelMatrix], columns: Array
) -> LikelihoodSums:
    """What ``forest_sums`` gives for the whole tree."""
    top = max(hierarchy.basis.tree.depth - _TASK_LEVELS, 0)
    wanted = max(len(columns) / _MOST_POINTS, sum(client.nthreads().values()), 1)
    step = 2 ** max(top - math.ceil(math.log2(wanted)), 0)
    starts = range(0, 2**top, step)

    def prepare(start: int) -> _Subtree:
        return _cut(hierarchy, patterns[top:], slice(start, start + step), matrices, columns)

    evaluators = [matrix._as_evaluator() for matrix in matrices]
    workers = Workers(client, functools.partial(_subtree_sums, evaluators))
    parts, values = zip(*workers.map(starts, prepare=prepare), strict=True)

    upper = tree_forest(hierarchy, patterns[:top], top, matrices)
    rest, _ = forest_sums(upper, evaluators, _joined(values), client)
    return total([*parts, rest], columns.shape[1], len(matrices) - 1)


def tree_forest(
    hierarchy: Hierarchy, patterns: list[Pattern], lowest: int, matrices: list[KernelMatrix]
) -> Forest:
    """The tree from its root down to the level ``lowest``, with all the groups of these patterns."""
    groups = [np.arange(len(pattern.neighbours)) for pattern in patterns]
    batches = _batches(hierarchy, patterns, groups, len(matrices))
    rotations = hierarchy.basis.rotations[:lowest]
    return Forest(matrices[0]._embedded(), hierarchy.levels[: lowest + 1], rotations, batches)


def _batches(
    hierarchy: Hierarchy, patterns: list[Pattern], groups: list[Array], matrix_count: int
) -> list[tuple[int, Segments]]:
    # The leaves first: they take longest, and a failure there needs no second try.
    runs = [
        (place, run)
        for place, pattern in reversed(list(enumerate(patterns)))
        for run in pattern.batches(hierarchy, groups[place], matrix_count)
    ]
    return run_tasks(lambda run: (run[0], patterns[run[0]].segments(hierarchy, run[1])), runs)


def _cut(
    hierarchy: Hierarchy, patterns: list[Pattern], own: slice, matrices: list[KernelMatrix], columns: Array
) -> _Subtree:
    """The task for the boxes ``own`` of the first pattern's level. It has the groups that start in them."""
    top = patterns[0].level
    groups = []
    for place, pattern in enumerate(patterns):
        first_box, end_box = own.start << place, own.stop << place
        groups.append(np.arange(math.ceil(first_box / pattern.members), math.ceil(end_box / pattern.members)))
    batches = _batches(hierarchy, patterns, groups, len(matrices))
    own_boxes = np.arange(own.start, own.stop)
    partners = _pairs_from(hierarchy.levels[top].near, own_boxes)[:, 1]
    roots = np.unique(
        np.concatenate([own_boxes, partners, *(each.boxes >> place for place, each in batches)])
    )
    # Renumbering keeps the order, so pairs stay sorted and children stay beside each other.
    boxes = [
        concatenated_ranges(roots << place, np.full(len(roots), 1 << place)) for place in range(len(patterns))
    ]
    points = np.unique(hierarchy.levels[-1].sources.points[boxes[-1]])
    levels = []
    for level, kept in zip(hierarchy.levels[top:], boxes, strict=True):
        near, sources = _pairs_from(level.near, kept), level.sources.of(kept)
        sources = Sources(np.searchsorted(points, sources.points), sources.weights)
        near = np.searchsorted(kept, near[np.isin(near[:, 1], kept)])
        levels.append(BoxLevel(sources, near, level.is_exact))
    forest = Forest(
        matrices[0]._embedded()[points],
        levels,
        [hierarchy.basis.rotations[top + place][kept] for place, kept in enumerate(boxes[:-1])],
        [(place, each._replace(boxes=np.searchsorted(boxes[place], each.boxes))) for place, each in batches],
    )
    nuggets = [each._total_noise()[points] for each in matrices]
    first = int(np.searchsorted(roots, own.start))
    return _Subtree(forest, nuggets, columns[points], slice(first, first + len(own_boxes)))


def _pairs_from(pairs: Array, boxes: Array) -> Array:
    """Those of the sorted pairs whose first box is one of these."""
    starts, ends = (np.searchsorted(pairs[:, 0], boxes, side) for side in ("left", "right"))
    return pairs[concatenated_ranges(starts, ends - starts)]


def _subtree_sums(evaluators: list[Evaluator], subtree: _Subtree) -> tuple[LikelihoodSums, LevelValues]:
    """A worker's task. Of the top level, it returns the coarse parts of its own boxes and of their pairs."""
    forest, own = subtree.forest, subtree.own
    leaves = leaf_values(forest.levels[-1].sources, subtree.nuggets, subtree.columns)
    sums, top = forest_sums(forest, evaluators, leaves)
    pairs = slice(*np.searchsorted(forest.levels[0].near[:, 0], [own.start, own.stop]))
    coarse = slice(top.variables.shape[1] // 2)
    covariances = [
        LevelCovariance(each.near[pairs, coarse, coarse], each.noise[own, coarse, coarse])
        for each in top.covariances
    ]
    return sums, LevelValues(covariances, top.variables[own, coarse])


def _joined(parts: tuple[LevelValues, ...]) -> LevelValues:
    by_matrix = zip(*(part.covariances for part in parts), strict=True)
    covariances = [LevelCovariance(*map(np.concatenate, zip(*each, strict=True))) for each in by_matrix]
    return LevelValues(covariances, np.concatenate([part.variables for part in parts]))
