"""The compiled parts of the fast multipole method. Points are columns: coordinates is (d, slots)."""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, inlined_helper
from hodlrkit.compiled._lanes import LANES, lane_sum, load, plus_product, splat, store
from hodlrkit.compiled._rows import PLAIN, gemm
from hodlrkit.operators._formula_loops import TILE, WORK_SIZE, evaluate
from hodlrkit.support._checks import Array


@entry_point
def add_blocks(
    table: Array, coordinates: Array, strips: Array, runs: Array, x: Array, y: Array, work: Array
) -> None:
    """``y[strip] += K(strip, run) @ x[run]`` for each strip of slots and each of its runs.

    A row of ``strips`` is (first slot, height, first run, end of runs), and one of ``runs`` is (first slot,
    length). ``work`` holds WORK_SIZE items and a tile.
    """
    dimension, count = coordinates.shape[0], x.shape[1]
    for strip in range(strips.shape[0]):
        top, height = strips[strip, 0], strips[strip, 1]
        targets, out = part(coordinates, 0, dimension, top, height), part(y, top, height, 0, count)
        for run in range(strips[strip, 2], strips[strip, 3]):
            stop = runs[run, 0] + runs[run, 1]
            for start in range(runs[run, 0], stop, TILE):
                width = min(TILE, stop - start)
                tile = matrix_from(ahead(work, WORK_SIZE), height, width)
                evaluate(table, targets, part(coordinates, 0, dimension, start, width), tile, ahead(work, 0))
                gemm(
                    (PLAIN, PLAIN, count, height, width, 1.0, part(x, start, width, 0, count), tile, 1.0, out)
                )


@entry_point
def sketch_far_field(
    table: Array, candidates: Array, far: Array, weights: Array, draws: Array, out: Array, work: Array
) -> None:
    """``out += S @ diag(weights) @ K(far, candidates)``, where S is sparse and random.

    ``out`` is cut into as many bands of rows as ``draws`` has columns. Each draw, in (−1, 1), gives one entry
    of S: its sign, and by its size the row within the band. ``work`` holds WORK_SIZE items and a tile.
    """
    dimension, count, bands = far.shape[0], candidates.shape[1], draws.shape[1]
    band_height = out.shape[0] // bands
    for start in range(0, far.shape[1], TILE):
        height = min(TILE, far.shape[1] - start)
        tile = matrix_from(ahead(work, WORK_SIZE), height, count)
        evaluate(table, part(far, 0, dimension, start, height), candidates, tile, ahead(work, 0))
        for i in range(height):
            for band in range(bands):
                draw = draws[start + i, band]
                target = row(out, band * band_height + int(abs(draw) * band_height))
                _add_multiple(target, math.copysign(weights[start + i], draw), row(tile, i), count)


@entry_point
def interpolative_decomposition(
    sketch: Array, threshold: float, floor: float, pivots: Array, out: Array, norms: Array
) -> int:
    """Return the rank k, with ``sketch ≈ out[:k].T @ sketch[pivots[:k]]``. The sketch is overwritten.

    This is Gram–Schmidt with pivoting on the rows. It stops when the Frobenius norm of what is left is below
    ``threshold``, or below ``floor`` times that of the whole.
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
                _add_multiple(row(sketch, i), -multiples[i], chosen, length)
                norms[i] = _dot(row(sketch, i), row(sketch, i), length)
                total += norms[i]
        multiples[pivot] = 1.0
        rank += 1
    # Back substitution turns multiples of the orthogonal rows into multiples of the original ones.
    for i in range(rank - 2, -1, -1):
        for j in range(i + 1, rank):
            _add_multiple(row(out, i), -out[i, pivots[j]], row(out, j), count)
    return rank


# Plain loops over rows this short were several times slower than these two.
@inlined_helper
def _dot(left: Any, right: Any, length: int) -> float:
    total = splat(0.0)
    for j in range(0, length, LANES):
        total = plus_product(total, load(left, j, length), load(right, j, length))
    return lane_sum(total)


@inlined_helper
def _add_multiple(target: Any, factor: float, source: Any, length: int) -> None:
    for j in range(0, length, LANES):
        store(
            target, j, length, plus_product(load(target, j, length), splat(factor), load(source, j, length))
        )
