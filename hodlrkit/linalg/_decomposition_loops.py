"""The compiled loops of ``_decomposition``, whose functions of like names describe them."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    bits_of,
    lane_sum,
    load,
    matrix_from,
    part,
    plus_product,
    row,
    splat,
    store,
)
from hodlrkit.compiled._jit import entry_point, helper, inlined_helper
from hodlrkit.compiled._low_rank import truncate
from hodlrkit.compiled._rows import assign, clear, expand, scale, squared, squared_norm
from hodlrkit.support._checks import EPS, Array

# Below this share of a matrix there is only rounding error, which no choice of rows could follow.
_ROUNDING = 2 * EPS
_TAKEN = -1.0
_INDEX_BITS = 2**32 - 1
# Tiny pivots that fall by less than this factor in so many steps are the entries' own rounding error.
_STALLED_FALL, _STALLED_STEPS = 3.0, 4


@entry_point
def decompose(stack: Array, threshold: float, chosen: Array, weights: Array, squares: Array) -> int:
    """See ``interpolative_decomposition``. Returns how many rows of the last matrix were chosen."""
    count, length, rank = stack.shape[1], stack.shape[2], 0
    for box in range(stack.shape[0]):
        vectors, out, total = stack[box], weights[box], 0.0
        for i in range(count):
            squares[i] = _dot(row(vectors, i), row(vectors, i), length)
            total += squares[i]
        rank = 0
        rounding = _ROUNDING**2 * total
        while rank < chosen.shape[1]:
            # A fit to random combinations looks better on them than it is, by a factor of 1 − rank / length.
            if threshold >= 0 and total <= rounding + (threshold * (1 - rank / length)) ** 2:
                break
            best = 0
            for i in range(count):
                best = i if squares[i] > squares[best] else best
            square, pivot, factors = squares[best], row(vectors, best), row(out, rank)
            chosen[box, rank], squares[best], factors[best] = best, _TAKEN, 1.0
            rank += 1
            if total > rounding:
                total = 0.0
                for i in range(count):
                    if squares[i] > 0:
                        factors[i] = _dot(row(vectors, i), pivot, length) / square
                for i in range(count):
                    if squares[i] > 0:
                        squares[i] = add_multiple(row(vectors, i), -factors[i], pivot, length)
                        total += squares[i]
        # Back substitution turns multiples of the orthogonal rows into multiples of the original ones.
        for i in range(rank - 2, -1, -1):
            for j in range(i + 1, rank):
                add_multiple(row(out, i), -row(out, i)[chosen[box, j]], row(out, j), count)
    return rank


@entry_point
def pivot_partially(stack: Array, floors: Array, pivots: Array, sizes: Array, work: Array) -> None:
    """See ``eliminate_in_order``. Beyond the rank, ``pivots`` and ``sizes`` stay as they were."""
    length, multipliers = stack.shape[2], ahead(work, 0)
    for t in range(len(stack)):
        lines, places = stack[t], row(pivots, t)
        kept = 0
        for i in range(len(lines)):
            line = row(lines, i)
            # Forward substitution gives all the multipliers, so that the line is updated in one pass.
            for k in range(kept):
                multipliers[k] = line[places[k]]
                for earlier in range(k):
                    multipliers[k] -= multipliers[earlier] * row(lines, earlier)[places[k]]
            done = part(lines, 0, kept, 0, length)
            expand(matrix_from(line, 1, length), -1.0, matrix_from(multipliers, 1, kept), done)
            place = _largest(line, length)
            if abs(line[place]) > floors[t]:
                places[kept] = place
                row(sizes, t)[kept] = abs(line[place])
                scale(line, 1.0 / line[place], length)
                if kept < i:
                    assign(row(lines, kept), line, length)
                kept += 1
        clear(part(lines, kept, len(lines) - kept, 0, length))


@entry_point
def pivot_completely(
    tiles: Array,
    counts: Array,
    thresholds: Array,
    largest_rounding: float,
    pivots: Array,
    ranks: Array,
    errors: Array,
    work: Array,
) -> None:
    """See ``eliminate_completely``. ``work`` has room for three rows."""
    size = tiles.shape[1]
    pivot_row, peaks, norms = ahead(work, 0), ahead(work, size + 1), ahead(work, 2 * (size + 1))
    for t in range(len(tiles)):
        tile = tiles[t]
        rank = 0
        while True:
            top, left = divmod(_largest(row(tile, 0), size * size), size)
            peaks[rank] = abs(row(tile, top)[left])
            norms[rank] = _weighted_norm(tile, row(counts[t], 0), row(counts[t], 1))
            is_rounding = peaks[rank] <= EPS * peaks[0] * (2 + rank / 2)
            if norms[rank] <= thresholds[t] or is_rounding or rank == size:
                break
            earlier = peaks[max(rank - _STALLED_STEPS, 0)]
            if earlier < min(largest_rounding * peaks[0], _STALLED_FALL * peaks[rank]):
                rank -= _STALLED_STEPS
                break
            pivots[t, 0, rank], pivots[t, 1, rank] = top, left
            assign(pivot_row, row(tile, top), size)
            scale(pivot_row, 1.0 / pivot_row[left], size)
            for i in range(size):
                add_multiple(row(tile, i), -row(tile, i)[left], pivot_row, size)
            rank += 1
        ranks[t], errors[t] = rank, norms[rank]


@entry_point
def truncate_each(
    first: Array, second: Array, threshold: float, rounding: float, ranks: Array, work: Array
) -> None:
    """See ``truncate_blocks``."""
    count, length = first.shape[1], first.shape[2]
    for block in range(len(ranks)):
        u, v = first[block], second[block]
        # Move the terms that are not zero to the front.
        rank, total = 0, 0.0
        for k in range(count):
            square = squared_norm(row(u, k), length) * squared_norm(row(v, k), length)
            if square > 0.0:
                if rank < k:
                    assign(row(u, rank), row(u, k), length)
                    assign(row(v, rank), row(v, k), length)
                rank += 1
                total += square
        floor = max(threshold, rounding * math.sqrt(total))
        rank = truncate(part(u, 0, rank, 0, length), part(v, 0, rank, 0, length), floor, rank, ahead(work, 0))
        clear(part(u, rank, count - rank, 0, length))
        clear(part(v, rank, count - rank, 0, length))
        ranks[block] = rank


@helper
def _largest(vector: Any, length: int) -> int:
    """The place of the largest entry, to six digits. Packed into one integer, the search vectorizes."""
    best = _INDEX_BITS  # place 0, so that not even NaNs lead outside the vector
    for j in range(length):
        best = max(best, (bits_of(squared(vector[j])) | _INDEX_BITS) - j)
    return _INDEX_BITS - (best & _INDEX_BITS)


@helper
def _weighted_norm(tile: Array, row_counts: Array, column_counts: Array) -> float:
    total = 0.0
    for i in range(len(tile)):
        entries = row(tile, i)
        for j in range(len(tile)):
            total += row_counts[i] * column_counts[j] * entries[j] * entries[j]
    return math.sqrt(total)


# Plain loops over rows this short were several times slower. Two running sums hide the latency.
@inlined_helper
def _dot(left: Any, right: Any, length: int) -> float:
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, length, LANES):
        even, odd = odd, plus_product(even, load(left, j, length), load(right, j, length))
    return lane_sum(plus_product(even, odd, splat(1.0)))


@inlined_helper
def add_multiple(target: Any, factor: float, source: Any, length: int) -> float:
    """``target += factor * source``, and return its squared norm. That is free to a caller who ignores it."""
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, length, LANES):
        values = plus_product(load(target, j, length), splat(factor), load(source, j, length))
        store(target, j, length, values)
        even, odd = odd, plus_product(even, values, values)
    return lane_sum(plus_product(even, odd, splat(1.0)))
