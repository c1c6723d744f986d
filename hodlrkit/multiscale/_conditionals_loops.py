"""Compiled work on groups: their covariances, their regressions, and their terms of the likelihood.

A symmetric matrix holds Fortran's lower triangle. A group has the covariance C = G Gᵀ, the last rows R of G⁻¹
and the data z, with y = G⁻¹z and the residual r = Rz. For a derivative C′, split G⁻¹C′Rᵀ into its upper part
U and its last square S. Then the log-determinant changes by tr S, rᵀr changes by −rᵀ(2 Uᵀy + S r), and the
information is tr UᵀU + ½ tr S².
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    load,
    matrix_from,
    part,
    plus_product,
    row,
    splat,
    store,
    times,
)
from hodlrkit.compiled._jit import entry_point, helper, inlined_helper, ordered_helper, view_helper
from hodlrkit.compiled._rows import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSE,
    clear,
    expand_four,
    factorize,
    gemm,
    potrf,
    trsm,
)
from hodlrkit.kernels._formula_loops import WORK_SIZE, evaluate
from hodlrkit.multiscale._layouts import BatchLayout, LikelihoodSums
from hodlrkit.support._checks import EPS, Array


@ordered_helper
def _multiply_small(left: Array, right: Array, out: Array) -> None:
    """``out = left @ right``. At these sizes the BLAS spends as long on copying as on arithmetic."""
    clear(out)
    for top in range(0, len(out), 4):
        expand_four(out, top, 1.0, left, right, 0, len(right))


@entry_point
def contract_pairs(
    table: Array,
    coordinates: Array,
    weights: Array,
    these: Array,
    those: Array,
    places: Array,
    per_strip: int,
    blocks: Array,
    work: Array,
) -> None:
    """``blocks[places[i]] = weights[a].T @ K(a, b) @ weights[b]`` for a = ``these[i]`` and b = ``those[i]``.

    Consecutive pairs with the same a share one strip of kernel values.
    """
    dimension, count, width = len(coordinates), weights.shape[1], weights.shape[2]
    start = 0
    while start < len(places):
        box, end = these[start], start + 1
        while end < min(len(places), start + per_strip) and these[end] == box:
            end += 1
        length = (end - start) * count
        others = matrix_from(ahead(work, WORK_SIZE), dimension, length)
        strip = matrix_from(row(others, dimension), count, length)
        halves = matrix_from(row(strip, count), width, length)
        for axis in range(dimension):
            for pair in range(start, end):
                source = ahead(row(coordinates, axis), those[pair] * count)
                target = ahead(row(others, axis), (pair - start) * count)
                for j in range(count):
                    target[j] = source[j]
        evaluate(table, part(coordinates, 0, dimension, box * count, count), others, strip, ahead(work, 0))
        _multiply_small(weights[box].T, strip, halves)
        for pair in range(start, end):
            half = part(halves, 0, width, (pair - start) * count, count)
            _multiply_small(half, weights[those[pair]], blocks[places[pair]])
        start = end


# A conditional variance this small beside the largest variance of its group is only rounding.
_ROUNDING = 8 * EPS
# Up to this size, LAPACK loses more by copying its blocks than it gains.
_WIDEST_IN_CACHE = 400


@inlined_helper
def _whole_lanes(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@view_helper
def square_from(start: Any, size: int) -> Array:
    """A square whose rows are an odd number of cache lines apart, so that they use all of the cache."""
    return part(matrix_from(start, size, _whole_lanes(size) | LANES), 0, size, 0, size)


@helper
def _find_pair(layout: BatchLayout, box: int, partner: int) -> int:
    low, high = layout.rows[box], layout.rows[box + 1]
    partners = ahead(layout.partners, 0)
    while high - low > 1:
        middle = (low + high) >> 1
        is_beyond = partners[middle] > partner
        low, high = low if is_beyond else middle, middle if is_beyond else high
    return low


@helper
def assemble(layout: BatchLayout, group: int, blocks: Array, noise: Array, square: Array) -> None:
    """Gather a group's covariance from its pairs' blocks and its boxes' noise."""
    segments, end, top = layout.segments, layout.segments.starts[group + 1], 0
    boxes, firsts, lengths = ahead(segments.boxes, 0), ahead(segments.firsts, 0), ahead(segments.lengths, 0)
    for this in range(segments.starts[group], end):
        a, height, left = boxes[this], lengths[this], top
        for that in range(this, end):
            b, width = boxes[that], lengths[that]
            target = part(square, top, height, left, width)
            if a <= b:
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
    layout: BatchLayout, blocks: Array, noise: Array, values: Array, gains: Array, work: Array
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


@ordered_helper
def _add_both_products(block: Array, share: float, top: int, left: int, vectors: Array, out: Array) -> None:
    """Add a symmetric matrix times the vectors, for ``share`` of the block at (top, left) and its mirror."""
    height, width = block.shape
    for lane in range(0, vectors.shape[1], LANES):
        end = lane + LANES
        for i in range(0, height, 2):
            # Two rows at a time halve the loads and stores. An odd last row is paired with itself, in vain.
            k = min(i + 1, height - 1)
            first_share, second_share = splat(share), splat(share if k > i else 0.0)
            x = times(first_share, load(row(vectors, top + i), lane, end))
            y = times(second_share, load(row(vectors, top + k), lane, end))
            first = second = splat(0.0)
            for j in range(width):
                upper, lower = splat(row(block, i)[j]), splat(row(block, k)[j])
                vector, target = load(row(vectors, left + j), lane, end), row(out, left + j)
                first, second = plus_product(first, upper, vector), plus_product(second, lower, vector)
                store(
                    target, lane, end, plus_product(plus_product(load(target, lane, end), upper, x), lower, y)
                )
            target = row(out, top + i)
            store(target, lane, end, plus_product(load(target, lane, end), first_share, first))
            target = row(out, top + k)
            store(target, lane, end, plus_product(load(target, lane, end), second_share, second))


@ordered_helper
def _times_derivative(
    layout: BatchLayout, group: int, blocks: Array, noise: Array, vectors: Array, out: Array
) -> None:
    """Add a group's derivative times the vectors, straight from its blocks. A diagonal matrix has none."""
    segments, end, top = layout.segments, layout.segments.starts[group + 1], 0
    boxes, firsts, lengths = ahead(segments.boxes, 0), ahead(segments.firsts, 0), ahead(segments.lengths, 0)
    for this in range(segments.starts[group], end):
        left = top
        for that in range(this, end):
            # Only the block from the lower box to the higher is stored.
            is_stored = boxes[this] <= boxes[that]
            low, high = (this, that) if is_stored else (that, this)
            low_place, high_place = (top, left) if is_stored else (left, top)
            share = 0.5 if this == that else 1.0
            if len(blocks):
                whole = blocks[_find_pair(layout, boxes[low], boxes[high])]
                block = part(whole, firsts[low], lengths[low], firsts[high], lengths[high])
                _add_both_products(block, share, low_place, high_place, vectors, out)
            if boxes[this] == boxes[that]:
                block = part(noise[boxes[low]], firsts[low], lengths[low], firsts[high], lengths[high])
                _add_both_products(block, share, low_place, high_place, vectors, out)
            left += lengths[that]
        top += lengths[this]


@helper
def _transpose(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            row(target, j)[i] = row(source, i)[j]


@helper
def _add_derivatives(
    changes: Array, height: int, white: Array, products: Array, sums: LikelihoodSums
) -> None:
    """``changes`` has ``height`` rows [Uᵀ S] for each derivative, and ``white`` a row y for each column."""
    (count, width), directions = white.shape, len(sums.fisher)
    given = width - height
    for j in range(directions):
        for i in range(height):
            these = row(changes, j * height + i)
            sums.logdet_gradient[j] += these[given + i]
            for other in range(directions):
                those, upper, lower = row(changes, other * height + i), 0.0, 0.0
                for k in range(given):
                    upper += these[k] * those[k]
                for k in range(given, width):
                    lower += these[k] * those[k]
                sums.fisher[j, other] += upper + lower / 2
    for i in range(len(changes)):
        for k in range(given, width):
            row(changes, i)[k] /= 2
    gemm((TRANSPOSE, PLAIN, len(changes), count, width, 1.0, changes, white, 0.0, products))
    residuals = part(white, 0, count, given, height)
    for j in range(directions):
        own, total = part(products, 0, count, j * height, height), sums.gram_gradient[j]
        gemm((TRANSPOSE, PLAIN, count, count, height, -1.0, own, residuals, 1.0, total))
        gemm((TRANSPOSE, PLAIN, count, count, height, -1.0, residuals, own, 1.0, total))


@entry_point
def add_groups(
    layout: BatchLayout,
    blocks: Array,
    noises: Array,
    indices: Array,
    variables: Array,
    sums: LikelihoodSums,
    work: Array,
) -> bool:
    """Add each group to the sums. Return False if a covariance is not positive definite.

    ``blocks`` and ``noises`` hold the covariance and then its derivatives. Those without blocks are diagonal.
    """
    count, directions, places = variables.shape[1], len(noises) - 1, ahead(indices, 0)
    for group in range(len(layout.segments.widths)):
        width, height = layout.segments.widths[group], layout.segments.heights[group]
        factor = square_from(ahead(work, 0), width)
        sides = count + directions * height
        columns = matrix_from(row(factor, width), width, _whole_lanes(height))
        # Its rows have a spare vector, as each product is added in whole vectors that end in zeros.
        right_sides = matrix_from(row(columns, width), width, _whole_lanes(sides) + LANES)
        rows = matrix_from(row(right_sides, width), height, width)
        solved = matrix_from(row(rows, height), sides, width)
        assemble(layout, group, blocks[0], noises[0], factor)
        # The gains are not needed here, so they go to space that is overwritten later.
        if not factorize_group(factor, rows, row(solved, 0)):
            return False

        clear(columns)
        clear(right_sides)
        _transpose(rows, columns)
        for k in range(width):
            for column in range(count):
                row(right_sides, k)[column] = row(variables, places[k])[column]
        for j in range(1, directions + 1):
            own_blocks = blocks[j] if j < len(blocks) else blocks[0][:0]
            product = part(right_sides, 0, width, count + (j - 1) * height, height)
            _times_derivative(layout, group, own_blocks, noises[j], columns, product)
        used = part(right_sides, 0, width, 0, sides)
        trsm((RIGHT, LOWER, TRANSPOSE, NON_UNIT, sides, width, 1.0, factor, used))
        _transpose(used, solved)

        for k in range(width - height, width):
            sums.logdet[0] += 2 * math.log(row(factor, k)[k])
        residuals = part(solved, 0, count, width - height, height)
        gemm((TRANSPOSE, PLAIN, count, count, height, 1.0, residuals, residuals, 1.0, sums.gram))
        if directions:
            changes, white = (
                part(solved, count, directions * height, 0, width),
                part(solved, 0, count, 0, width),
            )
            _add_derivatives(
                changes, height, white, matrix_from(row(solved, len(solved)), count, len(changes)), sums
            )
        places = ahead(places, width)
    return True
