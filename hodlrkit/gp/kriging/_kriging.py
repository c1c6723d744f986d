"""Predictions of the exact model, for which an approximate covariance H serves only as a preconditioner.

A small KL divergence does not protect k(x, X) H⁻¹ y, because the exact cross-covariance magnifies H's errors.
So weights come from solves with A itself (``_exact``), variances from local conditioning that is checked
against A (``_variances``), and draws from Matheron's rule (``_draws``). This module chooses between those and
dense algebra, and warns where neither keeps the accuracy.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.gp.kriging import _exact
from hodlrkit.gp.kriging._draws import kriging_errors, require_room_for_draws
from hodlrkit.gp.kriging._exact import EXPECTED_STEPS, ExactSolver, column_runs
from hodlrkit.gp.kriging._probes import WeightedSums, draw_probes, find_anchors
from hodlrkit.gp.kriging._variances import DIFFUSE, ROUNDING, SCREENED, LocalKriging, unit_rows
from hodlrkit.kernels._hyperparameters import summands, without_white_noise
from hodlrkit.linalg._factored import FactoredCovariance, LinearMap
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, as_points, as_positive, as_vectors
from hodlrkit.support._cluster import require_client
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_dense, require_memory

# Up to this many new points, draws may come from their dense covariance.
_DENSE_DRAWS = 3000
# Up to this many observations, a dense factorization costs less than the schedule for diffuse problems.
_DENSE_IF_DIFFUSE = 12_000
# The further probes of that schedule stop at this many numbers, of which about five copies are kept.
_MOST_PROBE_NUMBERS = 2**24
# Up to this many variances that local conditioning leaves too rough take a solve each.
_MOST_SOLVED = 256
# The variances of this many points, or of as many as there are observations, are found together.
_POINTS_PER_BATCH = 2**18
# What a new point costs in copies of its coordinates, its place in a fast product, and its results.
_BYTES_PER_POINT = 300
# A variance that only sets a tolerance may be off by this share.
_ROUGHLY = 1.0


class _Target(NamedTuple):
    """What is predicted."""

    #: Its kernel on the observed points.
    own: KernelMatrix
    #: The same but for noise, which no cross matrix has. It is A for the field, so that set-ups are shared.
    matrix: KernelMatrix

    def prior_variances(self, new: Array) -> Array:
        return self.own._prior_variances(new) + self.own._white_noise(new)


class Kriging:
    """Conditions a zero-mean Gaussian process on observations with covariance A.

    New points are the user's own, of shape (m, d). A method's ``target`` is the scikit-learn kernel of what
    is predicted there, with its own white noise: A's kernel with any white noise or none, or some of its
    summands. None stands for A's kernel. ``A.noise`` is never part of a prediction.

    Parameters
    ----------
    A : KernelMatrix
        The covariance of the observations.
    H : FactoredCovariance
        An approximation of A. Its quality sets the speed, and not the accuracy.
    client : distributed.Client, optional
        Run the variances, and products that go tile by tile, on this Dask cluster. A pickle drops it.
    accuracy : float
        Means are within this share of a deviation, and deviations within this share of themselves.
    """

    def __init__(
        self, A: KernelMatrix, H: FactoredCovariance, client: Any = None, accuracy: float = 0.01
    ) -> None:
        if client is not None:
            require_client(client)
        self._A = A
        self._size = A.shape[0]
        self._accuracy = as_positive(accuracy, "accuracy", below=1)
        self._solver = ExactSolver(A, H, client, self._accuracy)
        self._targets = [_Target(A, A)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Kriging, (self._A, self._solver.H, None, self._accuracy)

    def solve(self, columns: Any) -> Array:
        """Return A⁻¹ columns, for shape (n,) or (n, k). The error of bᵀA⁻¹b is of second order."""
        given = as_vectors(columns, self._size, "columns")
        return self._solver.solve(given.reshape(self._size, -1)).reshape(given.shape)

    def product(self, columns: int, products: int) -> LinearMap:
        """Return the product with A that ``solve`` uses, to be called about so often with so many columns."""
        return self._solver.product(columns, products + EXPECTED_STEPS)

    def means(self, new: Any, weights: Any, target: Any = None) -> Array:
        """Return K(new, X) @ weights, for weights of shape (n,) or (n, k) from ``solve``."""
        given = as_vectors(weights, self._size, "weights")
        block = given.reshape(self._size, -1)
        points = self._as_new(new, block.shape[1])
        means = self._solver.cross_times(self._target(target).matrix, points, block)
        return means.reshape(len(points), *given.shape[1:])

    def variances(self, new: Any, target: Any = None) -> Array:
        """Return the kriging variances, whose square roots are within the accuracy."""
        points, predicted = self._as_new(new), self._target(target)
        prior = predicted.prior_variances(points)
        variances, overruns = self._local_variances(predicted, points, 1 - (1 - self._accuracy) ** 2)
        rough = self._left_to_solve(overruns, "deviations")
        if len(rough):
            errors = self._allowed_errors(np.maximum(variances, ROUNDING * prior)[rough], overruns[rough])
            explained = self._solver.quadratic_forms(
                lambda run: predicted.matrix._cross(points[rough[run]]), errors
            )
            variances[rough] = prior[rough] - explained
        if (variances < -1e-8 * prior).any():
            raise NotPositiveDefiniteError(
                f"A kriging variance is {variances.min():.3g}, so the kernel is not positive definite on "
                "these points, or the covariance is singular to rounding. Check the kernel, and raise the "
                "noise (alpha)."
            )
        return np.maximum(variances, 0)

    def leave_one_out_variances(self) -> Array:
        """Return 1 / diag(A⁻¹): the variance of each observation, noise included, given all the others."""
        if self._size <= _exact.SMALL:
            precisions, overruns = np.zeros(self._size), np.full(self._size, np.inf)
        else:
            precisions, overruns = self._for_field.precisions(self._accuracy / (1 + self._accuracy))
        rough = self._left_to_solve(overruns, "leave-one-out variances")
        if len(rough):
            if self._solver.prefers_dense(len(rough)) and self._solver.dense_factor.is_singular:
                raise NotPositiveDefiniteError(
                    "Some observations are determined by the others to rounding, so they cannot be left out "
                    "one at a time. Raise the noise (alpha)."
                )
            errors = self._allowed_errors(precisions[rough], overruns[rough])
            precisions[rough] = self._solver.quadratic_forms(
                lambda run: unit_rows(rough[run], self._size), errors
            )
        return 1 / precisions

    def covariance(self, new: Any, target: Any = None) -> Array:
        """Return the (m, m) covariance of the kriging errors. With a large A, each row takes a solve."""
        points, predicted = self._as_new(new), self._target(target)
        count, matrix, solver = len(points), predicted.matrix, self._solver
        require_dense((count, count), np.dtype(float), "Use return_std, or fewer points at a time.", copies=3)
        coordinates = matrix._embedded(points)
        covariance = matrix._as_evaluator().cross(coordinates, coordinates)
        covariance[np.diag_indices(count)] += predicted.own._white_noise(points)
        if solver.prefers_dense(count):
            require_dense((count, self._size), np.dtype(float), "Use return_std, or fewer points at a time.")
            whitened = solver.dense_factor.whiten(matrix._cross(points))
            return np.asarray(covariance - whitened @ whitened.T)

        variances = self._local_variances(predicted, points, _ROUGHLY)[0]
        # The difference of two close points has a far smaller variance than either, and needs the digits.
        tolerances = 1e-3 * self._accuracy * np.sqrt(np.maximum(variances, ROUNDING * covariance.diagonal()))
        for run in column_runs(count, self._size):
            weights = solver.solve_within(matrix._cross(points[run]).T, tolerances[run])
            below = slice(run.start, None)
            covariance[below, run] -= matrix._cross_times(points[below], weights)
        return np.tril(covariance) + np.tril(covariance, -1).T

    def sample(self, new: Any, count: int, rng: Any, target: Any = None) -> Array:
        """Return (m, count) draws of the kriging error, which has mean zero.

        ``rng`` is a NumPy ``Generator`` or ``RandomState``.
        """
        points, predicted = self._as_new(new), self._target(target)
        require_room_for_draws(len(points), count)
        white = predicted.own._white_noise(points)
        if not white.any():
            # Copies of a point have one value.
            points, copies = np.unique(points, axis=0, return_inverse=True)
            return self._sample(points, count, rng, target)[copies.ravel()]
        if not predicted.own._prior_variances(points).any():
            return np.asarray(np.sqrt(white)[:, None] * rng.standard_normal((len(points), count)))
        return self._sample(points, count, rng, target)

    def _sample(self, points: Array, count: int, rng: Any, target: Any) -> Array:
        # A draw by Matheron's rule costs about four solves, and its set-up some thirty.
        is_few = len(points) <= max(4 * count, 32) or self._size <= _exact.SMALL
        if len(points) <= _DENSE_DRAWS and is_few:
            values, vectors = np.linalg.eigh(self.covariance(points, target))
            # The symmetric root does not depend on the signs of the eigenvectors.
            normals = vectors.T @ rng.standard_normal((len(points), count))
            return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ normals)

        predicted = self._target(target)
        if self._size <= _exact.SMALL:
            variances = self.variances(points, target)
        else:
            variances = self._local_variances(predicted, points, _ROUGHLY)[0]
        is_uncertain = variances > ROUNDING * predicted.prior_variances(points)
        draws = np.zeros((len(points), count))
        if is_uncertain.any() and count:
            points, variances = points[is_uncertain], variances[is_uncertain]
            parts = predicted.matrix, None if predicted.matrix is self._A else self._rest(target)
            white = predicted.own._white_noise(points)
            draws[is_uncertain] = kriging_errors(self._solver, parts, points, white, variances, count, rng)
        return draws

    def _local_variances(self, predicted: _Target, points: Array, rtol: float) -> tuple[Array, Array]:
        """The variances, and for each by how many times its error may exceed ``rtol``."""
        variances = predicted.prior_variances(points)
        overruns = np.full(len(points), np.inf)
        if self._size <= _exact.SMALL:
            return variances, overruns
        batch_count = -(-len(points) // max(self._size, _POINTS_PER_BATCH))
        # Slabs of space share few cells. A single batch keeps its order, and so the set-up of its means.
        order = np.arange(len(points)) if batch_count == 1 else np.lexsort(points.T)
        local = self._for_field if predicted.matrix is self._A else self._for_components
        for batch in np.array_split(order, batch_count):
            found = local.variances(predicted.matrix, points[batch], variances[batch], rtol)
            variances[batch], overruns[batch] = found
        return variances, overruns

    def _left_to_solve(self, overruns: Array, what: str) -> Array:
        """The points whose error may be too large, if exact answers for them are affordable."""
        rough = np.flatnonzero(~(overruns <= 1))
        if len(rough) <= _MOST_SOLVED or self._solver.prefers_dense(len(rough)):
            return rough
        warn(
            f"The {what} at {len(rough):,} points may be off by more than accuracy={self._accuracy:g}, "
            f"at worst by {overruns.max():.2g} times that. Distant observations matter too much, as with a "
            "periodic kernel or in many dimensions. Raise accuracy, or the noise (alpha). Up to "
            f"{_MOST_SOLVED} new points at a time get exact deviations."
        )
        return rough[:0]

    def _allowed_errors(self, estimates: Array, overruns: Array) -> Array:
        """How far a solve may be off in each form. An estimate that may be far too large gets more digits."""
        return np.where(overruns * self._accuracy < 0.25, 0.2, 1e-4) * self._accuracy * estimates

    def _target(self, kernel: Any) -> _Target:
        if kernel is None:
            return self._targets[0]
        for known in self._targets:
            if known.own.kernel == kernel:
                return known
        own = KernelMatrix(kernel, self._A.points)
        is_field = _smooth_summands(kernel) == _smooth_summands(self._A.kernel)
        self._targets.append(_Target(own, self._A if is_field else own))
        return self._targets[-1]

    def _rest(self, component: Any) -> KernelMatrix | None:
        """The matrix of the summands of A's kernel that are not in this component."""
        rest = _smooth_summands(self._A.kernel)
        for summand in _smooth_summands(component):
            if summand not in rest:
                raise ValueError(
                    f"{summand} is no summand of the kernel {self._A.kernel}, so it has no draws."
                )
            rest.remove(summand)
        return KernelMatrix(functools.reduce(operator.add, rest), self._A.points) if rest else None

    def _as_new(self, new: Any, columns: int = 1) -> Array:
        points, dimension = as_points(new, "new"), self._A.points.shape[1]
        if points.shape[1] != dimension:
            raise ValueError(f"new has {points.shape[1]} columns, but the observations have {dimension}.")
        needed = len(points) * (_BYTES_PER_POINT + 3 * 8.0 * columns)
        require_memory(needed, f"Predicting at {len(points):,} points", "Pass fewer rows of X at a time.")
        return points

    @functools.cached_property
    def _for_field(self) -> LocalKriging:
        """Anchors are dear, so the field gets them only if it is slow to settle without."""
        return self._for_components if self._is_slow(self._plain) else self._plain

    @functools.cached_property
    def _for_components(self) -> LocalKriging:
        matrices = [KernelMatrix(summand, self._A.points) for summand in _smooth_summands(self._A.kernel)]
        anchors = find_anchors(self._solver, matrices) if len(matrices) > 1 else None
        if anchors is None:
            local = self._plain
        else:
            local = LocalKriging(self._solver, self._probes, anchors, SCREENED.rounds)
        if not self._is_slow(local):
            return local
        if self._size <= _DENSE_IF_DIFFUSE and self._solver.can_be_dense:
            return LocalKriging(self._solver, self._probes, anchors, SCREENED.rounds[:1])
        probes, rng = self._probes, np.random.default_rng(2)
        missing = min(DIFFUSE.probes, _MOST_PROBE_NUMBERS // self._size) - probes.width
        for run in column_runs(missing, self._size) if missing > 0 else []:
            probes = probes.joined(draw_probes(self._solver, run.stop - run.start, rng))
        return LocalKriging(self._solver, probes, anchors, DIFFUSE.rounds)

    def _is_slow(self, local: LocalKriging) -> bool:
        return local.typical_shortfall > self._accuracy

    @functools.cached_property
    def _plain(self) -> LocalKriging:
        return LocalKriging(self._solver, self._probes, None, SCREENED.rounds)

    @functools.cached_property
    def _probes(self) -> WeightedSums:
        return draw_probes(self._solver, SCREENED.probes, np.random.default_rng(1))


def _smooth_summands(kernel: Any) -> list[Any]:
    smooth = without_white_noise(kernel)
    return [] if smooth is None else summands(smooth)
