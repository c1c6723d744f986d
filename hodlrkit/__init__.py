"""HODLR matrices for large covariances, with error bars on what the compression cost.

The names in ``__all__`` are the whole public interface.
"""

from hodlrkit._errors import AccuracyWarning, NotPositiveDefiniteError, PerformanceWarning

__all__ = [
    "AccuracyWarning",
    "NotPositiveDefiniteError",
    "PerformanceWarning",
]
