"""The library's exception and warnings."""

import os
import sys
import warnings

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """An operation needs a positive definite matrix and did not get one.

    Examples
    --------
    >>> import numpy as np, hodlrkit as hk
    >>> try:
    ...     hk.compress(-np.eye(4)).sample()
    ... except hk.NotPositiveDefiniteError:
    ...     print("no Gaussian has this covariance")
    no Gaussian has this covariance
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for.

    Examples
    --------
    Make inaccuracy an error:

    >>> import warnings, numpy as np, hodlrkit as hk
    >>> with warnings.catch_warnings(action="error", category=hk.AccuracyWarning):
    ...     try:
    ...         hk.trace(np.ones((100, 100)), rtol=1e-6, blocks=2, rng=0)
    ...     except hk.AccuracyWarning:
    ...         print("two blocks of probes are too few")
    two blocks of probes are too few
    """


class PerformanceWarning(UserWarning):
    """A request will take far more time or memory than its size suggests.

    Examples
    --------
    Accept the cost, and silence the warning:

    >>> import warnings, numpy as np, hodlrkit as hk
    >>> with warnings.catch_warnings(action="ignore", category=hk.PerformanceWarning):
    ...     H = hk.compress(np.random.default_rng(0).random((100, 100)))
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
