"""Kriging variances by local conditioning, widened until they settle.

The points of a cell share one dense Cholesky factorization. It conditions on all the data: the nearest
observations one by one, and the others through the summaries of ever larger boxes. Each round takes more
boxes or richer summaries. A point keeps the first variance that agrees with the round before, so the result
does not depend on the other points.

Cost: about 10⁸ operations for each cell, which holds a hundred or more observations.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from hodlrkit.geometry._boxes import Boxes
from hodlrkit.geometry._tree import build_tree
from hodlrkit.operators._evaluators import Evaluator
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.regression.kriging._cells import find_cells, partitions
from hodlrkit.regression.kriging._summaries import EMPTY, Summaries
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._cluster import Cluster
from hodlrkit.support._threads import run_tasks, split_range


class Round(NamedTuple):
    #: The number of pseudo-observations in a cell's problem.
    size: int
    #: The most that one box may have.
    rank: int
    #: A cell is halved until fewer boxes than this need opening (see ``_cells``). It grows slower than size,
    #: so that each round is finer.
    crowd: int
    #: Up to this many observations, one exact factorization serves all cells instead.
    whole: int


ROUNDS = (
    Round(420, 8, 56, 1500),
    Round(760, 12, 56, 1500),
    Round(1400, 20, 80, 4000),
    Round(2700, 32, 128, 6000),
    Round(5200, 48, 200, 8000),
)
# A variance has settled when a round changes it by less than the first share, or by less than the second
# after a change three times as large.
_STEADY, _CONVERGING = 0.004, 0.02
#: A variance is the prior's less a sum of squares, so it cannot be resolved below this share of the prior's.
ROUNDING = 256 * EPS
_STRIP = 128
_TARGETS_PER_SOLVE = 2048
_NUMBERS_PER_BATCH = 2**24


class LocalProblem(NamedTuple):
    """All that the variances in one cell need, so that it can travel to a worker."""

    #: (boxes, rank) mask of the slots that hold a pseudo-observation.
    present: Array
    #: The coordinates of the pseudo-observations.
    sources: Array
    #: (boxes, rank, rank) covariances of their noise.
    noise: Array
    #: The coordinates of the points to predict.
    targets: Array
    #: For each target, the source that observes it and is left out, or EMPTY.
    left_out: Array


class LocalKriging:
    """The tree and the summaries of A's points, built when first needed and kept for later calls."""

    def __init__(self, A: KernelMatrix) -> None:
        self._A, positions = A, A._positions()
        self._positions = positions if positions.shape[1] else np.zeros((len(positions), 1))
        self._tree = build_tree(len(positions), ROUNDS[0].rank, self._positions)
        self._boxes = Boxes(self._tree, self._positions)
        self._summaries: dict[int, Summaries] = {}

    def variances(self, new: Array, prior: Array, client: Any, rounds: int | None) -> tuple[Array, Array]:
        """Return the variances at the user's points, and which of them have not settled in so many rounds."""
        positions = self._A._positions(new) if self._A._evaluator.axis_scales().any() else 0 * new[:, :1]
        return self._widen(self._A._evaluator.embed(new), positions, prior, False, client, rounds)

    def leave_one_out_variances(self, client: Any) -> tuple[Array, Array]:
        """The same for each observation, noise included, given all the others."""
        return self._widen(self._A._coordinates, self._positions, self._A.diagonal(), True, client, None)

    def _widen(
        self, targets: Array, positions: Array, prior: Array, leave_out: bool, client: Any, rounds: int | None
    ) -> tuple[Array, Array]:
        variances, waiting = np.full(len(targets), np.nan), np.arange(len(targets))
        solve = functools.partial(_explained_variances, self._A._evaluator)
        cluster = None if client is None else Cluster(client, solve)
        changes = np.full(len(targets), np.nan)
        for size, rank, crowd, whole in ROUNDS[:rounds]:
            is_exact, before = self._tree.size <= whole, variances[waiting]
            summaries = coarsest = self._summaries_of(ROUNDS[0].rank)
            if is_exact:
                cell_of, nodes = 0 * waiting, [self._tree.leaf_count + np.arange(self._tree.leaf_count)]
            else:
                summaries = self._summaries_of(rank)
                cells, cell_of = find_cells(self._boxes, coarsest, positions[waiting], crowd)
                nodes = partitions(self._boxes, summaries, cells, size)
            groups = np.split(waiting[np.argsort(cell_of)], np.cumsum(np.bincount(cell_of))[:-1])
            step = _NUMBERS_PER_BATCH // (size * rank)
            for start in range(0, len(groups), step):
                batch = list(zip(nodes[start : start + step], groups[start : start + step], strict=True))
                problems = [self._problem(summaries, *cell, targets, leave_out) for cell in batch]
                results = _solve_all(solve, problems, cluster)
                for (_, group), problem, explained in zip(batch, problems, results, strict=True):
                    if leave_out:
                        variances[group] = self._left_out(group, problem, explained)
                    else:
                        variances[group] = prior[group] - explained
            if is_exact:
                return variances, waiting[np.isnan(variances[waiting])]
            with np.errstate(divide="ignore", invalid="ignore"):
                beyond_rounding = np.abs(variances[waiting] - before) - ROUNDING * prior[waiting]
                change = np.where(beyond_rounding <= 0, 0, beyond_rounding / np.abs(variances[waiting]))
            has_settled, changes[waiting] = self._has_settled(change, changes[waiting]), change
            waiting = waiting[~has_settled]
            if not len(waiting):
                break
        return variances, waiting

    def _has_settled(self, change: Array, last_change: Array) -> Array:
        """Changes are NaN until two rounds have given a variance."""
        if self._A._evaluator.decays_with_distance:
            return (change <= _STEADY) | ((change <= _CONVERGING) & (3 * change <= last_change))
        # Where distant points may matter as much as near ones, two rounds can agree by chance.
        return (change <= _STEADY) & (last_change <= _CONVERGING / 2)

    def _summaries_of(self, rank: int) -> Summaries:
        if rank not in self._summaries:
            A = self._A
            self._summaries[rank] = Summaries(A._evaluator, A._coordinates, A._nugget, self._tree, rank)
        return self._summaries[rank]

    def _problem(
        self, summaries: Summaries, nodes: Array, group: Array, targets: Array, leave_out: bool
    ) -> LocalProblem:
        members, noise = summaries.observations(nodes)
        present, left_out = members != EMPTY, np.full(len(group), EMPTY)
        if leave_out:
            # Only in a leaf does an observation stand by itself.
            alone = np.where(nodes[:, None] >= summaries.tree.leaf_count, members, EMPTY)[present]
            _, in_group, sources = np.intersect1d(group, alone, return_indices=True)
            left_out[in_group] = sources
        return LocalProblem(present, self._A._coordinates[members[present]], noise, targets[group], left_out)

    def _left_out(self, group: Array, problem: LocalProblem, explained: Array) -> Array:
        """The variance of each observation given the others.

        For one that is a source by itself, ``explained`` is (C⁻¹)ᵢᵢ, and this is its inverse. For one inside
        a summary it is s² / (1 − v / s²), for the noise s² and the field's variance v given all the data.
        """
        nugget = self._A._nugget[group]
        field = self._A._evaluator.diagonal(problem.targets) - explained
        with np.errstate(divide="ignore", invalid="ignore"):
            averaged = np.where(field < nugget, nugget / (1 - field / nugget), np.nan)
            return np.where(
                problem.left_out == EMPTY, averaged, np.where(explained > 0, 1 / explained, np.nan)
            )


def _solve_all(solve: Any, problems: list[LocalProblem], cluster: Cluster | None) -> Iterator[Array]:
    if cluster is None:
        return iter(solve(problems))
    runs = split_range(len(problems), 4 * cluster.thread_count())
    return (result for results in cluster.map([problems[slice(*run)] for run in runs]) for result in results)


def _explained_variances(evaluator: Evaluator, problems: list[LocalProblem]) -> list[Array]:
    return run_tasks(functools.partial(_quadratic_forms, evaluator), problems)


def _quadratic_forms(evaluator: Evaluator, problem: LocalProblem) -> Array:
    """kᵀ C⁻¹ k for each target, with C the sources' covariance. For one left out, k is a unit vector."""
    from hodlrkit.regression.kriging._dense_loops import whiten_in_place

    forms = np.zeros(len(problem.targets))
    if not len(problem.sources):
        return forms
    factor, kept = _factorize(evaluator, problem)
    for start in range(0, len(forms), _TARGETS_PER_SOLVE):
        run = slice(start, start + _TARGETS_PER_SOLVE)
        rows, left_out = evaluator.cross(problem.targets[run], problem.sources[kept]), problem.left_out[run]
        rows = np.ascontiguousarray(rows)
        rows[left_out != EMPTY] = left_out[left_out != EMPTY, None] == kept
        whiten_in_place(factor, rows)
        forms[run] = np.einsum("ij,ij->i", rows, rows)
    return forms


def _factorize(evaluator: Evaluator, problem: LocalProblem) -> tuple[Array, Array]:
    """Return the upper Cholesky factor of the sources' covariance, and the sources that it covers."""
    from hodlrkit.regression.kriging._dense_loops import cholesky_in_place

    factor = _upper_triangle(evaluator, problem)
    if cholesky_in_place(factor):
        return factor, np.arange(len(factor))
    # Leave out the sources that the others determine to rounding.
    covariance = _upper_triangle(evaluator, problem)
    scales = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    factor, pivots, rank, _ = lapack.dpstrf(covariance / scales / scales[:, None], tol=8 * EPS)
    kept = pivots[:rank] - 1
    return np.ascontiguousarray(factor[:rank, :rank] * scales[kept]), kept


def _upper_triangle(evaluator: Evaluator, problem: LocalProblem) -> Array:
    sources, present = problem.sources, problem.present
    covariance = np.zeros((len(sources), len(sources)))
    for start in range(0, len(sources), _STRIP):
        run = slice(start, start + _STRIP)
        covariance[run, start:] = evaluator.cross(sources[run], sources[start:])
    places = np.cumsum(present).reshape(present.shape) - 1
    box, row, column = np.nonzero(present[:, :, None] & present[:, None, :])
    covariance[places[box, row], places[box, column]] += problem.noise[box, row, column]
    return covariance
