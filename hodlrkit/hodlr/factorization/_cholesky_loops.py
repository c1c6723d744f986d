"""The compiled loops of ``_cholesky``, whose docstring defines W, F, P, Q, C and B.

``factorize`` and ``walk`` visit the subtree of ``root`` if ``below`` is set, and otherwise ``root`` alone.
The loops that shrink the leaves measure errors in H scaled to a unit diagonal: ``scales`` holds 1 / √Hᵢᵢ.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    lane_sum,
    load,
    matrix_from,
    part,
    plus_product,
    prefetch,
    row,
    splat,
    store,
    times,
)
from hodlrkit.compiled._jit import entry_point, helper, inlined_helper, ordered_helper
from hodlrkit.compiled._low_rank import orthonormalize
from hodlrkit.compiled._packed import pack, solve_packed, unpack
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
    squared_norm,
)
from hodlrkit.hodlr._storage_loops import (
    factor_rows,
    first_upward,
    load_bases,
    load_leaf,
    next_downward,
    next_upward,
    node_span,
    panel_halves,
)
from hodlrkit.hodlr.factorization._panel import SKIP, SOLVE, Layout, LeafCrosses, Tallies
from hodlrkit.support._checks import Array

# What is known about each of a leaf's basis rows: the norm of its partner on the other child, the squared
# norm of what is left of it, the length of its block, and the squared norm that may be dropped.
_WEIGHT, _SQUARE, _LENGTH, _ALLOWED = range(4)


@entry_point
def factorize(
    table: Array,
    leaves: Array,
    padded: Array,
    crosses: LeafCrosses,
    layout: Layout,
    triangles: Array,
    bases: Array,
    panel: Array,
    cores: Array,
    tallies: Tallies,
    root: int,
    below: bool,
    work: Array,
) -> int:
    """Return 0, or the node whose diagonal block is not positive definite."""
    leaf_count, width = len(leaves), leaves.shape[1]
    square, scratch = matrix_from(ahead(work, 0), width, width), ahead(work, width * width)
    node = first_upward(root, below, leaf_count)
    while node:
        top, leaf = layout.tops[node], node - leaf_count
        if leaf >= 0:
            load_leaf(leaves[leaf], padded[leaf], True, square)
            if not _tallied_cholesky(square, tallies, node, False, scratch):
                return node
            pack(square, row(triangles, leaf))
            if len(bases):
                own = part(crosses.rows, crosses.starts[leaf], crosses.counts[leaf], 0, width + top)
                _whiten_crosses(square, own, layout.columns[leaf], bases, panel, scratch)
            elif top:
                load_bases(table, layout, panel, node)
                solve_lower(square, part(panel, 0, top, leaf * width, width), PLAIN)
        elif layout.ranks[node]:
            p, q, core = node_factor(layout, panel, cores, node)
            for k in range(len(core)):
                p_square = squared_norm(row(p, k), p.shape[1])
                tallies.growth[node] += p_square * squared_norm(row(q, k), q.shape[1])
            orthonormalize(q, p, scratch)
            # The core is the Cholesky factor of I − PᴴP.
            lower_gram(p, core)
            for k in range(len(core)):
                for j in range(k, len(core)):
                    row(core, k)[j] = (j == k) - row(core, k)[j]
            if not _tallied_cholesky(core, tallies, node, True, scratch):
                return node
            if top:
                x1, x2 = panel_halves(layout, panel, 0, top, node)
                _solve_node(p, q, core, x1, x2, scratch)
        node = next_upward(node, root, leaf_count)
    return 0


@entry_point
def walk(
    layout: Layout,
    triangles: Array,
    bases: Array,
    panel: Array,
    cores: Array,
    x: Array,
    z: Array,
    action: int,
    upward: bool,
    first_node: int,
    root: int,
    below: bool,
    work: Array,
) -> None:
    """Apply W⁻¹ or Wᴴ upward, and W⁻ᴴ or W downward, without the inner nodes before ``first_node``.

    The inner nodes act on z. If the leaves are shrunk, the upward walk moves the part of x in the span of B
    to z, and the downward walk moves it back. Otherwise z is x.
    """
    leaf_count, width, count = len(triangles), bases.shape[1], len(x)
    mode = PLAIN if upward == (action == SOLVE) else ADJOINT
    scratch = ahead(work, 0)
    node = first_upward(root, below, leaf_count) if upward else root
    while node:
        leaf = node - leaf_count
        if leaf >= 0:
            left, size = layout.columns[leaf], layout.columns[leaf + 1] - layout.columns[leaf]
            own, basis = part(x, 0, count, leaf * width, width), part(bases, left, size, 0, width)
            coordinates = part(z, 0, count, left, size)
            is_shrunk = len(bases) > 0 and size > 0
            if is_shrunk and not upward:
                expand(own, 1.0, coordinates, basis)
            if action == SOLVE:
                solve_packed(row(triangles, leaf), own, mode, scratch)
            elif action != SKIP:
                square = matrix_from(scratch, width, width)
                unpack(row(triangles, leaf), square)
                multiply_lower(square, own, mode)
            if is_shrunk and upward:
                project(basis, own, coordinates)
                expand(own, -1.0, coordinates, basis)
        elif action != SKIP and layout.ranks[node] and node >= first_node:
            p, q, core = node_factor(layout, panel, cores, node)
            z1, z2 = panel_halves(layout, z, 0, count, node)
            if action != SOLVE:
                _multiply_node(p, q, core, z1, z2, mode, scratch)
            elif upward:
                _solve_node(p, q, core, z1, z2, scratch)
            else:
                solve_node_adjoint(p, q, core, z1, z2, scratch)
        node = next_upward(node, root, leaf_count) if upward else next_downward(node, root, below, leaf_count)


@helper
def node_factor(layout: Layout, panel: Array, cores: Array, node: int) -> tuple[Array, Array, Array]:
    """A node's P and Q, as rows, and its C."""
    rank = layout.ranks[node]
    p, q = panel_halves(layout, panel, layout.tops[node], rank, node)
    return p, q, matrix_from(ahead(cores, layout.cores[node]), rank, rank)


@ordered_helper
def _tallied_cholesky(square: Array, tallies: Tallies, node: int, is_core: bool, diagonal: Any) -> bool:
    """Factorize a leaf or a core, and tally its pivots. A core is measured against the identity."""
    for j in range(len(square)):
        diagonal[j] = 1.0 if is_core else row(square, j)[j].real
    if not cholesky(square):
        return False
    logarithms = ratios = 0.0
    for j in range(len(square)):
        pivot = row(square, j)[j].real
        ratio = diagonal[j].real / (pivot * pivot)
        logarithms += math.log(pivot)
        ratios += ratio * ratio
    tallies.log_pivots[node], tallies.squared_ratios[node] = logarithms, ratios
    return True


@helper
def _whiten_crosses(square: Array, crosses: Array, left: int, bases: Array, panel: Array, work: Any) -> None:
    """Write a leaf's B, and to the panel the coordinates that its whitened basis rows have in B."""
    count, width = len(crosses), len(square)
    if count:
        basis = part(bases, left, count, 0, width)
        coefficients = part(crosses, 0, count, width, crosses.shape[1] - width)
        copy(part(crosses, 0, count, 0, width), basis)
        solve_lower(square, basis, PLAIN)
        orthonormalize(basis, coefficients, work)
        for i in range(coefficients.shape[1]):
            for k in range(count):
                row(panel, i)[left + k] = row(coefficients, k)[i]


@helper
def _solve_node(p: Array, q: Array, core: Array, x1: Array, x2: Array, work: Any) -> None:
    """x ← F⁻¹x: x₂ gains Q (C⁻¹(Qᴴx₂ − Pᴴx₁) − Qᴴx₂)."""
    before, after = _two_buffers(work, len(x1), len(p))
    project(p, x1, after)
    project(q, x2, before)
    add(after, -1.0, before)
    solve_lower(core, after, PLAIN)
    add(after, 1.0, before)
    expand(x2, -1.0, after, q)


@helper
def solve_node_adjoint(p: Array, q: Array, core: Array, x1: Array, x2: Array, work: Any) -> None:
    """x ← F⁻ᴴx: with y = C⁻ᴴQᴴx₂, x₁ loses P y and x₂ gains Q (y − Qᴴx₂)."""
    before, after = _two_buffers(work, len(x1), len(p))
    project(q, x2, before)
    copy(before, after)
    solve_lower(core, after, ADJOINT)
    add(before, -1.0, after)
    expand(x2, -1.0, before, q)
    expand(x1, -1.0, after, p)


@helper
def _multiply_node(p: Array, q: Array, core: Array, x1: Array, x2: Array, mode: int, work: Any) -> None:
    """x ← Fx, or Fᴴx if ``mode`` is ADJOINT."""
    before, after = _two_buffers(work, len(x1), len(p))
    project(q, x2, before)
    copy(before, after)
    multiply_lower(core, after, mode)
    add(after, -1.0, before)
    if mode == ADJOINT:
        expand(x1, 1.0, before, p)
    else:
        project(p, x1, before)
        add(after, 1.0, before)
    expand(x2, 1.0, after, q)


@inlined_helper
def _two_buffers(work: Any, count: int, rank: int) -> tuple[Array, Array]:
    return matrix_from(work, count, rank), matrix_from(ahead(work, count * rank), count, rank)


@entry_point
def measure_factors(table: Array, firsts: Array, scales: Array, child: int, norms: Array) -> None:
    """The norm of each row of the factors on child 0 or 1. A node's rows start at ``firsts[node]``."""
    for node in range(1, len(firsts)):
        left, length = node_span(2 * node + child, len(scales))
        factor, own_scales = factor_rows(table, 0, node, child, length, scales), ahead(scales, left)
        for k in range(len(factor)):
            total = splat(0.0)
            for j in range(0, length, LANES):
                prefetch(row(factor, k), j + 64 * LANES)
                scaled = times(load(row(factor, k), j, length), load(own_scales, j, length))
                total = plus_product(total, scaled, scaled)
            norms[firsts[node] + k] = math.sqrt(lane_sum(total))


@entry_point
def find_crosses(
    table: Array,
    tops: Array,
    firsts: Array,
    norms: Array,
    scales: Array,
    tolerance: float,
    crosses: LeafCrosses,
    start: int,
    stop: int,
    step: int,
    work: Array,
) -> None:
    """Find the crosses of the leaves ``range(start, stop, step)``. ``work`` should start a cache line."""
    leaf_count = len(firsts)
    width = len(scales) // leaf_count
    used = start * width
    for leaf in range(start, stop, step):
        height, own_scales = tops[leaf_count + leaf], ahead(scales, leaf * width)
        # Each row fills whole cache lines, so the steps need no masks.
        residual = matrix_from(ahead(work, 0), height, -(-width // LANES) * LANES)
        facts = matrix_from(row(residual, height), 4, height)
        least = _load_weighted_bases(table, tops, firsts, norms, own_scales, leaf, width, residual, facts)
        _set_allowed_errors(facts, tolerance)
        out = part(crosses.rows, used, width, 0, width + height)
        crosses.starts[leaf] = used
        crosses.counts[leaf] = _eliminate(residual, facts, own_scales, least, out)
        used += crosses.counts[leaf]


@helper
def _load_weighted_bases(
    table: Array,
    tops: Array,
    firsts: Array,
    norms: Array,
    scales: Any,
    leaf: int,
    width: int,
    rows: Array,
    facts: Array,
) -> int:
    """Gather a leaf's basis rows, and return the least number of directions that the ranks allow.

    Each row is weighted by the norm of its partner, so that an error in it is an error of that size in H.
    """
    child, leaves, offset, least = len(firsts) + leaf, 1, 0, 0
    while child > 1:
        node, side = child // 2, child % 2
        basis = factor_rows(table, 0, node, side, leaves * width, norms)
        for k in range(len(basis)):
            i, source = tops[node] + k, ahead(row(basis, k), offset)
            weight, total = row(norms, 1 - side)[firsts[node] + k], splat(0.0)
            for j in range(0, width, LANES):
                prefetch(source, j + width)
                values = times(splat(weight), times(load(source, j, width), load(scales, j, width)))
                store(row(rows, i), j, j + LANES, values)
                total = plus_product(total, values, values)
            row(facts, _WEIGHT)[i], row(facts, _SQUARE)[i] = weight, lane_sum(total)
            row(facts, _LENGTH)[i] = leaves * width
        least = max(least, -(-len(basis) // leaves))
        offset += side * leaves * width
        leaves *= 2
        child = node
    return least


@helper
def _set_allowed_errors(facts: Array, tolerance: float) -> None:
    """An error must be small beside the leaf's rows of H both in norm and entry by entry.

    The norm keeps solves backward stable. The log-determinant needs the entries near the diagonal too.
    """
    squares, lengths = row(facts, _SQUARE), row(facts, _LENGTH)
    largest, largest_mean = 1.0, 0.0
    for i in range(facts.shape[1]):
        largest, largest_mean = max(largest, squares[i]), max(largest_mean, squares[i] / lengths[i])
    for i in range(facts.shape[1]):
        row(facts, _ALLOWED)[i] = tolerance**2 * min(largest, max(1.0, largest_mean * lengths[i]))


@helper
def _eliminate(residual: Array, facts: Array, scales: Any, least: int, out: Array) -> int:
    """Gaussian elimination on the row that is furthest above its allowed error, until none is.

    Write to ``out`` a direction and its coefficients for each step, and return the number of steps.
    """
    height, padded = residual.shape
    width = len(out)
    weights, squares, allowed = row(facts, _WEIGHT), row(facts, _SQUARE), row(facts, _ALLOWED)
    for count in range(width):
        direction, coefficients = row(out, count), ahead(row(out, count), width)
        worst, excess = -1, 1.0
        for i in range(height):
            coefficients[i] = 0.0
            if squares[i] > excess * allowed[i]:
                worst, excess = i, squares[i] / allowed[i]
        if worst < 0:
            if count >= least:
                return count
            # The ranks above need more columns than this, so fill up with empty ones.
            for j in range(width):
                direction[j] = 0.0
            continue
        pivots, place, pivot = row(residual, worst), 0, 0.0
        for j in range(width):
            if abs(pivots[j]) > abs(pivot):
                place, pivot = j, pivots[j]
        coefficients[worst] = pivot / weights[worst]
        squares[worst] = 0.0
        for j in range(0, padded, LANES):
            values = times(splat(1.0 / pivot), load(pivots, j, j + LANES))
            store(pivots, j, j + LANES, values)
        # Exactly 1, so that this column becomes exactly 0 and no later step takes it again.
        pivots[place] = 1.0
        for j in range(width):
            direction[j] = pivots[j] / scales[j]
        for i in range(height):
            if squares[i] > allowed[i]:
                entries, total = row(residual, i), splat(0.0)
                coefficients[i] = entries[place] / weights[i]
                factor = splat(-entries[place])
                for j in range(0, padded, LANES):
                    values = plus_product(load(entries, j, j + LANES), factor, load(pivots, j, j + LANES))
                    store(entries, j, j + LANES, values)
                    total = plus_product(total, values, values)
                squares[i] = lane_sum(total)
    return width
