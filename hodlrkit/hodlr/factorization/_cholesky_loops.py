"""Compiled symmetric factorization H = W Wᴴ, and products and solves with W.

W is the product of the leaves' Cholesky factors and one factor F per inner node. Whitened by the children's
factors, a node's block below the diagonal is Q Pᴴ with Q orthonormal, and with C Cᴴ = I − PᴴP,

    F = [[I, 0], [Q Pᴴ, I + Q (C − I) Qᴴ]].

The panel holds P on the first child and Q on the second.
"""

from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._low_rank import orthonormalize
from hodlrkit.compiled._rows import (
    ADJOINT,
    PLAIN,
    add,
    cholesky,
    copy,
    expand,
    lower_gram,
    multiply_lower,
    project,
    solve_lower,
)
from hodlrkit.hodlr.factorization._panel import Layout
from hodlrkit.hodlr.factorization._panel_loops import (
    first_upward,
    halves,
    load_bases,
    load_leaf,
    next_node,
    next_upward,
)
from hodlrkit.support._checks import Array

# More vectors than this leave the cache unless the walk is depth first.
_FEW_VECTORS = 8


@entry_point
def factorize(
    table: Array,
    leaves: Array,
    padded: Array,
    layout: Layout,
    roots: Array,
    panel: Array,
    cores: Array,
    root: int,
    below: bool,
    work: Array,
) -> int:
    """Return 0, or the node whose diagonal block is not positive definite."""
    leaf_count = leaves.shape[0]
    node = first_upward(root, below, leaf_count)
    while node:
        if node >= leaf_count:
            square = roots[node - leaf_count]
            load_leaf(leaves[node - leaf_count], padded[node - leaf_count], True, square)
            if not cholesky(square):
                return node
            if layout.tops[node]:
                solve_lower(square, load_bases(table, layout, panel, node), PLAIN)
        elif layout.ranks[node]:
            p, q, core = node_factor(layout, panel, cores, node)
            orthonormalize(q, p, ahead(work, 0))
            lower_gram(p, core)
            for k in range(core.shape[0]):
                for j in range(k, core.shape[0]):
                    row(core, k)[j] = (j == k) - row(core, k)[j]
            if not cholesky(core):
                return node
            if layout.tops[node]:
                x1, x2 = halves(panel, 0, layout.tops[node], node)
                _solve_node(p, q, core, x1, x2, ahead(work, 0))
        node = next_upward(node, root, leaf_count)
    return 0


@entry_point
def solve(
    layout: Layout,
    roots: Array,
    panel: Array,
    cores: Array,
    x: Array,
    adjoint: bool,
    first_node: int,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Overwrite x with W⁻¹x or W⁻ᴴx, leaving out the factors of the nodes before ``first_node``."""
    leaf_count, width, count = roots.shape[0], roots.shape[1], x.shape[0]
    node = root if adjoint else first_upward(root, below, leaf_count)
    while node:
        if node >= leaf_count:
            leaf = node - leaf_count
            solve_lower(roots[leaf], part(x, 0, count, leaf * width, width), ADJOINT if adjoint else PLAIN)
        elif layout.ranks[node] and node >= first_node:
            p, q, core = node_factor(layout, panel, cores, node)
            x1, x2 = halves(x, 0, count, node)
            if adjoint:
                solve_node_adjoint(p, q, core, x1, x2, ahead(work, 0))
            else:
                _solve_node(p, q, core, x1, x2, ahead(work, 0))
        node = next_node(node, root, below, leaf_count, not adjoint, count <= _FEW_VECTORS)


@entry_point
def multiply(
    layout: Layout,
    roots: Array,
    panel: Array,
    cores: Array,
    x: Array,
    adjoint: bool,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Overwrite x with Wx or Wᴴx."""
    leaf_count, width, count = roots.shape[0], roots.shape[1], x.shape[0]
    mode = ADJOINT if adjoint else PLAIN
    node = first_upward(root, below, leaf_count) if adjoint else root
    while node:
        if node >= leaf_count:
            multiply_lower(
                roots[node - leaf_count], part(x, 0, count, (node - leaf_count) * width, width), mode
            )
        elif layout.ranks[node]:
            p, q, core = node_factor(layout, panel, cores, node)
            x1, x2 = halves(x, 0, count, node)
            before, after = _two_buffers(ahead(work, 0), count, p.shape[0])
            project(q, x2, before)
            copy(before, after)
            multiply_lower(core, after, mode)
            add(after, -1.0, before)
            if adjoint:
                expand(x1, 1.0, before, p)
            else:
                project(p, x1, before)
                add(after, 1.0, before)
            expand(x2, 1.0, after, q)
        node = next_node(node, root, below, leaf_count, adjoint, count <= _FEW_VECTORS)


@helper
def node_factor(layout: Layout, panel: Array, cores: Array, node: int) -> tuple[Array, Array, Array]:
    rank = layout.ranks[node]
    p, q = halves(panel, layout.tops[node], rank, node)
    return p, q, matrix_from(ahead(cores, layout.cores[node]), rank, rank)


@helper
def _solve_node(p: Array, q: Array, core: Array, x1: Array, x2: Array, work: Any) -> None:
    before, after = _two_buffers(work, x1.shape[0], p.shape[0])
    project(p, x1, after)
    project(q, x2, before)
    add(after, -1.0, before)
    solve_lower(core, after, PLAIN)
    add(after, 1.0, before)
    expand(x2, -1.0, after, q)


@helper
def solve_node_adjoint(p: Array, q: Array, core: Array, x1: Array, x2: Array, work: Any) -> None:
    before, after = _two_buffers(work, x1.shape[0], p.shape[0])
    project(q, x2, before)
    copy(before, after)
    solve_lower(core, after, ADJOINT)
    add(before, -1.0, after)
    expand(x2, -1.0, before, q)
    expand(x1, -1.0, after, p)


@helper
def _two_buffers(work: Any, count: int, rank: int) -> tuple[Array, Array]:
    return matrix_from(work, count, rank), matrix_from(ahead(work, count * rank), count, rank)
