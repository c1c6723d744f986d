"""Compiled adaptive cross approximation of all the blocks of a level.

A block grows as Σₖ uₖ vₖᵀ. Partial pivoting walks from each batch of columns to the next batch of rows until
the terms are negligible. A search of the residual then either accepts the block or starts new walks.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._low_rank import truncate
from hodlrkit.compiled._rows import conjugate, copy, expand, squared_norm
from hodlrkit.hodlr.construction._cross_state import (
    BATCH,
    BLOCK,
    CHECKED_RANK,
    FAILED,
    FINISHED,
    FULL,
    LARGEST_NOISE,
    LAST_PEAK,
    LAST_WINDOW,
    NEGLIGIBLE,
    NOISE,
    PAUSED,
    PEAK,
    RANK,
    SCALE,
    STARTED,
    USED,
    WAITING,
    WALKING,
    WINDOW,
    Goal,
    Scratch,
    Source,
)
from hodlrkit.hodlr.construction._fetch_loops import Half, fetch, largest, subtract
from hodlrkit.hodlr.construction._residual_loops import nearest_slot, search_residual
from hodlrkit.support._checks import EPS, Array

# Work between two looks at Ctrl-C.
_FLOPS_PER_CALL = 4e9


@entry_point
def approximate_level(
    source: Source, goal: Goal, scratch: Scratch, first: Array, second: Array, ranks: Array, errors: Array
) -> int:
    """Append each block's factors to ``first`` and ``second``. Unless FINISHED, a new call goes on from here.

    ``errors`` gets each block's residual norm and the largest singular value that it dropped.
    """
    counts, length, flops = scratch.counts, first.shape[1], 0.0
    while counts[BLOCK] < len(ranks):
        block, used, rank = counts[BLOCK], counts[USED], counts[RANK]
        node = len(ranks) + block
        if scratch.request[7]:
            return FAILED
        if flops > _FLOPS_PER_CALL:
            return PAUSED
        if min(rank + BATCH, length) > min(len(scratch.pivots), first.shape[0] - used):
            return FULL
        if not counts[STARTED]:
            _start_block(goal, scratch, nearest_slot(source, 2 * node, 2 * node + 1))
        u = Half(part(first, used, rank, 0, length), 2 * block * length)
        v = Half(part(second, used, rank, 0, length), u.start + length)
        floor = max(scratch.sizes[NOISE], EPS * scratch.sizes[SCALE] * (2 + rank / 4))
        room = min(length, goal.search_rank) - rank
        flops += length * (4 * BATCH * rank + 400.0)
        if room > 0 and (counts[WALKING] or counts[WAITING]):
            _grow(source, scratch, u, v, room, max(floor, 0.25 * goal.threshold / length))
            continue
        residual = 0.0
        if room > 0:
            residual = search_residual(source, goal, scratch, node, u, v, 2 * floor)
            if residual > goal.threshold and rank != counts[CHECKED_RANK]:
                _resume_walking(goal, scratch, residual)
                continue
        conjugate(v.factor)
        kept = truncate(u.factor, v.factor, goal.threshold, goal.rank, ahead(scratch.work, 0))
        errors[block, 0] = max(residual, scratch.sizes[NOISE] * math.sqrt(length))
        errors[block, 1] = math.sqrt(squared_norm(row(u.factor, kept), length)) if kept < rank else 0.0
        ranks[block] = kept
        counts[BLOCK], counts[USED], counts[RANK], counts[STARTED] = block + 1, used + kept, 0, 0
    return FAILED if scratch.request[7] else FINISHED


@helper
def _start_block(goal: Goal, scratch: Scratch, slot: int) -> None:
    counts, sizes = scratch.counts, scratch.sizes
    counts[STARTED], counts[WALKING], counts[WAITING], scratch.walk[0] = 1, 1, 0, slot
    counts[WINDOW], counts[LAST_WINDOW], counts[CHECKED_RANK] = 0, 0, -1
    sizes[SCALE], sizes[NOISE], sizes[PEAK], sizes[LAST_PEAK] = 0.0, 0.0, 0.0, math.inf
    sizes[NEGLIGIBLE] = 0.2 * goal.threshold


@helper
def _resume_walking(goal: Goal, scratch: Scratch, residual: float) -> None:
    counts = scratch.counts
    counts[CHECKED_RANK] = counts[RANK]
    while counts[WAITING] > 1 and scratch.scores[counts[WAITING] - 1] < goal.threshold**2 / 256:
        counts[WAITING] -= 1
    # A near miss means that the walks ended too soon. A wide one means that they never came by.
    if residual < 30 * goal.threshold:
        scratch.sizes[NEGLIGIBLE] *= 0.5


@helper
def _grow(source: Source, scratch: Scratch, u: Half, v: Half, room: int, floor: float) -> None:
    """Add the crosses through the next batch of rows, and choose the batch after it."""
    counts, rows, work = scratch.counts, ahead(scratch.walk, 0), ahead(scratch.work, 0)
    rank, length = u.factor.shape
    columns, kept = ahead(scratch.indices, 0), ahead(scratch.indices, BATCH)
    count = min(counts[WALKING], room)
    if count == 0:
        count = min(counts[WAITING], max(_batch_size(source, rank), 2), room)
        counts[WAITING] -= count
        for i in range(count):
            rows[i] = scratch.seeds[i]
        for i in range(counts[WAITING]):
            scratch.seeds[i] = scratch.seeds[i + count]
    counts[WALKING] = 0

    new_v = part(v.factor, rank, count, 0, length)
    fetch(source, scratch, rows, rows, v.start, new_v)
    subtract(u, v, rows, rows, v.start, new_v, work)
    count = _eliminate(new_v, floor, columns, kept, work)
    if count == 0:
        return
    for i in range(count):
        scratch.pivots[rank + i] = rows[kept[i]] - u.start
        columns[i] += v.start
    new_u = part(u.factor, rank, count, 0, length)
    fetch(source, scratch, columns, columns, u.start, new_u)
    subtract(v, u, columns, columns, u.start, new_u, work)
    strongest = 0.0
    for i in range(count):
        for k in range(i):
            work[k] = row(new_v, k)[columns[i] - v.start]
        if i:
            expand(part(new_u, i, 1, 0, length), -1.0, matrix_from(work, 1, i), part(new_u, 0, i, 0, length))
        strongest = max(strongest, squared_norm(row(new_u, i), length) * squared_norm(row(new_v, i), length))
        scratch.sizes[PEAK] = max(scratch.sizes[PEAK], abs(row(new_u, i)[scratch.pivots[rank + i]]))
    counts[RANK] = rank = rank + count
    if _stagnates(scratch) or math.sqrt(strongest) <= scratch.sizes[NEGLIGIBLE]:
        return

    count = _batch_size(source, rank)
    latest = matrix_from(ahead(work, BATCH), count, length)
    copy(part(u.factor, rank - count, count, 0, length), latest)
    for i in range(count):
        for k in range(rank - count, rank):
            row(latest, i)[scratch.pivots[k]] = 0.0
    counts[WALKING] = _eliminate(latest, 0.0, rows, kept, work)
    for i in range(counts[WALKING]):
        rows[i] += u.start


@helper
def _batch_size(source: Source, rank: int) -> int:
    # A call into Python costs far more than a row too many.
    return max(1, min(BATCH, rank if source.callback else rank // 4))


@helper
def _eliminate(lines: Array, floor: float, places: Any, kept: Any, work: Any) -> int:
    """Gaussian elimination that scales each line's largest entry to 1, and drops it if that is small.

    Return how many lines stay. ``places`` gets their pivots, and ``kept`` which ones they were.
    """
    length, count = lines.shape[1], 0
    for i in range(lines.shape[0]):
        line = row(lines, i)
        for k in range(count):
            work[k] = line[places[k]]
            for earlier in range(k):
                work[k] -= work[earlier] * row(lines, earlier)[places[k]]
        if count:
            done = part(lines, 0, count, 0, length)
            expand(part(lines, i, 1, 0, length), -1.0, matrix_from(work, 1, count), done)
        place = largest(line, length)
        if abs(line[place]) > floor:
            factor, target = 1.0 / line[place], row(lines, count)
            if count < i:
                copy(part(lines, i, 1, 0, length), part(lines, count, 1, 0, length))
            for j in range(length):
                target[j] *= factor
            places[count], kept[count] = place, i
            count += 1
    return count


@helper
def _stagnates(scratch: Scratch) -> bool:
    """Compare the pivots of two successive windows. If both hold mere noise, take their terms back."""
    counts, sizes = scratch.counts, scratch.sizes
    sizes[SCALE] = max(sizes[SCALE], sizes[PEAK])
    if counts[RANK] < counts[WINDOW] + max(8, counts[WINDOW] // 3):
        return False
    peak = max(sizes[PEAK], sizes[LAST_PEAK])
    is_noise = 2 * sizes[PEAK] > sizes[LAST_PEAK] and peak < LARGEST_NOISE * sizes[SCALE]
    if is_noise:
        sizes[NOISE], sizes[PEAK] = peak, math.inf
        counts[RANK], counts[WAITING], counts[CHECKED_RANK] = counts[LAST_WINDOW], 0, -1
    counts[LAST_WINDOW], counts[WINDOW] = min(counts[WINDOW], counts[RANK]), counts[RANK]
    sizes[LAST_PEAK], sizes[PEAK] = sizes[PEAK], 0.0
    return is_noise
