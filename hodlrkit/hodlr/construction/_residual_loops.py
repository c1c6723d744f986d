"""Compiled search for what cross approximation has missed in a block.

The block is cut into tiles along the tree. Tiles of neighbouring leaves are read in full, since a residual
can hide in one entry there. Well separated tiles are sampled, and so are a few whole rows and columns.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, row
from hodlrkit.compiled._jit import helper
from hodlrkit.compiled._rows import squared
from hodlrkit.hodlr.construction._cross_state import SEEDS, WAITING, Goal, Scratch, Source
from hodlrkit.hodlr.construction._fetch_loops import LISTED, Half, fetch, largest, real_slot, subtract
from hodlrkit.hodlr.factorization._panel_loops import node_span
from hodlrkit.support._checks import Array

_SAMPLE = 8
# In many dimensions all leaves are neighbours. These limits, per leaf, keep the search linear.
_FULL_TILES, _SPLITS = 24, 32
# A random line counts for less than its share, as it may happen to be the worst one.
_LINE_WEIGHT = 1 / 16
STACK_SIZE = 512


@helper
def search_residual(
    source: Source, goal: Goal, scratch: Scratch, node: int, u: Half, v: Half, floor: float
) -> float:
    """Estimate the Frobenius norm of the residual's entries above ``floor``, and note the worst rows."""
    (rank, length), slot_count = u.factor.shape, source.coordinates.shape[1]
    leaf_count, work = len(source.padded), ahead(scratch.work, 0)
    width = slot_count // leaf_count
    stack, these = ahead(scratch.indices, 0), ahead(scratch.indices, STACK_SIZE)
    those = ahead(these, _SAMPLE)
    random = _mix(goal.seed + _mix((2 * node + goal.side) * 1_000_003 + rank))
    # A block of nearly full rank has no smoothness to rely on, and is cheap to read.
    exhaustive = length <= 4 * rank
    full_tiles, splits = _FULL_TILES * length // width, _SPLITS * (length // width + 32)
    scratch.counts[WAITING], total = 0, 0.0
    stack[0], stack[1], top = 2 * node, 2 * node + 1, 2
    while top:
        top -= 2
        one, other = stack[top], stack[top + 1]
        (start, size), other_start = node_span(one, slot_count), node_span(other, slot_count)[0]
        can_refine = exhaustive or (full_tiles if size == width else splits) > 0
        if not (can_refine and (exhaustive or _are_neighbours(source.boxes, one, other))):
            random = _choose_sample(source, one, other, random, these, those)
            tile = matrix_from(work, _SAMPLE, _SAMPLE)
            fetch(source, scratch, these, those, LISTED, tile)
            if not (can_refine and _falls_steeply(tile, 0.01 * goal.threshold / size)):
                subtract(u, v, these, those, LISTED, tile, ahead(work, tile.size))
                total += _weigh(scratch, tile, these, (size / _SAMPLE) ** 2, floor)
                continue
        if size > width:
            splits -= 1
            for pair in range(4):
                stack[top], stack[top + 1] = 2 * one + pair // 2, 2 * other + pair % 2
                top += 2
            continue
        full_tiles -= 1
        tile = matrix_from(work, width - source.padded[one - leaf_count], width)
        for i in range(tile.shape[0]):
            these[i] = start + i
        fetch(source, scratch, these, those, other_start, tile)
        subtract(u, v, these, those, other_start, tile, ahead(work, tile.size))
        total += _weigh(scratch, tile, these, 1.0, floor)

    if length > width and not exhaustive:
        lines = matrix_from(work, min(1 + rank // 16, _SAMPLE), length)
        for by_columns in range(2):
            own, across = (v, u) if by_columns else (u, v)
            for i in range(lines.shape[0]):
                random = _mix(random)
                these[i] = real_slot(source, own.start + random % length)
            fetch(source, scratch, these, those, across.start, lines)
            subtract(own, across, these, those, across.start, lines, ahead(work, lines.size))
            for i in range(lines.shape[0] if by_columns else 0):
                these[i] = u.start + largest(row(lines, i), length)
            total += _weigh(scratch, lines, these, _LINE_WEIGHT * length / lines.shape[0], floor)
    return math.sqrt(total)


@helper
def nearest_slot(source: Source, node: int, other: int) -> int:
    """The node's point that is nearest to the other node's box."""
    dimension, slot_count = source.coordinates.shape
    start, length = node_span(node, slot_count)
    if dimension == 1:
        return real_slot(source, start + length - 1) if node < other else start
    box, best, least = row(source.boxes, other), start, math.inf
    for slot in range(start, start + length):
        distance = 0.0
        for axis in range(dimension):
            place = row(source.coordinates, axis)[slot] * source.axis_scales[axis]
            distance += max(box[axis] - place, place - box[dimension + axis], 0.0) ** 2
        if distance < least:
            best, least = slot, distance
    return best


@helper
def _are_neighbours(boxes: Array, one: int, other: int) -> bool:
    a, b, dimension = row(boxes, one), row(boxes, other), boxes.shape[1] // 2
    gap, extent, other_extent = 0.0, 0.0, 0.0
    for low in range(dimension):
        high = dimension + low
        gap += max(a[low] - b[high], b[low] - a[high], 0.0) ** 2
        extent += (a[high] - a[low]) ** 2
        other_extent += (b[high] - b[low]) ** 2
    return max(extent, other_extent) > 9 * gap


@helper
def _choose_sample(source: Source, one: int, other: int, random: int, these: Any, those: Any) -> int:
    """For each node: its point nearest to the other, its two ends, and one from each of equal runs."""
    for side in range(2):
        node, slots = (other, those) if side else (one, these)
        start, length = node_span(node, source.coordinates.shape[1])
        slots[0] = nearest_slot(source, node, one + other - node)
        slots[1], slots[2] = start, real_slot(source, start + length - 1)
        for i in range(3, _SAMPLE):
            random = _mix(random)
            slots[i] = real_slot(source, start + ((i - 3) * length + random % length) // (_SAMPLE - 3))
    return random


@helper
def _falls_steeply(tile: Array, negligible: float) -> bool:
    """Whether the entries gather at the nearest pair of points, so that a sample would miss their like."""
    entries, total, peak = row(tile, 0), 0.0, 0.0
    for j in range(tile.size):
        total += squared(entries[j])
        peak = max(peak, squared(entries[j]))
    return peak > negligible * negligible and 16 * squared(entries[0]) > peak and total < 6 * peak


@helper
def _weigh(scratch: Scratch, tile: Array, rows: Any, weight: float, floor: float) -> float:
    """Return the tile's share of the squared norm, and list its worst row if that is among the worst."""
    total, worst, worst_total = 0.0, 0, 0.0
    for i in range(tile.shape[0]):
        entries, row_total = row(tile, i), 0.0
        for j in range(tile.shape[1]):
            square = squared(entries[j])
            row_total += square if square > floor * floor else 0.0
        total += row_total
        if row_total > worst_total:
            worst, worst_total = i, row_total
    score, count = weight * total, scratch.counts[WAITING]
    if score > 0 and (count < SEEDS or score > scratch.scores[count - 1]):
        place = min(count, SEEDS - 1)
        scratch.counts[WAITING] = place + 1
        while place and scratch.scores[place - 1] < score:
            scratch.scores[place], scratch.seeds[place] = scratch.scores[place - 1], scratch.seeds[place - 1]
            place -= 1
        scratch.scores[place], scratch.seeds[place] = score, rows[worst]
    return score


@helper
def _mix(state: int) -> int:
    """The next of a sequence of non-negative pseudo-random integers."""
    state = state * 6364136223846793005 + 1442695040888963407
    return (state ^ (state >> 29)) & (2**62 - 1)
