"""HODLR matrices for large covariances, with error bars on what the compression cost.

The names in ``__all__`` are the whole public interface.
"""

from hodlrkit._errors import AccuracyWarning, NotPositiveDefiniteError, PerformanceWarning
from hodlrkit.estimators._estimate import Estimate

__all__ = [
    "AccuracyWarning",
    "Estimate",
    "NotPositiveDefiniteError",
    "PerformanceWarning",
]
