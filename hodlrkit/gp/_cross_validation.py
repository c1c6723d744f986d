"""Cross-validation at fixed hyperparameters: the folds, the scores, and plain regression to compare with.

A large fold is predicted by conditioning anew on the other observations. A small one is read off the whole
fit: with the weights α and P = A⁻¹ − A⁻¹B C BᵀA⁻¹, its errors are P[f, f]⁻¹ α[f], with the covariance
P[f, f]⁻¹. Either way the trend is estimated without the fold.

Dubrule, "Cross validation of kriging in a unique neighborhood", Mathematical Geology 15 (1983).
Gneiting and Raftery, "Strictly proper scoring rules, prediction, and estimation", JASA 102 (2007).
"""

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from hodlrkit.gp._backend import Model, SimpleKriging
from hodlrkit.gp._families import normal_density
from hodlrkit.gp._inputs import is_numeric
from hodlrkit.gp._summary import NORMAL_QUANTILE
from hodlrkit.gp._trend import LeastSquares
from hodlrkit.support._checks import Array, Seed, as_count, as_rng
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.validation._report import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A fold that holds all but this share of some combination of the trend's columns leaves it undetermined.
_LEAST_SHARE_LEFT = 1e-9
# A fold costs some tens of microseconds for each observation of the whole, so this many take minutes.
_SLOW_FOLDS_TIMES_POINTS = 10**7
_SCORE_TITLES = {"crps": "CRPS", "log score": "log score", "brier": "Brier score", "coverage": "95% coverage"}


class Forecast(NamedTuple):
    """Each observation's distribution without its fold, on the scale of y."""

    means: Array
    deviations: Array
    #: From some of "crps", "log score", "brier" and "coverage" to a value for each observation.
    scores: dict[str, Array]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Each observation predicted without its fold. Print it for a table.

    Attributes
    ----------
    observed, means, deviations : arrays of shape (n,)
        The observations and their predictions. The deviations include the noise.
    folds : array of shape (n,)
        The number of each observation's fold, from 0.
    rmse, crps, log_score : float
        The root mean square error, the mean continuous ranked probability score, and the mean of minus the
        log density. Less is better.
    brier : float or None
        For the binomial likelihood, the mean squared error of each trial's probability.
    coverage : float
        The share of the observations that lie within their 95% intervals.
    scores : dict
        Each score at each observation.
    trend_alone : CrossValidation or None
        The same for plain regression on the trend, which the kernel should beat.
    """

    observed: Array
    folds: Array
    means: Array
    deviations: Array
    scores: dict[str, Array]
    trend_alone: "CrossValidation | None" = None
    _label: str = "model"

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.observed - self.means))))

    @property
    def crps(self) -> float | None:
        return self._mean("crps")

    @property
    def log_score(self) -> float | None:
        return self._mean("log score")

    @property
    def brier(self) -> float | None:
        return self._mean("brier")

    @property
    def coverage(self) -> float | None:
        return self._mean("coverage")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the histogram of the standardized residuals, and the normal density that it should follow."""
        ax, residuals = axes_or_new(ax), _standardized(self.observed, self.means, self.deviations)
        # Where y is not Gaussian, these are the residuals that should be normal.
        residuals = self.scores.get("quantile residual", residuals)
        # One outlier must not squeeze all the others into a single bar.
        limit = float(np.clip(np.abs(residuals).max(), 4, 8))
        count = int(np.clip(2 * len(residuals) ** (1 / 3), 8, 60) * limit / 4)
        label = f"mean {residuals.mean():z.2f}, deviation {residuals.std():.2f}"
        if beyond := int(np.sum(np.abs(residuals) > limit)):
            label += f";\n{beyond:,} beyond ±{limit:g}, in the end bars"
        ax.hist(np.clip(residuals, -limit, limit), count, range=(-limit, limit), density=True, label=label)
        line = np.linspace(-limit, limit, 200)
        ax.plot(line, normal_density(line), color="black", label="standard normal")
        ax.set(xlabel="standardized residual", ylabel="density", title=self._title())
        ax.margins(y=0.3)
        ax.legend(loc="upper left", frameon=False)
        return ax

    def __repr__(self) -> str:
        titles = {name: title for name, title in _SCORE_TITLES.items() if name in self.scores}
        lines = [self._title(), f"{'':11}" + "".join(f"{each:>14}" for each in ("RMSE", *titles.values()))]
        for result in filter(None, (self, self.trend_alone)):
            cells = [f"{result._mean(name):14{'.1%' if name == 'coverage' else '.4g'}}" for name in titles]
            lines.append(f"{result._label:11}{result.rmse:14.4g}" + "".join(cells))
        if self.trend_alone is not None and self.trend_alone.rmse < self.rmse:
            lines.append("The trend alone predicts better: the kernel does not help across these folds.")
        return "\n".join(lines)

    def _mean(self, name: str) -> float | None:
        return float(self.scores[name].mean()) if name in self.scores else None

    def _title(self) -> str:
        size, count = len(self.folds), self.folds.max() + 1
        how = "each left out alone" if count == size else f"in {count:,} folds"
        return f"Cross-validation of {size:,} points, {how}"


def compared(observed: Array, folds: Array, model: Forecast, plain: Forecast | None) -> CrossValidation:
    """The model's result, beside that of plain regression."""
    trend_alone = None if plain is None else CrossValidation(observed, folds, *plain, _label="trend alone")
    return CrossValidation(observed, folds, *model, trend_alone)


def fold_numbers(folds: Any, model: Model, basis: Array, rng: Seed) -> Array:
    """The fold of each observation, from 0 without gaps, for the argument of ``cross_validate``."""
    size, generator = len(model.points), as_rng(rng)
    if folds is None:
        found = np.arange(size)
    elif isinstance(folds, numbers.Number):
        found = _spatial_blocks(model, as_count(folds, "folds", 2), generator)
    else:
        found = _numbered_labels(folds, size)
    if not found.any():
        raise ValueError("All the observations are in one fold, so none is left to predict it from.")
    count = int(found.max()) + 1
    if count < size and count * size > _SLOW_FOLDS_TIMES_POINTS:
        warn(
            f"Cross-validation of {size:,} points in {count:,} folds may take minutes or hours, as each fold "
            "takes solves or a factorization of its own. Merge the folds into a few, or pass folds=None.",
            PerformanceWarning,
        )
    _require_trend_without_each(found, basis)
    return found


def rows_of_folds(folds: Array) -> list[Array]:
    return np.split(np.argsort(folds, kind="stable"), np.cumsum(np.bincount(folds))[:-1])


def _numbered_labels(folds: Any, size: int) -> Array:
    labels = np.asarray(folds, dtype=object)
    if labels.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"folds must be None, a number of blocks, or one label for each of the {size} observations, not "
            f"{type(folds).__name__} of shape {labels.shape}."
        )
    values = labels.ravel().tolist()
    is_missing = np.ravel(folds.isna() if hasattr(folds, "isna") else [v is None or v != v for v in values])
    if (is_missing := is_missing | np.ravel(np.ma.getmask(folds))).any():
        raise ValueError(f"folds has no label in row {is_missing.argmax()}. Give each observation one.")
    numbering: dict[Any, int] = {}
    return np.array([numbering.setdefault(value, len(numbering)) for value in values])


def _spatial_blocks(model: Model, count: int, rng: np.random.Generator) -> Array:
    """Compact blocks in the kernel's own metric, with equally many places. Repeats of one stay together."""
    if not is_numeric(model.points):
        raise ValueError("Spatial blocks need numeric points. Pass as folds a label for each observation.")
    places, place_of_row = np.unique(model.matrix()._positions(), axis=0, return_inverse=True)
    if count > len(places):
        raise ValueError(
            f"folds={count} would leave a fold empty: the observations are at {len(places)} distinct places. "
            "Pass fewer folds, or None to leave out each observation."
        )
    places = places @ np.linalg.qr(rng.standard_normal((places.shape[1], places.shape[1])))[0]
    blocks, pending = np.empty(len(places), int), [(np.arange(len(places)), range(count))]
    while pending:
        members, names = pending.pop()
        if len(names) == 1:
            blocks[members] = names[0]
            continue
        widest = places[members].std(axis=0).argmax()
        members = members[np.argsort(places[members, widest], kind="stable")]
        half = len(names) // 2
        cut = len(members) * half // len(names)
        pending += [(members[:cut], names[:half]), (members[cut:], names[half:])]
    return blocks[place_of_row.ravel()]


def _require_trend_without_each(folds: Array, basis: Array) -> None:
    """Each fold must leave enough to estimate the trend. ``basis`` is orthonormal."""
    # A fold's leverages add up to at least its largest share of any combination of the columns.
    leverages = np.bincount(folds, np.square(basis).sum(axis=1))
    for fold in np.flatnonzero(leverages > 1 - _LEAST_SHARE_LEFT):
        rows = np.flatnonzero(folds == fold)
        if np.linalg.norm(basis[rows], 2) ** 2 > 1 - _LEAST_SHARE_LEFT:
            what = "observation" if len(rows) == 1 else "the fold of observation"
            raise ValueError(
                f"Without {what} {rows[0]} the trend's design matrix is rank deficient, so it cannot be left "
                "out. Use a simpler trend, or other folds."
            )


def leave_one_out(
    simple: SimpleKriging, fit: LeastSquares, basis: Array, targets: Array
) -> tuple[Array, Array]:
    """Each observation's means and variance given the others, from the diagonal of P."""
    _require_trend_without_each(np.arange(len(basis)), basis)
    precisions = 1 / simple.leave_one_out_variances() - np.square(fit.trend_weights).sum(axis=1)
    return targets - fit.weights / precisions[:, None], 1 / precisions


def errors_by_solves(simple: SimpleKriging, fit: LeastSquares, rows: Array) -> tuple[Array, Array]:
    """A fold's observations less their predictions, and the variances of that. Each takes a solve."""
    units = np.zeros((len(fit.weights), len(rows)))
    units[rows, np.arange(len(rows))] = 1.0
    precision = simple.solve(units)[rows] - fit.trend_weights[rows] @ fit.trend_weights[rows].T
    covariance = np.linalg.inv(precision)
    return covariance @ fit.weights[rows, 0], covariance.diagonal()


def plain_regression(values: Array, basis: Array, folds: Array) -> tuple[Array, Array] | None:
    """Means and variances by ordinary least squares without each fold. None if nothing is left to spare."""
    residuals = values - basis @ (basis.T @ values)
    sizes = np.bincount(folds)
    freedom = len(values) - sizes - basis.shape[1]
    if freedom.min() < 1:
        return None
    # By Woodbury's formula, with the leverages that the other observations give a fold's points.
    leverages = np.square(basis).sum(axis=1)
    if sizes.max() == 1:
        errors, leverages = residuals / (1 - leverages), leverages / (1 - leverages)
    else:
        errors = np.empty(len(values))
        for rows in rows_of_folds(folds):
            own = basis[rows]
            spread = own @ np.linalg.inv(np.eye(basis.shape[1]) - own.T @ own)
            errors[rows] = residuals[rows] + spread @ (own.T @ residuals[rows])
            leverages[rows] = np.einsum("ij,ij->i", spread, own)
    squares = np.maximum(residuals @ residuals - np.bincount(folds, residuals * errors), 0)
    return values - errors, (squares / freedom)[folds] * (1 + leverages)


def normal_forecast(observed: Array, means: Array, deviations: Array) -> Forecast:
    z = _standardized(observed, means, deviations)
    with np.errstate(divide="ignore"):
        log_score = z**2 / 2 + np.log(deviations * math.sqrt(2 * math.pi))
    crps = (observed - means) * (2 * ndtr(z) - 1) + deviations * (2 * normal_density(z) - math.pi**-0.5)
    scores = {"crps": crps, "log score": log_score, "coverage": np.abs(z) <= NORMAL_QUANTILE}
    return Forecast(means, deviations, scores)


def _standardized(observed: Array, means: Array, deviations: Array) -> Array:
    """The residuals in deviations. Where a deviation is zero they are zero or huge, but finite."""
    errors = observed - means
    return errors / np.maximum(deviations, 1e-100 * np.abs(errors) + np.finfo(float).tiny)
