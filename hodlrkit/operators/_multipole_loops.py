"""The compiled parts of the fast multipole method. Points are columns: coordinates is (d, slots)."""

import math
from typing import Any

import numpy as np

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, inlined_helper
from hodlrkit.compiled._lanes import LANES, lane_sum, load, plus_product, splat, store
from hodlrkit.compiled._rows import PLAIN, TRANSPOSE, gemm
from hodlrkit.operators._formula_loops import TILE, WORK_SIZE, evaluate
from hodlrkit.support._checks import Array


@entry_point
def add_blocks(
    table: Array, coordinates: Array, strips: Array, runs: Array, x: Array, y: Array, work: Array
) -> None:
    """``y[strip] += K(strip, run) @ x[run]`` for each strip of slots and each of its runs.

    A row of ``strips`` is (first slot, height, first run, end of runs), and one of ``runs`` is (first slot,
    length, is mirrored). A mirrored run also gets ``y[run] += K(run, strip) @ x[strip]``. ``work`` holds
    WORK_SIZE items and a tile.
    """
    dimension, count = coordinates.shape[0], x.shape[1]
    for strip in range(strips.shape[0]):
        top, height, first_run, end_run = (
            strips[strip, 0],
            strips[strip, 1],
            strips[strip, 2],
            strips[strip, 3],
        )
        targets = part(coordinates, 0, dimension, top, height)
        x_strip, y_strip = part(x, top, height, 0, count), part(y, top, height, 0, count)
        for run in range(first_run, end_run):
            first, length, is_mirrored = runs[run, 0], runs[run, 1], runs[run, 2]
            for start in range(first, first + length, TILE):
                width = min(TILE, first + length - start)
                x_run, y_run = part(x, start, width, 0, count), part(y, start, width, 0, count)
                tile = matrix_from(ahead(work, WORK_SIZE), height, width)
                evaluate(table, targets, part(coordinates, 0, dimension, start, width), tile, ahead(work, 0))
                gemm((PLAIN, PLAIN, count, height, width, 1.0, x_run, tile, 1.0, y_strip))
                if is_mirrored:
                    gemm((PLAIN, TRANSPOSE, count, width, height, 1.0, x_strip, tile, 1.0, y_run))


@entry_point
def sketch_far_field(
    table: Array, candidates: Array, far: Array, weights: Array, draws: Array, out: Array, work: Array
) -> None:
    """``out += S @ diag(weights) @ K(far, candidates)``, where S is sparse and random.

    ``out`` has a band of rows for each column of ``draws``. Each draw, in (−1, 1), gives one entry of S: its
    row within the band, its sign, and its size from 0.5 to 1.5. With equal sizes, two far points could cancel.
    The columns of ``out`` are padded to whole lanes. ``work`` holds WORK_SIZE items and TILE such rows.
    """
    dimension, count, bands = far.shape[0], candidates.shape[1], draws.shape[1]
    band_height = out.shape[0] // bands
    for start in range(0, far.shape[1], TILE):
        height = min(TILE, far.shape[1] - start)
        tile = matrix_from(ahead(work, WORK_SIZE), height, out.shape[1])
        these = part(far, 0, dimension, start, height)
        evaluate(table, these, candidates, part(tile, 0, height, 0, count), ahead(work, 0))
        for i in range(height):
            for band in range(bands):
                draw = draws[start + i, band]
                place = abs(draw) * band_height
                entry = math.copysign(0.5 + place - int(place), draw) * weights[start + i]
                _add_whole_lanes(row(out, band * band_height + int(place)), entry, row(tile, i), out.shape[1])


@entry_point
def add_sparse_product(
    row_starts: Array, columns: Array, values: Array, transpose: bool, x: Array, y: Array
) -> None:
    """``y += P @ x``, or ``y += P.T @ x``, for a matrix P in compressed sparse rows."""
    for i in range(len(row_starts) - 1):
        for place in range(row_starts[i], row_starts[i + 1]):
            j = np.int64(columns[place])
            _add_multiple(
                row(y, j if transpose else i), values[place], row(x, i if transpose else j), x.shape[1]
            )


@entry_point
def interpolative_decomposition(
    sketch: Array, threshold: float, floor: float, pivots: Array, out: Array, norms: Array
) -> int:
    """Return the rank k, with ``sketch ≈ out[:k].T @ sketch[pivots[:k]]``. The sketch is overwritten.

    This is Gram–Schmidt with pivoting on the rows. It stops when the Frobenius norm of what is left is below
    ``threshold``, or below ``floor`` times that of the whole. The rows' length must be a multiple of 16.
    """
    count, length = sketch.shape
    total = 0.0
    for i in range(count):
        norms[i] = _dot(row(sketch, i), row(sketch, i), length)
        total += norms[i]
    rank, rounding = 0, floor * floor * total
    # A fit to the sketch looks better on it than it is, by a factor of 1 − rank / length.
    while rank < count and total > max(rounding, (threshold * (1 - rank / length)) ** 2):
        pivot = 0
        for i in range(count):
            pivot = i if norms[i] > norms[pivot] else pivot
        pivots[rank] = pivot
        chosen, multiples, inverse = row(sketch, pivot), row(out, rank), 1 / norms[pivot]
        total = norms[pivot] = 0.0
        for i in range(count):
            multiples[i] = inverse * _dot(row(sketch, i), chosen, length) if norms[i] > 0 else 0.0
        for i in range(count):
            if norms[i] > 0:
                norms[i] = _add_and_square(row(sketch, i), -multiples[i], chosen, length)
                total += norms[i]
        multiples[pivot] = 1.0
        rank += 1
    # Back substitution turns multiples of the orthogonal rows into multiples of the original ones.
    for i in range(rank - 2, -1, -1):
        for j in range(i + 1, rank):
            _add_multiple(row(out, i), -out[i, pivots[j]], row(out, j), count)
    return rank


# Plain loops over rows this short were several times slower than these. Two running sums hide the latency.
@inlined_helper
def _dot(left: Any, right: Any, length: int) -> float:
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, length, 2 * LANES):
        these, those = ahead(left, j), ahead(right, j)
        even = plus_product(even, load(these, 0, LANES), load(those, 0, LANES))
        odd = plus_product(odd, load(these, LANES, 2 * LANES), load(those, LANES, 2 * LANES))
    return lane_sum(plus_product(even, odd, splat(1.0)))


@inlined_helper
def _add_and_square(target: Any, factor: float, source: Any, length: int) -> float:
    """``target += factor * source``, and return its squared norm."""
    even, odd = splat(0.0), splat(0.0)
    for j in range(0, length, LANES):
        values = plus_product(
            load(ahead(target, j), 0, LANES), splat(factor), load(ahead(source, j), 0, LANES)
        )
        store(ahead(target, j), 0, LANES, values)
        even, odd = odd, plus_product(even, values, values)
    return lane_sum(plus_product(even, odd, splat(1.0)))


@inlined_helper
def _add_whole_lanes(target: Any, factor: float, source: Any, length: int) -> None:
    for j in range(0, length, LANES):
        _add_multiple(ahead(target, j), factor, ahead(source, j), LANES)


@inlined_helper
def _add_multiple(target: Any, factor: float, source: Any, length: int) -> None:
    for j in range(0, length, LANES):
        store(
            target, j, length, plus_product(load(target, j, length), splat(factor), load(source, j, length))
        )
