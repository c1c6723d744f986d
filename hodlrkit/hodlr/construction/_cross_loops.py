"""Compiled cross approximation, adaptive or through proxy points. A stack has one matrix for each block."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, bits_of, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._rows import add_multiple, expand, scale, squared
from hodlrkit.hodlr.construction._builder import LARGEST_NOISE
from hodlrkit.kernels._formula_loops import WORK_SIZE, evaluate
from hodlrkit.support._checks import EPS, Array

_INDEX_BITS = 2**32 - 1

# So many entries of each term stay in the first cache.
_STRIP = 256
# Tiny pivots that fall by less than this factor in so many steps are the entries' own rounding error.
_STALLED_FALL, _STALLED_STEPS = 3.0, 4
# No proxy may be more than this many times as far from the other side as the one before.
_LARGEST_STEP = 2.0


@entry_point
def subtract_crosses(
    lines: Array, places: Array, own: Array, other: Array, blocks: Array, ranks: Array, work: Array
) -> None:
    """Turn the rows ``places[t]`` of block b = ``blocks[t]`` into those of its residual.

    The block's crosses are ``own[b, :rank].T @ other[b, :rank]``. For columns, exchange the two.
    """
    count, length = lines.shape[1], lines.shape[2]
    for t in range(len(blocks)):
        terms, rank, chosen = own[blocks[t]], ranks[blocks[t]], row(places, t)
        coefficients = matrix_from(ahead(work, 0), count, rank)
        for k in range(rank):
            for i in range(count):
                row(coefficients, i)[k] = row(terms, k)[chosen[i]]
        expand(lines[t], -1.0, coefficients, part(other[blocks[t]], 0, rank, 0, length))


@entry_point
def eliminate(stack: Array, floors: Array, pivots: Array, sizes: Array, work: Array) -> None:
    """Gaussian elimination with partial pivoting, which divides each line by its largest entry.

    A line with nothing above the floor is dropped. The others move up, and zeros fill the rest. ``pivots``
    and ``sizes`` get the place and the magnitude of each divisor, and stay as they were beyond that.
    """
    length, multipliers = stack.shape[2], ahead(work, 0)
    for t in range(len(stack)):
        lines, places, kept = stack[t], row(pivots, t), 0
        for i in range(len(lines)):
            line, target = row(lines, i), row(lines, kept)
            for k in range(kept):
                multipliers[k] = line[places[k]]
                for earlier in range(k):
                    multipliers[k] -= multipliers[earlier] * row(lines, earlier)[places[k]]
            done = part(lines, 0, kept, 0, length)
            expand(matrix_from(line, 1, length), -1.0, matrix_from(multipliers, 1, kept), done)
            place = largest(line, length)
            if abs(line[place]) > floors[t]:
                places[kept], row(sizes, t)[kept], factor = place, abs(line[place]), 1.0 / line[place]
                for j in range(length):
                    line[j] *= factor
                kept += 1
                if kept > i:
                    continue
                for j in range(length):
                    target[j] = line[j]
            for j in range(length):
                line[j] = 0.0


@entry_point
def substitute(stack: Array, triangles: Array) -> None:
    """Divide the lines by unit lower triangles, whose entries on and above the diagonal are not read."""
    length = stack.shape[2]
    for t in range(len(stack)):
        lines, triangle = stack[t], triangles[t]
        for i in range(1, len(lines)):
            done = part(lines, 0, i, 0, length)
            expand(part(lines, i, 1, 0, length), -1.0, part(triangle, i, 1, 0, i), done)


@helper
def largest(vector: Any, length: int) -> int:
    """The place of the largest entry, to six digits. Packed into one integer, the search vectorizes."""
    best = _INDEX_BITS  # place 0, so that not even NaNs lead outside the vector
    for j in range(length):
        best = max(best, (bits_of(squared(vector[j])) | _INDEX_BITS) - j)
    return _INDEX_BITS - (best & _INDEX_BITS)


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
            span, distance = abs(line[direction * (length - 1)] - start), abs(start - line[-direction])
            if distance == 0:
                # The points are repeated, and there is nothing to resolve before the next distinct one.
                distinct = min(_count_up_to(line, direction, own, length, start), length - 1)
                distance = abs(line[direction * distinct] - start)
            distance = max(distance, 1e-12 * span if span > 0 else 1.0)
            logarithm, passed = math.log1p(span / distance), own + 1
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
def pivot_completely(
    tiles: Array, counts: Array, thresholds: Array, pivots: Array, ranks: Array, errors: Array, work: Array
) -> None:
    """Gaussian elimination with complete pivoting, until each tile's residual has a norm below its threshold.

    In that norm, row i stands for ``counts[t, 0, i]`` rows and column j for ``counts[t, 1, j]`` columns.
    ``pivots[t]`` gets the rows and the columns chosen. ``work`` has room for three rows.
    """
    size = tiles.shape[1]
    pivot_row, peaks, norms = ahead(work, 0), ahead(work, size + 1), ahead(work, 2 * (size + 1))
    for t in range(len(tiles)):
        tile, row_counts, column_counts, rank = tiles[t], row(counts[t], 0), row(counts[t], 1), 0
        while True:
            top, left = divmod(largest(row(tile, 0), size * size), size)
            peaks[rank], norms[rank] = (
                abs(row(tile, top)[left]),
                _weighted_norm(tile, row_counts, column_counts),
            )
            if norms[rank] <= thresholds[t] or peaks[rank] <= EPS * peaks[0] * (2 + rank / 2) or rank == size:
                break
            earlier = peaks[max(rank - _STALLED_STEPS, 0)]
            if earlier < min(LARGEST_NOISE * peaks[0], _STALLED_FALL * peaks[rank]):
                rank -= _STALLED_STEPS
                break
            pivots[t, 0, rank], pivots[t, 1, rank], factor = top, left, 1.0 / row(tile, top)[left]
            for j in range(size):
                pivot_row[j] = factor * row(tile, top)[j]
            for i in range(size):
                add_multiple(row(tile, i), -row(tile, i)[left], pivot_row, size)
            rank += 1
        ranks[t], errors[t] = rank, norms[rank]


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
        # The LU factors of the core, in place, with the pivots in the lower one.
        for k in range(rank):
            scale(ahead(row(core, k), k + 1), 1.0 / row(core, k)[k], rank - k - 1)
            for i in range(k + 1, rank):
                add_multiple(
                    ahead(row(core, i), k + 1), -row(core, i)[k], ahead(row(core, k), k + 1), rank - k - 1
                )
        for side in range(2):
            factor, origin = (
                part(second if side else first, used, rank, 0, length),
                (2 * block + side) * length,
            )
            for start in range(0, length, _STRIP):
                count = min(_STRIP, length - start)
                strip, here = part(factor, 0, rank, start, count), part(points, 0, 1, origin + start, count)
                evaluate(table, rows if side else columns, here, strip, ahead(work, 0))
                for k in range(rank):
                    for i in range(k):
                        add_multiple(
                            row(strip, k),
                            -row(core, k)[i] if side else -row(core, i)[k],
                            row(strip, i),
                            count,
                        )
                    if side:
                        scale(row(strip, k), 1.0 / row(core, k)[k], count)
            for leaf in range(length // width):
                for k in range(rank if padded[origin // width + leaf] else 0):
                    row(factor, k)[(leaf + 1) * width - 1] = 0.0
        used += rank


@helper
def _count_up_to(line: Any, direction: int, low: int, high: int, position: float) -> int:
    """How many of a side's points lie no farther out than a position, by bisection between two bounds."""
    while low < high:
        middle = (low + high) >> 1
        is_within = direction * (line[direction * middle] - position) <= 0
        low, high = middle + 1 if is_within else low, high if is_within else middle
    return low


@helper
def _weighted_norm(tile: Array, row_counts: Array, column_counts: Array) -> float:
    total = 0.0
    for i in range(len(tile)):
        entries = row(tile, i)
        for j in range(len(tile)):
            total += row_counts[i] * column_counts[j] * entries[j] * entries[j]
    return math.sqrt(total)
