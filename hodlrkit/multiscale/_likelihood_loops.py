"""Compiled sums of the likelihood over the groups of a tile.

A group has the covariance C = G Gᵀ, the last rows R of G⁻¹ and the data z, with y = G⁻¹z and the residual
r = Rz. For a derivative C′, split G⁻¹C′Rᵀ into its upper part U and its last square S. Then the
log-determinant changes by tr S, rᵀr changes by −rᵀ(2 Uᵀy + S r), and the information is tr UᵀU + ½ tr S².
"""

import math

from hodlrkit.compiled._intrinsics import ahead, fortran, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._rows import LEFT, LOWER, NON_UNIT, PLAIN, TRANSPOSE, gemm, trsm
from hodlrkit.multiscale._conditionals_loops import assemble, factorize_group, square_from
from hodlrkit.multiscale._likelihood_sums import LikelihoodSums
from hodlrkit.multiscale._pattern import TileLayout
from hodlrkit.support._checks import Array

symm = fortran("blas", "dsymm", "zsymm")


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
    layout: TileLayout,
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
        derivative = square_from(row(factor, width), width)
        rows = matrix_from(row(derivative, width), height, width)
        solved = matrix_from(row(rows, height), count + directions * height, width)
        assemble(layout, group, blocks[0], noises[0], factor)
        if not factorize_group(factor, rows, row(solved, 0)):
            return False
        for k in range(width):
            for column in range(count):
                row(solved, column)[k] = row(variables, places[k])[column]
        for j in range(1, directions + 1):
            assemble(layout, group, blocks[j] if j < len(blocks) else blocks[0][:0], noises[j], derivative)
            change = part(solved, count + (j - 1) * height, height, 0, width)
            symm((LEFT, LOWER, width, height, 1.0, derivative, rows, 0.0, change))
        trsm((LEFT, LOWER, PLAIN, NON_UNIT, width, len(solved), 1.0, factor, solved))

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
