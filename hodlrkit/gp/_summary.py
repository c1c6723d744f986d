"""The table of a fitted model's estimates, with their standard errors."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hodlrkit.kernels._hyperparameters import roles
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import printable

#: The normal quantile of a 95% interval.
NORMAL_QUANTILE = 1.959963984540054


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
        The KL divergence of the factorized covariance, in nats. None if it was built to a tolerance instead.
    size : int
        The number of observations.
    method : str
    reml : bool
    labels : dict
        From each hyperparameter's name to the label that the table shows.
    log_likelihood_error : float
        The half-width of the log-likelihood's 95% interval.
    likelihood : str
        Its name. A dispersion is the last of the hyperparameters.
    aic, bic : float
        Akaike's and Schwarz's criteria, for which less is better. They count the free hyperparameters and
        the coefficients. With ``reml`` they compare kernels, but not trends.
    """

    hyperparameters: dict[str, Parameter]
    trend: dict[str, Parameter]
    log_likelihood: float
    kl: float | None
    size: int
    method: str
    reml: bool
    # These defaults serve a pickle of an earlier release.
    labels: dict[str, str] | None = None
    log_likelihood_error: float = 0.0
    likelihood: str = "gaussian"

    @property
    def aic(self) -> float:
        return 2 * self._parameter_count() - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.size) * self._parameter_count() - 2 * self.log_likelihood

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as nested dictionaries of plain numbers and strings."""
        return asdict(self) | {"aic": self.aic, "bic": self.bic}

    def _parameter_count(self) -> int:
        return sum(row.note != "fixed" for row in self.hyperparameters.values()) + len(self.trend)

    def __repr__(self) -> str:
        labels = self.labels or {}
        rows = [(labels.get(name, name), row) for name, row in self.hyperparameters.items()]
        rows += self.trend.items()
        width = max((len(name) for name, _ in rows), default=0)
        lines = [
            f"Gaussian process on {self.size:,} points, method {self.method!r}",
            f"{'':{width}} {'estimate':>12} {'std. error':>11}  95% interval",
        ]
        for name, row in rows:
            error = "" if row.standard_error is None else f"{row.standard_error:.3g}"
            interval = "" if row.low is None else f"{row.low:.4g} to {row.high:.4g}  "
            lines.append(f"{name:{width}} {row.value:12.6g} {error:>11}  {interval}{row.note}".rstrip())
        name = "Restricted log-likelihood" if self.reml else "Log-likelihood"
        error = f" ± {self.log_likelihood_error:.2f}" if self.log_likelihood_error >= 0.005 else ""
        lines.append(f"{name}: {self.log_likelihood:.2f}{error}   AIC: {self.aic:.2f}   BIC: {self.bic:.2f}")
        spent = "not measured; see validate()" if self.kl is None else f"{self.kl:.3g} nats"
        if self.likelihood == "gaussian":
            meaning = "The likelihood and the predictions are those of the exact model."
        else:
            meaning = f"That leaves out the error of Laplace's approximation of the {self.likelihood} model."
        lines.append(f"KL spent: {spent}. {meaning}")
        return printable("\n".join(lines))


def hyperparameter_rows(kernel: Any, information: Array) -> dict[str, Parameter]:
    """``information`` is in ``kernel.theta``: the free hyperparameters' logarithms, and angles in radians."""
    free = zip(standard_errors(information), kernel.theta, kernel.bounds, roles(kernel), strict=True)
    rows, values = {}, kernel.get_params()
    for hyperparameter in kernel.hyperparameters:
        elements = np.ravel(values[hyperparameter.name]).astype(float).tolist()
        for index, value in enumerate(elements):
            name = hyperparameter.name + (f"[{index}]" if len(elements) > 1 else "")
            if hyperparameter.fixed:
                rows[name] = Parameter(value, note="fixed")
                continue
            error, theta, bounds, role = next(free)
            note = "at its bound" if np.isclose(theta, bounds).any() else ""
            if role == "angle":
                rows[name] = _symmetric(value, math.degrees(error), note)
            else:
                rows[name] = positive_row(value, error, bool(note))
    return rows


def positive_row(value: float, error: float, is_at_bound: bool) -> Parameter:
    """``error`` is that of the logarithm."""
    factor = math.exp(NORMAL_QUANTILE * error) if error < 300 else math.inf
    note = "at its bound" if is_at_bound else ""
    return Parameter(value, value * error, value / factor, value * factor, note)


def trend_rows(names: list[str], coefficients: Array, errors: Array) -> dict[str, Parameter]:
    """The coefficients and their standard errors have one column for each target."""
    rows = {}
    if len(set(names)) < len(names):  # X may repeat a name, or have a column called "intercept".
        names = [f"{name}[{index}]" for index, name in enumerate(names)]
    for target in range(coefficients.shape[1]):
        suffix = f" (target {target})" if coefficients.shape[1] > 1 else ""
        for index, name in enumerate(names):
            rows[name + suffix] = _symmetric(float(coefficients[index, target]), float(errors[index, target]))
    return rows


def _symmetric(value: float, error: float, note: str = "") -> Parameter:
    return Parameter(value, error, value - NORMAL_QUANTILE * error, value + NORMAL_QUANTILE * error, note)


def standard_errors(information: Array) -> list[float]:
    """The roots of the inverse's diagonal. They are infinite for what the data cannot tell apart."""
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(information / scales / scales[:, None])
    is_known = values > 1e-12
    errors = np.sqrt((vectors[:, is_known] ** 2 / values[is_known]).sum(axis=1)) / scales
    errors[(vectors[:, ~is_known] ** 2).sum(axis=1) > 1e-8] = np.inf
    return errors.tolist()
