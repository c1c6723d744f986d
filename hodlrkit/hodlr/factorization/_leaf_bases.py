"""Shrink each leaf to the few directions in which it couples to the rest of the matrix.

A leaf meets one block at every level, and so has as many basis rows as all those ranks together: about 70
on a line of 10⁵ points. On so short a stretch they are nearly dependent, and about 6 rows span them all to
rounding. Gaussian elimination with complete pivoting finds those rows. The inner nodes of the factorization
then work on 6 columns a leaf instead of 50, as in an HSS matrix. Cost: O(n · rows · directions).

Xia, Chandrasekaran, Gu and Li, "Fast algorithms for hierarchically semiseparable matrices", 2010.
"""

import numpy as np

from hodlrkit.hodlr._storage import Storage
from hodlrkit.hodlr.factorization._panel import Crosses, Layout
from hodlrkit.support._checks import EPS
from hodlrkit.support._threads import run_tasks, split_range, task_count

# The relative error allowed in a leaf's rows. It is just above the rounding errors that they come with.
_TOLERANCE = 16 * EPS
# With fewer leaves, the time saved would not repay the time to compile.
_LEAST_LEAVES = 128
# It pays only if a typical leaf needs this share of its width and of its rows, judged from a sample.
_LARGEST_SHARE, _SAMPLED_LEAVES = 0.33, 8


def shrink_leaves(storage: Storage, layout: Layout) -> Crosses:
    """The crosses of every leaf of a symmetric matrix, or none if they would not save time."""
    tree, height = storage.tree, int(layout.tops.max())
    if storage.dtype.kind == "c" or tree.leaf_count < _LEAST_LEAVES:
        return Crosses.none(storage.dtype)
    # A child of a node needs at least as many columns as the node's rank, and half as many again for its
    # other neighbours.
    least = 1.5 * max(rank / 2**above for above, rank in enumerate(reversed(storage.level_ranks)))
    if not 0 < least <= _LARGEST_SHARE * tree.width or not (storage.diagonal_roots > 0).all():
        return Crosses.none(storage.dtype)

    from hodlrkit.hodlr.factorization._leaf_bases_loops import eliminate, measure_factors

    scales, firsts = 1 / storage.diagonal_roots, np.cumsum(layout.ranks) - layout.ranks
    norms = np.empty((2, layout.ranks.sum()))
    tasks = task_count(20 * height * tree.slot_count)
    run_tasks(
        lambda child: measure_factors(storage.table, firsts, scales, child, norms[child]),
        range(2),
        parallel=tasks > 1,
    )
    # Beyond this, the squared norm of a term could overflow.
    if not norms.max() < 1e70:
        return Crosses.none(storage.dtype)
    # Each run of leaves fills its part of the rows from the start. Pages that stay untouched cost nothing.
    crosses = Crosses(
        np.empty((tree.slot_count, tree.width + height)), *np.empty((2, tree.leaf_count), np.int64)
    )

    def run(leaves: tuple[int, ...]) -> None:
        work = np.empty((height + 1) * (tree.width + 12))
        eliminate(storage.table, layout.tops, firsts, norms, scales, _TOLERANCE, crosses, *leaves, work)

    step = tree.leaf_count // _SAMPLED_LEAVES
    run((step // 3, tree.leaf_count, step))
    if crosses.counts[step // 3 :: step].mean() > _LARGEST_SHARE * min(tree.width, height):
        return Crosses.none(storage.dtype)
    run_tasks(run, [(start, stop, 1) for start, stop in split_range(tree.leaf_count, tasks)])
    return crosses
