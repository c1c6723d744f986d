"""Compiled loops over the canonical directions.

All start with the same four arguments, and end with the subtree to visit and scratch memory.
"""

import math
from typing import Any

from hodlrkit._checks import Array
from hodlrkit.compiled._intrinsics import ahead, fortran, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._low_rank import singular_rotation, truncate
from hodlrkit.compiled._rows import (
    ADJOINT,
    LOWER,
    PLAIN,
    TRANSPOSE,
    clear,
    copy,
    expand,
    gemm,
    multiply_lower,
    project,
    scale,
    solve_lower,
    squared_norm,
)
from hodlrkit.compiled._small import LARGEST
from hodlrkit.matrix._apply_loops import factor_rows
from hodlrkit.matrix._cholesky_loops import multiply_node, node_factor, solve_node_adjoint
from hodlrkit.matrix._panel import Layout
from hodlrkit.matrix._panel_loops import halves, next_downward, node_span

potri = fortran("lapack", "dpotri", "zpotri")


@entry_point
def find_directions(
    layout: Layout,
    starts: Array,
    squares: Array,
    rows: Array,
    roots: Array,
    panel: Array,
    cores: Array,
    inverse: bool,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Each node's factor unwhitens the rows of its ancestors, and then the node adds its own."""
    leaf_count, node, scratch = len(roots), root, ahead(work, 0)
    while node:
        top = layout.tops[node]
        if node >= leaf_count and top:
            left, width = node_span(node, rows.shape[1])
            if inverse:
                solve_lower(roots[node - leaf_count], part(rows, 0, top, left, width), ADJOINT)
            else:
                multiply_lower(roots[node - leaf_count], part(rows, 0, top, left, width), PLAIN)
        elif node < leaf_count and layout.ranks[node]:
            p, q, core = node_factor(layout, panel, cores, node)
            x1, x2 = halves(rows, 0, top, node)
            if top and inverse:
                solve_node_adjoint(p, q, core, x1, x2, scratch)
            elif top:
                multiply_node(p, q, core, x1, x2, PLAIN, scratch)
            a, b = halves(rows, top, len(p), node)
            _rotate(p, q, core, inverse, a, b, ahead(squares, starts[node]), scratch)
        node = next_downward(node, root, below, leaf_count)


@helper
def _rotate(
    p: Array, q: Array, core: Array, inverse: bool, a: Array, b: Array, squares: Any, work: Any
) -> None:
    rank, length = p.shape
    rotation = matrix_from(work, rank, rank)
    work[0] = 1.0
    if rank > 1:
        singular_rotation(p, rotation, ahead(work, rank * rank))
    clear(a), clear(b)
    expand(a, 1.0, rotation, p), expand(b, 1.0, rotation, q)
    for k in range(rank):
        squares[k] = squared_norm(row(a, k), length)
    if inverse:
        # The core has 1 − σ² as the factorization rounded it.
        multiply_lower(core, rotation, ADJOINT)
        for k in range(rank):
            factor = 1.0 / math.sqrt(squared_norm(row(rotation, k), rank))
            scale(row(a, k), factor, length), scale(row(b, k), factor, length)


@entry_point
def pack(
    layout: Layout,
    starts: Array,
    squares: Array,
    rows: Array,
    skipped: Array,
    table: Array,
    in_svd_form: bool,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Fill the blocks in ``table`` from each node's rows after the ``skipped`` ones."""
    leaf_count, node = len(starts), root
    while node:
        if node < leaf_count:
            u, v = _block(table, node, rows)
            a, b = halves(rows, layout.tops[node] + skipped[node], len(u), node)
            copy(a, u), copy(b, v)
            if in_svd_form:
                truncate(u, v, 0.0, len(u), ahead(work, 0))
        node = next_downward(node, root, below, leaf_count)


@entry_point
def trace_blocks(
    layout: Layout,
    starts: Array,
    squares: Array,
    rows: Array,
    table: Array,
    traces: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """For each node, what its two blocks in ``table`` add to the trace of the product with the inverse."""
    leaf_count, node = len(starts), root
    while node:
        if node < leaf_count:
            u, v = _block(table, node, rows)
            top, count, rank = layout.tops[node], layout.tops[2 * node], len(u)
            if count and rank:
                x1, x2 = halves(rows, 0, count, node)
                on_u = matrix_from(ahead(work, count), count, rank)
                on_v = matrix_from(ahead(work, count + on_u.size), count, rank)
                project(u, x1, on_u), project(v, x2, on_v)
                _weights(layout, starts, squares, node, ahead(work, 0))
                for i in range(count):
                    total = 0.0
                    for k in range(rank):
                        total += row(on_u, i)[k] * row(on_v, i)[k]
                    traces[node] += 2 * total * (work[i] if i < top else -1.0)
        node = next_downward(node, root, below, leaf_count)


@entry_point
def invert_leaves(
    layout: Layout,
    starts: Array,
    squares: Array,
    rows: Array,
    roots: Array,
    blocks: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    leaf_count, width, node = len(roots), roots.shape[1], root
    while node:
        if node >= leaf_count:
            factor, block = roots[node - leaf_count], blocks[node - leaf_count]
            if width <= LARGEST:
                columns = _inverse_columns(factor, ahead(work, 0))
                project(columns, columns, block)
            else:
                copy(factor, block)
                potri((LOWER, width, block))
                for i in range(width):
                    for j in range(i):
                        row(block, i)[j] = row(block, j)[i]
            x = _weighted_rows(layout, starts, squares, rows, node, ahead(work, 0))
            if len(x):
                gemm((PLAIN, TRANSPOSE, width, width, len(x), 1.0, x, x, 1.0, block))
        node = next_downward(node, root, below, leaf_count)


@entry_point
def excess_precisions(
    layout: Layout,
    starts: Array,
    squares: Array,
    rows: Array,
    roots: Array,
    excess: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """(H⁻¹)ᵢᵢ − 1/Hᵢᵢ as a sum of squares, so that nothing cancels."""
    leaf_count, width, node = len(roots), roots.shape[1], root
    while node:
        if node >= leaf_count:
            factor, out = roots[node - leaf_count], row(excess, node - leaf_count)
            columns = _inverse_columns(factor, ahead(work, 0))
            for j in range(width):
                pivot, earlier = row(factor, j)[j] ** 2, 0.0
                for k in range(j):
                    earlier += row(factor, k)[j] ** 2
                later = squared_norm(ahead(row(columns, j), j + 1), width - j - 1)
                out[j] = earlier / pivot / (pivot + earlier) + later
            x = _weighted_rows(layout, starts, squares, rows, node, ahead(work, 0))
            for i in range(len(x)):
                for j in range(width):
                    out[j] += row(x, i)[j] ** 2
        node = next_downward(node, root, below, leaf_count)


@helper
def _block(table: Array, node: int, rows: Array) -> tuple[Array, Array]:
    length = node_span(node, rows.shape[1])[1] // 2
    return factor_rows(table, 0, node, 0, length, rows), factor_rows(table, 0, node, 1, length, rows)


@helper
def _inverse_columns(factor: Array, work: Any) -> Array:
    columns = matrix_from(work, len(factor), len(factor))
    clear(columns)
    for j in range(len(factor)):
        row(columns, j)[j] = 1.0
    solve_lower(factor, columns, PLAIN)
    return columns


@helper
def _weights(layout: Layout, starts: Array, squares: Array, node: int, weights: Any) -> None:
    """What each ancestor's row counts for on a node: 1 under a first child, and σ² under a second."""
    while node > 1:
        parent = node // 2
        for k in range(layout.ranks[parent]):
            weights[layout.tops[parent] + k] = squares[starts[parent] + k] if node % 2 else 1.0
        node = parent


@helper
def _weighted_rows(layout: Layout, starts: Array, squares: Array, rows: Array, leaf: int, work: Any) -> Array:
    top, (left, width) = layout.tops[leaf], node_span(leaf, rows.shape[1])
    x = matrix_from(ahead(work, top), top, width)
    copy(part(rows, 0, top, left, width), x)
    _weights(layout, starts, squares, leaf, work)
    for i in range(top):
        scale(row(x, i), math.sqrt(work[i]), width)
    return x
