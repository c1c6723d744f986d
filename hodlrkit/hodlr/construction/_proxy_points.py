"""Cross approximation through proxy points, for a formula that falls smoothly with distance on a line.

A block then couples two intervals, and the formula can be evaluated anywhere in them. So the pivots are
chosen by complete pivoting on a small grid of proxy points, which is graded toward the interface. Crosses
that hold on a grid that resolves the formula hold at the block's own points too, and complete pivoting comes
near the least rank. Nothing has to be searched or recompressed: the cost is that of writing the factors.

Xing and Chow, Interpolative decomposition via proxy points for kernel matrices, SIMAX 41 (2020).
"""

import functools
from collections.abc import Callable

import numpy as np

from hodlrkit.hodlr._storage import Level
from hodlrkit.hodlr.construction._builder import Limits
from hodlrkit.hodlr.construction._sources import FormulaSource
from hodlrkit.linalg._decomposition import eliminate_completely
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks

# A block that one grid does not resolve goes on to the next. Most need only the first.
_GRID_SIZES = (16, 40, 100, 250)
# Pivots need a proxy between any two of them, so the finest grid cannot vouch for many more.
_LARGEST_RANK = 64
# A batch of 1 MB stays in the cache, and twice that repays waking a thread.
_ENTRIES_PER_BATCH, _ENTRIES_WORTH_THREADS = 2**17, 2**18


def proxy_levels(
    source: FormulaSource, thresholds: Array, limits: Limits, report: Callable[[], object]
) -> tuple[list[Level], Array] | None:
    """Return the levels and the largest error of a block in each, or None if no grid resolves the formula."""
    from hodlrkit.hodlr.construction._proxy_loops import evaluate_crosses
    from hodlrkit.kernels._formula_loops import WORK_SIZE

    tree = source.tree
    if (chosen := _choose_pivots(source, thresholds)) is None:
        return None
    pivots, ranks, errors = chosen
    blocks = [slice(2**level - 1, 2 ** (level + 1) - 1) for level in range(tree.depth)]
    sizes = [2 * int(ranks[own].sum()) * tree.node_length(level + 1) for level, own in enumerate(blocks)]
    limits.allow_factors(sum(sizes))
    # One large array gets huge pages, which saves up to a twentieth of a whole job.
    pieces = np.split(np.empty(sum(sizes)), np.cumsum(sizes)[:-1])

    def fill(level: int) -> Level:
        own = blocks[level]
        work = np.empty(WORK_SIZE + _LARGEST_RANK**2)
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
    from hodlrkit.hodlr.construction._proxy_loops import lay_grids

    tree, points = source.tree, source.coordinates[0]
    levels = np.repeat(np.arange(tree.depth), 2 ** np.arange(tree.depth))
    lengths = tree.slot_count >> (levels + 1)
    # The slot at which each block's second child starts.
    interfaces = (2 * (np.arange(1, tree.leaf_count) - 2**levels) + 1) * lengths
    positions = np.empty((len(levels), 2, _LARGEST_RANK))
    ranks, errors = np.empty(len(levels), np.int64), np.empty(len(levels))

    def unresolved(some: Array, size: int) -> Array:
        """Pivot these blocks on grids of one size, and return those that need a finer one."""
        # A quarter of a grid is the block's own points, and the rest are proxies at Chebyshev nodes.
        own = size // 4 - 1
        nodes = (1 - np.cos(np.linspace(0, np.pi, size - own))) / 2
        grids, counts = np.empty((2, len(some), 2, size))
        is_coarse = np.zeros(len(some), bool)
        lay_grids(points, interfaces[some], lengths[some], nodes, grids, counts, is_coarse)
        tiles = source.evaluator.batch(grids[:, 0, :, None], grids[:, 1, :, None])
        pivots, rank, error = eliminate_completely(tiles, counts, thresholds[levels[some]])
        pivots = pivots[:, :, : min(rank.max(), _LARGEST_RANK)]
        positions[some, :, : pivots.shape[2]] = np.take_along_axis(grids, pivots, axis=2)
        ranks[some], errors[some] = rank, error
        # A block that fits on the grid has no proxies.
        first_proxy = np.where(lengths[some] > size, own, size)
        return some[_has_adjacent_proxies(pivots, rank, first_proxy) | is_coarse | (rank > _LARGEST_RANK)]

    pending = np.arange(len(levels))
    for size in _GRID_SIZES:
        batches = np.array_split(pending, min(len(pending), 1 + len(pending) * size**2 // _ENTRIES_PER_BATCH))
        pending = np.concatenate(run_tasks(functools.partial(unresolved, size=size), batches))
        if not len(pending):
            return positions, ranks, errors
    return None


def _has_adjacent_proxies(pivots: Array, ranks: Array, first_proxy: Array) -> Array:
    """The residual vanishes at the pivots, so it is only seen where a proxy lies between any two of them."""
    is_proxy = (np.arange(pivots.shape[2]) < ranks[:, None, None]) & (pivots >= first_proxy[:, None, None])
    places = np.sort(np.where(is_proxy, pivots, -2))  # No place is adjacent to −2.
    return (np.diff(places) == 1).any(axis=(1, 2))
