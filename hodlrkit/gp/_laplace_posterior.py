"""The posterior for observations that are not Gaussian, by Laplace's approximation.

About its mode, the field is that of a Gaussian problem: pseudo-observations η + a/w with the noise 1/w. The
base class holds that problem, and so answers all questions about the field. This one adds the scale of y.

Vehtari, Mononen, Tolvanen, Sivula and Winther, "Bayesian leave-one-out cross-validation approximations for
Gaussian latent variable models", JMLR 17 (2016).
Dunn and Smyth, "Randomized quantile residuals" (1996).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.optimize
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.gp._averages import as_regions
from hodlrkit.gp._backend import Backend
from hodlrkit.gp._cross_validation import (
    CrossValidation,
    Forecast,
    compared,
    fold_numbers,
    leave_one_out,
    rows_of_folds,
)
from hodlrkit.gp._families import LARGEST_EXPONENT, Binomial, Family, log_predictive_density
from hodlrkit.gp._laplace import (
    DISPERSION_BOUNDS,
    FINE,
    SMOOTH,
    LaplaceLikelihood,
    Start,
    pseudo_noise,
    regression,
)
from hodlrkit.gp._posterior import Posterior, without_negatives
from hodlrkit.gp._search import Search, warn_if_short
from hodlrkit.gp._setting import Setting
from hodlrkit.gp._summary import Summary, positive_row, standard_errors
from hodlrkit.gp._trend import LeastSquares, generalized_least_squares
from hodlrkit.gp._variogram import draw_variograms, variograms
from hodlrkit.kernels._hyperparameters import without_white_noise
from hodlrkit.support._checks import Array, Reporter, Seed, as_reporter, as_rng
from hodlrkit.support._errors import warn
from hodlrkit.validation._report import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many draws give a deviation to about 4%.
_DRAWS = 320
# With less observed information, a hyperparameter's logarithm has a standard error above 30.
_LEAST_INFORMATION = 1e-3
# The draws of so many observations take 20 MB.
_ROWS_AT_A_TIME = 8000


class LaplacePosterior(Posterior):
    """``latent`` is the process's own setting, with the fitted dispersion. ``field`` is the mode."""

    def __init__(self, latent: Setting, y: Array, field: Array, fit: LeastSquares, H: Any = None) -> None:
        self._latent, self._observed, self._field = latent, y, field
        self._family: Family = latent.family
        self._noise = pseudo_noise(self._family, y, field, latent.model.largest_variance())
        gaussian = replace(latent, model=latent.model.with_more_noise(self._noise), family=None)
        super().__init__(gaussian, field + self._noise * fit.weights[:, 0], False, fit, H)

    @functools.cached_property
    def log_likelihood(self) -> Estimate:
        """Laplace's approximation for the exact covariance. The error bar is that of the covariance alone."""
        setting, fit, logdet = self._setting, self._fit, self._kriging.logdet()
        departure = self._field - setting.offset - setting.basis @ fit.coefficients[:, 0]
        penalty = fit.weights[:, 0] @ departure + logdet.value - np.log(self._noise).sum()
        value = float(self._family.log_density(self._observed, self._field).sum() - penalty / 2)
        half_width = (logdet.high - logdet.value) / 2
        return Estimate(value, logdet.stderr / 2, value - half_width, value + half_width, logdet.matvecs)

    def predict(self, X: Any, *, return_std: bool = False, part: Any = "field", offset: Any = None) -> Any:
        if not _is_observation(part):
            return super().predict(X, return_std=return_std, part=part, offset=offset)
        means, deviations = super().predict(X, return_std=True, part=part, offset=offset)
        means, variances = self._of_one_trial().moments(means, deviations**2)
        return (means, np.sqrt(variances)) if return_std else means

    def sample(self, X: Any, size: int = 1, *, part: Any = "field", rng: Seed = None) -> Array:
        generator = as_rng(rng)
        draws = super().sample(X, size, part=part, rng=generator)
        return self._of_one_trial().draw(draws, generator) if _is_observation(part) else draws

    def average(self, X: Any, weights: Any = None, *, part: Any = "field") -> tuple[Any, Any]:
        if not _is_observation(part):
            return super().average(X, weights, part=part)
        expected, deviations = self.predict(X, return_std=True, part=part)
        regions = as_regions(weights, len(expected))
        # Each point's own variance is known. Only the covariances between points are taken from draws.
        fields = super().sample(X, _DRAWS, part=part, rng=0)
        errors = self._of_one_trial().mean(fields).T - expected[:, None]
        squares = regions**2
        between = np.mean((regions.T @ errors) ** 2 - squares.T @ errors**2, axis=1)
        means, spread = regions.T @ expected, self._deviations(squares.T @ deviations**2 + between)
        return (means, spread) if np.ndim(weights) == 2 else (means[0], spread[0])

    def cross_validate(self, folds: Any = None, rng: Seed = None) -> CrossValidation:
        latent, family, y = self._latent, self._family, self._observed.copy()
        numbers = fold_numbers(folds, latent.model, latent.basis, rng)
        plain = _forecast_of_regression(latent, y, numbers)
        means, variances = self._left_out() if numbers.max() + 1 == len(y) else self._refitted(numbers)
        return compared(y, numbers, _forecast(family, y, means, without_negatives(variances)), plain)

    def plot_variogram(self, ax: "Axes | None" = None) -> "Axes":
        # The mode is smoother than the field. If the model holds, a posterior draw is one of the prior too.
        model = self._latent.model
        draw = self.sample(model.points, part=model.kernel, rng=0)[0]
        prior = replace(self._latent, model=replace(model, noise=0 * model.noise))
        curves = variograms(prior, replace(self._fit, root=0 * self._fit.root), draw)
        return draw_variograms(curves, 1.0, axes_or_new(ax), "a draw of the field")

    def summary(self) -> Summary:
        summary, family = super().summary(), self._family
        rows = dict(summary.hyperparameters)
        if family.has_dispersion:
            error = math.sqrt(self._covariance[-1, -1]) or math.inf
            rows["dispersion"] = positive_row(family.dispersion, error, _is_at_bound(family.dispersion))
        return replace(summary, hyperparameters=rows, likelihood=family.name)

    def _uncertainty(self) -> tuple[Array, Array]:
        count, size = self.kernel.n_dims, self._setting.trend.size
        variances = self._covariance.diagonal()[:count]
        information = np.diag(np.divide(1, variances, out=np.zeros(count), where=variances > 0))
        of_trend = self._covariance[count : count + size, count : count + size]
        return information, np.linalg.cholesky(of_trend) if of_trend.any() else self._fit.root

    @functools.cached_property
    def _covariance(self) -> Array:
        """Of ``theta``, the coefficients and the dispersion's logarithm. It is 0 for what is not known.

        The Gaussian problem's information ignores that the weights move, so this takes the observed one.
        """
        latent = self._latent
        with_free_dispersion = replace(latent, family=replace(self._family, dispersion=0.0))
        likelihood = with_free_dispersion.laplace(self._observed, SMOOTH)
        backend = latent.backend.held_at(self._setting.model, likelihood.budget(latent.max_kl))
        information = likelihood.observed_information(backend, latent.model, self._start())

        kernel, positions = latent.model.kernel, np.arange(len(information))
        is_kernel = positions < kernel.n_dims
        is_trend = ~is_kernel & (positions < kernel.n_dims + latent.trend.size)
        is_free = np.ones(len(information), bool)
        is_free[is_kernel] = ~np.isclose(kernel.theta[:, None], kernel.bounds.reshape(-1, 2)).any(axis=1)
        is_free[is_kernel] &= information.diagonal()[is_kernel] > _LEAST_INFORMATION
        if self._family.has_dispersion:
            is_free[-1] = not _is_at_bound(self._family.dispersion)
        covariance = np.zeros(information.shape)
        # Away from a maximum the likelihood may curve upward. The rest then counts as known.
        for kept in (is_free, is_free & ~is_kernel, is_trend):
            block = np.ix_(kept, kept)
            is_definite = (information.diagonal()[kept] > 0).all()
            if is_definite and np.isfinite(standard_errors(information[block])).all():
                covariance[block] = np.linalg.inv(information[block])
                break
        return covariance

    def _known_noise(self) -> Array:
        return self._latent.model.noise

    def _of_one_trial(self) -> Family:
        return replace(self._family, trials=1.0)

    def _start(self) -> Start:
        return Start(
            self._fit.coefficients[:, 0], self._family.dispersion, self._field, self._fit.weights[:, 0]
        )

    def _left_out(self) -> tuple[Array, Array]:
        """The field at each point without its own pseudo-observation. The others' stay as they are."""
        setting, model = self._setting, self._latent.model
        signal, white = without_white_noise(model.kernel), model.white_noise()
        smooth = self._with_trend(model.points, signal).means_and_variances()[1]
        own_share = smooth / (self._noise + white)
        # Each formula cancels where the other does not: this one where a point knows most about itself.
        variances = white + smooth / (1 - np.minimum(own_share, 0.5))
        if (own_share > 0.5).any():
            with_own = leave_one_out(self._kriging, self._fit, setting.basis, self._y[:, None])[1]
            variances = np.where(own_share > 0.5, with_own - self._noise, variances)
        return self._field - variances * self._fit.weights[:, 0], variances

    def _refitted(self, folds: Array) -> tuple[Array, Array]:
        """The field at each fold's points, from the mode that the other folds give."""
        latent, whole = self._latent, self._start()
        means, variances = np.empty(len(folds)), np.empty(len(folds))
        trend = latent.basis @ whole.coefficients
        for rows in rows_of_folds(folds):
            kept = np.flatnonzero(folds != folds[rows[0]])
            rest, new = latent.on_rows(kept), latent.model.points[rows]
            likelihood = rest.laplace(self._observed[kept])
            coefficients = rest.basis.T @ trend[kept]
            likelihood.start = Start(coefficients, whole.dispersion, whole.field[kept], whole.weights[kept])
            refit = condition_by_laplace(rest, likelihood, rest.backend, as_reporter(None))
            predicted, spread = refit._with_trend(new, rest.model.kernel).means_and_variances()
            means[rows], variances[rows] = predicted[:, 0], spread
        return means + latent.offset, variances + latent.model.noise


def fit_by_laplace(
    setting: Setting, y: Array, report: Reporter, restarts: Sequence[Array]
) -> LaplacePosterior:
    """Search for any free hyperparameters, and condition on y there."""
    likelihood, backend = setting.laplace(y), setting.backend
    if setting.model.kernel.n_dims:
        end, backend = Search(setting, likelihood, report).maximize(restarts)
        theta = likelihood.instead_of_false_maximum(end)
        if theta is None:
            warn_if_short(end)
            theta = end.theta
        else:
            warn(
                "The search climbed towards a false maximum of Laplace's approximation, as it can with few "
                "events: a huge field that predicts worse than none. The kernel is instead the one on its "
                "way that predicts best. Check it with cross_validate, or bound the variance from above.",
                ConvergenceWarning,
            )
            # The search's last mode and pattern belong to a distant kernel.
            likelihood, backend = setting.laplace(y), setting.backend
        setting = setting.at_estimates(theta)
    posterior = condition_by_laplace(setting, likelihood, backend, report)
    _warn_if_degenerate(posterior, likelihood)
    return posterior


def condition_by_laplace(
    setting: Setting, likelihood: LaplaceLikelihood, backend: Backend, report: Reporter
) -> LaplacePosterior:
    """Find the mode with the best trend and dispersion, and factorize the Gaussian problem there."""
    if not likelihood.has_maximum:
        warn(
            "The likelihood has no maximum: it keeps rising as the trend's coefficients run to infinity. "
            "Either y is all at one extreme, such as all 0, or some columns of the trend separate such "
            "observations from the rest. Those coefficients mean nothing. Drop the columns, or the trend.",
            ConvergenceWarning,
        )
    report("fit: mode and factor", 0, 2)
    if math.isinf(backend.expected_kl):
        backend = likelihood.hold(backend, setting.model, likelihood.budget(setting.max_kl))
    likelihood.slack = FINE if backend.expected_kl else SMOOTH
    mode = likelihood.profile(backend, setting.model)[1]
    report("fit: mode and factor", 1, 2)
    kriging = backend.kriging(setting.model.with_more_noise(mode.noise), report)
    fit = generalized_least_squares(kriging.solve, setting.basis, np.empty((len(mode.noise), 0)))
    fit = replace(fit, coefficients=mode.at.coefficients[:, None], weights=mode.at.weights[:, None])
    report("fit: mode and factor", 2, 2)
    latent = replace(setting, family=replace(setting.family, dispersion=mode.at.dispersion))
    posterior = LaplacePosterior(latent, likelihood.y, mode.at.field, fit, kriging.H)
    posterior._kriging = kriging
    return posterior


def _warn_if_degenerate(posterior: LaplacePosterior, likelihood: LaplaceLikelihood) -> None:
    """After a fit, name the other ways in which the estimates can be meaningless."""
    latent, family, y = posterior._latent, posterior._family, posterior._observed
    is_extreme = not y.any() or family.is_full(y).all()
    if is_extreme and not latent.trend.spans_constants(latent.model.points):
        warn(
            "The likelihood has no maximum: y is all at one extreme, such as all 0, which ever larger "
            "fields explain ever better. The estimates mean nothing. Check y.",
            ConvergenceWarning,
        )
    if isinstance(family, Binomial) and not likelihood.predicts_well(likelihood.last, with_spread=True):
        warn(
            "The field's variance is so large that Laplace's probabilities are too near 1/2: for left-out "
            'observations they score worse than the trend alone. Rank places by part="field", or bound the '
            "kernel's variance from above."
        )
    if family.has_dispersion and _is_at_bound(family.dispersion):
        remedy = 'Pass likelihood="poisson"' if family.is_count else "Use a smoother kernel, or model log y"
        if family.dispersion > 1:
            remedy = "Check y"
        warn(
            f"The dispersion ended at its bound of {family.dispersion:.0e}, so the likelihood has no maximum "
            f"in it. {remedy}.",
            ConvergenceWarning,
        )


def _is_at_bound(dispersion: float) -> bool:
    return bool(np.isclose(dispersion, DISPERSION_BOUNDS, rtol=1e-3, atol=0).any())


def _is_observation(part: Any) -> bool:
    return isinstance(part, str) and part == "observation"


def _forecast(family: Family, y: Array, means: Array, variances: Array) -> Forecast:
    """Score y against a Gaussian field at each point."""
    rng, parts = np.random.default_rng(0), []
    for rows in np.array_split(np.arange(len(y)), len(y) // _ROWS_AT_A_TIME + 1):
        parts.append(_scores(family.on_subset(rows), y[rows], means[rows], variances[rows], rng))
    scores = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    expected, spread = family.moments(means, variances)
    # Where the mean overflows, the draws were cut off and would understate the score.
    scores["crps"][np.isinf(expected)] = np.inf
    if isinstance(family, Binomial):
        chance, share = expected / family.trials, y / family.trials
        scores["brier"] = share * (1 - chance) ** 2 + (1 - share) * chance**2
        # For a single trial the two are the same, and this has no sampling noise.
        scores["crps"] = np.where(family.trials == 1, scores["brier"], scores["crps"])
    return Forecast(expected, np.sqrt(spread), scores)


def _scores(family: Family, y: Array, means: Array, variances: Array, rng: Any) -> dict[str, Array]:
    """The log score by quadrature, and the others from draws of each observation."""
    fields = means + np.sqrt(variances) * rng.standard_normal((_DRAWS, len(y)))
    draws = family.draw(np.minimum(fields, LARGEST_EXPONENT), rng)
    draws.sort(axis=0)
    # Half the mean distance between two draws, from their order.
    half_distance = (2 * np.arange(_DRAWS) - _DRAWS + 1) @ draws / (_DRAWS * (_DRAWS - 1))
    # With ties broken at random, y's place among its draws is uniform if the forecast is right.
    below, ties = (draws < y).sum(axis=0), (draws == y).sum(axis=0)
    place = (below + rng.random(len(y)) * (ties + 1)) / (_DRAWS + 1)
    return {
        "crps": np.abs(draws - y).mean(axis=0) - half_distance,
        "log score": -log_predictive_density(family, y, means, variances),
        "coverage": np.abs(place - 0.5) <= 0.475,
        "quantile residual": ndtri(place),
    }


def _forecast_of_regression(setting: Setting, y: Array, folds: Array) -> Forecast:
    """That of the generalized linear model without a field, which has a dispersion of its own."""
    family, basis, offset = setting.family, setting.basis, np.broadcast_to(setting.offset, len(y))

    def field_of(family: Family, kept: Any = slice(None)) -> Array:
        return offset + basis @ regression(family.on_subset(kept), y[kept], offset[kept], basis[kept])[0]

    def loss(log_dispersion: float) -> float:
        trial = replace(family, dispersion=math.exp(log_dispersion))
        return -trial.log_density(y, field_of(trial)).sum()

    if family.has_dispersion:
        best = scipy.optimize.minimize_scalar(loss, bounds=np.log(DISPERSION_BOUNDS))
        family = replace(family, dispersion=math.exp(best.x))
    field = field_of(family)
    if folds.max() + 1 == len(y):
        # One Newton step from the whole fit, as for the model itself.
        weights = family.weight(y, field)[0]
        spread = np.einsum("ij,ij->i", basis @ np.linalg.pinv((basis.T * weights) @ basis), basis)
        field = field - family.slope(y, field) * spread / (1 - weights * spread)
    else:
        for rows in rows_of_folds(folds):
            field[rows] = field_of(family, folds != folds[rows[0]])[rows]
    return _forecast(family, y, field, np.zeros(len(y)))
