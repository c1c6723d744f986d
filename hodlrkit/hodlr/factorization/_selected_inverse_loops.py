"""Compiled loops for ``SelectedInverse``. ``rows`` has each a and b where the panel has p and q."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, fortran, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper, view_helper
from hodlrkit.compiled._low_rank import singular_rotation
from hodlrkit.compiled._packed import unpack
from hodlrkit.compiled._rows import (
    ADJOINT,
    LOWER,
    PLAIN,
    TRANSPOSE,
    clear,
    copy,
    gemm,
    mix,
    multiply_lower,
    project,
    scale,
    solve_lower,
    squared_norm,
)
from hodlrkit.hodlr._storage_loops import factor_rows, halves, next_downward, node_span, panel_halves
from hodlrkit.hodlr.factorization._cholesky_loops import node_factor, solve_node_adjoint
from hodlrkit.hodlr.factorization._panel import InverseTerms
from hodlrkit.support._checks import Array

potri = fortran("lapack", "dpotri", "zpotri")


@entry_point
def find_terms(
    terms: InverseTerms,
    rows: Array,
    coordinates: Array,
    triangles: Array,
    bases: Array,
    panel: Array,
    cores: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Each node's factor divides the rows of its ancestors, and then the node adds its own.

    The inner nodes act on ``coordinates``, which is ``rows`` itself unless the leaves are shrunk.
    """
    leaf_count, width, node, layout = len(triangles), bases.shape[1], root, terms.layout
    while node:
        top, leaf = layout.tops[node], node - leaf_count
        if leaf >= 0 and top:
            own, left = part(rows, 0, top, leaf * width, width), layout.columns[leaf]
            factor = matrix_from(ahead(work, 0), width, width)
            unpack(row(triangles, leaf), factor)
            if len(bases):
                basis = matrix_from(ahead(work, factor.size), layout.columns[leaf + 1] - left, width)
                copy(part(bases, left, len(basis), 0, width), basis)
                solve_lower(factor, basis, ADJOINT)
                mix(part(coordinates, 0, top, left, len(basis)), basis, own)
            else:
                solve_lower(factor, own, ADJOINT)
        elif leaf < 0 and layout.ranks[node]:
            p, q, core = node_factor(layout, panel, cores, node)
            if top:
                x1, x2 = panel_halves(layout, coordinates, 0, top, node)
                solve_node_adjoint(p, q, core, x1, x2, ahead(work, 0))
            a, b = panel_halves(layout, coordinates, top, len(p), node)
            _own_terms(p, q, core, a, b, ahead(terms.squares, terms.starts[node]), ahead(work, 0))
        node = next_downward(node, root, below, leaf_count)


@helper
def _own_terms(p: Array, q: Array, core: Array, a: Array, b: Array, squares: Any, work: Any) -> None:
    """Write a node's σ², and its a and b before they are divided by the children's factors."""
    rank, length = p.shape
    rotation = matrix_from(work, rank, rank)
    singular_rotation(p, rotation, ahead(work, rank * rank))
    mix(rotation, p, a)
    mix(rotation, q, b)
    # Take c² = 1 − σ² from the core, so that it has the same rounding errors as the factorization.
    multiply_lower(core, rotation, ADJOINT)
    for k in range(rank):
        squares[k] = squared_norm(row(a, k), length)
        factor = 1.0 / math.sqrt(squared_norm(row(rotation, k), rank))
        scale(row(a, k), factor, length)
        scale(row(b, k), factor, b.shape[1])


@entry_point
def trace_blocks(
    terms: InverseTerms,
    rows: Array,
    table: Array,
    traces: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """For each node, what its two blocks in ``table`` add to the trace of the product with the inverse."""
    leaf_count, node = len(terms.starts), root
    while node:
        if node < leaf_count:
            _, length = node_span(2 * node, rows.shape[1])
            u, v = factor_rows(table, 0, node, 0, length, rows), factor_rows(table, 0, node, 1, length, rows)
            top, count, rank = terms.layout.tops[node], terms.layout.tops[2 * node], len(u)
            if count and rank:
                x1, x2 = halves(rows, 0, count, node)
                on_u = matrix_from(ahead(work, count), count, rank)
                on_v = matrix_from(ahead(work, count + on_u.size), count, rank)
                project(u, x1, on_u)
                project(v, x2, on_v)
                ancestor_weights(terms, node, ahead(work, 0))
                for i in range(count):
                    total = 0.0
                    for k in range(rank):
                        total += row(on_u, i)[k] * row(on_v, i)[k]
                    traces[node] += 2 * total * (work[i] if i < top else -1.0)
        node = next_downward(node, root, below, leaf_count)


@entry_point
def invert_leaves(
    terms: InverseTerms,
    rows: Array,
    triangles: Array,
    blocks: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Each leaf's block of H⁻¹: the leaf's own inverse, and the terms of its ancestors."""
    leaf_count, width, node = len(triangles), blocks.shape[1], root
    while node:
        if node >= leaf_count:
            block = blocks[node - leaf_count]
            unpack(row(triangles, node - leaf_count), block)
            potri((LOWER, width, block))
            for i in range(width):
                for j in range(i):
                    row(block, i)[j] = row(block, j)[i]
            x = _weighted_rows(terms, rows, node, ahead(work, 0))
            if len(x):
                gemm((PLAIN, TRANSPOSE, width, width, len(x), 1.0, x, x, 1.0, block))
        node = next_downward(node, root, below, leaf_count)


@entry_point
def excess_precisions(
    terms: InverseTerms,
    rows: Array,
    triangles: Array,
    excess: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """(H⁻¹)ᵢᵢ − 1/Hᵢᵢ as a sum of squares, so that nothing cancels."""
    leaf_count, width, node = len(triangles), excess.shape[1], root
    while node:
        if node >= leaf_count:
            factor, out = matrix_from(ahead(work, 0), width, width), row(excess, node - leaf_count)
            unpack(row(triangles, node - leaf_count), factor)
            columns = _inverse_columns(factor, ahead(work, factor.size))
            for j in range(width):
                pivot, earlier = row(factor, j)[j] ** 2, 0.0
                for k in range(j):
                    earlier += row(factor, k)[j] ** 2
                later = squared_norm(ahead(row(columns, j), j + 1), width - j - 1)
                out[j] = earlier / pivot / (pivot + earlier) + later
            x = _weighted_rows(terms, rows, node, ahead(work, 0))
            for i in range(len(x)):
                for j in range(width):
                    out[j] += row(x, i)[j] ** 2
        node = next_downward(node, root, below, leaf_count)


@view_helper
def _inverse_columns(factor: Array, work: Any) -> Array:
    """The columns of L⁻¹, as rows."""
    columns = matrix_from(work, len(factor), len(factor))
    clear(columns)
    for j in range(len(factor)):
        row(columns, j)[j] = 1.0
    solve_lower(factor, columns, PLAIN)
    return columns


@helper
def ancestor_weights(terms: InverseTerms, node: int, weights: Any) -> None:
    """What each ancestor's row counts for on a node: 1 under a first child, and σ² under a second."""
    while node > 1:
        parent = node // 2
        for k in range(terms.layout.ranks[parent]):
            square = terms.squares[terms.starts[parent] + k]
            weights[terms.layout.tops[parent] + k] = square if node % 2 else 1.0
        node = parent


@view_helper
def _weighted_rows(terms: InverseTerms, rows: Array, leaf: int, work: Any) -> Array:
    """The rows whose Gram matrix is what the ancestors add to a leaf's block of H⁻¹."""
    top = terms.layout.tops[leaf]
    left, width = node_span(leaf, rows.shape[1])
    x = matrix_from(ahead(work, top), top, width)
    copy(part(rows, 0, top, left, width), x)
    ancestor_weights(terms, leaf, work)
    for i in range(top):
        scale(row(x, i), math.sqrt(work[i]), width)
    return x
