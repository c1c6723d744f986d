"""Cross approximation through proxy points, for a formula that falls smoothly with distance on a line.

A block then couples two intervals, and the formula can be evaluated anywhere in them. So the pivots are
chosen by complete pivoting on a small grid of proxy points, which is graded toward the interface. Crosses
that hold on a grid that resolves the formula hold at the block's own points too, and complete pivoting comes
near the least rank. Nothing has to be searched or recompressed: the cost is that of writing the factors.

Xing and Chow, Interpolative decomposition via proxy points for kernel matrices, SIMAX 41 (2020).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hodlrkit.hodlr._storage import Level
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._sources import FormulaSource
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks

_GRID_SIZES = (16, 40, 100, 250)
# No proxy may be more than this many times as far from the other side as the one before.
_LARGEST_STEP = 2.0
_LARGEST_RANK = 64
_ENTRIES_PER_BATCH = 2**17
# Fewer entries cost less on a finer grid than a further round of NumPy calls does.
_ENTRIES_WORTH_A_ROUND = 2**16
_ENTRIES_WORTH_THREADS = 2**18


def proxy_levels(
    source: FormulaSource, thresholds: Array, limits: Limits, report: Callable[[], object]
) -> tuple[list[Level], Array] | None:
    """Return the levels and the largest error of a block in each, or None if no grid resolves the formula."""
    from hodlrkit.hodlr.construction._proxy_loops import evaluate_crosses
    from hodlrkit.operators._formula_loops import WORK_SIZE

    tree = source.tree
    if (chosen := _choose_pivots(source, thresholds)) is None:
        return None
    pivots, ranks, errors = chosen
    blocks = [slice(2**level - 1, 2 ** (level + 1) - 1) for level in range(tree.depth)]
    sizes = [2 * int(ranks[own].sum()) * tree.node_length(level + 1) for level, own in enumerate(blocks)]
    limits.allow_factors(sum(sizes))
    # One large array gets huge pages, which are several times quicker to obtain than small ones.
    pieces = np.split(np.empty(sum(sizes)), np.cumsum(sizes)[:-1])

    def fill(level: int) -> Level:
        own, work = blocks[level], np.empty(WORK_SIZE + _LARGEST_RANK**2)
        first, second = pieces[level].reshape(2, -1, tree.node_length(level + 1))
        table = source.evaluator.table
        evaluate_crosses(
            table, source.coordinates, tree.padded_leaves, pivots[own], ranks[own], first, second, work
        )
        report()
        return Level(ranks[own], first, second)

    levels = run_tasks(fill, range(tree.depth), parallel=sum(sizes) > _ENTRIES_WORTH_THREADS)
    return levels, np.array([errors[own].max() for own in blocks])


def _choose_pivots(source: FormulaSource, thresholds: Array) -> tuple[Array, Array, Array] | None:
    """For all blocks, level by level: the positions of the row and column pivots, the rank and the error."""
    from hodlrkit.hodlr.construction._proxy_loops import pivot_completely

    tree, points = source.tree, source.coordinates[0]
    levels = np.repeat(np.arange(tree.depth), 2 ** np.arange(tree.depth))
    lengths = tree.slot_count >> (levels + 1)
    interfaces = (2 * (np.arange(1, tree.leaf_count) - 2**levels) + 1) * lengths
    positions = np.empty((len(levels), 2, _LARGEST_RANK))
    ranks, errors = np.empty(len(levels), np.int64), np.empty(len(levels))

    def unresolved(some: Array, size: int) -> Array:
        """Pivot these blocks on grids of one size, and return those that need a finer one."""
        grids = _grids(points, interfaces[some], lengths[some], size)
        tiles = source.evaluator.batch(grids.positions[:, 0, :, None], grids.positions[:, 1, :, None])
        pivots, work = np.zeros((len(some), 2, size), np.int64), np.empty(3 * (size + 1))
        rank, error = np.empty(len(some), np.int64), np.empty(len(some))
        pivot_completely(tiles, grids.counts, thresholds[levels[some]], pivots, rank, error, work)
        pivots = pivots[:, :, : min(rank.max(), _LARGEST_RANK)]
        positions[some, :, : pivots.shape[2]] = np.take_along_axis(grids.positions, pivots, axis=2)
        ranks[some], errors[some] = rank, error
        # The residual vanishes at the pivots, so it is only seen where a proxy lies between any two of them.
        is_proxy = (np.arange(pivots.shape[2]) < rank[:, None, None]) & (pivots >= grids.first_proxy)
        are_adjacent = np.diff(np.sort(np.where(is_proxy, pivots, -2)), axis=2) == 1
        return some[are_adjacent.any(axis=(1, 2)) | grids.is_coarse | (rank > _LARGEST_RANK)]

    pending = np.arange(len(levels))
    for size, finer in zip(_GRID_SIZES, [*_GRID_SIZES[1:], math.inf], strict=True):
        if len(pending) * finer**2 < _ENTRIES_WORTH_A_ROUND:
            continue
        batches = np.array_split(pending, min(len(pending), 1 + len(pending) * size**2 // _ENTRIES_PER_BATCH))
        pending = np.concatenate(run_tasks(functools.partial(unresolved, size=size), batches))
        if not len(pending):
            return positions, ranks, errors
    return None


class _Grids(NamedTuple):
    """For both sides of some blocks, positions that lead away from the interface."""

    positions: Array
    #: How many of the block's points each position stands for.
    counts: Array
    #: From this place on, there may be points between the positions.
    first_proxy: Array
    is_coarse: Array


def _grids(points: Array, interfaces: Array, lengths: Array, size: int) -> _Grids:
    """A grid starts with the block's own nearest points, or has them all if they fit.

    It goes on to the far end by Chebyshev nodes in the logarithm of the distance from the other side.
    """
    first, directions = size // 4 - 1, np.array([[-1], [1]])
    nearest, lengths = interfaces[:, None, None] + np.array([[-1], [0]]), lengths[:, None, None]
    positions = points[nearest + directions * np.minimum(np.arange(size), lengths - 1)]
    counts = np.broadcast_to(np.arange(size) < lengths, positions.shape).astype(float, order="C")
    first_proxy, is_coarse = np.where(lengths > size, first, size), np.zeros(len(lengths), bool)

    large = np.flatnonzero(lengths > size)
    nearest, lengths = nearest[large], lengths[large]
    start, end = positions[large, :, first, None], points[nearest + directions * (lengths - 1)]
    span, distance = np.abs(end - start), np.abs(start - points[nearest[:, ::-1]])
    if not distance.all():
        # Repeated points leave no distance, but there is nothing to resolve before the next distinct point.
        ends = [np.searchsorted(points, start[:, 0]) - 1, np.searchsorted(points, start[:, 1], "right")]
        distance = np.maximum(distance, np.abs(points.take(np.stack(ends, axis=1), mode="clip") - start))
    distance = np.maximum(distance, np.where(span > 0, 1e-12 * span, 1.0))
    nodes, logarithm = (1 - np.cos(np.linspace(0, np.pi, size - first))) / 2, np.log1p(span / distance)
    proxies = start + directions * np.minimum(distance * np.expm1(nodes * logarithm), span)
    positions[large, :, first:] = proxies
    is_coarse[large] = logarithm.max(axis=(1, 2)) * np.diff(nodes).max() > np.log(_LARGEST_STEP)

    # The points between two proxies count for both, and for the one before: where the formula falls steeply,
    # the nearer of the two may be a pivot and the farther negligible, so that neither shows their residual.
    passed = np.clip(directions * (np.searchsorted(points, proxies) - nearest), first + 1, lengths)
    passed[:, :, :1], passed[:, :, -1:] = first + 1, lengths
    thirds = np.diff(passed, axis=2) / 3
    counts[large, :, first + 1 :] = thirds
    counts[large, :, first:-1] += thirds
    counts[large, :, first - 1 : -2] += thirds
    return _Grids(positions, counts, first_proxy, is_coarse)
