"""The compiled parts of the fast multipole method. Points are columns: coordinates is (d, slots)."""

import math

import numpy as np

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point
from hodlrkit.compiled._rows import PLAIN, TRANSPOSE, gemm
from hodlrkit.operators._decomposition_loops import add_multiple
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
    row within the band, its sign, and its size from 0.5 to 1.5. With equal sizes, two far points could
    cancel. The columns of ``out`` are padded to whole lanes. ``work`` holds WORK_SIZE items and a tile.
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
                add_multiple(row(out, band * band_height + int(place)), entry, row(tile, i), out.shape[1])


@entry_point
def add_sparse_product(
    row_starts: Array, columns: Array, values: Array, transpose: bool, x: Array, y: Array
) -> None:
    """``y += P @ x``, or ``y += P.T @ x``, for a matrix P in compressed sparse rows."""
    for i in range(len(row_starts) - 1):
        for place in range(row_starts[i], row_starts[i + 1]):
            j = np.int64(columns[place])
            add_multiple(
                row(y, j if transpose else i), values[place], row(x, i if transpose else j), x.shape[1]
            )
