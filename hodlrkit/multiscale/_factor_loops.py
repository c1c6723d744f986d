"""Compiled products and triangular solves with the rows of one level. Each variable is a row of vectors."""

from typing import Any

from hodlrkit.compiled._intrinsics import (
    LANES,
    ahead,
    fortran,
    load,
    matrix_from,
    part,
    plus_product,
    row,
    splat,
    store,
)
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._rows import NON_UNIT, PLAIN, RIGHT, TRANSPOSE, UPPER, gemm, trsm
from hodlrkit.multiscale._layouts import Rows
from hodlrkit.support._checks import Array

gemv = fortran("blas", "dgemv", "zgemv")


@helper
def _multiply(
    matrix: Array, transposed: bool, factor: float, vectors: Array, kept: float, out: Array
) -> None:
    """``out = kept * out + factor * matrix @ vectors``, or the same with the transpose."""
    (height, width), count = matrix.shape, vectors.shape[1]
    if count == 1:
        mode = PLAIN if transposed else TRANSPOSE
        gemv((mode, width, height, factor, matrix, row(vectors, 0), 1, kept, row(out, 0), 1))
    else:
        mode = TRANSPOSE if transposed else PLAIN
        gemm((PLAIN, mode, count, len(out), len(vectors), factor, vectors, matrix, kept, out))


@helper
def _gather(variables: Array, indices: Any, out: Array) -> None:
    count = out.shape[1]
    for k in range(len(out)):
        source, target = row(variables, indices[k]), row(out, k)
        if count == 1:
            target[0] = source[0]
        else:
            for j in range(0, count, LANES):
                store(target, j, count, load(source, j, count))


@helper
def _scatter_add(values: Array, indices: Any, variables: Array) -> None:
    count, one = values.shape[1], splat(1.0)
    for k in range(len(values)):
        source, target = row(values, k), row(variables, indices[k])
        if count == 1:
            target[0] += source[0]
        else:
            for j in range(0, count, LANES):
                store(target, j, count, plus_product(load(target, j, count), one, load(source, j, count)))


@entry_point
def apply_rows(
    rows: Rows, variables: Array, white: Array, transposed: bool, invert: bool, work: Array
) -> None:
    """With R for the rows, set ``white`` to R ``variables``, or add Rᵀ ``white`` to the variables.

    With ``invert``, solve instead. R ``variables`` = ``white`` gives the fine variables, which must start as
    zero, and overwrites ``white``. The transpose finds the ``white`` whose subtraction clears them.
    """
    groups, count = len(rows.widths), white.shape[1]
    backward = transposed and invert
    # Where the current group lies in the white noise, the indices and the values.
    top, first, start = (len(white), len(rows.indices), len(rows.values)) if backward else (0, 0, 0)
    for step in range(groups):
        group = groups - 1 - step if backward else step
        height, width = rows.heights[group], rows.widths[group]
        if backward:
            top, first, start = top - height, first - width, start - height * width
        matrix = matrix_from(ahead(rows.values, start), height, width)
        triangle = part(matrix, 0, height, width - height, height)
        indices = ahead(rows.indices, first)
        predicted = ahead(indices, width - height)
        own = part(white, top, height, 0, count)
        gathered = matrix_from(ahead(work, 0), width, count)
        if not backward:
            top, first, start = top + height, first + width, start + height * width
        if height == 0:
            continue

        sign = -1.0 if invert else 1.0
        if transposed:
            if invert:
                _gather(variables, predicted, own)
                trsm((RIGHT, UPPER, TRANSPOSE, NON_UNIT, count, height, 1.0, triangle, own))
            _multiply(matrix, transposed, sign, own, 0.0, gathered)
            _scatter_add(gathered, indices, variables)
        else:
            _gather(variables, indices, gathered)
            _multiply(matrix, transposed, sign, gathered, 1.0 if invert else 0.0, own)
            if invert:
                trsm((RIGHT, UPPER, PLAIN, NON_UNIT, count, height, 1.0, triangle, own))
                _scatter_add(own, predicted, variables)


@entry_point
def add_own_blocks(rows: Rows, blocks: Array, edges: Array) -> None:
    """With R for the rows, add to each box's block its part of the block diagonal of RᵀR."""
    size, indices, values = blocks.shape[1], ahead(rows.indices, 0), ahead(rows.values, 0)
    for group in range(len(rows.widths)):
        height, width = rows.heights[group], rows.widths[group]
        matrix = matrix_from(values, height, width)
        # Cut the columns into runs of consecutive variables of one box. A box may have several.
        runs = 0
        for k in range(width if height else 0):
            if k == 0 or indices[k] != indices[k - 1] + 1 or indices[k] % size == 0:
                edges[runs] = k
                runs += 1
        edges[runs] = width
        for this in range(runs):
            box, top = divmod(indices[edges[this]], size)
            these = part(matrix, 0, height, edges[this], edges[this + 1] - edges[this])
            for that in range(runs):
                left = indices[edges[that]] - box * size
                if 0 <= left < size:
                    those = part(matrix, 0, height, edges[that], edges[that + 1] - edges[that])
                    tall, wide = these.shape[1], those.shape[1]
                    target = part(blocks[box], top, tall, left, wide)
                    gemm((PLAIN, TRANSPOSE, wide, tall, height, 1.0, those, these, 1.0, target))
        indices, values = ahead(indices, width), ahead(values, height * width)
