"""scikit-learn's Gaussian process regressor, as a wrapper of ``GaussianProcess`` and ``Posterior``.

What is here imitates scikit-learn's arguments, attributes and shapes. ``_scikit_learn`` imitates its search,
and ``_edits`` its predictions from attributes that the user has changed.
"""

import copy
import functools
import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn import gaussian_process
from sklearn.base import _fit_context, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted

from hodlrkit.gp import _dense, _setting
from hodlrkit.gp._backend import Model
from hodlrkit.gp._cross_validation import leave_one_out
from hodlrkit.gp._edits import (
    EditedKriging,
    backend_for,
    fitted_kriging,
    posterior_of_attributes,
    predictor_of,
)
from hodlrkit.gp._hodlr import HodlrBackend
from hodlrkit.gp._inputs import (
    as_columns,
    as_floats,
    as_kernel,
    as_noise,
    column_labels,
    is_numeric,
    require_labels,
    require_numeric_columns,
    squeezed,
)
from hodlrkit.gp._likelihood import evaluate
from hodlrkit.gp._multiscale import QUICK_SIZE, MultiscaleBackend
from hodlrkit.gp._posterior import Posterior, condition, without_negatives
from hodlrkit.gp._process import GaussianProcess, fit
from hodlrkit.gp._scikit_learn import best_end, lbfgs, random_starts, unless_improved, validated
from hodlrkit.gp._search import Search
from hodlrkit.gp._setting import METHODS, Setting, chosen_method, make_trend
from hodlrkit.gp._summary import Summary
from hodlrkit.gp._trend import Trend, generalized_least_squares
from hodlrkit.gp.kriging import require_room_for_draws
from hodlrkit.hodlr.construction._constructors import checked_goal, compress
from hodlrkit.kernels._hyperparameters import set_theta
from hodlrkit.support._checks import (
    EPS,
    Array,
    Progress,
    Reporter,
    all_finite,
    as_count,
    as_numbers,
    as_positive,
    as_reporter,
)
from hodlrkit.support._errors import warn
from hodlrkit.validation._report import Report
from hodlrkit.validation._validate import validate_model

# A fit stores some of these. The others are made when they are first read.
_LAZY = ("L_", "covariance_", "log_marginal_likelihood_value_", "posterior_")
_HODLR_OPTIONS = ("tol", "rank", "leaf_size")


class GaussianProcessRegressor(gaussian_process.GaussianProcessRegressor):
    """Gaussian process regression, or kriging, in near-linear time for points in one to three dimensions.

    Parameters
    ----------
    kernel, alpha, optimizer, n_restarts_optimizer, normalize_y, copy_X_train, n_targets, random_state
        As in scikit-learn. With ``method="multiscale"`` or "auto", the default optimizer is Fisher scoring.
        A search that ends on a plateau goes on from values that it reads off the data.
    n_jobs : int, optional
        Accepted as in scikit-learn 1.10. It has no effect: each likelihood already uses all the cores.
    tol, rank, leaf_size
        As for ``compress``, with ``method="hodlr"``. By default the results are those of a dense Cholesky
        factorization.
    max_kl : float, optional
        A budget in nats for ``covariance_``, by default 1 with ``method="multiscale"``. Predictions are
        those of the exact model, whatever the budget.
    method : {"hodlr", "multiscale", "dense", "auto"}
        The format of the covariance: HODLR for 1-D and small 2-D problems, the multiscale factor for large
        2-D and 3-D ones, or "auto" to have it chosen. Up to 1,500 observations all compute densely, unless
        HODLR is given an accuracy or a leaf size.
    trend : {"constant", "linear"}, list or callable, optional
        The mean, as in ``GaussianProcess``. Predicted variances include its coefficients' uncertainty.
    reml : bool
        Whether to maximize the restricted likelihood, which allows for the trend having been estimated.
    progress : bool or callable, optional
        True shows the progress of ``fit``. A function gets (stage, done, total).
    client : distributed.Client, optional
        Run the multiscale fit and its predictions on this Dask cluster. A clone shares the client, and a
        pickle or a copy drops it.

    Attributes
    ----------
    X_train_, y_train_, kernel_, alpha_, log_marginal_likelihood_value_, n_features_in_, feature_names_in_
        As in scikit-learn. With a trend, ``alpha_`` belongs to the residuals.
    posterior_ : Posterior
        The fitted model. It predicts in the units of y, while its kernel and its likelihood are those of
        ``y_train_``. Edits to the other attributes do not reach it.
    L_ : array of shape (n, n)
        The lower Cholesky factor. A large model does not need it, and makes it each time it is read.
    covariance_ : HODLR or Multiscale
        The compressed covariance of ``y_train_``. It is made when it is first read, unless the fit did.
    trend_coef_ : array of shape (q,) or (q, n_targets)
        In the units of y. For a linear trend: the intercept, and then one for each column of X.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from hodlrkit import GaussianProcessRegressor
    >>> X = np.linspace(0, 10, 200)[:, None]
    >>> y = 5 + 2 * X[:, 0] + np.sin(6 * X[:, 0])
    >>> model = GaussianProcessRegressor(RBF(0.3), alpha=0.01, trend="linear").fit(X, y)
    >>> means, deviations = model.predict([[np.pi]], return_std=True)
    >>> print(means.round(1), model.trend_coef_.round())
    [11.3] [5. 2.]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **gaussian_process.GaussianProcessRegressor._parameter_constraints,
        "alpha": [*gaussian_process.GaussianProcessRegressor._parameter_constraints["alpha"], "array-like"],
        "method": [StrOptions(set(METHODS))],
        "trend": [StrOptions({"constant", "linear"}), list, tuple, callable, None],
        "reml": ["boolean"],
    }
    # These defaults serve a model that an earlier release fitted, one whose attributes were set by hand, and
    # a subclass with an __init__ of its own.
    method, reml = "hodlr", False
    tol: float | None = None
    rank: int | None = None
    max_kl: float | None = None
    leaf_size: int | None = None
    trend: Any = None
    progress: Progress = None
    client: Any = None
    n_jobs: int | None = None
    _format = "dense"
    _labels: list[Any] | None = None
    _trend = Trend(None, np.empty((0, 0)))
    _trend_root = _trend_weights = np.empty((0, 0))

    def __init__(
        self,
        kernel: Any = None,
        *,
        alpha: Any = 1e-10,
        optimizer: Any = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: Any = None,
        tol: float | None = None,
        rank: int | None = None,
        max_kl: float | None = None,
        leaf_size: int | None = None,
        method: str = "hodlr",
        trend: Any = None,
        reml: bool = False,
        progress: Progress = None,
        client: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            kernel,
            alpha=alpha,
            optimizer=optimizer,
            n_restarts_optimizer=n_restarts_optimizer,
            normalize_y=normalize_y,
            copy_X_train=copy_X_train,
            n_targets=n_targets,
            random_state=random_state,
        )
        self.tol = tol
        self.rank = rank
        self.max_kl = max_kl
        self.leaf_size = leaf_size
        self.method = method
        self.trend = trend
        self.reml = reml
        self.progress = progress
        self.client = client
        self.n_jobs = n_jobs

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any) -> "GaussianProcessRegressor":
        """Optimize the kernel's hyperparameters, and condition on the data. A failure changes nothing.

        Parameters
        ----------
        X : array of shape (n, d)
            The points.
        y : array of shape (n,) or (n, n_targets)
            The observations. Several targets share the kernel.
        """
        before = vars(self).copy()
        try:
            for name in _LAZY:
                self.__dict__.pop(name, None)
            self._cache: dict[str, Any] = {}
            self._labels = column_labels(X)
            self.kernel_ = as_kernel(clone(self._given_kernel()), self._labels)
            self._take_data(X, y)
            self._fit_posterior()
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict at new points.

        Parameters
        ----------
        X : array of shape (m, d)
            The new points.
        return_std, return_cov : bool
            Whether to return the standard deviations too, or else the dense covariance.

        Returns
        -------
        means : array of shape (m,) or (m, n_targets)
        deviations : array of the same shape, if ``return_std``
        covariance : array of shape (m, m) or (m, m, n_targets), if ``return_cov``
        """
        if not hasattr(self, "X_train_") or (return_std and return_cov):
            return super().predict(X, return_std, return_cov)
        X, is_missing = self._checked_queries(X)
        predictor = predictor_of(self, X)
        means, variances = predictor.means_and_variances() if return_std else (predictor.means(), None)
        means = means * self._y_train_std + self._known_means(X)
        means[is_missing] = np.nan
        if return_cov:
            covariance = predictor.covariance()
            covariance[is_missing], covariance[:, is_missing] = np.nan, np.nan
            return squeezed(means), self._for_each_target(covariance)
        if variances is not None:
            variances[is_missing] = np.nan
            return squeezed(means), np.sqrt(self._for_each_target(without_negatives(variances)))
        return squeezed(means)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw from the posterior, or before ``fit`` from the prior. Many points need no dense matrix.

        Parameters
        ----------
        X : array of shape (m, d)
            The new points.
        n_samples : int
            How many draws.
        random_state : int or numpy.random.RandomState, optional
            The source of randomness.

        Returns
        -------
        array of shape (m, n_samples) or (m, n_targets, n_samples)
        """
        count = as_count(n_samples, "n_samples", 0)
        is_fitted = hasattr(self, "X_train_")
        new = self._checked_queries(X)[0] if is_fitted else np.asarray(X)
        require_room_for_draws(count, len(new), "n_samples")
        # For few points, the same seed gives scikit-learn's own draws.
        is_few = len(new) <= _dense.DENSE_SAMPLE_SIZE and self._format != "multiscale"
        if is_few or not is_numeric(new):
            return super().sample_y(X, n_samples, random_state)
        rng = np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
        if is_fitted:
            predictor = predictor_of(self, new)
            if isinstance(predictor.simple, EditedKriging):
                return super().sample_y(X, n_samples, random_state)
            draws = predictor.sample(count, rng, "n_samples") * np.reshape(self._y_train_std, (-1, 1))
            draws += self._known_means(new)[..., None]
        else:
            targets, prior = self.n_targets or 1, GaussianProcess(self._given_kernel(), X)
            draws = prior.sample(targets * count, rng).T.reshape(len(new), targets, count)
        return draws[:, 0] if draws.shape[1] == 1 else draws

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return the log-likelihood, with the trend profiled out, or the restricted one if ``reml`` is set.

        Parameters
        ----------
        theta : array of shape (p,), optional
            The logarithms of the hyperparameters, by default the fitted ones.
        eval_gradient : bool
            Whether to return the gradient too.
        clone_kernel : bool
            False writes ``theta`` into ``kernel_``.

        Returns
        -------
        value : float
            −∞ where the covariance is not positive definite.
        gradient : array of shape (p,), if ``eval_gradient``
        """
        # The check alone would slow a small search, which calls this at each step.
        if not hasattr(self, "X_train_"):
            check_is_fitted(self, "X_train_")
        if theta is None:
            return super().log_marginal_likelihood(None, eval_gradient)
        kernel = clone(self.kernel_) if clone_kernel else self.kernel_
        set_theta(kernel, theta)
        setting = self._current_setting(kernel)
        likelihood = setting.likelihood(self.y_train_, self.reml)
        backend, correction = backend_for(self, setting)
        value, gradient = evaluate(likelihood, backend, setting.model, eval_gradient)
        return (value + correction, gradient) if eval_gradient else value + correction

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each observation from all the others, with the hyperparameters held as they are.

        Returns
        -------
        means, variances : arrays of shape (n,) or (n, n_targets)
            The variances include the noise.
        """
        check_is_fitted(self, "X_train_")
        simple = fitted_kriging(self)
        basis, targets = self._trend.basis(self._points()), as_columns(self.y_train_)
        least_squares = generalized_least_squares(simple.solve, basis, targets)
        means, variances = leave_one_out(simple, least_squares, basis, targets)
        return squeezed(means * self._y_train_std + self._y_train_mean), self._for_each_target(variances)

    def validate(self, **options: Any) -> Report:
        """Compare ``covariance_`` with the exact covariance.

        Parameters
        ----------
        **options
            Those of ``hodlrkit.validate``.
        """
        check_is_fitted(self, "X_train_")
        has_budget = self.max_kl is not None or "multiscale" in (self.method, self._format)
        advice = "lower max_kl" if has_budget else "lower tol, or raise rank"
        return validate_model(self.posterior_._setting.model.matrix(), self.covariance_, advice, **options)

    def summary(self) -> Summary:
        """Give each hyperparameter and trend coefficient with its standard error, as ``posterior_`` does."""
        check_is_fitted(self, "X_train_")
        summary = self.posterior_.summary()
        if self._format != "dense":
            summary = replace(summary, kl=self.covariance_.kl)
        if (method := self._as_fitted("method")) != "auto":
            summary = replace(summary, method=method)
        return replace(summary, log_likelihood=float(self.log_marginal_likelihood_value_))

    @property
    def L_(self) -> Array:
        """The dense lower Cholesky factor. A large model does not need it, and makes it on each access."""
        if "L_" in vars(self):
            return vars(self)["L_"]
        return _dense.cholesky(self.covariance_.toarray(), 0.0)

    @L_.setter
    def L_(self, factor: Array) -> None:
        self.__dict__["L_"] = factor

    @functools.cached_property
    def covariance_(self) -> Any:
        """The compressed covariance of ``y_train_``, within ``max_kl``."""
        check_is_fitted(self, "X_train_")
        setting = self.posterior_._setting
        method, max_kl, rank = map(self._as_fitted, ("method", "max_kl", "rank"))
        if setting.method == "dense" and method != "auto":
            setting = replace(setting, method=method)
        A, backend = setting.model.matrix(), setting.backend
        if isinstance(backend, MultiscaleBackend):
            return backend.within_budget(A, as_reporter(self.progress))[0]
        if isinstance(backend, HodlrBackend) and max_kl is not None:
            # Predictions do not use this smaller matrix, as an exact cross matrix would magnify its errors.
            return compress(A, max_kl=max_kl, rank=rank, leaf_size=backend.leaf_size, rng=0)
        return backend.matrix(setting.model)

    @functools.cached_property
    def log_marginal_likelihood_value_(self) -> float:
        """The exact model's log-likelihood. ``posterior_.log_likelihood`` has its error bar."""
        check_is_fitted(self, "X_train_")
        return self.posterior_.log_likelihood.value

    @functools.cached_property
    def posterior_(self) -> Posterior:
        """The fitted model, in the units of y."""
        check_is_fitted(self, "X_train_")
        return self._in_users_units(posterior_of_attributes(self))

    def __dir__(self) -> list[str]:
        # Tools that read every attribute, such as a notebook's display, must not start such work.
        return [name for name in super().__dir__() if name not in _LAZY or name in vars(self)]

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "client": None}
        return {**state, "_cache": {}} if "_cache" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_noise" in state:  # A model of the first release.
            self._format = "hodlr"
            self._fitted = Model(copy.deepcopy(self.kernel_), self._points(), self.__dict__.pop("_noise"))
            self.trend_coef_ = np.empty((0, *self.y_train_.shape[1:]))

    def __sklearn_clone__(self) -> "GaussianProcessRegressor":
        if self.client is None:
            return super().__sklearn_clone__()
        twin = clone(copy.copy(self))
        twin.client = self.client
        return twin

    def _constrained_optimization(self, obj_func: Any, initial_theta: Array, bounds: Array) -> Any:
        """scikit-learn's hook: minimize from one start, and return the best ``theta`` with its value."""
        if self.optimizer != "fmin_l_bfgs_b":
            return super()._constrained_optimization(obj_func, initial_theta, bounds)
        theta, value, is_steep = lbfgs(obj_func, initial_theta, bounds)
        if is_steep:
            warn(
                "The fit stopped short of an optimum: L-BFGS made no more progress. Raise alpha, add a "
                "WhiteKernel, or scale the data.",
                ConvergenceWarning,
            )
        return theta, value

    def _take_data(self, X: Any, y: Any) -> None:
        require_numeric_columns(y, "y")
        X, y = validated(self, self.kernel_, X, y, multi_output=True, y_numeric=True)
        y = as_numbers(y, "y")
        count = as_columns(y).shape[1]
        if self.n_targets not in (None, count):
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter `n_targets`. "
                f"Got {count} != {self.n_targets}."
            )
        self.X_train_ = X.copy() if self.copy_X_train else X
        model = self._current_model(self.kernel_)
        self._trend = make_trend(self.trend, model, self._labels)
        self._y_train_mean, self._y_train_std = np.zeros(count), np.ones(count)
        if self.normalize_y:
            mean, spread = y.mean(axis=0), y.std(axis=0)
            self._y_train_std = np.where(spread > 10 * EPS * np.abs(mean), spread, 1.0)[()]
            # A trend with an intercept keeps the mean, so that its coefficients are those of y itself.
            self._y_train_mean = 0 * mean if self._trend.spans_constants(self._points()) else mean
            y = (y - self._y_train_mean) / self._y_train_std
        self.y_train_ = y.copy() if self.copy_X_train else y
        self._format = self._choose_format(model)
        self._fitted_with = {"method": self.method, "max_kl": self.max_kl, "rank": self.rank}

    def _choose_format(self, model: Model) -> str:
        given = [name for name in _HODLR_OPTIONS if getattr(self, name) is not None]
        if given and self.method not in ("hodlr", "auto"):
            raise ValueError(f'{given[0]} applies to method="hodlr" only. Set the accuracy with max_kl.')
        checked_goal(self.tol, self.rank, self.max_kl)
        if self.leaf_size is not None:
            as_count(self.leaf_size, "leaf_size")
        is_hodlr_tuned = bool(given) or (self.method == "hodlr" and self.max_kl is not None)
        method = chosen_method("hodlr" if is_hodlr_tuned else self.method, model, self.client)
        return method if is_hodlr_tuned or len(model.points) > _setting.DENSE_SIZE else "dense"

    def _fit_posterior(self) -> None:
        """Search, condition, and set the fitted attributes."""
        setting = self._current_setting(copy.deepcopy(self.kernel_))
        setting = replace(setting, model=replace(setting.model, points=setting.model.points.copy()))
        y, reml, report = self.y_train_.copy(), bool(self.reml), as_reporter(self.progress)
        self._rng = check_random_state(self.random_state)
        will_search = self.optimizer is not None and self.kernel_.n_dims > 0
        restarts = random_starts(self.kernel_, self.n_restarts_optimizer, self._rng) if will_search else []
        own_value = None
        if will_search and self.method in ("multiscale", "auto") and not self._has_own_search():
            posterior = fit(setting, y, reml, report, restarts)
        else:
            setting.warn_if_slow(will_search)
            if will_search:
                theta, own_value = self._search_as_scikit_learn(setting, restarts, report)
                setting = setting.at_estimates(theta)
            posterior = condition(setting, y, reml, setting.backend, report)
        self._take_posterior(posterior)
        # As in scikit-learn, the value is whatever the user's own likelihood or optimizer says.
        if own_value is None and self._overrides("log_marginal_likelihood"):
            own_value = self.log_marginal_likelihood(self.kernel_.theta)
        if own_value is not None:
            self.log_marginal_likelihood_value_ = own_value
        elif self._format != "multiscale":
            self.log_marginal_likelihood_value_ = posterior.log_likelihood.value

    def _search_as_scikit_learn(
        self, setting: Setting, restarts: list[Array], report: Reporter
    ) -> tuple[Array, float | None]:
        """L-BFGS or the user's own search. Return ``theta``, and the value that an own search reports."""
        search = Search(setting, setting.likelihood(self.y_train_, self.reml), report)
        backend = setting.backend
        if backend.expected_kl > 0:
            # Another optimizer needs one smooth objective, so the pattern is that of a rough estimate.
            backend = backend.held_at(search.rough_model(), setting.max_kl)
        is_own = self._has_own_search()
        optimizer = self._constrained_optimization if is_own else lbfgs
        log_likelihood = functools.partial(self.log_marginal_likelihood, clone_kernel=False)
        self._cache["searching"] = backend
        theta, value = best_end(optimizer, log_likelihood, setting.model.kernel, restarts, report)
        del self._cache["searching"]
        if is_own:
            return theta, value
        if math.isinf(value) and not setting.model.noise.any():
            return theta, None  # As in scikit-learn, the error that follows asks for some noise.
        return unless_improved(search, theta, value), None

    def _take_posterior(self, posterior: Posterior) -> None:
        self.posterior_ = self._in_users_units(posterior)
        self.kernel_ = posterior.kernel
        self.alpha_ = posterior._fit.weights.reshape(self.y_train_.shape).copy()
        self.trend_coef_ = posterior.trend_coef.reshape(self._trend.size, *self.y_train_.shape[1:])
        self._format = posterior._setting.method
        if self._format == "dense":
            self.L_ = posterior._H
        if self._format == "hodlr" and self.max_kl is None:
            self.covariance_ = posterior._H
        if self._format == "multiscale" and len(self.y_train_) <= QUICK_SIZE:
            self.covariance_ = posterior._H

    def _given_kernel(self) -> Any:
        return _default_kernel() if self.kernel is None else self.kernel

    def _as_fitted(self, name: str) -> Any:
        """A parameter as it was before any later ``set_params``. An old pickle has not kept that."""
        return vars(self).get("_fitted_with", {}).get(name, getattr(self, name))

    def _has_own_search(self) -> bool:
        return self.optimizer != "fmin_l_bfgs_b" or any(map(self._overrides, _HOOKS))

    def _overrides(self, name: str) -> bool:
        return getattr(getattr(self, name), "__func__", None) is not _HOOKS[name]

    def _known_means(self, new: Array) -> Array:
        """The trend and the mean that ``normalize_y`` took off, with one column for each target."""
        means: Array = np.zeros((len(new), as_columns(self.alpha_).shape[1])) + self._y_train_mean
        return means + self._trend.design(new) @ as_columns(self.trend_coef_) if self._trend.size else means

    def _in_users_units(self, posterior: Posterior) -> Posterior:
        posterior._location, posterior._scale = self._y_train_mean, self._y_train_std
        return posterior

    def _checked_queries(self, X: Any) -> tuple[Array, Array]:
        """The points, and the rows that were not finite, which ``assume_finite`` lets through."""
        given, X = X, as_floats(validated(self, self.kernel_, X, reset=False))
        # scikit-learn checks only labels that are strings.
        require_labels(given, self._labels)
        if not is_numeric(X) or all_finite(X):
            return X, np.empty(0, int)
        is_finite = np.isfinite(X).all(axis=1)
        return np.where(is_finite[:, None], X, self._points()[0]), np.flatnonzero(~is_finite)

    def _current_model(self, kernel: Any) -> Model:
        return Model(kernel, self._points(), as_noise(self.alpha, len(self.X_train_), "alpha", of="y"))

    def _current_setting(self, kernel: Any) -> Setting:
        options = {name: getattr(self, name) for name in _HODLR_OPTIONS}
        if self.max_kl is not None:
            options["rank"] = None  # Beside a KL budget, it caps ``covariance_`` alone.
        return Setting(
            self._current_model(kernel),
            self._trend,
            self._format,
            max_kl=1.0 if self.max_kl is None else as_positive(self.max_kl, "max_kl"),
            client=self.client,
            labels=self._labels or list(getattr(self, "feature_names_in_", [])) or None,
            hodlr_options=options,
        )

    def _points(self) -> Array:
        return as_floats(np.asarray(self.X_train_))

    def _for_each_target(self, variances: Array) -> Array:
        """Add an axis for the targets if there are several, and undo their scaling."""
        return squeezed(variances[..., None] * np.atleast_1d(self._y_train_std) ** 2)


# The methods that a subclass overrides to steer scikit-learn's fit.
_HOOKS = {
    name: vars(GaussianProcessRegressor)[name]
    for name in ("log_marginal_likelihood", "_constrained_optimization")
}
# A pickle names its class, so name it by the path that will not change.
GaussianProcessRegressor.__module__ = "hodlrkit"


@functools.cache
def _default_kernel() -> Any:
    # Whether its hyperparameters are fixed depends on the release of scikit-learn.
    return gaussian_process.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [0.0]).kernel_
