"""The library's exception and warnings."""

import os
import sys
import warnings

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """An operation needs a positive definite matrix and did not get one."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""


class PerformanceWarning(UserWarning):
    """A request will take far more time or memory than its size suggests."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
