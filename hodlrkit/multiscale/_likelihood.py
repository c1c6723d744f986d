"""What a Gaussian likelihood, its gradient and its Fisher information need of H, in one pass over the groups.

Each is a sum over the groups, so no factor is stored and the tiles can run anywhere. The gradient is exactly
that of the approximate likelihood for a fixed plan. Cost: about 3 N² operations for each predicted variable
and hyperparameter, beside the factorization of a group of N variables.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation" (2021).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.multiscale._conditionals import Tile, require_definite, square_size
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._pattern import Pattern
from hodlrkit.multiscale._tasks import runner
from hodlrkit.operators._evaluators import CompiledKernel, Evaluator
from hodlrkit.operators._formula import Formula
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array


@dataclass(frozen=True, eq=False)
class Plan:
    """A basis and a pattern for some points, and the KL that they were expected to leave when chosen."""

    hierarchy: Hierarchy
    patterns: list[Pattern]
    kl: float


class LikelihoodSums(NamedTuple):
    """log det H and Zᵀ H⁻¹ Z, their derivatives in each hyperparameter, and the Fisher information."""

    logdet: Any
    gram: Array
    logdet_gradient: Array
    gram_gradient: Array
    fisher: Array


def likelihood_sums(
    plan: Plan, A: KernelMatrix, columns: Array, with_derivatives: bool, client: Any = None
) -> LikelihoodSums:
    """The sums for Z = ``columns``. The derivatives are in ``A.kernel.theta``, and empty unless asked for."""
    hierarchy, run = plan.hierarchy, runner(client)
    directions, mixing = _directions(A, A.kernel.n_dims if with_derivatives else 0)
    evaluators = [matrix._evaluator for matrix in (A, *directions)]
    evaluators = evaluators[:1] + [evaluator for evaluator in evaluators[1:] if not _is_zero(evaluator)]
    covariances = [hierarchy.covariances(matrix, run) for matrix in (A, *directions)]
    variables = hierarchy.basis.to_levels(columns)
    tasks = [
        (pattern, groups)
        for pattern in plan.patterns
        for groups in pattern.tiles(hierarchy, np.arange(len(pattern.neighbours)), len(evaluators))
    ]

    def prepare(index: int) -> tuple[Any, ...]:
        pattern, groups = tasks[index]
        level = pattern.level
        tile = Tile(hierarchy.levels[level], A._coordinates, pattern.segments(hierarchy, groups))
        known = [tile.pairs.known(each[level]) for each in covariances[: len(evaluators)]]
        noises = np.stack([each[level].noise[tile.boxes] for each in covariances])
        return tile, evaluators, known, noises, variables[level][tile.boxes]

    results: dict[int, LikelihoodSums] = {}
    run(prepare, _tile_sums, range(len(tasks)), results.__setitem__)
    # In a fixed order, so that the result does not depend on who ran which tile.
    sums = LikelihoodSums(*map(sum, zip(*map(results.__getitem__, range(len(tasks))), strict=True)))

    # The derivative along A itself is known without a pass.
    size, logdet_gradient = len(columns), np.append(len(columns), sums.logdet_gradient)
    fisher = np.empty((len(directions) + 1,) * 2)
    fisher[1:, 1:] = sums.fisher
    fisher[0] = fisher[:, 0] = np.append(size, sums.logdet_gradient) / 2
    return LikelihoodSums(
        float(sums.logdet[0] + 2 * np.log(hierarchy.basis.scales).sum()),
        sums.gram,
        mixing @ logdet_gradient,
        np.tensordot(mixing, np.concatenate([-sums.gram[None], sums.gram_gradient]), 1),
        mixing @ fisher @ mixing.T,
    )


def _directions(A: KernelMatrix, count: int) -> tuple[list[KernelMatrix], Array]:
    """Few matrices, the diagonal ones last, and the weights that make each derivative from A and those.

    The derivative in an overall variance is A plus a diagonal, and diagonals are often multiples of one
    another. So a variance, a length scale and a noise level need only two directions.
    """
    directions: list[KernelMatrix] = []
    mixing = np.zeros((count, count + 1))
    for index in range(count):
        matrix, own = A._derivative(index), A._evaluator
        evaluator = matrix._evaluator
        is_compiled = isinstance(own, CompiledKernel) and isinstance(evaluator, CompiledKernel)
        if is_compiled and np.array_equal(evaluator.table, own.table):
            mixing[index, 0], diagonal = 1.0, matrix._nugget - A._nugget
            matrix = KernelMatrix(CompiledKernel(Formula(), evaluator.embedding), A._coordinates)
            matrix._nugget = diagonal
        place, multiple = len(directions), 1.0
        for earlier, other in enumerate(directions if _is_zero(matrix._evaluator) else []):
            if _is_zero(other._evaluator) and (factor := _factor(matrix._nugget, other._nugget)) is not None:
                place, multiple = earlier, factor
        directions += [matrix] if place == len(directions) else []
        mixing[index, 1 + place] = multiple
    order = np.argsort([_is_zero(matrix._evaluator) for matrix in directions], kind="stable")
    return [directions[place] for place in order], mixing[:, np.append(0, order + 1)]


def _is_zero(evaluator: Evaluator) -> bool:
    return isinstance(evaluator, CompiledKernel) and evaluator.is_zero


def _factor(vector: Array, other: Array) -> float | None:
    """The number that turns ``other`` into ``vector``, if there is one."""
    peak = np.abs(other).argmax()
    factor = vector[peak] / other[peak] if other[peak] else 0.0
    return float(factor) if np.allclose(vector, factor * other, rtol=8 * EPS, atol=0) else None


def _tile_sums(
    tile: Tile, evaluators: list[Evaluator], known: list[Array], noises: Array, variables: Array
) -> LikelihoodSums:
    from hodlrkit.multiscale._likelihood_loops import add_groups

    segments, directions, count = tile.layout.segments, len(noises) - 1, variables.shape[2]
    blocks = np.empty((len(evaluators), tile.pairs.count, tile.width, tile.width))
    for evaluator, near, out in zip(evaluators, known, blocks, strict=True):
        tile.pairs.evaluate(evaluator, near, out)
    indices = concatenated_ranges(segments.boxes * tile.width + segments.firsts, segments.lengths)
    shapes = (1,), (count, count), (directions,), (directions, count, count), (directions, directions)
    sums = LikelihoodSums(*map(np.zeros, shapes))
    height, width = segments.heights.max(), segments.widths.max()
    work = np.empty(2 * square_size(segments) + (width + count) * (height * (directions + 1) + count + 1))
    require_definite(
        add_groups(tile.layout, blocks, noises, indices, variables.reshape(-1, count), sums, work)
    )
    return sums
