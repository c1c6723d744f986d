"""The compiled loops of the LU in ``_general``, whose docstring defines U, V and the core.

Each walks the subtree of ``root`` if ``below`` is set, and otherwise visits ``root`` alone.
"""

from typing import Any

from hodlrkit.compiled._intrinsics import ahead, fortran, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._low_rank import orthonormalize
from hodlrkit.compiled._rows import PLAIN, clear, copy, expand, project
from hodlrkit.hodlr._storage import RANK
from hodlrkit.hodlr._storage_loops import (
    factor_rows,
    first_upward,
    halves,
    load_bases,
    load_leaf,
    next_upward,
)
from hodlrkit.hodlr.factorization._panel import Layout, PivotedFactors
from hodlrkit.support._checks import Array

getrf = fortran("lapack", "dgetrf", "zgetrf")
getrs = fortran("lapack", "dgetrs", "zgetrs")


@entry_point
def factorize(
    table: Array,
    leaves: Array,
    padded: Array,
    layout: Layout,
    factors: PivotedFactors,
    root: int,
    below: bool,
    work: Array,
) -> int:
    """Return 0, or the node whose diagonal block is singular."""
    leaf_count, width = leaves.shape[0], leaves.shape[1]
    node = first_upward(root, below, leaf_count)
    while node:
        if node >= leaf_count:
            leaf = node - leaf_count
            load_leaf(leaves[leaf], padded[leaf], False, factors.leaves[leaf])
            if getrf((width, width, factors.leaves[leaf], ahead(factors.leaf_pivots, leaf * width))):
                return node
            if layout.tops[node]:
                load_bases(table, layout, factors.columns, node)
                _solve_leaf(factors, leaf, part(factors.columns, 0, layout.tops[node], leaf * width, width))
        elif layout.ranks[node]:
            if not _factorize_node(table, layout, factors, node, ahead(work, 0)):
                return node
            if layout.tops[node]:
                ancestors = part(factors.columns, 0, layout.tops[node], 0, factors.columns.shape[1])
                _solve_node(table, layout, factors, node, ancestors, ahead(work, 0))
        node = next_upward(node, root, leaf_count)
    return 0


@entry_point
def solve(
    table: Array,
    layout: Layout,
    factors: PivotedFactors,
    x: Array,
    first_node: int,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Overwrite x with the solution, leaving out the factors of the nodes before ``first_node``."""
    leaf_count, width = factors.leaves.shape[0], factors.leaves.shape[1]
    node = first_upward(root, below, leaf_count)
    while node:
        leaf = node - leaf_count
        if leaf >= 0:
            _solve_leaf(factors, leaf, part(x, 0, len(x), leaf * width, width))
        elif layout.ranks[node] and node >= first_node:
            _solve_node(table, layout, factors, node, x, ahead(work, 0))
        node = next_upward(node, root, leaf_count)


@helper
def _bases(
    table: Array, layout: Layout, factors: PivotedFactors, node: int
) -> tuple[Array, Array, Array, Array, Array]:
    """A node's U₁, U₂, V₁ and V₂, as rows, and its core."""
    above, below, top = table[0, node, RANK], table[table.shape[0] - 1, node, RANK], layout.tops[node]
    u1 = halves(factors.columns, top, above, node)[0]
    u2 = halves(factors.columns, top, below, node)[1]
    v1 = halves(factors.rows, top, below, node)[0]
    v2 = halves(factors.rows, top, above, node)[1]
    return u1, u2, v1, v2, matrix_from(ahead(factors.cores, layout.cores[node]), above + below, above + below)


@helper
def _factorize_node(table: Array, layout: Layout, factors: PivotedFactors, node: int, work: Any) -> bool:
    """Fill a node's core and take its LU. Return whether it is regular."""
    u1, u2, v1, v2, core = _bases(table, layout, factors, node)
    above, below, size = u1.shape[0], u2.shape[0], core.shape[0]
    copy(factor_rows(table, 0, node, 1, v2.shape[1], v2), v2)
    copy(factor_rows(table, 1, node, 0, v1.shape[1], v1), v1)
    # With orthonormal U the core is conditioned no worse than the blocks are, whatever their scale.
    if above:
        orthonormalize(u1, v2, work)
    if below:
        orthonormalize(u2, v1, work)
    clear(core)
    if above and below:
        project(v1, u1, part(core, 0, above, above, below))
        project(v2, u2, part(core, above, below, 0, above))
    for k in range(size):
        row(core, k)[k] = 1.0
    return getrf((size, size, core, ahead(factors.core_pivots, factors.pivot_starts[node]))) == 0


@helper
def _solve_leaf(factors: PivotedFactors, leaf: int, x: Array) -> None:
    count, width = x.shape
    getrs((PLAIN, width, count, factors.leaves[leaf], ahead(factors.leaf_pivots, leaf * width), x))


@helper
def _solve_node(
    table: Array, layout: Layout, factors: PivotedFactors, node: int, x: Array, work: Any
) -> None:
    """Woodbury's formula: x loses U core⁻¹ Vᴴx."""
    u1, u2, v1, v2, core = _bases(table, layout, factors, node)
    above, below, count = u1.shape[0], u2.shape[0], x.shape[0]
    x1, x2 = halves(x, 0, count, node)
    both = matrix_from(work, count, above + below)
    from_second, from_first = part(both, 0, count, 0, above), part(both, 0, count, above, below)
    project(v2, x2, from_second)
    project(v1, x1, from_first)
    getrs((PLAIN, above + below, count, core, ahead(factors.core_pivots, factors.pivot_starts[node]), both))
    expand(x1, -1.0, from_second, u1)
    expand(x2, -1.0, from_first, u2)
