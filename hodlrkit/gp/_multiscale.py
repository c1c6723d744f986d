"""The multiscale back end, for many points in two or three dimensions.

The likelihood, its gradient and the Fisher information come from one pass that stores no factor. They are
smooth in the hyperparameters as long as the plan (the basis and the pattern) is held fixed.

At the final hyperparameters a loose factor H serves only as a preconditioner for the exact model. H is
KL-optimal for its pattern, so tr(H⁻¹A) = n and log det A = log det H − 2 KL, with the KL measured.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.gp._backend import Backend, CheckedSums, Model, NoisyFactor, Prior, Sums
from hodlrkit.gp._dense import checked_logdet_rounding
from hodlrkit.gp.kriging import ExactSolver, Kriging, dense_factor_fits
from hodlrkit.linalg._conjugate_gradients import conjugate_gradients
from hodlrkit.linalg._factored import square_root
from hodlrkit.multiscale._confirmation import RELATIVE_ERROR, measured_kl
from hodlrkit.multiscale._likelihood import Plan, likelihood_sums
from hodlrkit.multiscale._matrix import Multiscale, inverse_diagonal
from hodlrkit.multiscale._sparsify import choose_plan, factor_and_plan, factor_of, preconditioner
from hodlrkit.products._kernel_matrix import KernelMatrix, cheapest_product, product_cost
from hodlrkit.support._checks import Array, Reporter, as_reporter
from hodlrkit.support._errors import warn
from hodlrkit.support._memory import require_memory

#: Up to this many points, a factor within ``max_kl`` takes a second or two, so no looser one is made.
QUICK_SIZE = 5000
# With this KL a factor is several times cheaper, and conjugate gradients still take only about ten steps.
_LOOSE_NATS_PER_POINT = 0.003
# A factor that does not fit in memory is replaced by one with this KL.
_LOOSEST_NATS_PER_POINT = 0.01
# Choosing neighbours and factorizing take about seven times a plan's price, so above this share of a dense
# factor's operations that one is quicker. It is exact too, and so gives the variances directly.
_SHARE_OF_DENSE = 0.15
# A few Newton steps, each with a few steps of conjugate gradients.
_PRODUCTS_OF_A_PRIOR = 40
# Under a finely interpolated plan, tr(H⁻¹A) − n is about this share of the KL.
_ERROR_OF_IDENTITY = 0.01
# Student's quantile for a 95% interval from eight probes, and the nats that the solve may leave.
_QUANTILE, _ERROR_OF_SOLVE = 2.4, 1e-3
# A small KL lies in few directions, so few probes underrate its scatter: against dense answers they missed
# by over three standard errors. The interval allows this share of such a KL besides.
_SKEW = 0.1
# At fixed stations, so many probes add under a tenth of a standard error to the estimates.
_TRACE_PROBES = 24
# Their solves take about so many steps, down to this residual. A draw of the model has the length √n.
_TRACE_STEPS, _TRACE_RESIDUAL = 20, 0.5
# Conjugate gradients and the products hold about so many blocks of them.
_TRACE_COPIES = 12
# The solves beat a tighter pattern only if the present one has so many entries for each point.
_DEAR_PATTERN = 1000
# Their products may then cost so much for each entry: more for a loose pattern, which needs several tighter
# ones. At 190, they saved over a third on long ranges at stations, but cost a third more on Argo's second.
_COST_FOR_ENTRY, _MORE_IF_LOOSE = 170, 1.3


@dataclass(frozen=True)
class MultiscaleBackend(Backend):
    max_kl: float
    accuracy: float
    client: Any = None
    #: The plan to keep, whatever the hyperparameters.
    plan: Plan | None = None

    solves_per_refit = 8

    @property
    def expected_kl(self) -> float:
        return math.inf if self.plan is None else self.plan.kl

    def held_at(self, model: Model, max_kl: float | None = None) -> "MultiscaleBackend":
        A = model.matrix()
        if max_kl is None:
            try:
                return replace(self, plan=factor_and_plan(A, self.max_kl, _rng(), as_reporter(None))[1])
            except MemoryError:
                # The likelihood needs no stored factor, only its measurement does. Unmeasured, a plan for a
                # kernel with creases has spent one and a half times its budget.
                max_kl = self.max_kl / 2
        return replace(self, plan=choose_plan(A, max_kl, _rng()))

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        A = model.matrix()
        plan = self.plan or choose_plan(A, self.max_kl, _rng())
        return Sums(*likelihood_sums(plan, A, columns, with_gradient, self.client))

    def checked_sums(self, model: Model, columns: Array, tick: Callable[[], object]) -> CheckedSums | None:
        """ZᵀA⁻¹Z and its derivatives take one solve, and a few probes z ~ N(0, H) correct the traces.

        The mean of zᵀA⁻¹AᵢH⁻¹z is tr(A⁻¹Aᵢ). That of zᵀH⁻¹HᵢH⁻¹z is tr(H⁻¹Hᵢ), which the pass gives. The two
        forms are nearly equal, so their difference scatters little.
        """
        # In two dimensions, a tighter pattern costs only a few passes.
        if self.plan is None or self.plan.hierarchy.sizes.dimension < 3:
            return None
        A, (size, count) = model.matrix(), columns.shape
        entries = sum(np.square(each.widths(self.plan.hierarchy)).sum() for each in self.plan.patterns)
        if entries < _DEAR_PATTERN * size:
            return None
        width, H = count + _TRACE_PROBES, factor_of(self.plan, A)
        solver = ExactSolver(A, H, self.client, _TRACE_RESIDUAL, is_exact=False)
        worth = _COST_FOR_ENTRY * entries * (_MORE_IF_LOOSE if self.plan.kl > self.loose_kl(size) else 1)
        if product_cost(A, solver.product_error, width, _TRACE_STEPS) > worth:
            return None
        require_memory(_TRACE_COPIES * 8.0 * size * width, "The exact gradient", "Free some memory.")
        probes = square_root(H, "H").color(_rng().choice([-1.0, 1.0], (size, _TRACE_PROBES)))
        block = np.hstack([columns, probes])
        weights = H.solve(block)
        tolerances = _TRACE_RESIDUAL * np.sqrt(np.vecdot(block.T, weights.T) / size)
        product, scales = solver.product(width, _TRACE_STEPS), np.full(size, math.sqrt(solver.noise_level))

        def multiply(vectors: Array) -> Array:
            images = product(vectors)
            tick()
            return images

        solved, converged = conjugate_gradients(multiply, H.solve, block, scales, tolerances)
        if not converged:
            return None
        weights[:, :count] = solved[:, :count]
        derivatives = (A._derivative(index) for index in range(model.kernel.n_dims))
        images = (cheapest_product(each, solver.product_error, width) @ weights for each in derivatives)
        gram_gradient = np.array([-solved.T @ image for image in images])

        sums, own = self.sums(model, block, True), slice(count)
        differences = (sums.gram_gradient - gram_gradient).diagonal(axis1=1, axis2=2)[:, count:]
        exact = replace(
            sums,
            gram=columns.T @ solved[:, own],
            logdet_gradient=sums.logdet_gradient + differences.mean(axis=1),
            gram_gradient=gram_gradient[:, own, own],
        )
        approximate = replace(sums, gram=sums.gram[own, own], gram_gradient=sums.gram_gradient[:, own, own])
        return CheckedSums(approximate, exact, np.atleast_2d(np.cov(differences)) / _TRACE_PROBES)

    def matrix(self, model: Model) -> Multiscale:
        A = model.matrix()
        return self.within_budget(A, as_reporter(None))[0] if self.plan is None else factor_of(self.plan, A)

    def prior(self, model: Model, least_noise: float, error: float) -> Prior:
        K = KernelMatrix(model.kernel, model.points, model.noise, client=self.client)
        loose = _LOOSE_NATS_PER_POINT * len(model.points)

        def factorize(noise: Array) -> NoisyFactor:
            A = K._with_total_noise(K._total_noise() + noise)
            H = preconditioner(A, loose, _rng()) if self.plan is None else factor_of(self.plan, A)
            return NoisyFactor(H.solve, H.logdet(), lambda: inverse_diagonal(H))

        return Prior(cheapest_product(K, error, 1, _PRODUCTS_OF_A_PRIOR).matmat, factorize)

    def kriging(self, model: Model, report: Reporter, H: Multiscale | None = None) -> "MultiscaleKriging":
        A, size = model.matrix(), len(model.points)
        if H is not None:
            return MultiscaleKriging(model, A, H, replace(self, plan=None))
        if size <= QUICK_SIZE:
            H, plan = self.within_budget(A, report)
            return MultiscaleKriging(model, A, H, replace(self, plan=plan))
        most_cost = _SHARE_OF_DENSE * size**3 / 3 if dense_factor_fits(size) else math.inf
        # After a search, its last plan serves.
        plan = self.plan or choose_plan(A, self.loose_kl(size), _rng(), most_cost)
        H = factor_of(plan, A)
        # A pass with derivatives would take too much memory on a dense plan.
        return MultiscaleKriging(model, A, H, replace(self, plan=self.plan if H._factor.is_dense else plan))

    def loose_kl(self, size: int) -> float:
        """The KL of a factor that is only a preconditioner."""
        if size <= QUICK_SIZE:
            return self.max_kl
        return max(self.max_kl, min(self.max_kl, 1.0) * _LOOSE_NATS_PER_POINT * size)

    def within_budget(self, A: KernelMatrix, report: Reporter) -> tuple[Multiscale, Plan]:
        """The factor within ``max_kl`` or, if that does not fit, one that will do as a preconditioner."""
        try:
            return factor_and_plan(A, self.max_kl, _rng(), report)
        except MemoryError:
            if (budget := _LOOSEST_NATS_PER_POINT * A.shape[0]) <= self.max_kl:
                raise
        H, plan = factor_and_plan(A, budget, _rng(), report)
        warn(
            f"A factor within max_kl={self.max_kl:g} does not fit in memory, so the one in use has a KL of "
            f"{H.kl:.3g}. The likelihood and the predictions are still those of the exact model. Raise "
            "max_kl, or free some memory."
        )
        return H, plan


class MultiscaleKriging(Kriging):
    def __init__(self, model: Model, A: KernelMatrix, H: Multiscale, backend: MultiscaleBackend) -> None:
        super().__init__(A, H, backend.client, backend.accuracy, is_exact=H._factor.is_dense)
        self.H, self._model, self._backend = H, model, backend

    def logdet(self) -> Estimate:
        logdet, kl, error, products = self._measurement
        value = logdet - 2 * kl
        skew = _SKEW * min(kl, self._backend.max_kl)
        half_width = 2 * (_QUANTILE * error + skew + _ERROR_OF_SOLVE) + _ERROR_OF_IDENTITY * kl
        half_width += checked_logdet_rounding(self.H.solve, self._A.diagonal())
        return Estimate(value, 2 * error, value - half_width, value + half_width, products)

    def kl(self) -> float:
        return self.H.kl if len(self._model.points) <= QUICK_SIZE else self._measurement[1]

    def information(self, ignored: Array) -> Array:
        model, H, backend = self._model, self.H, self._backend
        if backend.plan is None:
            backend = backend.held_at(model, backend.loose_kl(len(model.points)))
        fisher = backend.sums(model, np.zeros((len(ignored), 1)), True).fisher
        if not ignored.size:
            return fisher
        # With V = H⁻¹B, G = BᵀV and Dᵢ = Aᵢ V, ignoring the columns B takes off
        # tr(G⁻¹ DᵢᵀH⁻¹Dⱼ) − ½ tr(G⁻¹ VᵀDᵢ G⁻¹ VᵀDⱼ).
        solved, A = H.solve(ignored), model.matrix()
        images = np.array([_product(A._derivative(index), solved) for index in range(model.kernel.n_dims)])
        whitened = np.array([H._solve_factor(image, adjoint=False) for image in images])
        inverse = np.linalg.inv(ignored.T @ solved)
        changes = inverse @ solved.T @ images
        lost = np.einsum("ina,jna->ij", whitened @ inverse, whitened)
        return fisher - lost + np.einsum("iab,jba->ij", changes, changes) / 2

    def leave_one_out_variances(self) -> Array:
        return 1 / inverse_diagonal(self.H) if self.is_exact else super().leave_one_out_variances()

    @functools.cached_property
    def _measurement(self) -> tuple[float, float, float, int]:
        """A factor's log-determinant, its KL with a standard error, and the number of products taken."""
        if self.is_exact:
            # The KL is only rounding, so it is as uncertain as it is large.
            return self.H.logdet(), self.H.kl, self.H.kl, 0
        model, max_kl = self._model, self._backend.max_kl
        A, size = model.matrix(), len(model.points)
        if size <= QUICK_SIZE and self.H.kl > max_kl:
            # The factor within the budget did not fit in memory. A pass stores none.
            plan = choose_plan(A, max_kl, _rng()).finely_interpolated(A)
            return likelihood_sums(plan, A, np.zeros((size, 1)), False).logdet, plan.kl, plan.kl, 0
        multiply, widths = self.product(16, 4), []

        def counted(block: Array) -> Array:
            widths.append(block.shape[1])
            return multiply(block)

        # A pickle drops the plan, and that of a corrected search is too loose for a narrow error bar.
        held, loosest = self._backend.plan, self._backend.loose_kl(size)
        if held is not None and held.kl <= loosest:
            plan = held
        else:
            plan = choose_plan(A, min(max(self.H.kl, max_kl), loosest), _rng())
        H = factor_of(plan.finely_interpolated(A), A)
        kl, error = measured_kl(H, A, _rng(), math.inf, counted)
        if kl > 5 * plan.kl + max_kl:
            # The plan has missed some bad groups, which a measured search widens.
            plan = factor_and_plan(A, plan.kl + max_kl, _rng(), as_reporter(None))[1]
            H, error = factor_of(plan.finely_interpolated(A), A), math.inf
        if error > max(max_kl / 20, RELATIVE_ERROR * kl):
            kl, error = measured_kl(H, A, _rng(), max_kl / 20, counted)
        return H.logdet(), kl, error, sum(widths)


def _rng() -> np.random.Generator:
    """The same model always gets the same pattern and the same likelihood."""
    return np.random.default_rng(0)


def _product(matrix: KernelMatrix, columns: Array) -> Array:
    rows = matrix.entries(np.linspace(0, len(columns) - 1, 4).astype(int), np.arange(len(columns)))
    return cheapest_product(matrix, 1e-11 * np.abs(rows).sum(axis=1).max(), columns.shape[1]) @ columns
