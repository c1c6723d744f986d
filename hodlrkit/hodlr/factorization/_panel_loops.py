"""Compiled steps that both factorizations share."""

from hodlrkit.compiled._intrinsics import ahead, highest_bit, part, row
from hodlrkit.compiled._jit import helper, inlined_helper
from hodlrkit.compiled._lanes import LANES, prefetch
from hodlrkit.compiled._rows import assign, clear, conjugate, copy
from hodlrkit.hodlr._apply_loops import factor_rows
from hodlrkit.hodlr.factorization._panel import Layout
from hodlrkit.support._checks import Array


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
                prefetch(row(basis, k), offset + j), prefetch(row(panel, top + k), left + j)
        clear(part(panel, top + rank, layout.ranks[node] - rank, left, width))
        child, length, offset = node, 2 * length, offset + side * length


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
