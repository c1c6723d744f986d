"""Low-rank terms for all the nodes of a level at once, and the matrix that such terms add up to.

Sums, products and the inverse are all built this way, from the root down. The terms that meet in a block are
truncated together, by QR and an SVD. Cost: O(n k²) for a level that receives k terms.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import Level, Storage, adjoints
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import run_tasks, split_range, task_count


class Terms(NamedTuple):
    """Rows in slot order that stand for Σₖ leftₖ rightₖᴴ, of which only some blocks count.

    As a *coupling* they give the blocks between siblings, and as a *diagonal* each node's own block.
    """

    left: Array
    right: Array


#: For a level: the couplings between its nodes' children, and what to add to those children's own blocks.
LevelTerms = Callable[[int], tuple[list[Terms], list[Terms]]]


def by_node(rows: Array, level: int) -> Array:
    """View rows in slot order as (nodes, rows, slots of a node)."""
    return rows.reshape(len(rows), 2**level, rows.shape[1] >> level).swapaxes(0, 1)


def coupling(storage: Storage, level: int) -> Terms:
    """A level's blocks, filled up with zeros to its largest rank."""
    tree, upper, lower = storage.tree, storage.upper[level], storage.lower[level]

    def spread(on_first: Level, on_second: Level) -> Array:
        rows = tree.empty_rows(storage.level_ranks[level], storage.dtype)
        rows[...] = 0
        children = by_node(rows, level + 1)
        children[2 * on_first.owners, on_first.places] = on_first.first
        children[2 * on_second.owners + 1, on_second.places] = on_second.second
        rows[:, tree.pads] = 0
        return rows

    left = spread(upper, lower)
    return Terms(left, left if storage.hermitian else spread(lower, upper))


def as_storage(tree: Tree, whole: Terms, hermitian: bool) -> Storage:
    """Terms that cover the whole matrix, cut into its blocks. A rank may exceed its block's length."""

    items = (1 if hermitian else 2) * tree.depth * whole.left.size
    require_memory(
        items * whole.left.itemsize, f"Adding terms of rank {len(whole.left):,}", "Add fewer at a time."
    )

    def side(left: Array, right: Array) -> list[Level]:
        return [
            Level.from_stacks(
                np.full(2**level, len(left)), by_node(left, level + 1)[0::2], by_node(right, level + 1)[1::2]
            )
            for level in range(tree.depth)
        ]

    sides = [side(*whole)] if hermitian else [side(*whole), side(whole.right, whole.left)]
    return Storage.from_sides(tree, _leaf_blocks(tree, whole), sides)


def assemble(tree: Tree, leaves: Array, terms: LevelTerms, thresholds: Array, hermitian: bool) -> Storage:
    """Add up the terms of all levels. ``leaves`` is overwritten.

    A diagonal term covers a node's whole block. Its two quarters off the diagonal join the node's coupling,
    and the other two are passed down to the children.
    """
    sides: list[list[Level]] = [[]] if hermitian else [[], []]
    inherited: list[Terms] = []
    for level in range(tree.depth):
        couplings, diagonals = terms(level)
        _append_level(sides, tree, _joined(tree, couplings + inherited), thresholds[level])
        inherited += diagonals
        if diagonals and level + 1 < tree.depth:
            inherited = [_shortened(tree, _joined(tree, inherited), level + 1, thresholds[level])]
    for diagonal in inherited:
        leaves += _leaf_blocks(tree, diagonal)
    if hermitian:
        leaves += adjoints(leaves)
        leaves /= 2
    return Storage.from_sides(tree, leaves, sides)


def in_svd_form(storage: Storage) -> list[list[Level]]:
    """The levels of each side, in SVD form."""
    sides: list[list[Level]] = [[] for _ in storage.sides]
    for level in range(storage.tree.depth):
        _append_level(sides, storage.tree, coupling(storage, level), 0.0)
    return sides


def _append_level(sides: list[list[Level]], tree: Tree, terms: Terms, threshold: float) -> None:
    """Truncate a coupling into the next level of each side. It is overwritten."""
    for side, rows in zip(sides, [terms, Terms(terms.right, terms.left)], strict=False):
        side.append(_blocks_above(tree, rows, len(side), threshold))


def _leaf_blocks(tree: Tree, terms: Terms) -> Array:
    return by_node(terms.left, tree.depth).swapaxes(1, 2) @ by_node(terms.right, tree.depth).conj()


def _joined(tree: Tree, parts: Sequence[Terms]) -> Terms:
    count, dtype = sum(len(part.left) for part in parts), parts[0].left.dtype
    what = f"Adding terms of rank {count:,}"
    require_memory(4 * count * tree.slot_count * dtype.itemsize, what, "Recompress the operands first.")
    return Terms(
        *(np.concatenate(rows, out=tree.empty_rows(count, dtype)) for rows in zip(*parts, strict=True))
    )


def _blocks_above(tree: Tree, terms: Terms, level: int, threshold: float) -> Level:
    """Overwrites ``left`` on the first children and ``right`` on the second ones."""
    ranks = _truncate(tree, terms, level, tree.node_length(level + 1), threshold)
    left, right = (by_node(rows[: ranks.max()], level + 1) for rows in terms)
    return Level.from_stacks(ranks, left[0::2], right[1::2])


def _shortened(tree: Tree, diagonal: Terms, level: int, threshold: float) -> Terms:
    rank = _truncate(tree, diagonal, level, 0, threshold).max()
    return Terms(diagonal.left[:rank], diagonal.right[:rank])


def _truncate(tree: Tree, terms: Terms, level: int, offset: int, threshold: float) -> Array:
    """Truncate in place one block per node, whose columns start ``offset`` slots in. Return the ranks."""
    from hodlrkit.compiled._low_rank import work_size
    from hodlrkit.hodlr._terms_loops import truncate_blocks

    ranks, count, step = np.zeros(2**level, np.int64), len(terms.left), tree.node_length(level)

    def run(blocks: tuple[int, int]) -> None:
        start, stop = blocks
        first, second = terms.left[:, start * step :], terms.right[:, start * step + offset :]
        work = np.empty(work_size(count, step - offset), first.dtype)
        truncate_blocks(first, second, step - offset, step, float(threshold), ranks[start:stop], work)

    if count:
        run_tasks(run, split_range(len(ranks), task_count(20 * tree.slot_count * (count + 4) ** 2)))
    # Orthonormalizing dependent rows can leave rounding errors there.
    terms.left[:, tree.pads] = terms.right[:, tree.pads] = 0
    return ranks
