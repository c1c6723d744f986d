"""Products with a HODLR matrix, for vectors stored as rows in slot order.

The tree is cut at one level into subtrees that fit the cache. A first pass multiplies within each subtree,
and projects its part of x on the blocks above the cut. A second pass adds what those blocks bring from the
other subtrees. Cost, for rank r: O(n r log n) a vector.
"""

import numpy as np

from hodlrkit.hodlr._storage import Storage
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks, split_range, task_count

# A subtree's part of the vectors should stay in the cache while all levels pass over it.
_CACHED_ITEMS = 2**16
# The deepest level to cut at.
_MAX_SPLIT = 8


def apply_rows(storage: Storage, x: Array, first_level: int = 0) -> Array:
    """Multiply by the matrix, or by its diagonal blocks at ``first_level``."""
    y = storage.tree.empty_rows(len(x), x.dtype)
    _accumulate(storage, storage.leaves, range(first_level, storage.tree.depth), x, y)
    return y


def add_levels(storage: Storage, levels: range, x: Array, y: Array) -> None:
    """Add to y the product with the off-diagonal blocks of these levels."""
    _accumulate(storage, storage.leaves[:0], levels, x, y)


def _accumulate(storage: Storage, leaves: Array, levels: range, x: Array, y: Array) -> None:
    from hodlrkit.hodlr._apply_loops import apply_across, apply_within

    tree, count = storage.tree, len(x)
    if count == 0:
        return
    ranks = storage.level_ranks[levels.start : levels.stop]
    tasks = task_count(tree.slot_count * (count + 8) * 2 * (leaves.shape[1] + 2 * sum(ranks)))
    span = max(_CACHED_ITEMS // count, 512)
    split = min(tree.depth, _MAX_SPLIT, max(tree.slot_count // span, tasks - 1).bit_length())

    numbers, firsts = np.array(levels, np.int64), np.cumsum([0, *ranks])
    crossing = sum(rank for level, rank in zip(levels, ranks, strict=True) if level < split)
    sums = np.empty((2**split, count, crossing), x.dtype)

    def work() -> Array:
        return np.empty(count * max(ranks, default=0), x.dtype)

    runs = split_range(2**split, tasks)
    run_tasks(
        lambda run: apply_within(storage.table, leaves, numbers, firsts, split, *run, x, y, sums, work()),
        runs,
    )
    if crossing:
        run_tasks(
            lambda run: apply_across(storage.table, numbers, firsts, split, *run, y, sums, work()), runs
        )
