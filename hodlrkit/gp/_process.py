"""A Gaussian process at the observed points: the way in to its likelihood, its fit and its posterior."""

import contextlib
import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from hodlrkit.gp._backend import Backend, Model
from hodlrkit.gp._dense import DENSE_SAMPLE_SIZE, cholesky_factor
from hodlrkit.gp._families import checked_family
from hodlrkit.gp._fisher_scoring import Optimum
from hodlrkit.gp._inputs import as_kernel, as_noise, as_observations, as_one_each, as_table, column_labels
from hodlrkit.gp._laplace import SMOOTH, LaplaceLikelihood
from hodlrkit.gp._laplace_posterior import condition_by_laplace, fit_by_laplace
from hodlrkit.gp._likelihood import evaluate, impossible
from hodlrkit.gp._posterior import Posterior, condition
from hodlrkit.gp._search import Search, warn_if_short
from hodlrkit.gp._setting import Setting, chosen_method, is_dense_affordable, make_trend
from hodlrkit.gp._summary import standard_errors
from hodlrkit.gp.kriging import dense_draws, prior_sample, require_room_for_draws
from hodlrkit.kernels._dense import kernel_values
from hodlrkit.kernels._hyperparameters import set_theta
from hodlrkit.support._checks import (
    Array,
    Progress,
    Reporter,
    Seed,
    as_count,
    as_numbers,
    as_points,
    as_positive,
    as_reporter,
    as_rng,
)
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.validation._report import Report
from hodlrkit.validation._validate import validate_model

# A format refuses norms beyond e³⁰⁰, which a product of three hyperparameters reaches from here on.
_ABSURD_THETA = 100.0


class GaussianProcess:
    """A Gaussian process at the points X. It is immutable: ``fit`` and ``condition`` return a ``Posterior``.

    Parameters
    ----------
    kernel : scikit-learn kernel
        The covariance. Its hyperparameters are where ``fit`` starts. A ``WhiteKernel`` is noise to be fitted.
    X : array of shape (n, d) or (n,), or DataFrame
        The observed points. A DataFrame's columns can be named in ``trend`` and in ``kernels.OnColumns``.
    noise : float or array of shape (n,)
        Known variances of the observations.
    trend : {"constant", "linear"}, list or callable, optional
        The mean, as a linear model whose coefficients come from generalized least squares. A list of X's
        columns gets an intercept too. A function gets X and returns the design matrix.
    likelihood : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma"}
        The distribution of y given the field, which is its mean, its log odds for "binomial", or else the
        logarithm of its mean. All but the first take Laplace's approximation, and any noise is then part of
        the field. The last two have a dispersion, which is estimated wherever the trend is.
    offset : float or array of shape (n,), optional
        What is added to the field at each point, such as the logarithm of a count's exposure.
    trials : int or array of shape (n,), optional
        For the binomial likelihood. The default is 1.
    method : {"auto", "dense", "hodlr", "multiscale"}
        The format of the covariance. "auto" takes the quickest that suits the kernel and fits in memory.
    max_kl : float
        The most KL divergence, in nats, of the covariance behind ``log_likelihood`` and ``sample``. Dense and
        HODLR covariances spend almost none. A ``Posterior`` answers for the exact model, whatever this is.
    accuracy : float
        Predicted means are within this share of a deviation, and deviations within this share of
        themselves. 0.1 gives a quick map.
    client : distributed.Client, optional
        Run the multiscale method on this Dask cluster. A pickle or a copy drops it.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> from sklearn.gaussian_process.kernels import RBF, WhiteKernel
    >>> x = np.linspace(0, 10, 200)
    >>> y = np.sin(x) + 0.1 * np.random.default_rng(0).standard_normal(200)
    >>> gp = hk.GaussianProcess(1.0 * RBF() + WhiteKernel(), x)
    >>> posterior = gp.fit(y)
    >>> posterior.log_likelihood.value > gp.log_likelihood(y), posterior.predict([np.pi / 2]).round(1)
    (True, array([1.]))
    """

    #: What ``_held_for`` made for the last y.
    _laplace: tuple[LaplaceLikelihood, Backend] | None = None

    def __init__(
        self,
        kernel: Any,
        X: Any,
        *,
        noise: Any = 0.0,
        trend: Any = None,
        likelihood: str = "gaussian",
        offset: Any = None,
        trials: Any = None,
        method: str = "auto",
        max_kl: float = 1.0,
        accuracy: float = 0.01,
        client: Any = None,
    ) -> None:
        labels, points = column_labels(X), as_points(as_table(X, "X"), "X")
        model = Model(as_kernel(kernel, labels), points, as_noise(noise, len(points), "noise"))
        family = checked_family(likelihood, trials, len(points))
        self._setting = Setting(
            model,
            make_trend(trend, model, labels),
            chosen_method(method, model, client, family),
            as_positive(max_kl, "max_kl"),
            as_positive(accuracy, "accuracy", below=1),
            client,
            labels,
            0.0 if offset is None else as_one_each(offset, len(points), "offset"),
            family=family,
        )

    @classmethod
    def _of(cls, setting: Setting) -> "GaussianProcess":
        process = object.__new__(cls)
        process._setting = setting
        return process

    @property
    def kernel(self) -> Any:
        """A copy of the kernel."""
        return copy.deepcopy(self._setting.model.kernel)

    @property
    def method(self) -> str:
        """The format in use: "dense", "hodlr" or "multiscale"."""
        return self._setting.method

    def log_likelihood(self, y: Any, theta: Any = None, *, gradient: bool = False) -> Any:
        """Return the log-likelihood, with the trend's coefficients and any dispersion at their best.

        It is smooth and deterministic in ``theta``: the tree or the pattern stays that of the given kernel,
        and is kept between calls. ``validate(theta)`` tells how well that serves far from there.

        Parameters
        ----------
        y : array of shape (n,)
            The observations.
        theta : array of shape (p,), optional
            The logarithms of the free hyperparameters, as in ``kernel.theta``. By default the kernel's own.
        gradient : bool
            Whether to return the gradient in ``theta`` too.

        Returns
        -------
        value : float
            −∞ where the covariance is not positive definite, or ``theta`` is so extreme that it overflows.
        gradient : array of shape (p,), if ``gradient``
        """
        value, slope = self._evaluate(self._checked(y), theta, gradient)
        return (value, slope) if gradient else value

    def validate(self, theta: Any = None, **options: Any) -> Report:
        """Compare the covariance behind ``log_likelihood`` with the exact one.

        Parameters
        ----------
        theta : array of shape (p,), optional
            As in ``log_likelihood``.
        **options
            Those of ``hodlrkit.validate``. With another likelihood than the Gaussian the covariance depends
            on the observations, so pass ``y`` too. The default is that of the last ``log_likelihood``.
        """
        model = self._model_at(theta)
        if self._setting.family is None:
            backend = self._held
        else:
            y = options.pop("y", None)
            likelihood, backend = self._held_for(self._last_y() if y is None else self._checked(y))
            model = model.with_more_noise(likelihood.profile(backend, model)[1].noise)
        advice = "lower max_kl" if self._setting.backend.expected_kl > 0 else "raise the noise variance"
        if theta is not None and self.method != "dense":
            advice += ", or make the process with a kernel near theta"
        return validate_model(model.matrix(), backend.matrix(model), advice, **options)

    def sample(self, size: int = 1, rng: Seed = None) -> Array:
        """Draw observations at X from the prior, noise and offset included. The trend counts as zero.

        With another likelihood than the Gaussian, the draws are of the field.

        Parameters
        ----------
        size : int
            How many draws.
        rng : None, int or numpy.random.Generator
            The source of randomness.

        Returns
        -------
        array of shape (size, n)
        """
        count, generator, model = as_count(size, "size", 0), as_rng(rng), self._setting.model
        require_room_for_draws(count, len(model.points), "size")
        return self._draws(count, generator) + self._setting.offset

    def condition(self, y: Any) -> Posterior:
        """Return the posterior at the kernel's own hyperparameters.

        Parameters
        ----------
        y : array of shape (n,)
            The observations.
        """
        y, setting = self._checked(y), self._setting
        setting.warn_if_slow(will_search=False)
        if setting.family is None:
            return condition(setting, y, False, setting.backend, as_reporter(None))
        return condition_by_laplace(setting, setting.laplace(y), setting.backend, as_reporter(None))

    def fit(self, y: Any, *, reml: bool = False, progress: Progress = None) -> Posterior:
        """Return the posterior at the hyperparameters of highest likelihood.

        The search starts at the kernel's values. If those lead nowhere, as when they are in the wrong units,
        it goes on from values that it reads off the data. It is local, and stays within the kernel's bounds.

        Parameters
        ----------
        y : array of shape (n,)
            The observations.
        reml : bool
            Whether to maximize the restricted likelihood, which allows for the trend having been estimated.
            Only the Gaussian likelihood has one.
        progress : bool or callable, optional
            True shows progress. A function gets (stage, done, total).
        """
        return fit(self._setting, self._checked(y), bool(reml), as_reporter(progress))

    def __repr__(self) -> str:
        model = self._setting.model
        return f"<GaussianProcess of {model.kernel} at {len(model.points):,} points, by {self.method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_setting": copy.copy(self._setting)}

    def _evaluate(self, y: Array, theta: Any, with_gradient: bool) -> tuple[float, Array]:
        try:
            likelihood, backend = self._held_for(y)
        except NotPositiveDefiniteError:
            if theta is None:
                return impossible(self._setting.model)
            raise  # The pattern is the own kernel's, so this says nothing about theta.
        with np.errstate(all="ignore"):
            model = self._model_at(theta)
            if theta is None or not is_absurd(theta):
                return evaluate(likelihood, backend, model, with_gradient)
            with contextlib.suppress(ValueError, ArithmeticError):
                value, gradient = evaluate(likelihood, backend, model, with_gradient)
                if math.isfinite(value) and np.isfinite(gradient).all():
                    return value, gradient
            return impossible(model)

    def _score_in_theta_and_y(self, y: Array, theta: Array) -> tuple[float, Array, Array]:
        """The Gaussian log-likelihood and both gradients. That in y is −H⁻¹r, as the trend is at its best."""
        likelihood, model = self._setting.likelihood(y), self._model_at(theta)
        sums = self._held.sums(model, likelihood.columns, True)
        solved = self._held.matrix(model).solve(likelihood.columns) if sums.solved is None else sums.solved
        in_y = -np.einsum("nc,c->n", solved, likelihood.to_residuals(sums.gram)[:, 0])
        return likelihood.value(sums), likelihood.gradient(sums), in_y

    @functools.cached_property
    def _held(self) -> Backend:
        """The back end with the tree or the pattern of the own kernel."""
        return self._setting.backend.held_at(self._setting.model)

    def _held_for(self, y: Array) -> tuple[Any, Backend]:
        """The likelihood of y, and its held back end. In Laplace's approximation, that depends on y too."""
        setting = self._setting
        if setting.family is None:
            return setting.likelihood(y), self._held
        kept = self._laplace
        if kept is None or not np.array_equal(y, kept[0].y):
            likelihood = setting.laplace(y, SMOOTH)
            kept = self._laplace = likelihood, likelihood.hold(setting.backend, setting.model, None)
        # Each caller gets a copy with the same start, so that no result depends on an earlier call.
        return copy.copy(kept[0]), kept[1]

    def _last_y(self) -> Array:
        if self._laplace is None:
            name = self._setting.family.name
            raise ValueError(f'With likelihood="{name}" the covariance depends on y. Pass y=y.')
        return self._laplace[0].y

    def _draws(self, count: int, rng: np.random.Generator) -> Array:
        model = self._setting.model
        size = len(model.points)
        if model.white_noise().min() > 0:
            with contextlib.suppress(NotPositiveDefiniteError):
                if self.method == "dense":
                    return rng.standard_normal((count, size)) @ cholesky_factor(model).T
                return self._held.matrix(model).sample(count, rng)
        # Without noise the covariance may be singular, and has no factor.
        if size > DENSE_SAMPLE_SIZE:
            return prior_sample(model.matrix(), count, rng).T
        covariance = kernel_values(model.kernel, model.points) + np.diag(model.noise)
        return dense_draws(covariance, covariance.max(), count, rng).T

    def _checked(self, y: Any) -> Array:
        values = as_observations(y, len(self._setting.model.points))
        if self._setting.family is not None:
            self._setting.family.require_possible(values)
        return values

    def _model_at(self, theta: Any) -> Model:
        if theta is None:
            return self._setting.model
        theta, kernel = np.atleast_1d(as_numbers(theta, "theta")), self.kernel
        if theta.ndim != 1:
            raise ValueError(f"theta must be one vector, as kernel.theta is, not of shape {theta.shape}.")
        set_theta(kernel, theta)
        return replace(self._setting.model, kernel=kernel)


def fit(
    setting: Setting, y: Array, reml: bool, report: Reporter, restarts: Sequence[Array] = ()
) -> Posterior:
    """Search for the hyperparameters, and condition on y there."""
    will_search = setting.model.kernel.n_dims > 0
    setting.warn_if_slow(will_search)
    if setting.family is not None:
        if reml:
            raise ValueError('reml applies to likelihood="gaussian" only. Leave it out.')
        return fit_by_laplace(setting, y, report, restarts)
    if not will_search:
        return condition(setting, y, reml, setting.backend, report)

    search = Search(setting, setting.likelihood(y, reml), report)
    can_go_dense = setting.backend.expected_kl > 0 and is_dense_affordable(setting.model)
    try:
        end, backend = search.maximize(restarts)
        if end.converged or not can_go_dense:
            warn_if_short(end)
            posterior = condition(setting.at_estimates(end.theta), y, reml, backend, report)
            _warn_if_misled(posterior, end, backend)
            return posterior
        setting = setting.with_kernel(setting.model.kernel.clone_with_theta(end.theta))
    except NotPositiveDefiniteError:
        if not can_go_dense:
            raise
    warn(
        f"The best covariance is too near singular for the {setting.method} factor, so the fit goes on with "
        'a dense one. Pass method="dense", or raise the noise variance (noise or alpha).',
        PerformanceWarning,
    )
    return fit(replace(setting, method="dense"), y, reml, report, restarts)


def is_absurd(theta: Any) -> bool:
    """Whether a sampler has strayed so far that a failure there only means "step back"."""
    return bool(np.abs(theta).max(initial=0.0) >= _ABSURD_THETA)


def _warn_if_misled(posterior: Posterior, end: Optimum, backend: Backend) -> None:
    """Compare the factor's rᵀH⁻¹r, which the search has seen, with that of the exact solve.

    On data from the model they differ by about √(8 KL). Far more shows that the data have what the model
    holds to be nearly impossible, and there the factor is far off.
    """
    if backend.expected_kl == 0 or end.is_corrected:
        return
    setting, fit = posterior._setting, posterior._fit
    residuals = setting.targets(posterior._y) - setting.basis @ fit.coefficients
    # An exact factor is not the one that the search has seen.
    H = backend.matrix(setting.model) if posterior._kriging.is_exact else posterior._kriging.H
    gap = abs(float((residuals * H.solve(residuals)).sum()) - posterior._quadratic_form()) / 2
    usual = math.sqrt(2 * residuals.shape[1] * max(getattr(H, "kl", 0.0), backend.expected_kl))
    # The gap changes by about its own size when a hyperparameter changes by a factor of e.
    errors = [error for error in standard_errors(end.score.information) if error < 1]
    if gap > 5 * usual + 10 and gap * max(errors, default=0.0) > 2:
        warn(
            f"The search's likelihood was about {gap:.3g} nats from the exact one, so the estimates may be "
            "off by more than a standard error. The data do not look like a draw of this model: try a "
            'rougher kernel or more noise. Or lower max_kl, or pass method="dense".',
            ConvergenceWarning,
        )


# A pickle names its class, so name it by the path that will not change.
GaussianProcess.__module__ = "hodlrkit"
