"""Compiled access to a ``Storage``: the two passes of a product, and the walks of the factorizations."""

from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    highest_bit,
    matrix_from,
    part,
    pointer_to,
    prefetch,
    row,
)
from hodlrkit.compiled._jit import entry_point, helper, inlined_helper, view_helper
from hodlrkit.compiled._rows import TRANSPOSE, add, assign, clear, conjugate, copy, expand, products, project
from hodlrkit.hodlr._storage import FIRST, RANK
from hodlrkit.hodlr.factorization._panel import Layout
from hodlrkit.support._checks import Array


@view_helper
def factor_rows(table: Array, side: int, node: int, child: int, length: int, like: Array) -> Array:
    """The rows of a block's factor on child 0 or 1. A Hermitian matrix has one side for both."""
    entry = row(table[min(side, table.shape[0] - 1)], node)
    return matrix_from(pointer_to(entry[FIRST + child], like), entry[RANK], length)


@entry_point
def apply_within(
    table: Array,
    leaves: Array,
    levels: Array,
    firsts: Array,
    split: int,
    start: int,
    stop: int,
    x: Array,
    y: Array,
    sums: Array,
    work: Array,
) -> None:
    """The first pass, for the subtrees ``range(start, stop)`` of level ``split``.

    With leaves, y is overwritten; without, it is added to. A subtree's projections on the block of
    ``levels[i]`` go to its ``sums``, from column ``firsts[i]`` on.
    """
    count, total = x.shape
    span = total >> split
    for subtree in range(start, stop):
        left = subtree * span
        if leaves.shape[0]:
            width = leaves.shape[1]
            for leaf in range(left // width, (left + span) // width):
                own_x, own_y = part(x, 0, count, leaf * width, width), part(y, 0, count, leaf * width, width)
                products(leaves[leaf], own_x, own_y, TRANSPOSE)
        for index in range(len(levels) - 1, -1, -1):
            level = levels[index]
            length = total >> (level + 1)
            if level < split:
                child = left // length
                basis = factor_rows(table, 1 - child % 2, (1 << level) + child // 2, child % 2, length, x)
                rank = len(basis)
                if rank:
                    out = part(sums[subtree], 0, count, firsts[index], rank)
                    project(part(basis, 0, rank, left % length, span), part(x, 0, count, left, span), out)
            else:
                for child in range(left // length, (left + span) // length):
                    _apply_block(table, (1 << level) + child // 2, child, length, x, y, ahead(work, 0))


@entry_point
def apply_across(
    table: Array,
    levels: Array,
    firsts: Array,
    split: int,
    start: int,
    stop: int,
    y: Array,
    sums: Array,
    work: Array,
) -> None:
    """The second pass: add to y what reaches these subtrees from the others, given all their ``sums``."""
    count, total = y.shape
    span = total >> split
    for index in range(len(levels)):
        level = levels[index]
        if level >= split:
            break
        length = total >> (level + 1)
        subtrees = 1 << (split - level - 1)  # under each child
        for subtree in range(start, stop):
            child = subtree // subtrees
            basis = factor_rows(table, child % 2, (1 << level) + child // 2, child % 2, length, y)
            rank = basis.shape[0]
            if rank == 0:
                continue
            coefficients = matrix_from(ahead(work, 0), count, rank)
            if subtree == start or subtree % subtrees == 0:
                clear(coefficients)
                for other in range((child ^ 1) * subtrees, ((child ^ 1) + 1) * subtrees):
                    add(coefficients, 1.0, part(sums[other], 0, count, firsts[index], rank))
            target = part(y, 0, count, subtree * span, span)
            expand(target, 1.0, coefficients, part(basis, 0, rank, subtree * span % length, span))


@helper
def _apply_block(table: Array, node: int, child: int, length: int, x: Array, y: Array, work: Any) -> None:
    """Add to a child's part of y what its sibling's part of x gives."""
    side, count = child % 2, x.shape[0]
    own = factor_rows(table, side, node, side, length, x)
    if own.shape[0]:
        coefficients = matrix_from(work, count, own.shape[0])
        other = factor_rows(table, side, node, 1 - side, length, x)
        project(other, part(x, 0, count, (child ^ 1) * length, length), coefficients)
        expand(part(y, 0, count, child * length, length), 1.0, coefficients, own)


@helper
def first_upward(root: int, below: bool, leaf_count: int) -> int:
    """Where a walk starts that visits children before parents. Depth first, it stays in the cache."""
    node = root
    while below and node < leaf_count:
        node *= 2
    return node


@helper
def next_upward(node: int, root: int, leaf_count: int) -> int:
    """The walk's next node, or 0 at its end."""
    if node == root:
        return 0
    return node // 2 if node % 2 else first_upward(node + 1, True, leaf_count)


@helper
def next_downward(node: int, root: int, below: bool, leaf_count: int) -> int:
    """The next node of a walk that visits parents before children, or 0 at its end."""
    if below and node < leaf_count:
        return 2 * node
    while node != root and node % 2:
        node //= 2
    return 0 if node == root else node + 1


@inlined_helper
def node_span(node: int, slot_count: int) -> tuple[int, int]:
    """A node's first slot and its length."""
    level = highest_bit(node)
    return (node - (1 << level)) * (slot_count >> level), slot_count >> level


@inlined_helper
def halves(matrix: Array, top: int, rows: int, node: int) -> tuple[Array, Array]:
    """These rows of a matrix in slot order, on each of a node's children."""
    left, length = node_span(2 * node, matrix.shape[1])
    return part(matrix, top, rows, left, length), part(matrix, top, rows, left + length, length)


@inlined_helper
def panel_halves(layout: Layout, matrix: Array, top: int, rows: int, node: int) -> tuple[Array, Array]:
    """These rows of a matrix with the panel's columns, on each of a node's children."""
    first, leaves = node_span(node, len(layout.ranks))
    columns = ahead(layout.columns, first)
    left, middle, right = columns[0], columns[leaves // 2], columns[leaves]
    return part(matrix, top, rows, left, middle - left), part(matrix, top, rows, middle, right - middle)


@helper
def load_bases(table: Array, layout: Layout, panel: Array, leaf: int) -> None:
    """Copy into the panel, on the slots of the node ``leaf``, the column bases of all blocks in its rows."""
    left, width = node_span(leaf, panel.shape[1])
    child, length, offset = leaf, width, 0
    while child > 1:
        node, side = child // 2, child % 2
        basis = factor_rows(table, side, node, side, length, panel)
        rank, top = basis.shape[0], layout.tops[node]
        copy(part(basis, 0, rank, offset, width), part(panel, top, rank, left, width))
        for k in range(rank):
            # The next leaf will want the stretch after this one.
            for j in range(width, 2 * width, LANES):
                prefetch(row(basis, k), offset + j)
                prefetch(row(panel, top + k), left + j)
        clear(part(panel, top + rank, layout.ranks[node] - rank, left, width))
        offset += side * length
        length *= 2
        child = node


@helper
def load_leaf(leaf: Array, is_padded: bool, is_hermitian: bool, square: Array) -> None:
    """Copy a leaf as Fortran reads it, between contiguous squares. A pad gets a 1 on the diagonal."""
    width = leaf.shape[0]
    if is_hermitian:
        assign(row(square, 0), row(leaf, 0), width * width)
        conjugate(square)
    else:
        for i in range(width):
            for j in range(width):
                row(square, i)[j] = row(leaf, j)[i]
    if is_padded:
        row(square, width - 1)[width - 1] = 1.0
