"""Kriging variances by local conditioning, widened until they settle.

The points of a cell share one dense Cholesky factorization. It conditions on all the data: the nearest
observations one by one, and the others through the summaries of ever larger boxes. Each round takes more
boxes or richer summaries. A point keeps the first variance that agrees with the round before, so the result
does not depend on the other points.

Cost: about 10⁸ operations for each cell, which holds a hundred or more observations.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from hodlrkit.geometry._tree import Boxes, build_tree
from hodlrkit.gp.kriging._cells import find_cells, partitions
from hodlrkit.gp.kriging._summaries import EMPTY, Summaries
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._cluster import Workers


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
    #: A variance has settled if the round changes it by less than this share.
    steady: float


# Against dense results, the fourth round kept within a quarter of the promised error. So its check is loose.
ROUNDS = (
    Round(420, 8, 56, 1500, 0.004),
    Round(760, 12, 56, 1500, 0.004),
    Round(1400, 20, 80, 4000, 0.004),
    Round(2700, 32, 128, 6000, 0.02),
    Round(5200, 48, 200, 8000, 0.02),
)
# A variance has also settled if it changes by less than this share, after a change three times as large.
_CONVERGING = 0.02
_TRIAL_POINTS = 32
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
        self._explain = functools.partial(_quadratic_forms, A._evaluator)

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
        variances, changes = np.full((2, len(targets)), np.nan)
        waiting = np.arange(len(targets))
        workers = Workers(client, self._explain)
        for index, each in enumerate(ROUNDS[:rounds]):
            before = variances[waiting]
            variances[waiting] = self._condition(each, targets, positions, prior, waiting, leave_out, workers)
            if self._tree.size <= each.whole:
                return variances, waiting[np.isnan(variances[waiting])]
            change = _relative_change(before, variances[waiting], prior[waiting])
            has_settled, changes[waiting] = self._has_settled(index, change, changes[waiting]), change
            waiting = waiting[~has_settled]
            if not len(waiting):
                break
        return variances, waiting

    def _condition(
        self,
        this_round: Round,
        targets: Array,
        positions: Array,
        prior: Array,
        which: Array,
        leave_out: bool = False,
        workers: Workers | None = None,
    ) -> Array:
        """One round's variances at ``targets[which]``."""
        size, rank, crowd, whole, _ = this_round
        summaries = coarsest = self._summaries_of(ROUNDS[0].rank)
        if self._tree.size <= whole:
            cell_of, nodes = 0 * which, [self._tree.leaf_count + np.arange(self._tree.leaf_count)]
        else:
            summaries = self._summaries_of(rank)
            cells, cell_of = find_cells(self._boxes, coarsest, positions[which], crowd)
            nodes = partitions(self._boxes, summaries, cells, size)
        groups = np.split(which[np.argsort(cell_of)], np.cumsum(np.bincount(cell_of))[:-1])
        variances, step = np.empty(len(targets)), _NUMBERS_PER_BATCH // (size * rank)
        for start in range(0, len(groups), step):
            batch = list(zip(nodes[start : start + step], groups[start : start + step], strict=True))
            problems = [self._problem(summaries, *cell, targets, leave_out) for cell in batch]
            results = (workers or Workers(None, self._explain)).map(problems)
            for (_, group), problem, explained in zip(batch, problems, results, strict=True):
                if leave_out:
                    variances[group] = self._left_out(group, problem, explained)
                else:
                    variances[group] = prior[group] - explained
        return variances[which]

    def _has_settled(self, round_index: int, change: Array, last_change: Array) -> Array:
        """Changes are NaN until two rounds have given a variance."""
        if not self._A._evaluator.decays_with_distance:
            # Where distant points may matter as much as near ones, any two rounds can agree by chance.
            return (change <= ROUNDS[0].steady) & (last_change <= _CONVERGING / 2)
        if round_index == 1 and not self._first_rounds_agree:
            return np.zeros(len(change), bool)
        is_converging = (change <= _CONVERGING) & (3 * change <= last_change)
        return (change <= ROUNDS[round_index].steady) | is_converging

    @functools.cached_property
    def _first_rounds_agree(self) -> bool:
        """Whether they do at fixed points between the data. If not, they agree at others only by chance."""
        places = np.linspace(0, self._tree.size - 2, _TRIAL_POINTS).astype(int)
        pairs = self._tree.order[[places, places + 1]]
        targets, positions = self._A._coordinates[pairs].mean(axis=0), self._positions[pairs].mean(axis=0)
        prior, every = self._A._evaluator.diagonal(targets), np.arange(_TRIAL_POINTS)
        first, second = (self._condition(each, targets, positions, prior, every) for each in ROUNDS[:2])
        return bool(_relative_change(first, second, prior).mean() <= ROUNDS[1].steady / 2)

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


def _relative_change(before: Array, after: Array, prior: Array) -> Array:
    beyond_rounding = np.abs(after - before) - ROUNDING * prior
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(beyond_rounding <= 0, 0, beyond_rounding / np.abs(after))


def _quadratic_forms(evaluator: Evaluator, problem: LocalProblem) -> Array:
    """kᵀ C⁻¹ k for each target, with C the sources' covariance. For one left out, k is a unit vector."""
    from hodlrkit.gp.kriging._dense_loops import whiten_in_place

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
    from hodlrkit.gp.kriging._dense_loops import cholesky_in_place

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
