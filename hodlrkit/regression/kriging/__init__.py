"""Predictions of the exact Gaussian model: means, variances, covariances and draws."""

from hodlrkit.regression.kriging._kriging import Kriging

__all__ = ["Kriging"]
