"""The likelihood's sums over a forest: some boxes of one level, with their descendants down to another.

One machine takes the whole tree as its forest. On a cluster, each subtree with its halo is one, and so are
the levels above them. Covariances and data go up from the lowest level, and then the tiles are independent.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.multiscale._conditionals import Tile, require_definite, square_size
from hodlrkit.multiscale._covariances import BoxLevel, LevelCovariance, leaf_covariance, parent_covariance
from hodlrkit.multiscale._likelihood_sums import LikelihoodSums, total
from hodlrkit.multiscale._pattern import Segments
from hodlrkit.multiscale._skeletons import Sources
from hodlrkit.multiscale._tasks import Runner, run_here
from hodlrkit.support._checks import Array


@dataclass(frozen=True, eq=False)
class Forest:
    """Its lists start at the top, and box b of a level has the children 2b and 2b + 1."""

    coordinates: Array
    levels: list[BoxLevel]
    #: Of each level but the lowest.
    rotations: list[Array]
    #: The groups to sum over, in runs, each with its place in ``levels``.
    tiles: list[tuple[int, Segments]]


class LevelValues(NamedTuple):
    """One level's covariance under each matrix, and its (boxes, width, columns) variables of the data."""

    covariances: list[LevelCovariance]
    variables: Array


def leaf_values(leaves: Sources, nuggets: list[Array], columns: Array) -> LevelValues:
    covariances = [leaf_covariance(nugget, leaves) for nugget in nuggets]
    return LevelValues(covariances, leaves.weights.mT @ columns[leaves.points])


def forest_sums(
    forest: Forest, evaluators: list[Evaluator], lowest: LevelValues, run: Runner = run_here
) -> tuple[LikelihoodSums, LevelValues]:
    """The sums over the forest's tiles, and the values of its top level.

    The matrices are the covariance and then the directions of its derivatives, with the diagonal ones last.
    """
    values = [lowest]
    for place in reversed(range(len(forest.rotations))):
        values.insert(0, _parent_values(forest, place, evaluators, values[0]))
    with_blocks = evaluators[:1] + [each for each in evaluators[1:] if not each.is_zero]

    def prepare(index: int) -> tuple[Any, ...]:
        place, segments = forest.tiles[index]
        tile = Tile(forest.levels[place], forest.coordinates, segments)
        covariances, variables = values[place]
        known = [tile.pairs.known(each) for each in covariances[: len(with_blocks)]]
        return tile, known, np.stack([each.noise[tile.boxes] for each in covariances]), variables[tile.boxes]

    indices, results = range(len(forest.tiles)), dict[int, LikelihoodSums]()
    run(prepare, functools.partial(_tile_sums, with_blocks), indices, results.__setitem__)
    return total(map(results.__getitem__, indices), lowest.variables.shape[2], len(evaluators) - 1), values[0]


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


def _tile_sums(
    evaluators: list[Evaluator], tile: Tile, known: list[Array], noises: Array, variables: Array
) -> LikelihoodSums:
    from hodlrkit.multiscale._likelihood_loops import add_groups

    segments, directions, count = tile.layout.segments, len(noises) - 1, variables.shape[2]
    blocks = np.empty((len(evaluators), tile.pairs.count, tile.width, tile.width))
    for evaluator, near, out in zip(evaluators, known, blocks, strict=True):
        tile.pairs.evaluate(evaluator, near, out)
    indices = concatenated_ranges(segments.boxes * tile.width + segments.firsts, segments.lengths)
    sums, height, width = total([], count, directions), segments.heights.max(), segments.widths.max()
    work = np.zeros(2 * square_size(segments) + (width + count) * (height * (directions + 1) + count + 1))
    require_definite(
        add_groups(tile.layout, blocks, noises, indices, variables.reshape(-1, count), sums, work)
    )
    return sums
