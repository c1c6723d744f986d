"""The likelihood's sums on a cluster. A task takes a subtree with its halo, the boxes it is regressed on.

It sums over the subtree's groups on the lowest few levels, which hold nearly all the work, and returns the
coarse covariances and data of the highest of those. The levels above are then summed tile by tile. A task
keeps nothing between passes, so any worker can run it again, and its memory does not grow with n.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.multiscale._covariances import BoxLevel, LevelCovariance
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._likelihood_forest import Forest, LevelValues, forest_sums, leaf_values
from hodlrkit.multiscale._likelihood_sums import LikelihoodSums, total
from hodlrkit.multiscale._pattern import Pattern, Segments
from hodlrkit.multiscale._skeletons import Sources
from hodlrkit.multiscale._tasks import run_on_cluster
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks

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
    starts, results = range(0, 2**top, step), dict[int, tuple[LikelihoodSums, LevelValues]]()

    def prepare(start: int) -> tuple[_Subtree]:
        return (_cut(hierarchy, patterns[top:], slice(start, start + step), matrices, columns),)

    evaluators = [matrix._evaluator for matrix in matrices]
    run_on_cluster(client, prepare, functools.partial(_subtree_sums, evaluators), starts, results.__setitem__)
    parts, values = zip(*map(results.pop, starts), strict=True)

    upper = tree_forest(hierarchy, patterns[:top], top, matrices)
    rest, _ = forest_sums(upper, evaluators, _joined(values), functools.partial(run_on_cluster, client))
    return total([*parts, rest], columns.shape[1], len(matrices) - 1)


def tree_forest(
    hierarchy: Hierarchy, patterns: list[Pattern], lowest: int, matrices: list[KernelMatrix]
) -> Forest:
    """The tree from its root down to the level ``lowest``, with all the groups of these patterns."""
    groups = [np.arange(len(pattern.neighbours)) for pattern in patterns]
    tiles, rotations = _tiles(hierarchy, patterns, groups, len(matrices)), hierarchy.basis.rotations[:lowest]
    return Forest(matrices[0]._coordinates, hierarchy.levels[: lowest + 1], rotations, tiles)


def _tiles(
    hierarchy: Hierarchy, patterns: list[Pattern], groups: list[Array], matrix_count: int
) -> list[tuple[int, Segments]]:
    runs = [
        (place, run)
        for place, pattern in enumerate(patterns)
        for run in pattern.tiles(hierarchy, groups[place], matrix_count)
    ]
    return run_tasks(lambda run: (run[0], patterns[run[0]].segments(hierarchy, run[1])), runs)


def _cut(
    hierarchy: Hierarchy, patterns: list[Pattern], own: slice, matrices: list[KernelMatrix], columns: Array
) -> _Subtree:
    """The task for the boxes ``own`` of the first pattern's level. It has the groups that start in them."""
    top = patterns[0].level
    groups = [
        np.arange(*(-(-(end << place) // pattern.members) for end in (own.start, own.stop)))
        for place, pattern in enumerate(patterns)
    ]
    tiles = _tiles(hierarchy, patterns, groups, len(matrices))
    own_boxes = np.arange(own.start, own.stop)
    partners = _pairs_from(hierarchy.levels[top].near, own_boxes)[:, 1]
    roots = np.unique(np.concatenate([own_boxes, partners, *(each.boxes >> place for place, each in tiles)]))
    # Renumbering keeps the order, so pairs stay sorted and children stay beside each other.
    boxes = [
        concatenated_ranges(roots << place, np.full(len(roots), 1 << place)) for place in range(len(patterns))
    ]
    points = np.unique(hierarchy.levels[-1].sources.points[boxes[-1]])
    levels = []
    for level, kept in zip(hierarchy.levels[top:], boxes, strict=True):
        near, sources = _pairs_from(level.near, kept), level.sources.of(kept)
        sources = Sources(np.searchsorted(points, sources.points), sources.weights)
        levels.append(BoxLevel(sources, np.searchsorted(kept, near[np.isin(near[:, 1], kept)])))
    forest = Forest(
        matrices[0]._coordinates[points],
        levels,
        [hierarchy.basis.rotations[top + place][kept] for place, kept in enumerate(boxes[:-1])],
        [(place, each._replace(boxes=np.searchsorted(boxes[place], each.boxes))) for place, each in tiles],
    )
    first, nuggets = int(np.searchsorted(roots, own.start)), [each._nugget[points] for each in matrices]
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
