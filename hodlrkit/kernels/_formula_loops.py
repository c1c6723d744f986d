"""Evaluate a kernel's formula on tiles that stay in the cache. Points are columns: coordinates is (d, n)."""

import math
from typing import Any

from hodlrkit.compiled._elementary import cosine_of_turns, decay, log1p, sine_up_to_sign
from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    bits_of,
    float_from_bits,
    load,
    matrix_from,
    minus,
    part,
    plus_product,
    polynomials,
    row,
    splat,
    stack_buffer,
    store,
    times,
)
from hodlrkit.compiled._jit import entry_point, ordered_helper
from hodlrkit.compiled._rows import PLAIN, TRANSPOSE, assign, gemm
from hodlrkit.kernels._formula import (
    COEFFICIENT,
    ENDS_TERM,
    MATRIX,
    PARAMETERS,
    PLANE,
    SHAPE,
    STARTS_TERM,
    WEIGHTS,
    Shape,
)
from hodlrkit.kernels._matern import BITS_OF_ONE, PIECE_BITS, PLACE_BITS, PLACE_MASK
from hodlrkit.support._checks import Array

_CHUNK = 1024
# Loops over a multiple of this many entries have no scalar remainder.
_VECTOR = 16
WORK_SIZE = 3 * _CHUNK + LANES
# Narrow, so that OpenBLAS multiplies a strip's tile without first copying it.
TILE = 64


@ordered_helper
def evaluate(table: Array, left: Array, right: Array, out: Array, work: Any) -> None:
    """``out[i, j]`` becomes the kernel between ``left[:, i]`` and ``right[:, j]``."""
    count, length = out.shape
    for start in range(0, length, _CHUNK):
        width = min(_CHUNK, length - start)
        height = _CHUNK // width
        for top in range(0, count, height):
            rows = min(height, count - top)
            these = part(left, 0, left.shape[0], top, rows)
            values = _chunk(table, these, part(right, 0, right.shape[0], start, width), work)
            for i in range(rows):
                assign(ahead(row(out, top + i), start), ahead(values, i * width), width)


@ordered_helper
def _chunk(table: Array, left: Array, right: Array, work: Any) -> Any:
    """Return a pointer to the kernel's values, row after row, for at most _CHUNK pairs of points."""
    size = left.shape[1] * right.shape[1]
    padded = -(-size // _VECTOR) * _VECTOR
    total, term, spare = work, ahead(work, _CHUNK), ahead(work, 2 * _CHUNK)
    product, is_first_term = total, True
    for index in range(table.shape[0]):
        factor = row(table, index)
        starts = factor[STARTS_TERM] != 0
        values = product if starts else spare
        _squared_distances(ahead(factor, WEIGHTS), left, right, values)
        if factor[PLANE] != factor[PLANE + 1]:
            _add_turned_plane(factor, left, right, values)
        for j in range(size, padded):
            values[j] = 0.0
        _transform(factor, left.shape[0], factor[COEFFICIENT] if starts else 1.0, values, padded)
        if not starts:
            for j in range(padded):
                product[j] *= values[j]
        if factor[ENDS_TERM] != 0:
            if not is_first_term:
                for j in range(padded):
                    total[j] += term[j]
            product, is_first_term = term, False
    return total


@ordered_helper
def _squared_distances(weights: Any, left: Array, right: Array, out: Any) -> None:
    width = right.shape[1]
    # Subtracting before scaling keeps the digits of points far from the origin.
    for i in range(left.shape[1]):
        target = ahead(out, i * width)
        for axis in range(left.shape[0]):
            if axis and weights[axis] == 0:
                continue
            weight, point, others = splat(weights[axis]), splat(row(left, axis)[i]), row(right, axis)
            for j in range(0, width, LANES):
                step = times(minus(point, load(others, j, width)), weight)
                # Whole vectors need no mask, and the next row overwrites the excess.
                so_far = load(target, j, j + LANES) if axis else splat(0.0)
                store(target, j, j + LANES, plus_product(so_far, step, step))


@ordered_helper
def _add_turned_plane(factor: Any, left: Array, right: Array, out: Any) -> None:
    """Add the part of the squared distances that lies in a turn's plane, or else the cross term."""
    width, is_cross_term = right.shape[1], int(factor[SHAPE]) == Shape.CROSS_TERM
    first, second = int(factor[PLANE]), int(factor[PLANE + 1])
    xs, ys, matrix = row(right, first), row(right, second), ahead(factor, MATRIX)
    along_x, along_y = splat(matrix[0]), splat(matrix[1])
    across_x, across_y = splat(matrix[2]), splat(matrix[3])
    for i in range(left.shape[1]):
        target, x, y = ahead(out, i * width), splat(row(left, first)[i]), splat(row(left, second)[i])
        for j in range(0, width, LANES):
            dx, dy = minus(x, load(xs, j, width)), minus(y, load(ys, j, width))
            along = plus_product(times(dx, along_x), dy, along_y)
            across = plus_product(times(dx, across_x), dy, across_y)
            so_far = load(target, j, width)
            if is_cross_term:
                store(target, j, width, plus_product(so_far, along, across))
            else:
                store(target, j, width, plus_product(plus_product(so_far, along, along), across, across))


@ordered_helper
def _transform(factor: Any, dimension: int, coefficient: float, values: Any, size: int) -> None:
    """Turn squared distances into the factor's values."""
    shape = int(factor[SHAPE])
    a, b, c = factor[PARAMETERS], factor[PARAMETERS + 1], factor[PARAMETERS + 2]
    if shape == Shape.PIECEWISE or shape == Shape.PIECEWISE_DECAY:
        _piecewise(ahead(factor, WEIGHTS + dimension), int(a), int(b), values, size)
    if shape == Shape.GAUSSIAN or shape == Shape.PIECEWISE_DECAY:
        for j in range(size):
            values[j] = coefficient * decay(values[j])
    elif shape == Shape.DAMPED_POLYNOMIAL:
        for j in range(size):
            r = math.sqrt(values[j])
            values[j] = coefficient * (a + r * (b + r * c)) * decay(r)
    elif shape == Shape.DAMPED_RECIPROCAL:
        for j in range(size):
            r = math.sqrt(values[j])
            values[j] = coefficient * decay(r) / r if r > 0 else 0.0
    elif shape == Shape.RATIONAL:
        for j in range(size):
            values[j] = coefficient * decay(a * log1p(values[j]))
    elif shape == Shape.PERIODIC:
        for j in range(size):
            sine = sine_up_to_sign(math.sqrt(values[j]))
            values[j] = coefficient * decay(a * sine * sine)
    elif shape == Shape.COSINE:
        for j in range(size):
            values[j] = coefficient * cosine_of_turns(math.sqrt(values[j]) - a)
    elif shape == Shape.LOGARITHM:
        for j in range(size):
            values[j] = coefficient * log1p(values[j])
    elif shape == Shape.POLYNOMIAL and b == 0:
        for j in range(size):
            values[j] = coefficient * (a + c * values[j])
    elif shape == Shape.POLYNOMIAL:
        for j in range(size):
            values[j] = coefficient * (a + b * math.sqrt(values[j]) + c * values[j])
    elif shape == Shape.RECIPROCAL:
        for j in range(size):
            values[j] = coefficient / math.sqrt(values[j]) if values[j] > 0 else 0.0
    elif shape == Shape.PIECEWISE or shape == Shape.CROSS_TERM:
        for j in range(size):
            values[j] *= coefficient
    else:
        raise NotImplementedError("A shape of radial factor has no loop.")


@ordered_helper
def _piecewise(coefficients: Any, first: int, last: int, values: Any, size: int) -> None:
    """Apply a ``Piecewise`` polynomial in place. ``size`` is a multiple of LANES."""
    pieces = stack_buffer(_CHUNK)
    for j in range(size):
        bits = bits_of(values[j])
        pieces[j] = min(max(bits >> PLACE_BITS, first), last) - first
        values[j] = float_from_bits((bits & PLACE_MASK) << PIECE_BITS | BITS_OF_ONE) - 1.5
    for j in range(0, size, LANES):
        store(values, j, size, polynomials(coefficients, ahead(pieces, j), load(values, j, size)))


@entry_point
def evaluate_batch(table: Array, left: Array, right: Array, is_square: bool, out: Array, work: Array) -> None:
    """Fill ``out[b]`` from the b-th runs of points in ``left`` and ``right``. In a square they agree."""
    batches, height, width = out.shape
    dimension, step = left.shape[0], LANES if is_square else max(height, 1)
    for b in range(batches):
        tile = out[b]
        # A square is evaluated from the diagonal on, a few rows at a time, and mirrored.
        for top in range(0, height, step):
            rows, columns = min(step, height - top), width - top
            these = part(left, 0, dimension, b * height + top, rows)
            those = part(right, 0, dimension, b * width + top, columns)
            evaluate(table, these, those, part(tile, top, rows, top, columns), ahead(work, 0))
            for j in range(top):
                for i in range(top, top + rows):
                    row(tile, i)[j] = row(tile, j)[i]


@entry_point
def add_blocks(
    table: Array, left: Array, right: Array, strips: Array, runs: Array, x: Array, y: Array, work: Array
) -> None:
    """``y[strip] += K(left[strip], right[run]) @ x[run]`` for each strip of points and each of its runs.

    A row of ``strips`` is (first point, height, first run, end of runs), and one of ``runs`` is (first point,
    length, is mirrored). A mirrored run also gets ``y[run] += K(run, strip) @ x[strip]``, for which ``left``
    must be ``right``. ``work`` holds WORK_SIZE items and a tile.
    """
    dimension, count = left.shape[0], x.shape[1]
    for strip in range(strips.shape[0]):
        top, height = strips[strip, 0], strips[strip, 1]
        targets = part(left, 0, dimension, top, height)
        x_strip, y_strip = part(x, top, height, 0, count), part(y, top, height, 0, count)
        for run in range(strips[strip, 2], strips[strip, 3]):
            first, length, is_mirrored = runs[run, 0], runs[run, 1], runs[run, 2]
            for start in range(first, first + length, TILE):
                width = min(TILE, first + length - start)
                x_run, y_run = part(x, start, width, 0, count), part(y, start, width, 0, count)
                tile = matrix_from(ahead(work, WORK_SIZE), height, width)
                evaluate(table, targets, part(right, 0, dimension, start, width), tile, ahead(work, 0))
                gemm((PLAIN, PLAIN, count, height, width, 1.0, x_run, tile, 1.0, y_strip))
                if is_mirrored:
                    gemm((PLAIN, TRANSPOSE, count, width, height, 1.0, x_strip, tile, 1.0, y_run))
