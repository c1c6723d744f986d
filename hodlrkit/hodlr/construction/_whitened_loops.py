"""Compiled whitened truncation, as loops for ``SelectedInverse.visit``.

A block's directions are combinations of its stored rows. Two square mixers per node hold the coefficients.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper, view_helper
from hodlrkit.compiled._low_rank import singular_rotation, truncate
from hodlrkit.compiled._rows import (
    ADJOINT,
    PLAIN,
    TRANSPOSE,
    cholesky,
    clear,
    copy,
    gemm,
    lower_gram,
    mix,
    multiply_lower,
    project,
    solve_lower,
    squared_norm,
)
from hodlrkit.hodlr.factorization._panel import InverseTerms
from hodlrkit.hodlr.factorization._panel_loops import halves, next_downward
from hodlrkit.hodlr.factorization._selected_inverse_loops import ancestor_weights, block_factors
from hodlrkit.support._checks import EPS, Array


@entry_point
def decompose(
    terms: InverseTerms,
    rows: Array,
    table: Array,
    squares: Array,
    left: Array,
    right: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    leaf_count, node = len(terms.starts), root
    while node:
        if node < leaf_count and terms.layout.ranks[node]:
            rank, count = terms.layout.ranks[node], terms.layout.tops[2 * node]
            first = matrix_from(ahead(work, 0), rank, count)
            second = matrix_from(ahead(work, first.size), rank, count)
            factor = matrix_from(ahead(work, 2 * first.size), rank, rank)
            scratch = ahead(work, 2 * first.size + factor.size)
            _whiten(terms, rows, table, node, first, second, scratch)
            _root_of_gram(second, factor)
            # Any invertible factor would keep the block. This one moves all its size to the first side.
            mix(factor, first, second)
            to_first, to_second = _mixer(terms, left, node), _mixer(terms, right, node)
            singular_rotation(second, to_first, scratch)
            mix(to_first, second, first)
            for k in range(rank):
                squares[terms.starts[node] + k] = squared_norm(row(first, k), count)
            copy(to_first, to_second)
            multiply_lower(factor, to_first, PLAIN)
            solve_lower(factor, to_second, ADJOINT)
        node = next_downward(node, root, below, leaf_count)


@entry_point
def split_blocks(
    terms: InverseTerms,
    rows: Array,
    whole: Array,
    kept: Array,
    rest: Array,
    left: Array,
    right: Array,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """The rest is found by subtraction, so the two add up however ill-conditioned the mixers are."""
    leaf_count, node = len(terms.starts), root
    while node:
        if node < leaf_count and terms.layout.ranks[node]:
            (u, v), (new_u, new_v) = block_factors(whole, node, rows), block_factors(kept, node, rows)
            (rank, length), count = u.shape, len(new_u)
            to_first = matrix_from(ahead(work, rank), count, rank)
            to_second = matrix_from(ahead(work, rank + to_first.size), count, rank)
            remainder = matrix_from(ahead(work, rank + 2 * to_first.size), rank, rank)
            clear(remainder)
            if count == rank:
                copy(u, new_u), copy(v, new_v), clear(block_factors(rest, node, rows)[0])
            else:
                copy(part(_mixer(terms, left, node), 0, count, 0, rank), to_first)
                copy(part(_mixer(terms, right, node), 0, count, 0, rank), to_second)
                for j in range(rank):
                    work[j], row(remainder, j)[j] = math.sqrt(squared_norm(row(u, j), length)), 1.0
                # Over orthonormal rows, the coefficients have the same SVD as the block.
                _scale_columns(to_first, ahead(work, 0), False)
                truncate(to_first, to_second, 0.0, count, ahead(row(remainder, 0), remainder.size))
                _scale_columns(to_first, ahead(work, 0), True)
                gemm((PLAIN, TRANSPOSE, rank, rank, count, -1.0, to_first, to_second, 1.0, remainder))
                mix(to_first, u, new_u), mix(to_second, v, new_v)
                mix(remainder, u, block_factors(rest, node, rows)[0])
        node = next_downward(node, root, below, leaf_count)


@helper
def _whiten(
    terms: InverseTerms, rows: Array, table: Array, node: int, first: Array, second: Array, weights: Any
) -> None:
    """Give each stored row coordinates in which the inverse's norm is the plain one."""
    (rank, count), top = first.shape, terms.layout.tops[node]
    (u, v), (x1, x2) = block_factors(table, node, rows), halves(rows, 0, count, node)
    project(x1, u, first), project(x2, v, second)
    ancestor_weights(terms, node, weights)
    for i in range(top):
        weights[i] = math.sqrt(weights[i])
    _scale_columns(part(second, 0, rank, 0, top), weights, False)
    # The node's own terms span its whitened rows, so they stand in for all the terms below it too.
    for k in range(rank):
        weights[top + k] = 1.0 / math.sqrt(max(terms.squares[terms.starts[node] + k], EPS * EPS))
    _scale_columns(first, weights, False)


@helper
def _root_of_gram(vectors: Array, factor: Array) -> None:
    """The Cholesky factor of the Gram matrix, with its diagonal raised as far as rounding requires."""
    for step in range(16):
        lower_gram(vectors, factor)
        for k in range(len(factor)):
            row(factor, k)[k] *= 1.0 + EPS * 16.0 ** (step + 1)
        if cholesky(factor):
            break
    for k in range(len(factor)):
        clear(part(factor, k, 1, 0, k))


@view_helper
def _mixer(terms: InverseTerms, mixers: Array, node: int) -> Array:
    rank = terms.layout.ranks[node]
    return matrix_from(ahead(mixers, terms.layout.cores[node]), rank, rank)


@helper
def _scale_columns(matrix: Array, factors: Any, divide: bool) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            row(matrix, i)[j] *= 1.0 / factors[j] if divide else factors[j]
