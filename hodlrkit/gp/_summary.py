"""What ``GaussianProcessRegressor.summary`` returns."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hodlrkit.support._checks import Array

# The normal quantile of a 95% interval.
_QUANTILE = 1.959963984540054


@dataclass(frozen=True)
class Parameter:
    """An estimate with its standard error and its 95% interval. A fixed hyperparameter has neither."""

    value: float
    standard_error: float | None = None
    low: float | None = None
    high: float | None = None
    #: "fixed", "at its bound", or nothing.
    note: str = ""


@dataclass(frozen=True, repr=False)
class Summary:
    """A fitted model's estimates. Print it for a table.

    Attributes
    ----------
    hyperparameters : dict
        From each name in ``kernel_.get_params()`` to its ``value``, ``standard_error``, ``low`` and ``high``.
        The interval is symmetric in the logarithm.
    trend : dict
        The same for each coefficient of the trend, in the units of y.
    log_likelihood : float
        The restricted one if ``reml`` is true.
    kl : float or None
        The KL divergence that the covariance spent, in nats. None if it was built to a tolerance instead.
    size : int
        The number of observations.
    method : str
    reml : bool
    """

    hyperparameters: dict[str, Parameter]
    trend: dict[str, Parameter]
    log_likelihood: float
    kl: float | None
    size: int
    method: str
    reml: bool

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as nested dictionaries of plain numbers and strings.

        Returns
        -------
        dict
        """
        return asdict(self)

    def __repr__(self) -> str:
        rows = [*self.hyperparameters.items(), *self.trend.items()]
        width = max((len(name) for name, _ in rows), default=0)
        lines = [
            f"Gaussian process on {self.size:,} points, method {self.method!r}",
            f"{'':{width}} {'estimate':>12} {'std. error':>11}  95% interval",
        ]
        for name, row in rows:
            error = "" if row.standard_error is None else f"{row.standard_error:.3g}"
            interval = "" if row.low is None else f"{row.low:.4g} to {row.high:.4g}  "
            lines.append(f"{name:{width}} {row.value:12.6g} {error:>11}  {interval}{row.note}".rstrip())
        spent = "not measured; see validate()" if self.kl is None else f"{self.kl:.2g} nats"
        lines.append(f"{'Restricted log' if self.reml else 'Log'}-likelihood: {self.log_likelihood:.2f}")
        return "\n".join([*lines, f"KL spent: {spent}"])


def hyperparameter_rows(kernel: Any, information: Array) -> dict[str, Parameter]:
    """``information`` is in ``kernel.theta``, the logarithms of the free hyperparameters."""
    free = zip(_standard_errors(information), kernel.theta, kernel.bounds, strict=True)
    rows, values = {}, kernel.get_params()
    for hyperparameter in kernel.hyperparameters:
        elements = np.ravel(values[hyperparameter.name]).astype(float).tolist()
        for index, value in enumerate(elements):
            name = hyperparameter.name + (f"[{index}]" if len(elements) > 1 else "")
            if hyperparameter.fixed:
                rows[name] = Parameter(value, note="fixed")
                continue
            error, theta, bounds = next(free)
            factor = math.exp(_QUANTILE * error) if error < 300 else math.inf
            note = "at its bound" if np.isclose(theta, bounds).any() else ""
            rows[name] = Parameter(value, value * error, value / factor, value * factor, note)
    return rows


def trend_rows(names: list[str], coefficients: Array, errors: Array) -> dict[str, Parameter]:
    """The coefficients and their standard errors have one column for each target."""
    rows = {}
    for target in range(coefficients.shape[1]):
        suffix = f" (target {target})" if coefficients.shape[1] > 1 else ""
        for name, value, error in zip(
            names, coefficients[:, target].tolist(), errors[:, target].tolist(), strict=True
        ):
            rows[name + suffix] = Parameter(
                value, error, value - _QUANTILE * error, value + _QUANTILE * error
            )
    return rows


def _standard_errors(information: Array) -> list[float]:
    """The roots of the inverse's diagonal. They are infinite for what the data cannot tell apart."""
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(information / scales / scales[:, None])
    is_known = values > 1e-12
    errors = np.sqrt((vectors[:, is_known] ** 2 / values[is_known]).sum(axis=1)) / scales
    errors[(vectors[:, ~is_known] ** 2).sum(axis=1) > 1e-8] = np.inf
    return errors.tolist()
