"""Answer from the regressor's attributes as they are now, as scikit-learn does.

There the cross matrix and the prior follow ``kernel_`` and ``X_train_``, the means follow ``alpha_``, and the
covariance of the observations stays as it was fitted. The usual edit changes the white noise or keeps one
summand, which the fitted model predicts as quickly as before.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.gp._backend import Backend, Model, SimpleKriging
from hodlrkit.gp._dense import DenseBackend, DenseKriging, KrigingBySolves
from hodlrkit.gp._inputs import as_columns, as_component, have_same_signal
from hodlrkit.gp._posterior import Posterior
from hodlrkit.gp._search import PLAN_REACH
from hodlrkit.gp._setting import Setting
from hodlrkit.gp._trend import LeastSquares, UniversalKriging
from hodlrkit.support._checks import Array, as_reporter


def predictor_of(regressor: Any, new: Array) -> UniversalKriging:
    """The residuals' means, and all the spread. It follows ``kernel_``, ``alpha_`` and ``X_train_``."""
    simple, posterior = fitted_kriging(regressor), regressor.posterior_
    fitted, kernel, points = posterior._setting.model, regressor.kernel_, regressor._points()
    is_fitted_part = have_same_signal(kernel, fitted.kernel) or as_component(kernel, fitted.kernel)
    if not (is_fitted_part and simple.H is posterior._kriging.H and np.array_equal(points, fitted.points)):
        current = Model(kernel, points, np.resize(fitted.noise, len(points)))
        backend = DenseBackend() if "L_" in vars(regressor) else posterior._setting.backend
        simple = EditedKriging(current, simple, backend.kriging(current, as_reporter(None), simple.H))
    weights = as_columns(regressor.alpha_)
    trend_weights = posterior._fit.trend_weights if regressor._trend.size else weights[:, :0]
    no_trend = np.zeros((regressor._trend.size, weights.shape[1]))
    least_squares = LeastSquares(no_trend, weights, posterior._fit.root, trend_weights)
    return UniversalKriging(simple, least_squares, new, regressor._trend.basis(new), kernel)


def fitted_kriging(regressor: Any) -> Any:
    """As in scikit-learn, predictions follow an ``L_`` that the user has assigned."""
    posterior = regressor.posterior_
    if "L_" in vars(regressor):
        return DenseKriging(posterior._setting.model, regressor.L_)
    if posterior._setting.client is not regressor.client:
        regressor.posterior_ = posterior = copy.copy(posterior)
        posterior._setting = replace(posterior._setting, client=regressor.client)
    return posterior._kriging


def backend_for(regressor: Any, setting: Setting) -> tuple[Backend, float]:
    """What evaluates the likelihood, and what to add to make that the exact one at the estimates."""
    cache = vars(regressor).setdefault("_cache", {})
    if "searching" in cache:
        return cache["searching"], 0.0
    if setting.method != "multiscale" or not _is_near(setting.model, regressor.posterior_._setting.model):
        return setting.backend, 0.0
    posterior = regressor.posterior_
    if "held" not in cache:
        fitted = replace(posterior._setting, client=regressor.client)
        held = fitted.backend.held_at(fitted.model)
        value = fitted.likelihood(posterior._y, posterior._reml).value_at(held, fitted.model)
        cache["held"] = held, posterior.log_likelihood.value - value
    held, correction = cache["held"]
    has_fitted_y = np.array_equal(regressor.y_train_, posterior._y)
    return replace(held, client=regressor.client), correction if has_fitted_y else 0.0


def posterior_of_attributes(regressor: Any) -> Posterior:
    """For a pickle of an earlier release, or a regressor whose attributes were set by hand."""
    setting = regressor._current_setting(copy.deepcopy(regressor.kernel_))
    if "_fitted" in vars(regressor):
        setting = replace(setting, model=regressor.__dict__.pop("_fitted"))
    weights = as_columns(regressor.alpha_)
    coefficients: Array = np.zeros((0, weights.shape[1]))
    if regressor._trend.size:
        scaled = as_columns(regressor.trend_coef_) / regressor._y_train_std
        coefficients = np.linalg.solve(regressor._trend.to_coefficients, scaled)
    trend_weights = regressor._trend_weights.reshape(len(weights), regressor._trend.size)
    H = vars(regressor).get("L_" if regressor._format == "dense" else "covariance_")
    if regressor._format == "hodlr" and getattr(H, "kl", None) is not None:
        H = None  # A matrix within a KL budget is not fit for predictions.
    least_squares = LeastSquares(coefficients, weights, regressor._trend_root, trend_weights)
    return Posterior(setting, np.array(regressor.y_train_), bool(regressor.reml), least_squares, H)


class EditedKriging(KrigingBySolves):
    """The cross matrix of an edited model with the fitted covariance. Each variance takes a solve."""

    def __init__(self, current: Model, fitted: SimpleKriging, edited: SimpleKriging) -> None:
        super().__init__(current, fitted.solve)
        self._edited = edited

    def means(self, new: Array, weights: Array, target: Any) -> Array:
        return self._edited.means(new, weights, target)


def _is_near(model: Model, fitted: Model) -> bool:
    """Whether the fitted model's pattern serves this one."""
    theta, centre = model.kernel.theta, fitted.kernel.theta
    if theta.shape != centre.shape or (np.abs(theta - centre) > PLAN_REACH).any():
        return False
    return np.array_equal(model.points, fitted.points) and np.array_equal(model.noise, fitted.noise)
