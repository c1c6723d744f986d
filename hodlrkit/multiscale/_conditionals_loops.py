"""Compiled conditionals of the groups of a tile. A symmetric matrix holds Fortran's lower triangle."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper, view_helper
from hodlrkit.compiled._lanes import LANES, load, store
from hodlrkit.compiled._rows import LEFT, LOWER, NON_UNIT, RIGHT, TRANSPOSE, potrf, trsm
from hodlrkit.compiled._small import factorize
from hodlrkit.multiscale._pattern import TileLayout
from hodlrkit.support._checks import EPS, Array

# A conditional variance this small beside the largest variance of its group is only rounding.
_ROUNDING = 8 * EPS
# Up to this size, LAPACK loses more by copying its blocks than it gains.
_WIDEST_IN_CACHE = 400


@view_helper
def square_from(start: Any, size: int) -> Array:
    """A square whose rows are an odd number of cache lines apart, so that they use all of the cache."""
    return part(matrix_from(start, size, (size + LANES - 1) // LANES * LANES | LANES), 0, size, 0, size)


@helper
def _find_pair(layout: TileLayout, box: int, partner: int) -> int:
    low, high = layout.rows[box], layout.rows[box + 1]
    partners = ahead(layout.partners, 0)
    while high - low > 1:
        middle = (low + high) >> 1
        is_beyond = partners[middle] > partner
        low, high = low if is_beyond else middle, middle if is_beyond else high
    return low


@helper
def assemble(layout: TileLayout, group: int, blocks: Array, noise: Array, square: Array) -> None:
    """Gather a group's covariance from its pairs' blocks, if there are any, and its boxes' noise."""
    segments, end, top = layout.segments, layout.segments.starts[group + 1], 0
    boxes, firsts, lengths = ahead(segments.boxes, 0), ahead(segments.firsts, 0), ahead(segments.lengths, 0)
    for this in range(segments.starts[group], end):
        a, height, left = boxes[this], lengths[this], top
        for that in range(this, end):
            b, width = boxes[that], lengths[that]
            target = part(square, top, height, left, width)
            if len(blocks) == 0:
                for i in range(height):
                    for j in range(0, width, LANES):
                        store(row(target, i), j, width, load(row(target, i), j, 0))
            elif a <= b:
                block = part(blocks[_find_pair(layout, a, b)], firsts[this], height, firsts[that], width)
                for i in range(height):
                    for j in range(0, width, LANES):
                        store(row(target, i), j, width, load(row(block, i), j, width))
            else:
                block = part(blocks[_find_pair(layout, b, a)], firsts[that], width, firsts[this], height)
                for i in range(height):
                    for j in range(width):
                        row(target, i)[j] = row(block, j)[i]
            if a == b:
                block = part(noise[a], firsts[this], height, firsts[that], width)
                for i in range(height):
                    for j in range(width):
                        row(target, i)[j] += row(block, i)[j]
            left += width
        top += height


@helper
def factorize_group(square: Array, rows: Array, gains: Any) -> bool:
    """Overwrite a covariance with its Cholesky factor G, and put the last rows of G⁻¹ into ``rows``.

    ``gains`` gets the nats by which each variable, after those before it, sharpens the predicted ones.
    """
    (height, width), largest = rows.shape, 0.0
    given = width - height
    for k in range(width):
        largest = max(largest, row(square, k)[k])
    if not (factorize(square) if width <= _WIDEST_IN_CACHE else potrf((LOWER, width, square)) == 0):
        return False
    for k in range(width):
        if not row(square, k)[k] * row(square, k)[k] > _ROUNDING * largest:
            return False
        gains[k] = 0.0
    for i in range(height):
        for k in range(given):
            row(rows, i)[k] = -row(square, k)[given + i]
        for k in range(height):
            row(rows, i)[given + k] = 1.0 if k == i else 0.0
    corner = part(square, given, height, given, height)
    trsm((RIGHT, LOWER, TRANSPOSE, NON_UNIT, width, height, 1.0, corner, rows))
    for i in range(height):
        for k in range(given):
            gains[k] += row(rows, i)[k] * row(rows, i)[k]
    for k in range(given):
        gains[k] = math.log1p(gains[k]) / 2
    trsm((LEFT, LOWER, TRANSPOSE, NON_UNIT, given, height, 1.0, square, rows))
    return True


@entry_point
def condition_groups(
    layout: TileLayout, blocks: Array, noise: Array, values: Array, gains: Array, work: Array
) -> bool:
    """Fill in each group's rows and gains. Return False if a covariance is not positive definite."""
    next_values, next_gains = ahead(values, 0), ahead(gains, 0)
    for group in range(len(layout.segments.widths)):
        width, height = layout.segments.widths[group], layout.segments.heights[group]
        square = square_from(ahead(work, 0), width)
        assemble(layout, group, blocks, noise, square)
        if not factorize_group(square, matrix_from(next_values, height, width), next_gains):
            return False
        next_values, next_gains = ahead(next_values, height * width), ahead(next_gains, width)
    return True
