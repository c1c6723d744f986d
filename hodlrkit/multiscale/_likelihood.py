"""What a Gaussian likelihood, its gradient and its Fisher information need of H, in one pass over the groups.

Each is a sum over the groups, so no factor is stored and the tiles can run anywhere. The gradient is exactly
that of the approximate likelihood for a fixed plan. Cost: about 3 N² operations for each predicted variable
and hyperparameter, beside the factorization of a group of N variables.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation" (2021).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlrkit.kernels._evaluators import CompiledKernel, have_same_formula
from hodlrkit.kernels._formula import Formula
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._likelihood_forest import forest_sums, leaf_values
from hodlrkit.multiscale._likelihood_subtrees import sums_on_cluster, tree_forest
from hodlrkit.multiscale._likelihood_sums import LikelihoodSums
from hodlrkit.multiscale._pattern import Pattern
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array


@dataclass(frozen=True, eq=False)
class Plan:
    """A basis and a pattern for some points, and the KL that they were expected to leave when chosen."""

    hierarchy: Hierarchy
    patterns: list[Pattern]
    kl: float


def likelihood_sums(
    plan: Plan, A: KernelMatrix, columns: Array, with_derivatives: bool, client: Any = None
) -> LikelihoodSums:
    """The sums for Z = ``columns``. The derivatives are in ``A.kernel.theta``, and empty unless asked for."""
    hierarchy = plan.hierarchy
    directions, mixing = _directions(A, A.kernel.n_dims if with_derivatives else 0)
    matrices = [A, *directions]
    if client is None:
        tree = tree_forest(hierarchy, plan.patterns, hierarchy.basis.tree.depth, matrices)
        leaves = leaf_values(tree.levels[-1].sources, [matrix._nugget for matrix in matrices], columns)
        sums, _ = forest_sums(tree, [matrix._evaluator for matrix in matrices], leaves)
    else:
        sums = sums_on_cluster(client, hierarchy, plan.patterns, matrices, columns)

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
        if have_same_formula(evaluator, own):
            mixing[index, 0], diagonal = 1.0, matrix._nugget - A._nugget
            matrix = KernelMatrix(CompiledKernel(Formula(), evaluator.embedding), A._coordinates)
            matrix._nugget = diagonal
        place, multiple = len(directions), 1.0
        for earlier, other in enumerate(directions if matrix._evaluator.is_zero else []):
            if other._evaluator.is_zero and (factor := _factor(matrix._nugget, other._nugget)) is not None:
                place, multiple = earlier, factor
        directions += [matrix] if place == len(directions) else []
        mixing[index, 1 + place] = multiple
    order = np.argsort([matrix._evaluator.is_zero for matrix in directions], kind="stable")
    return [directions[place] for place in order], mixing[:, np.append(0, order + 1)]


def _factor(vector: Array, other: Array) -> float | None:
    """The number that turns ``other`` into ``vector``, if there is one."""
    peak = np.abs(other).argmax()
    factor = vector[peak] / other[peak] if other[peak] else 0.0
    return float(factor) if np.allclose(vector, factor * other, rtol=8 * EPS, atol=0) else None
