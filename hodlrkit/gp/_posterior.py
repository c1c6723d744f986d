"""A Gaussian process that has seen its observations."""

import copy
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, WhiteKernel

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.gp._averages import as_regions, block_kriging
from hodlrkit.gp._backend import Backend, SimpleKriging, Sums
from hodlrkit.gp._cross_validation import (
    CrossValidation,
    Forecast,
    compared,
    errors_by_solves,
    fold_numbers,
    leave_one_out,
    normal_forecast,
    plain_regression,
    rows_of_folds,
)
from hodlrkit.gp._inputs import as_component, as_new_points, as_one_each, squeezed
from hodlrkit.gp._setting import Setting
from hodlrkit.gp._summary import Summary, hyperparameter_rows, trend_rows
from hodlrkit.gp._trend import LeastSquares, UniversalKriging, generalized_least_squares
from hodlrkit.gp._variogram import draw_variograms, variograms
from hodlrkit.kernels._hyperparameters import labels, summands, without_white_noise
from hodlrkit.support._checks import Array, Reporter, Seed, as_count, as_reporter, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._report import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Posterior:
    """A Gaussian process given its observations. ``GaussianProcess.fit`` and ``condition`` make one.

    Whatever the method, it answers for the exact model, to the process's ``accuracy``. The hyperparameters
    are taken as known, and the uncertainty of the trend's coefficients is included. With another likelihood
    than the Gaussian it is Laplace's approximation, and only ``part="observation"`` is on the scale of y.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> x = np.linspace(0, 10, 200)
    >>> gp = hk.GaussianProcess(RBF(0.3), x, noise=0.01, trend="linear")
    >>> posterior = gp.condition(2 * x + np.sin(6 * x))
    >>> means, deviations = posterior.predict([np.pi], return_std=True)
    >>> print(means.round(1), deviations.round(2))
    [6.3] [0.04]
    """

    def __init__(self, setting: Setting, y: Array, reml: bool, fit: LeastSquares, H: Any = None) -> None:
        self._setting, self._y, self._reml, self._fit, self._H = setting, y, reml, fit, H
        #: The regressor's ``normalize_y``: answers are for ``location + scale * y``.
        self._location: Any = 0.0
        self._scale: Any = 1.0

    @property
    def kernel(self) -> Any:
        """A copy of the kernel, with the fitted hyperparameters."""
        return copy.deepcopy(self._setting.model.kernel)

    @property
    def trend_coef(self) -> Array:
        """The trend's coefficients. For a linear trend: the intercept, and then one for each column."""
        return squeezed(self._setting.trend.to_coefficients @ self._fit.coefficients * self._scale)

    @functools.cached_property
    def log_likelihood(self) -> Estimate:
        """The exact model's log-likelihood, restricted if ``reml`` was set, with its error bar."""
        setting, fit, logdet = self._setting, self._fit, self._kriging.logdet()
        # In these columns the Gram matrix has no block between the trend and the residuals.
        size = setting.trend.size
        gram = np.zeros((size + 1, size + 1))
        gram[:size, :size] = np.linalg.inv(fit.root @ fit.root.T)
        gram[size, size] = self._quadratic_form()
        value = setting.likelihood(self._y, self._reml).value(Sums(logdet.value, gram))
        weight = fit.weights.shape[1] / 2
        half_width = weight * (logdet.high - logdet.value)
        return Estimate(value, weight * logdet.stderr, value - half_width, value + half_width, logdet.matvecs)

    def predict(self, X: Any, *, return_std: bool = False, part: Any = "field", offset: Any = None) -> Any:
        """Predict at new points.

        Parameters
        ----------
        X : array of shape (m, d) or (m,), or DataFrame
            The new points.
        return_std : bool
            Whether to return the standard deviations too.
        part : {"field", "observation", "trend"} or kernel
            "field" is the trend plus the kernel without its white noise. "observation" is a new measurement,
            with that noise and the known ``noise``. "trend" is the trend alone. A summand of ``kernel``, such
            as ``posterior.kernel.k1``, is that component alone. With another likelihood, "observation" gives
            the probability of one trial, or the expected count or amount, over the field's uncertainty.
        offset : float or array of shape (m,), optional
            What is added to the field at the new points, by default nothing.

        Returns
        -------
        means : array of shape (m,)
        deviations : array of shape (m,), if ``return_std``
        """
        predictor = self._predictor(X, part)
        shift = self._shift(part)
        if offset is not None:
            if not (isinstance(part, str) and part in ("field", "observation")):
                raise ValueError('offset is added to part="field" or "observation" only. Leave it out.')
            shift = shift + as_one_each(offset, len(predictor.new), "offset")[:, None]
        if not return_std:
            return squeezed(predictor.means() * self._scale + shift)
        means, variances = predictor.means_and_variances()
        return squeezed(means * self._scale + shift), self._deviations(variances)

    def average(self, X: Any, weights: Any = None, *, part: Any = "field") -> tuple[Any, Any]:
        """Predict Σ wᵢ f(xᵢ), such as the mean over a region. It takes one solve for each region.

        Parameters
        ----------
        X : array of shape (m, d) or (m,), or DataFrame
            The points xᵢ, such as a fine grid over the region.
        weights : array of shape (m,) or (m, r), dense or sparse, optional
            The wᵢ, with one column for each of r regions. They are used as given. By default each is 1/m.
        part : {"field", "observation", "trend"} or kernel
            As in ``predict``.

        Returns
        -------
        mean, deviation : floats, or arrays of shape (r,)
        """
        predictor, setting = self._predictor(X, part), self._setting
        regions = as_regions(weights, len(predictor.new))
        means, variances = block_kriging(predictor, setting.model, regions, setting.accuracy)
        means = squeezed(means * self._scale + regions.sum(axis=0)[:, None] * self._shift(part))
        deviations = self._deviations(variances)
        if np.ndim(weights) == 2:
            return means, deviations
        return (means.item(), deviations.item()) if means.ndim == 1 else (means[0], deviations[0])

    def sample(self, X: Any, size: int = 1, *, part: Any = "field", rng: Seed = None) -> Array:
        """Draw from the posterior. Beyond a few thousand new points, no dense covariance is made.

        Parameters
        ----------
        X : array of shape (m, d) or (m,), or DataFrame
            The new points.
        size : int
            How many draws.
        part : {"field", "observation", "trend"} or kernel
            As in ``predict``.
        rng : None, int or numpy.random.Generator
            The source of randomness.

        Returns
        -------
        array of shape (size, m)
        """
        draws = self._predictor(X, part).sample(as_count(size, "size", 0), as_rng(rng), "size")
        return squeezed(np.moveaxis(draws, 2, 0) * self._scale + self._shift(part))

    def cross_validate(self, folds: Any = None, rng: Seed = None) -> CrossValidation:
        """Predict each observation without its fold. The trend is estimated anew, and the kernel is kept.

        Parameters
        ----------
        folds : None, int or array of shape (n,)
            None leaves out each observation alone. A number gives that many compact blocks of equal size,
            which test predictions far from the data. Labels, such as sites or years, name the folds.
        rng : None, int or numpy.random.Generator
            It turns the blocks.

        Returns
        -------
        CrossValidation
            It has ``means``, ``deviations``, ``rmse``, ``crps``, ``coverage`` and ``plot()``, and prints as a
            table beside the scores of the trend alone.
        """
        setting, values = self._setting, self._only_target("cross_validate")
        numbers = fold_numbers(folds, setting.model, setting.basis, rng)
        observed = self._y.ravel() * self._scale + self._location

        def forecast(means: Array, variances: Array) -> Forecast:
            means = (means + setting.offset) * self._scale + self._location
            return normal_forecast(observed, means, self._deviations(variances))

        model = forecast(*self._held_out(values, numbers))
        plain = plain_regression(values, setting.basis, numbers)
        return compared(observed, numbers, model, None if plain is None else forecast(*plain))

    def plot_variogram(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the empirical variogram of the residuals from the trend, beside what the model expects of it.

        There is one curve for each direction that the kernel tells apart, such as space and time. On the
        sphere, distances are along the surface. Many points get a sample of the pairs.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        """
        setting, fit = self._setting, self._fit
        residuals = self._only_target("plot_variogram") - setting.basis @ fit.coefficients[:, 0]
        return draw_variograms(variograms(setting, fit, residuals), self._scale, axes_or_new(ax))

    def summary(self) -> Summary:
        """Give each hyperparameter and trend coefficient with its standard error, from Fisher's information.

        Returns
        -------
        Summary
            It prints as a table, with the log-likelihood, AIC and BIC, and has ``to_dict()``.
        """
        setting, fit = self._setting, self._fit
        kernel, trend, count = setting.model.kernel, setting.trend, fit.weights.shape[1]
        information, root = self._uncertainty()
        features = setting.labels
        if features is None or not all(isinstance(label, str) for label in features):
            features = None
        numbered = [f"x{index}" for index in range(np.size(setting.model.points[0]))]
        coefficients = trend.to_coefficients @ fit.coefficients * self._scale
        errors = np.linalg.norm(trend.to_coefficients @ root, axis=1)[:, None] * np.ones(count)
        return Summary(
            hyperparameter_rows(kernel, information),
            trend_rows(trend.names(features or numbered), coefficients, errors * self._scale),
            self.log_likelihood.value,
            self._kriging.kl(),
            len(self._y),
            setting.method,
            self._reml,
            labels(kernel, features or [f"column {index}" for index in range(len(numbered))]),
            self.log_likelihood.high - self.log_likelihood.value,
        )

    def __repr__(self) -> str:
        setting = self._setting
        return f"<Posterior of {setting.model.kernel} given {len(self._y):,} points, by {setting.method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kriging"}

    @functools.cached_property
    def _kriging(self) -> SimpleKriging:
        return self._setting.backend.kriging(self._setting.model, as_reporter(None), self._H)

    def _uncertainty(self) -> tuple[Array, Array]:
        """The information in ``theta``, and a root of the covariance of the basis's coefficients."""
        setting, fit = self._setting, self._fit
        if not setting.model.kernel.n_dims:
            return np.empty((0, 0)), fit.root
        ignored = setting.basis[:, : setting.trend.size * self._reml]
        return fit.weights.shape[1] * self._kriging.information(ignored), fit.root

    def _known_noise(self) -> Array:
        return self._setting.model.noise

    def _quadratic_form(self) -> float:
        """rᵀA⁻¹r for the residuals r, summed over the targets."""
        residuals = self._setting.targets(self._y) - self._setting.basis @ self._fit.coefficients
        return float(np.einsum("ij,ij->", residuals, self._fit.weights))

    def _only_target(self, method: str) -> Array:
        """y without the offset."""
        targets = self._setting.targets(self._y)
        if targets.shape[1] > 1:
            raise ValueError(
                f"{method} takes one target, but this model has {targets.shape[1]}. Condition a "
                "GaussianProcess with the fitted kernel on each column of y."
            )
        return targets[:, 0]

    def _held_out(self, values: Array, folds: Array) -> tuple[Array, Array]:
        """The mean of each of the values given the other folds, and its variance with the noise."""
        setting, kernel = self._setting, self._setting.model.kernel
        if folds.max() + 1 == len(folds):
            means, variances = leave_one_out(self._kriging, self._fit, setting.basis, values[:, None])
            return means[:, 0], variances
        means, variances = np.empty(len(folds)), np.empty(len(folds))
        for rows in rows_of_folds(folds):
            if len(rows) <= setting.backend.solves_per_refit:
                errors, variances[rows] = errors_by_solves(self._kriging, self._fit, rows)
                means[rows] = values[rows] - errors
                continue
            kept = np.flatnonzero(folds != folds[rows[0]])
            rest = setting.on_rows(kept)
            refit = condition(rest, self._y[kept], self._reml, rest.backend, as_reporter(None))
            predicted, spread = refit._with_trend(setting.model.points[rows], kernel).means_and_variances()
            means[rows], variances[rows] = predicted[:, 0], spread + setting.model.noise[rows]
        return means, variances

    def _deviations(self, variances: Array) -> Array:
        """In the units of y, with a column for each target if there are several."""
        scales = np.broadcast_to(self._scale, self._fit.weights.shape[1])
        return squeezed(np.sqrt(without_negatives(variances))[:, None] * scales)

    def _predictor(self, X: Any, part: Any) -> UniversalKriging:
        setting = self._setting
        new = as_new_points(X, setting.labels, setting.model.points)
        target = self._kernel_of(part)
        if isinstance(part, str):
            return self._with_trend(new, target)
        no_trend = np.zeros((len(new), setting.trend.size))
        return UniversalKriging(self._kriging, self._fit, new, no_trend, target)

    def _with_trend(self, new: Array, target: Any) -> UniversalKriging:
        return UniversalKriging(self._kriging, self._fit, new, self._setting.trend.basis(new), target)

    def _shift(self, part: Any) -> Any:
        return self._location if isinstance(part, str) else 0.0

    def _kernel_of(self, part: Any) -> Any:
        """The kernel of what is to be predicted, or None if that is only the trend."""
        kernel, noise = self._setting.model.kernel, self._known_noise()
        if isinstance(part, Kernel):
            if (component := as_component(part, kernel)) is None:
                raise ValueError(
                    f"part={part} is no summand of the fitted kernel, whose summands are {summands(kernel)}. "
                    "Take it from posterior.kernel, such as posterior.kernel.k1."
                )
            return component
        if not isinstance(part, str) or part not in ("field", "observation", "trend"):
            raise ValueError(
                f'part must be "field", "observation", "trend" or a summand of the kernel, not {part!r}.'
            )
        if part != "observation":
            return without_white_noise(kernel) if part == "field" else None
        if np.ptp(noise) > 0:
            raise ValueError(
                'Each observation has its own noise, so that of a new one is not known. Pass part="field", '
                "and add the new points' noise to its variances."
            )
        return kernel + WhiteKernel(noise[0], "fixed") if noise[0] else kernel


def condition(setting: Setting, y: Array, reml: bool, backend: Backend, report: Reporter) -> Posterior:
    """Factorize the covariance, and solve for the weights and the trend."""
    report("fit: factorize and solve", 0, 2)
    try:
        kriging = backend.kriging(setting.model, report)
    except NotPositiveDefiniteError as error:
        raise NotPositiveDefiniteError(
            f"For the kernel {setting.model.kernel}: {error} The noise variance is the argument noise, or "
            "the regressor's alpha."
        ) from None
    report("fit: factorize and solve", 1, 2)
    fit = generalized_least_squares(kriging.solve, setting.basis, setting.targets(y))
    report("fit: factorize and solve", 2, 2)
    posterior = Posterior(setting, y, reml, fit, kriging.H)
    posterior._kriging = kriging
    return posterior


def without_negatives(variances: Array) -> Array:
    if (variances < 0).any():
        warn(
            f"Predicted variances smaller than 0, down to {np.nanmin(variances):.1e}, were set to 0: they "
            "are below the accuracy of the covariance. Raise the noise variance (noise or alpha)."
        )
    return np.maximum(variances, 0)


# A pickle names its class, so name it by the path that will not change.
Posterior.__module__ = "hodlrkit"
