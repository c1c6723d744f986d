"""Predictions of the exact Gaussian model: means, variances, covariances and draws."""

from hodlrkit.gp.kriging._draws import prior_sample
from hodlrkit.gp.kriging._kriging import Kriging

__all__ = ["Kriging", "prior_sample"]
