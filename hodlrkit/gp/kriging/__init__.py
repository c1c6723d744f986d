"""Predictions of the exact Gaussian model: means, variances, covariances and draws."""

from hodlrkit.gp.kriging._draws import dense_draws, prior_sample, require_room_for_draws
from hodlrkit.gp.kriging._exact import ExactSolver, dense_factor_fits, product_rounding
from hodlrkit.gp.kriging._kriging import Kriging

__all__ = [
    "ExactSolver",
    "Kriging",
    "dense_draws",
    "dense_factor_fits",
    "prior_sample",
    "product_rounding",
    "require_room_for_draws",
]
