"""HODLR matrices for large covariances, with error bars on what the compression cost.

The names in ``__all__``, and ``hodlrkit.jax.log_likelihood``, are the whole public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hodlrkit import kernels
from hodlrkit._plots import plot_ranks
from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._logdet import logdet
from hodlrkit.estimators._subblocks import subblock_trace
from hodlrkit.estimators._trace import trace
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._constructors import compress, peel
from hodlrkit.io._files import load, save
from hodlrkit.io._moved import register_moved_classes as _register_moved_classes
from hodlrkit.linalg._factored import FactoredCovariance
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.multiscale._sparsify import sparsify
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._errors import AccuracyWarning, NotPositiveDefiniteError, PerformanceWarning
from hodlrkit.validation._divergences import kl_divergence, proxy_kl, proxy_w2_squared, w2_squared
from hodlrkit.validation._inputs import PrecisionFactor, SampleCovariance
from hodlrkit.validation._low_rank import LowRank
from hodlrkit.validation._report import Report
from hodlrkit.validation._validate import validate

if TYPE_CHECKING:
    from hodlrkit.gp._classifier import GaussianProcessClassifier
    from hodlrkit.gp._posterior import Posterior
    from hodlrkit.gp._process import GaussianProcess
    from hodlrkit.gp._regressor import GaussianProcessRegressor

__all__ = [
    "HODLR",
    "AccuracyWarning",
    "Estimate",
    "FactoredCovariance",
    "GaussianProcess",
    "GaussianProcessClassifier",
    "GaussianProcessRegressor",
    "KernelMatrix",
    "LowRank",
    "Multiscale",
    "NotPositiveDefiniteError",
    "PerformanceWarning",
    "Posterior",
    "PrecisionFactor",
    "Report",
    "SampleCovariance",
    "compress",
    "kernels",
    "kl_divergence",
    "load",
    "logdet",
    "peel",
    "plot_ranks",
    "proxy_kl",
    "proxy_w2_squared",
    "save",
    "sparsify",
    "subblock_trace",
    "trace",
    "validate",
    "w2_squared",
]

# A pickle names its class, so name each by the path that will not change.
for _class in (HODLR, Estimate, KernelMatrix, LowRank, Multiscale, PrecisionFactor, Report, SampleCovariance):
    _class.__module__ = __name__
_register_moved_classes()


# These load scikit-learn, which takes longer than all the rest.
_LAZY = {
    "GaussianProcess": "hodlrkit.gp._process",
    "GaussianProcessClassifier": "hodlrkit.gp._classifier",
    "GaussianProcessRegressor": "hodlrkit.gp._regressor",
    "Posterior": "hodlrkit.gp._posterior",
}


def __getattr__(name: str) -> Any:
    if name == "jax":  # It is not in ``__all__``, because ``import *`` must work without JAX.
        return importlib.import_module("hodlrkit.jax")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'hodlrkit' has no attribute {name!r}")
