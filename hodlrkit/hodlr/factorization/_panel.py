"""The layout and the schedule that both factorizations share.

A factorization keeps the bases of all blocks in a *panel*: one array, with a run of columns for each leaf.
In a node's columns, the first rows belong to its ancestors and the next to the node itself, so that one
matrix product updates all the ancestors. Each inner node also has a small square matrix, its *core*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import Storage
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks, split_range, task_count

# What a walk over the symmetric factorization does with the factor of each node.
SKIP, SOLVE, MULTIPLY = range(3)
#: The remedy when a factorization does not fit in memory.
SMALLER_H = "Build H with a larger tol or max_kl, or a smaller rank."


class Layout(NamedTuple):
    """Where each node's numbers lie."""

    ranks: Array  # of each inner node
    tops: Array  # each node's first row in the panel, for leaves too
    cores: Array  # where each inner node's core starts, and where the last one ends
    columns: Array  # where each leaf's columns of the panel start, and where the last one's end


class LeafCrosses(NamedTuple):
    """Each leaf's basis rows as a few outer products. A row holds a direction, then its coefficients."""

    rows: Array
    starts: Array  # each leaf's first row
    counts: Array  # each leaf's number of rows

    @classmethod
    def none(cls, dtype: np.dtype) -> "LeafCrosses":
        return cls(np.empty((0, 0), dtype), np.empty(0, np.int64), np.empty(0, np.int64))


class Tallies(NamedTuple):
    """What the symmetric factorization adds up at each node."""

    log_pivots: Array
    squared_ratios: Array  # of the diagonal entries to their squared pivots
    growth: Array  # the squared norms of an inner node's whitened terms


class InverseTerms(NamedTuple):
    """Where the terms of the selected inverse lie, and the σ² of each."""

    layout: Layout
    starts: Array  # of each node's run in ``squares``
    squares: Array


class PivotedFactors(NamedTuple):
    """The arrays of a general factorization."""

    leaves: Array
    leaf_pivots: Array
    columns: Array  # the panel of the U
    rows: Array  # the panel of the V
    cores: Array
    core_pivots: Array
    pivot_starts: Array


class Breakdown(Exception):
    """A factorization failed at a node's diagonal block, which has ``size`` rows and holds ``index``."""

    def __init__(self, tree: Tree, node: int) -> None:
        super().__init__(node)
        level = node.bit_length() - 1
        place = node - 2**level
        start, stop = tree.bounds(level)[place : place + 2]
        self.node, self.size, self.index = node, int(stop - start), int(tree.order[start])


#: ``step(node, below, vectors)`` works on a node, and on its subtree if ``below``, for a range of vectors.
NodeTask = Callable[[int, bool, slice], object]


def lay_out(storage: Storage, core_sizes: Array) -> Layout:
    """The layout of a panel with one column for each slot."""
    tops = np.zeros(2 * storage.tree.leaf_count, np.int64)
    for level in range(storage.tree.depth):
        nodes = slice(2**level, 2 ** (level + 1))
        tops[2 * nodes.start : 2 * nodes.stop] = np.repeat(tops[nodes] + storage.node_ranks[nodes], 2)
    columns = np.arange(storage.tree.leaf_count + 1) * storage.tree.width
    return Layout(storage.node_ranks, tops, np.concatenate([[0], np.cumsum(core_sizes**2)]), columns)


def sweep(step: NodeTask, depth: int, flops: float, *, upward: bool, vectors: int = 0) -> None:
    """Visit every node after its children, or before them, sharing subtrees or vectors among threads.

    Each thread takes whole subtrees of one level, and the few nodes above go a level at a time. With many
    vectors, each thread takes some of them through the whole tree instead.
    """
    tasks = task_count(flops)
    if tasks == 1 or vectors >= 8 * tasks:
        run_tasks(lambda run: step(1, True, slice(*run)), split_range(vectors, tasks))
        return
    split = min(depth, (tasks - 1).bit_length())
    for level in range(split, -1, -1) if upward else range(split + 1):

        def visit(node: int, below: bool = level == split) -> None:
            step(node, below, slice(None))

        run_tasks(visit, range(2**level, 2 ** (level + 1)))
