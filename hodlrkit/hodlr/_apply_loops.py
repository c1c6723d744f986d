"""The two compiled passes of ``_apply``."""

from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, pointer_to, row
from hodlrkit.compiled._jit import entry_point, helper, view_helper
from hodlrkit.compiled._rows import TRANSPOSE, add, clear, expand, products, project
from hodlrkit.hodlr._storage import FIRST, RANK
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
        length, subtrees = total >> (level + 1), 1 << max(split - level - 1, 0)
        for subtree in range(start, stop if level < split else start):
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
