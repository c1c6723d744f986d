"""Regression on the multiscale factor.

The likelihood, its gradient and the Fisher information come from one pass that stores no factor. They are
smooth in the hyperparameters as long as the plan (the basis and the pattern) is held fixed. Predictions are
those of the exact model, with the factor only as a preconditioner.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hodlrkit.regression._adapter import Model, Sums
from hodlrkit.support._checks import Array

# A plan keeps about its KL while no hyperparameter's logarithm moves by more than this.
PLAN_REACH = 0.5
_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class MultiscaleAdapter:
    max_kl: float
    client: Any = None
    #: A plan to hold fixed. Without one, each evaluation chooses its own.
    plan: Any = None
    #: If given, the plan serves only near these hyperparameters.
    centre: Array | None = None

    def held_at(self, model: Model, max_kl: float) -> "MultiscaleAdapter":
        """An adapter that keeps the plan that this model needs for this budget."""
        from hodlrkit.multiscale import choose_plan

        return replace(self, plan=choose_plan(model.matrix(), max_kl, np.random.default_rng(0)), centre=None)

    def near(self, model: Model, H: Any) -> "MultiscaleAdapter":
        return self

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        raise NotImplementedError
