"""Compiled covariances of far pairs of boxes: the kernel between their sources, times their weights."""

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point
from hodlrkit.compiled._rows import PLAIN, TRANSPOSE, gemm
from hodlrkit.kernels._formula_loops import WORK_SIZE, evaluate
from hodlrkit.support._checks import Array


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
        gemm((PLAIN, TRANSPOSE, length, width, count, 1.0, strip, weights[box], 0.0, halves))
        for pair in range(start, end):
            half = part(halves, 0, width, (pair - start) * count, count)
            other, block = weights[those[pair]], blocks[places[pair]]
            gemm((PLAIN, PLAIN, width, width, count, 1.0, other, half, 0.0, block))
        start = end
