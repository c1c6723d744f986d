"""Predictions of the exact model, for which an approximate covariance H serves only as a preconditioner.

A small KL divergence does not protect k(x, X) H⁻¹ y, because the exact cross-covariance magnifies H's errors.
So weights come from solves with A itself (``_exact``), variances from local conditioning that is checked
against A (``_variances``), and draws from Matheron's rule (``_draws``). This module chooses between those and
dense algebra, and warns where neither keeps the accuracy.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.gp._inputs import have_same_signal, without_component
from hodlrkit.gp.kriging._draws import dense_draws, kriging_errors
from hodlrkit.gp.kriging._exact import EXPECTED_STEPS, ExactSolver, column_runs
from hodlrkit.gp.kriging._probes import WeightedSums, draw_probes, find_anchors
from hodlrkit.gp.kriging._variances import ROUNDING, LocalKriging, unit_rows
from hodlrkit.kernels._hyperparameters import without_white_noise
from hodlrkit.linalg._factored import FactoredCovariance, LinearMap
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_dense, require_memory

# Up to this many new points, draws may come from their dense covariance.
_DENSE_DRAWS = 3000
# Up to this many variances that local conditioning leaves too inaccurate take a solve each.
_MOST_SOLVED = 256
# The variances of this many points, or of as many as there are observations, are found together.
_POINTS_PER_BATCH = 2**18
# What a new point costs in copies of its coordinates, its place in a fast product, and its results.
_BYTES_PER_POINT = 300
# A variance that only sets a tolerance may be off by this share.
_ROUGHLY = 1.0
# Covariances get this share of the accuracy, as the difference of two close points has a tiny variance.
_COVARIANCE_SHARE = 1e-3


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

    It has the methods of a ``SimpleKriging`` that predict. A ``target`` of None stands for A's kernel.
    ``A.noise`` is never part of a prediction. The arguments are those of ``ExactSolver``.
    """

    def __init__(
        self,
        A: KernelMatrix,
        H: FactoredCovariance,
        client: Any = None,
        accuracy: float = 0.01,
        is_exact: bool = False,
    ) -> None:
        self._A, self._size, self._accuracy = A, A.shape[0], accuracy
        self.is_exact = is_exact
        self._solver = ExactSolver(A, H, client, accuracy, is_exact)
        self._targets = [_Target(A, A)]

    def solve(self, columns: Array) -> Array:
        """Return A⁻¹ columns. The error of bᵀA⁻¹b is of second order."""
        return self._solver.solve(columns)

    def product(self, columns: int, products: int) -> LinearMap:
        """Return the product with A that ``solve`` uses, to be called about so often with so many columns."""
        return self._solver.product(columns, products + EXPECTED_STEPS)

    def means(self, new: Array, weights: Array, target: Any = None) -> Array:
        _require_room(new, weights.shape[1])
        return self._solver.cross_times(self._target(target).matrix, new, weights)

    def means_and_variances(self, new: Array, weights: Array, target: Any) -> tuple[Array, Array]:
        return self.means(new, weights, target), self.variances(new, target)

    def variances(self, new: Array, target: Any = None) -> Array:
        """Return the kriging variances, whose square roots are within the accuracy."""
        predicted = self._target(target)
        variance_rtol = 1 - (1 - self._accuracy) ** 2
        variances, overruns = self._local_variances(predicted, new, variance_rtol)
        prior = predicted.prior_variances(new)
        rough = self._left_to_solve(overruns, "deviations")
        if len(rough):
            errors = self._allowed_errors(np.maximum(variances, ROUNDING * prior)[rough], overruns[rough])
            explained = self._solver.quadratic_forms(
                lambda run: predicted.matrix._cross(new[rough[run]]), errors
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
        if self._solver.is_quickest_exactly(self._size):
            precisions, overruns = np.zeros(self._size), np.full(self._size, np.inf)
        else:
            precisions, overruns = self._for_field.precisions(self._accuracy / (1 + self._accuracy))
        rough = self._left_to_solve(overruns, "leave-one-out variances")
        if len(rough):
            if self._solver.prefers_dense(len(rough)) and self._solver.is_singular:
                raise NotPositiveDefiniteError(
                    "Some observations are determined by the others to rounding, so they cannot be left out "
                    "one at a time. Raise the noise (alpha)."
                )
            errors = self._allowed_errors(precisions[rough], overruns[rough])
            precisions[rough] = self._solver.quadratic_forms(
                lambda run: unit_rows(rough[run], self._size), errors
            )
        return 1 / precisions

    def covariance(self, new: Array, target: Any = None) -> Array:
        """Return the (m, m) covariance of the kriging errors. With a large A, each row takes a solve."""
        predicted, solver = self._target(target), self._solver
        count, matrix = len(new), predicted.matrix
        require_dense((count, count), np.dtype(float), "Use return_std, or fewer points at a time.", copies=3)
        coordinates = matrix._embedded(new)
        covariance = matrix._as_evaluator().cross(coordinates, coordinates)
        covariance[np.diag_indices(count)] += predicted.own._white_noise(new)
        if solver.prefers_dense(count):
            require_dense((count, self._size), np.dtype(float), "Use return_std, or fewer points at a time.")
            whitened = solver.whiten(matrix._cross(new))
            return np.asarray(covariance - whitened @ whitened.T)

        variances = self._local_variances(predicted, new, _ROUGHLY)[0]
        deviations = np.sqrt(np.maximum(variances, ROUNDING * covariance.diagonal()))
        tolerances = _COVARIANCE_SHARE * self._accuracy * deviations
        for run in column_runs(count, self._size):
            weights = solver.solve_within(matrix._cross(new[run]).T, tolerances[run])
            below = slice(run.start, None)
            covariance[below, run] -= matrix._cross_times(new[below], weights)
        return np.tril(covariance) + np.tril(covariance, -1).T

    def sample(self, new: Array, count: int, rng: np.random.Generator, target: Any = None) -> Array:
        """Return (m, count) draws of the kriging error, which has mean zero."""
        own = self._target(target).own
        white = own._white_noise(new)
        if not white.any():
            # Copies of a point have one value.
            distinct, copies = np.unique(new, axis=0, return_inverse=True)
            return self._sample(distinct, count, rng, target)[copies.ravel()]
        if not own._prior_variances(new).any():
            return np.asarray(np.sqrt(white)[:, None] * rng.standard_normal((len(new), count)))
        return self._sample(new, count, rng, target)

    def _sample(self, new: Array, count: int, rng: np.random.Generator, target: Any) -> Array:
        predicted = self._target(target)
        prior, is_quick = predicted.prior_variances(new), self._solver.is_quickest_exactly(len(new))
        # A draw by Matheron's rule costs about four solves, and its set-up some thirty.
        if len(new) <= _DENSE_DRAWS and (is_quick or len(new) <= max(4 * count, 32)):
            covariance = self.covariance(new, target)
            error = _COVARIANCE_SHARE * self._accuracy * covariance.max()
            return dense_draws(covariance, prior.max(), count, rng, error)

        if is_quick:
            variances = self.variances(new, target)
        else:
            variances = self._local_variances(predicted, new, _ROUGHLY)[0]
        is_uncertain = variances > ROUNDING * prior
        draws = np.zeros((len(new), count))
        if is_uncertain.any() and count:
            new, variances = new[is_uncertain], variances[is_uncertain]
            parts = predicted.matrix, None if predicted.matrix is self._A else self._rest(target)
            white = predicted.own._white_noise(new)
            draws[is_uncertain] = kriging_errors(self._solver, parts, new, white, variances, count, rng)
        return draws

    def _local_variances(self, predicted: _Target, new: Array, rtol: float) -> tuple[Array, Array]:
        """The variances, and each one's *overrun*: its possible error in units of ``rtol``."""
        _require_room(new, columns=1)
        variances = predicted.prior_variances(new)
        overruns = np.full(len(new), np.inf)
        if self._solver.is_quickest_exactly(len(new)):
            # Infinite overruns leave all the points to the exact solves.
            return variances, overruns
        batch_count = math.ceil(len(new) / max(self._size, _POINTS_PER_BATCH))
        # Slabs of space share few cells. A single batch keeps its order, and so the set-up of its means.
        order = np.arange(len(new)) if batch_count == 1 else np.lexsort(new.T)
        local = self._for_field if predicted.matrix is self._A else self._anchored
        for batch in np.array_split(order, batch_count):
            found = local.variances(predicted.matrix, new[batch], variances[batch], rtol)
            variances[batch], overruns[batch] = found
        return variances, overruns

    def _left_to_solve(self, overruns: Array, what: str) -> Array:
        """The points whose error may be too large, if exact answers for them are affordable."""
        rough = np.flatnonzero(~(overruns <= 1))
        if len(rough) <= _MOST_SOLVED or self._solver.can_be_dense:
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
        is_field = have_same_signal(kernel, self._A.kernel)
        self._targets.append(_Target(own, self._A if is_field else own))
        return self._targets[-1]

    def _rest(self, component: Any) -> KernelMatrix | None:
        """The matrix of the summands of A's kernel that are neither in this component nor white noise."""
        rest = without_component(without_white_noise(self._A.kernel), without_white_noise(component))
        return None if rest is None else KernelMatrix(rest, self._A.points)

    @functools.cached_property
    def _for_field(self) -> LocalKriging:
        """Anchors are dear, so the field gets them only if it is slow to settle without."""
        return self._anchored if self._plain.is_slow else self._plain

    @functools.cached_property
    def _anchored(self) -> LocalKriging:
        anchors = find_anchors(self._solver)
        return self._plain if anchors is None else LocalKriging(self._solver, self._probes, anchors)

    @functools.cached_property
    def _plain(self) -> LocalKriging:
        return LocalKriging(self._solver, self._probes, None)

    @functools.cached_property
    def _probes(self) -> WeightedSums:
        return draw_probes(self._solver)


def _require_room(new: Array, columns: int) -> None:
    needed = len(new) * (_BYTES_PER_POINT + 3 * 8.0 * columns)
    require_memory(needed, f"Predicting at {len(new):,} points", "Pass fewer rows of X at a time.")
