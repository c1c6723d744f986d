"""The compiled loops of ``_leaf_bases``. ``scales`` holds 1 / √Hᵢᵢ for each slot.

Errors are measured in H scaled to a unit diagonal, so rows of H may differ in size by any factor.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import address_of, ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._lanes import LANES, lane_sum, load, plus_product, prefetch, splat, store, times
from hodlrkit.hodlr._apply_loops import factor_rows
from hodlrkit.hodlr.factorization._panel import Crosses
from hodlrkit.hodlr.factorization._panel_loops import node_span
from hodlrkit.support._checks import Array

# What is known about each of a leaf's basis rows: the norm of its partner on the other child, the squared
# norm of what is left of it, the length of its block, and the squared norm that may be dropped.
_WEIGHT, _SQUARE, _LENGTH, _ALLOWED = range(4)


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
def eliminate(
    table: Array,
    tops: Array,
    firsts: Array,
    norms: Array,
    scales: Array,
    tolerance: float,
    crosses: Crosses,
    start: int,
    stop: int,
    step: int,
    work: Array,
) -> None:
    """Find the crosses of the leaves ``range(start, stop, step)``."""
    leaf_count = len(firsts)
    width = len(scales) // leaf_count
    used, aligned = start * width, ahead(work, -(address_of(ahead(work, 0)) // 8) % LANES)
    for leaf in range(start, stop, step):
        height, own_scales = tops[leaf_count + leaf], ahead(scales, leaf * width)
        # Each row fills whole cache lines, so the steps need no masks.
        residual = matrix_from(aligned, height, -(-width // LANES) * LANES)
        facts = matrix_from(row(residual, height), 4, height)
        least = _load(table, tops, firsts, norms, own_scales, leaf, width, residual, facts)
        _allow_errors(facts, tolerance)
        out = part(crosses.rows, used, width, 0, width + height)
        crosses.starts[leaf], crosses.counts[leaf] = used, _eliminate(residual, facts, own_scales, least, out)
        used += crosses.counts[leaf]


@helper
def _load(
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
        child, leaves, offset = node, 2 * leaves, offset + side * leaves * width
    return least


@helper
def _allow_errors(facts: Array, tolerance: float) -> None:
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
    """Write to ``out`` a direction and its coefficients for each step, and return the number of steps."""
    (height, padded), width = residual.shape, len(out)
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
            for j in range(width):
                direction[j] = 0.0
            continue
        pivots, place, pivot = row(residual, worst), 0, 0.0
        for j in range(width):
            if abs(pivots[j]) > abs(pivot):
                place, pivot = j, pivots[j]
        coefficients[worst], squares[worst] = pivot / weights[worst], 0.0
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
                coefficients[i], factor = entries[place] / weights[i], splat(-entries[place])
                for j in range(0, padded, LANES):
                    values = plus_product(load(entries, j, j + LANES), factor, load(pivots, j, j + LANES))
                    store(entries, j, j + LANES, values)
                    total = plus_product(total, values, values)
                squares[i] = lane_sum(total)
    return width
