"""Regression on the multiscale factor.

The likelihood, its gradient and the Fisher information come from one pass that stores no factor. They are
smooth in the hyperparameters as long as the plan (the basis and the pattern) is held fixed. Predictions are
those of the exact model, with the factor only as a preconditioner.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hodlrkit.gp._adapter import Model, Sums, whitened_sums
from hodlrkit.gp.kriging import Kriging
from hodlrkit.multiscale._likelihood import Plan, likelihood_sums
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.multiscale._sparsify import choose_plan, factor_and_plan
from hodlrkit.products._cheapest import cheapest_product
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import warn
from hodlrkit.support._progress import Progress, as_reporter

#: A plan keeps about its KL while no hyperparameter's logarithm moves by more than this.
PLAN_REACH = 0.5
# With this KL a factor is several times smaller than usual, and conjugate gradients still converge quickly.
_PRECONDITIONER_NATS_PER_POINT = 0.01


@dataclass(frozen=True)
class MultiscaleAdapter:
    max_kl: float
    client: Any = None
    progress: Progress = None
    #: A plan to hold fixed, whatever the hyperparameters.
    plan: Plan | None = None
    #: The fitted model, whose plan serves the hyperparameters near them.
    fitted: Model | None = None
    #: Its Fisher information, if the search has found that already.
    fisher: Array | None = None
    #: What is dear to set up for the fitted model, and is kept between calls.
    cache: dict[str, Any] = field(default_factory=dict)

    def held_at(self, model: Model, max_kl: float) -> "MultiscaleAdapter":
        """An adapter that keeps the plan that this model needs for this budget."""
        return replace(self, plan=choose_plan(model.matrix(), max_kl, np.random.default_rng(0)))

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        return Sums(
            *likelihood_sums(self._plan_for(model), model.matrix(), columns, with_gradient, self.client)
        )

    def factorize(self, model: Model, columns: Array) -> tuple[Multiscale, Sums]:
        H = self._factor(model)
        if H.kl > self.max_kl:
            return H, replace(self, plan=self.cache["plan"]).sums(model, columns, False)
        return H, whitened_sums(H.logdet(), H._solve_factor(columns, adjoint=False))

    def kriging(self, model: Model, H: Multiscale) -> "_MultiscaleKriging":
        key = (id(model), id(H), id(self.client))
        if (kept := self.cache.get("kriging")) is None or kept[0] != key:
            # The model is kept too, so that no other object can take its id.
            kept = self.cache["kriging"] = key, model, _MultiscaleKriging(model.matrix(), H, self.client)
        return kept[2]

    def inverse_parts(self, model: Model, H: Multiscale, columns: Array) -> tuple[Array, Array]:
        kriging = self.kriging(model, H)
        return kriging.solve(columns), 1 / kriging.leave_one_out_variances()

    def information(self, model: Model, H: Multiscale, ignored: Array) -> Array:
        if (fisher := self.fisher) is None:
            fisher = self.sums(model, np.zeros((len(ignored), 1)), True).fisher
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

    def _factor(self, model: Model) -> Multiscale:
        """The factor within the budget or, if that does not fit, one that will do as a preconditioner."""
        A, report = model.matrix(), as_reporter(self.progress)
        try:
            H, self.cache["plan"] = factor_and_plan(A, self.max_kl, np.random.default_rng(0), report)
            return H
        except MemoryError:
            if (budget := _PRECONDITIONER_NATS_PER_POINT * A.shape[0]) <= self.max_kl:
                raise
        H = factor_and_plan(A, budget, np.random.default_rng(0), report)[0]
        self.cache["plan"] = choose_plan(A, self.max_kl, np.random.default_rng(0))
        warn(
            f"A factor within max_kl={self.max_kl:g} does not fit in memory, so covariance_ has a KL of "
            f"{H.kl:.3g}. The likelihood needs no stored factor and keeps the budget, and predictions are "
            "still those of the exact model. Raise max_kl, or free some memory."
        )
        return H

    def _plan_for(self, model: Model) -> Plan:
        if self.plan is not None:
            return self.plan
        if self.fitted is None or not _is_near(model, self.fitted):
            return choose_plan(model.matrix(), self.max_kl, np.random.default_rng(0))
        if "plan" not in self.cache:
            # A pickle drops the plan. The same seed finds it again.
            self._factor(self.fitted)
        return self.cache["plan"]


class _MultiscaleKriging(Kriging):
    def means_and_variances(self, new: Array, weights: Array) -> tuple[Array, Array]:
        return self.means(new, weights), self.variances(new)

    def means_and_covariance(self, new: Array, weights: Array) -> tuple[Array, Array]:
        return self.means(new, weights), self.covariance(new)


def _product(matrix: KernelMatrix, columns: Array) -> Array:
    rows = matrix.entries(np.linspace(0, len(columns) - 1, 4).astype(int), np.arange(len(columns)))
    return cheapest_product(matrix, 1e-11 * np.abs(rows).sum(axis=1).max(), columns.shape[1]) @ columns


def _is_near(model: Model, fitted: Model) -> bool:
    theta, centre = model.kernel.theta, fitted.kernel.theta
    is_close = theta.shape == centre.shape and bool((np.abs(theta - centre) <= PLAN_REACH).all())
    return (
        is_close and np.array_equal(model.points, fitted.points) and np.array_equal(model.noise, fitted.noise)
    )
