"""Kriging variances by local conditioning, checked and corrected by probes of the exact model.

A variance is the prior's less kᵀA⁻¹k, for the covariances k of a new point with the observations. With a unit
vector for k, the same form is the inverse of an observation's leave-one-out variance.

The points of a cell share one dense Cholesky factorization. It conditions on all the data: the nearest
observations one by one, and the others through the summaries of ever larger boxes. That gives local weights
w. For any weights, the variance of their prediction exceeds the exact one by

    δ = E (kᵀA⁻¹y − wᵀy)²,    y ~ N(0, A),

which a few draws of y measure for all points at once. A point whose δ is small has it taken off, and is done.
The others go on to a round with more boxes and richer summaries. The cells and the draws depend on the data
alone, so a point's result does not depend on the other points.

The summaries' covariances are approximate, which adds an error that the same draws bound. Cells may also
condition on anchors (see ``_probes``).

Cost: a few products with the probes, and 10⁷ to 10¹¹ operations for each cell, by its last round.

Probing only what local conditioning leaves is the idea of Sidén, Lindgren, Bolin and Villani, "Efficient
covariance approximations for large sparse precision matrices", J. Comput. Graph. Stat. 27 (2018).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from hodlrkit.geometry._tree import Boxes, build_tree
from hodlrkit.gp.kriging._cells import cells_of_observations, find_cells, partitions
from hodlrkit.gp.kriging._exact import DenseFactor, ExactSolver, upper_triangle
from hodlrkit.gp.kriging._probes import PROBES, WeightedSums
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
    #: A cell is halved until fewer boxes than this need opening (see ``_cells``).
    urgent_boxes: int


#: Near data screen far ones, so δ falls steeply from round to round. The sizes set only the speed, and were
#: tuned on rough, smooth, noisy and space-time kernels.
ROUNDS = (
    Round(420, 8, 72),
    Round(760, 8, 72),
    Round(1400, 16, 100),
    Round(2700, 16, 150),
    Round(5200, 40, 200),
)
#: A variance is the prior's less a sum of squares, so it cannot be resolved below this share of the prior's.
ROUNDING = 256 * EPS
# Up to this many times a round's size, one factorization of all the observations costs less than its cells.
_DENSE_RATIO = 6
# Up to this many observations it costs less than any later round, if the first is slow to settle.
_DENSE_IF_SLOW = 12_000
# The chance that the probes understate δ by more than is allowed for, at the δ for which that is likeliest.
_CHANCE = 2e-5
# The probes are not exact draws. Against exact ones they measured up to a sixth too little.
_PROBE_BIAS = 1.15
_TRIAL_POINTS = 16
_POINTS_PER_SOLVE = 1024
# A divisor in place of zero, for which no quotient overflows.
_TINY = np.finfo(float).tiny ** 0.5


class Query(NamedTuple):
    """The vectors k whose forms kᵀA⁻¹k are wanted."""

    #: The matrix of the kernel that is predicted.
    matrix: KernelMatrix
    #: The user's new points. None stands for the observations, each left out in turn.
    new: Array | None
    #: The new points' prior variances.
    prior: Array
    #: kᵀv for the weights v of each probe, which is its exact mean, and then for those of each anchor.
    products: Array
    #: The most observations that are left out in one cell.
    most_left_out: int = 0

    def results(self, forms: Array, which: Array) -> Array:
        """The variances, or with observations left out their inverses."""
        return forms if self.new is None else self.prior[which] - forms


class LocalProblem(NamedTuple):
    """All that one cell needs, to send to a worker. Summaries come before single observations."""

    #: The coordinates of the pseudo-observations.
    sources: Array
    #: (boxes, rank) mask of the summaries' slots that are in use.
    present: Array
    #: (boxes, rank, rank) covariances of the summaries' noise.
    summary_noise: Array
    #: The noise variances of the single observations.
    single_noise: Array
    #: The pseudo-observations of each probe.
    draws: Array
    #: For each probe, what the summaries' averaging adds to the observations at their skeleton points.
    averaging: Array
    #: The covariances of the pseudo-observations with each anchor.
    anchors: Array
    #: The sources as the predicted kernel takes them, or None if observations are left out.
    predictors: Array | None
    #: The new points as that kernel takes them, or the places among the sources of those left out.
    wanted: Array
    #: Their rows of ``Query.products``.
    products: Array


class LocalResult(NamedTuple):
    """A value for each point."""

    #: kᵀA⁻¹k by local conditioning.
    forms: Array
    #: The probes' measure of δ.
    missed: Array
    #: A bound on the error of ``forms`` that comes from the summaries' approximate covariances.
    summary_errors: Array


class LocalKriging:
    """The tree and the summaries of A's points, built when first needed and kept for later calls."""

    def __init__(self, solver: ExactSolver, probes: WeightedSums, anchors: WeightedSums | None) -> None:
        self._solver = solver
        self._A = solver.A
        if anchors is None:
            self._weights, self._summarized = probes
            self._anchors_with_field = np.empty((solver.size, 0))
        else:
            probes = probes.given(anchors)
            self._weights = np.hstack([probes.weights, anchors.weights])
            # A summary stands for the field at its skeleton plus averaged noise. Its covariance with an
            # anchor must be made in the same way, or the cell's matrix would be indefinite. So only the
            # noise's part is summarized.
            anchors_with_noise = solver.A._total_noise()[:, None] * anchors.weights
            self._anchors_with_field = anchors.products - anchors_with_noise
            self._summarized = np.hstack([probes.products, anchors_with_noise])
        positions = self._positions(None)
        self._tree = build_tree(solver.size, ROUNDS[0].rank, positions)
        self._boxes = Boxes(self._tree, positions)
        self._summaries: dict[int, Summaries] = {}

    def variances(self, matrix: KernelMatrix, new: Array, prior: Array, rtol: float) -> tuple[Array, Array]:
        """Return the variances at new points, and for each its possible error in units of ``rtol``."""
        products = self._solver.cross_times(matrix, new, self._weights)
        return self._refine(Query(matrix, new, prior, products), rtol)

    def precisions(self, rtol: float) -> tuple[Array, Array]:
        """The same for the diagonal of A⁻¹."""
        return self._refine(self._leaving_out, rtol)

    @functools.cached_property
    def is_slow(self) -> bool:
        """Whether the first round's δ is typically a larger share of the variance than the accuracy."""
        trial = self._tree.order[np.linspace(0, self._solver.size - 1, _TRIAL_POINTS + 2).astype(int)[1:-1]]
        # New points get cells of about this size.
        query = self._leaving_out._replace(most_left_out=ROUNDS[0].size // 24)
        precisions, missed, summary_errors = self._condition(ROUNDS[0], query, trial)
        # The variance 1 / precision is the noise's plus the field's. It changes by δ / precision².
        scales = precisions - self._A._total_noise()[trial] * precisions**2
        # Where the summaries' error is the larger, richer summaries soon remove both.
        shares = (missed - summary_errors / 2) / np.maximum(scales, _TINY)
        return bool(np.median(shares) > self._solver.accuracy)

    @property
    def _leaving_out(self) -> Query:
        return Query(self._A, None, np.zeros(self._solver.size), self._weights, ROUNDS[0].size // 4)

    def _refine(self, query: Query, rtol: float) -> tuple[Array, Array]:
        """Run the rounds, and keep for each point the result with the least possible error."""
        count = len(query.prior)
        results = query.prior.copy()
        overruns = np.full(count, np.inf)
        waiting = np.arange(count)
        rounds = self._worthwhile_rounds()
        # The probes measure δ as δ χ²/p, which can be this many times too small.
        understatement = _PROBE_BIAS * PROBES / (2 * gammaincinv(PROBES / 2, _CHANCE))
        for index, this_round in enumerate(rounds):
            forms, missed, summary_errors = self._condition(this_round, query, waiting)
            errors = (understatement - 1) * missed + summary_errors
            if query.new is not None:
                # Where the variance is next to zero, the probes measure only the products' own errors.
                largest = np.abs(query.results(forms, waiting))
                missed, errors = np.minimum(missed, 0.9 * largest), np.minimum(errors, largest)
            found = query.results(forms + missed, waiting)
            allowed = rtol * np.abs(found) + ROUNDING * query.prior[waiting]
            overrun = errors / np.maximum(allowed, _TINY)
            before = overruns[waiting]
            results[waiting] = np.where(overrun <= before, found, results[waiting])
            overruns[waiting] = np.minimum(overrun, before)
            # Give up on points that would not arrive even at twice this round's pace, nor at a third a round.
            best_pace = np.minimum((overrun / before) ** 2, 1 / 3)
            has_hope = overrun * best_pace ** (len(rounds) - 1 - index) <= 1
            waiting = waiting[(overrun > 1) & has_hope]
            if not len(waiting):
                break
        return results, overruns

    def _worthwhile_rounds(self) -> tuple[Round, ...]:
        """Those that cost less than exact answers for the points that are left."""
        size = self._solver.size
        if not self._solver.can_be_dense:
            return ROUNDS
        if size <= _DENSE_IF_SLOW and self.is_slow:
            return ROUNDS[:1]
        return ROUNDS[:1] + tuple(each for each in ROUNDS[1:] if _DENSE_RATIO * each.size < size)

    def _condition(self, this_round: Round, query: Query, which: Array) -> LocalResult:
        """One round for some of the points."""
        summaries = self._summaries_of(this_round.rank)
        if query.new is None:
            wanted = which
            cells, cell_of = cells_of_observations(self._boxes, self._tree, which, query.most_left_out)
        else:
            wanted = query.matrix._embedded(query.new[which])
            coarsest = self._summaries_of(ROUNDS[0].rank)
            positions = self._positions(query.new[which])
            cells, cell_of = find_cells(self._boxes, coarsest, positions, this_round.urgent_boxes)
        groups = np.split(np.argsort(cell_of), np.cumsum(np.bincount(cell_of))[:-1])
        nodes = partitions(self._boxes, summaries, cells, this_round.size)
        found = np.empty((3, len(which)))

        def prepare(cell: int) -> LocalProblem:
            group = groups[cell]
            return self._problem(summaries, nodes[cell], query, wanted[group], which[group])

        def keep(cell: int, result: Array) -> None:
            found[:, groups[cell]] = result

        solve = functools.partial(_solve_cell, self._A._as_evaluator(), query.matrix._as_evaluator())
        Workers(self._solver.client, solve).map(range(len(groups)), prepare=prepare, keep=keep)
        return LocalResult(*found)

    def _problem(
        self, summaries: Summaries, nodes: Array, query: Query, wanted: Array, which: Array
    ) -> LocalProblem:
        is_leaf = nodes >= summaries.tree.leaf_count
        members, noise, values = summaries.observations(nodes[~is_leaf])
        present = members != EMPTY
        skeletons, values = members[present], values[present]
        singles = summaries.members[nodes[is_leaf]]
        singles = np.sort(singles[singles != EMPTY])
        sources = np.concatenate([skeletons, singles])
        if query.new is None:
            wanted = len(skeletons) + np.searchsorted(singles, wanted)
        draws, anchors = np.hsplit(np.vstack([values, self._summarized[singles]]), [PROBES])
        return LocalProblem(
            sources=self._A._embedded()[sources],
            present=present,
            summary_noise=noise,
            single_noise=self._A._total_noise()[singles],
            draws=draws,
            averaging=draws[: len(skeletons)] - self._summarized[skeletons, :PROBES],
            anchors=anchors + self._anchors_with_field[sources],
            predictors=None if query.new is None else query.matrix._embedded()[sources],
            wanted=wanted,
            products=query.products[which],
        )

    def _summaries_of(self, rank: int) -> Summaries:
        if rank not in self._summaries:
            self._summaries[rank] = Summaries(self._A, self._tree, rank, self._summarized)
        return self._summaries[rank]

    def _positions(self, new: Array | None) -> Array:
        positions = self._A._positions(new)
        # A constant kernel reads no axis.
        return positions if positions.shape[1] else np.zeros((len(positions), 1))


def _solve_cell(evaluator: Evaluator, predicted: Evaluator, problem: LocalProblem) -> Array:
    """The rows of a ``LocalResult``. All covariances are conditional on the anchors."""
    size = len(problem.sources)
    factor = DenseFactor(functools.partial(_local_covariance, evaluator, problem))
    found = np.empty((3, len(problem.wanted)))
    for start in range(0, len(problem.wanted), _POINTS_PER_SOLVE):
        run = slice(start, start + _POINTS_PER_SOLVE)
        exact_means, with_anchors = np.hsplit(problem.products[run], [PROBES])
        if problem.predictors is None:
            rows = unit_rows(problem.wanted[run], size)
        else:
            rows = predicted.cross(problem.wanted[run], problem.predictors)
        if problem.anchors.size:
            rows -= with_anchors @ problem.anchors.T
        whitened = factor.whiten(rows)
        forms = np.vecdot(whitened, whitened) + np.vecdot(with_anchors, with_anchors)
        weights = factor.weights(whitened)
        misses = exact_means - weights @ problem.draws
        missed = np.vecdot(misses, misses) / PROBES
        found[:, run] = forms, missed, _summary_errors(problem, weights, misses, missed)
    return found


def _summary_errors(problem: LocalProblem, weights: Array, misses: Array, missed: Array) -> Array:
    """How far the local variance may be from the true variance of the local prediction.

    The two differ because the summaries' covariances are approximate. To first order the difference is
    2 Cov(c, d), where d is the miss in the mean and c is what the summaries' averaging adds to the
    prediction.
    """
    weights = weights[:, : len(problem.averaging)]
    added = weights @ problem.averaging
    added_variances = np.vecdot(added, added) / PROBES
    covariances = np.abs(np.vecdot(added, misses)) / PROBES
    # That estimate gets 4.5 standard errors. The term of second order is the summaries' error in Var c.
    measured = 2 * (covariances + 4.5 * np.sqrt(added_variances * missed / PROBES)) + added_variances
    # With much averaging c is large, and that measure is too noisy. But against dense answers the difference
    # stayed below 1.4 √(δ η), where η is the variance that the summaries' noise adds to the prediction.
    by_box = np.zeros((*problem.present.shape, len(weights)))
    by_box[problem.present] = weights.T
    noise_added = np.einsum("bij,bij->j", by_box, problem.summary_noise @ by_box)
    return np.asarray(np.minimum(measured, 2.5 * np.sqrt(missed * np.abs(noise_added))))


def _local_covariance(evaluator: Evaluator, problem: LocalProblem) -> Array:
    covariance = upper_triangle(evaluator, problem.sources)
    places = np.cumsum(problem.present).reshape(problem.present.shape) - 1
    entries = places[:, :, None] * len(covariance) + places[:, None, :]
    in_use = problem.present[:, :, None] & problem.present[:, None, :]
    covariance.ravel()[entries[in_use]] += problem.summary_noise[in_use]
    singles = np.arange(len(problem.averaging), len(covariance))
    covariance[singles, singles] += problem.single_noise
    if problem.anchors.size:
        covariance -= problem.anchors @ problem.anchors.T
    return covariance


def unit_rows(places: Array, size: int) -> Array:
    """Some rows of the identity matrix."""
    return np.equal.outer(places, np.arange(size)).astype(float)
