"""The compiled loops of ``_proxy_points``: laying the grids, and writing the crosses through the pivots."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._rows import add_multiple, scale
from hodlrkit.kernels._formula_loops import WORK_SIZE, evaluate
from hodlrkit.support._checks import Array

# So many entries of each term stay in the first cache.
_STRIP = 256
# No proxy may be more than this many times as far from the other side as the one before.
_LARGEST_STEP = 2.0


@entry_point
def lay_grids(
    points: Array,
    interfaces: Array,
    lengths: Array,
    nodes: Array,
    grids: Array,
    counts: Array,
    is_coarse: Array,
) -> None:
    """For both sides of each block, positions that lead away from the interface.

    A grid starts with the block's own nearest points, or has them all if they fit. It goes on to the far end
    by ``nodes``, which run from 0 to 1 in the logarithm of the distance from the other side. ``counts`` gets
    the number of points that each position stands for.
    """
    size = grids.shape[2]
    own = size - len(nodes)
    for t in range(len(interfaces)):
        length = lengths[t]
        for side in range(2):
            grid, count, direction = row(grids[t], side), row(counts[t], side), 2 * side - 1
            # Item direction * k of this is the side's k-th point from the interface.
            line = ahead(points, interfaces[t] + side - 1)
            for k in range(size):
                grid[k] = line[direction * min(k, length - 1)]
                count[k] = 1.0 if k < (own + 1 if length > size else length) else 0.0
            if length <= size:
                continue
            start = grid[own]
            span = abs(line[direction * (length - 1)] - start)
            distance = abs(start - line[-direction])  # to the other side
            if distance == 0:
                # The points are repeated, and there is nothing to resolve before the next distinct one.
                distinct = min(_count_up_to(line, direction, own, length, start), length - 1)
                distance = abs(line[direction * distinct] - start)
            distance = max(distance, 1e-12 * span if span > 0 else 1.0)
            logarithm = math.log1p(span / distance)
            passed = own + 1
            for k in range(own + 1, size):
                node, before = nodes[k - own], passed
                is_coarse[t] |= logarithm * (node - nodes[k - own - 1]) > math.log(_LARGEST_STEP)
                grid[k] = start + direction * min(distance * math.expm1(node * logarithm), span)
                passed = _count_up_to(line, direction, before, length, grid[k]) if k < size - 1 else length
                # The points between two proxies count for both, and for the one before. Where the formula
                # falls steeply, the nearer may be a pivot and the farther negligible, and neither shows them.
                for j in range(k - 2, k + 1):
                    count[j] += (passed - before) / 3


@entry_point
def evaluate_crosses(
    table: Array,
    points: Array,
    padded: Array,
    pivots: Array,
    ranks: Array,
    first: Array,
    second: Array,
    work: Array,
) -> None:
    """Fill a level's factors with the crosses through each block's pivots, which are positions on the line.

    ``points`` is one row in slot order. ``work`` has room for ``evaluate`` and for the largest rank squared.
    """
    length, width, used = first.shape[1], points.shape[1] // len(padded), 0
    for block in range(len(ranks)):
        rank = ranks[block]
        if rank == 0:
            continue
        rows, columns = part(pivots[block], 0, 1, 0, rank), part(pivots[block], 1, 1, 0, rank)
        core = matrix_from(ahead(work, WORK_SIZE), rank, rank)
        evaluate(table, rows, columns, core, ahead(work, 0))
        _factorize_in_place(core)
        for side in range(2):
            factor = part(second if side else first, used, rank, 0, length)
            origin = (2 * block + side) * length
            for start in range(0, length, _STRIP):
                count = min(_STRIP, length - start)
                strip = part(factor, 0, rank, start, count)
                here = part(points, 0, 1, origin + start, count)
                evaluate(table, rows if side else columns, here, strip, ahead(work, 0))
                _substitute(core, strip, side == 1)
            for leaf in range(length // width):
                if padded[origin // width + leaf]:
                    for k in range(rank):
                        row(factor, k)[(leaf + 1) * width - 1] = 0.0
        used += rank


@helper
def _factorize_in_place(core: Array) -> None:
    """The LU factors of a square whose pivots are in order already. The lower factor gets the pivots."""
    for k in range(len(core)):
        rest, count = ahead(row(core, k), k + 1), len(core) - k - 1
        scale(rest, 1.0 / row(core, k)[k], count)
        for i in range(k + 1, len(core)):
            add_multiple(ahead(row(core, i), k + 1), -row(core, i)[k], rest, count)


@helper
def _substitute(core: Array, strip: Array, is_second: bool) -> None:
    """Divide a strip of the first factor by the core's upper triangle, or one of the second by the lower."""
    rank, count = strip.shape
    for k in range(rank):
        for i in range(k):
            multiplier = row(core, k)[i] if is_second else row(core, i)[k]
            add_multiple(row(strip, k), -multiplier, row(strip, i), count)
        if is_second:
            scale(row(strip, k), 1.0 / row(core, k)[k], count)


@helper
def _count_up_to(line: Any, direction: int, low: int, high: int, position: float) -> int:
    """How many of a side's points lie no farther out than a position, by bisection between two bounds."""
    while low < high:
        middle = (low + high) >> 1
        # Without a branch, which would be mispredicted half the time.
        is_within = direction * (line[direction * middle] - position) <= 0
        low, high = middle + 1 if is_within else low, high if is_within else middle
    return low
