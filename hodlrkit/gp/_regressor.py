"""scikit-learn's Gaussian process regressor, on hierarchical matrices."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
from sklearn import gaussian_process
from sklearn.base import _fit_context, clone
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from hodlrkit.gp import _lbfgs
from hodlrkit.gp._adapter import Adapter, Model
from hodlrkit.gp._arrays import as_columns, as_floats, as_noise, is_numeric, refuse_masks, squeezed
from hodlrkit.gp._dense_adapter import DenseAdapter
from hodlrkit.gp._edits import added_noise, edited_kriging, equivalent_model
from hodlrkit.gp._hodlr_adapter import HodlrAdapter
from hodlrkit.gp._hodlr_compressor import Compressor
from hodlrkit.gp._likelihood import Likelihood
from hodlrkit.gp._multiscale_adapter import MultiscaleAdapter
from hodlrkit.gp._posterior import Posterior, generalized_least_squares, leave_one_out
from hodlrkit.gp._staged_search import StagedSearch
from hodlrkit.gp._summary import Summary, hyperparameter_rows, trend_rows
from hodlrkit.gp._trend import Trend
from hodlrkit.gp.kriging import Kriging
from hodlrkit.kernels._hyperparameters import set_theta
from hodlrkit.support._checks import EPS, Array, all_finite, as_count, as_numbers, as_positive
from hodlrkit.support._cluster import require_client
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._progress import Progress, as_reporter
from hodlrkit.validation._report import Report
from hodlrkit.validation._validate import validate

# Up to this many observations, a dense fit ends sooner than the fast formats' loops take to compile.
_DENSE_SIZE = 1500
# Up to this many new points, samples come from the dense covariance, and are those of scikit-learn.
_DENSE_SAMPLE_SIZE = 2000
# SciPy's limit on the evaluations of one search.
_MOST_EVALUATIONS = 15_000
# A fit stores one of these, and the other is made on request.
_MATRICES = ("L_", "covariance_")


class GaussianProcessRegressor(gaussian_process.GaussianProcessRegressor):
    """Gaussian process regression, or kriging, in near-linear time for points in one to three dimensions.

    Parameters
    ----------
    kernel, alpha, optimizer, n_restarts_optimizer, normalize_y, copy_X_train, n_targets, random_state
        As in scikit-learn. With ``method="multiscale"``, the default optimizer is Fisher scoring.
    tol, rank, leaf_size
        As for ``compress``, with ``method="hodlr"``. By default the results are those of a dense Cholesky
        factorization.
    max_kl : float, optional
        A budget in nats for ``covariance_``, by default 1 with ``method="multiscale"``. Predictions are
        those of the exact model, whatever the budget.
    method : {"hodlr", "multiscale"}
        The format of the covariance: HODLR for 1-D and small 2-D problems, and the multiscale factor for
        large 2-D and 3-D ones. Up to 1,500 observations both compute densely, unless HODLR is given an
        accuracy or a leaf size.
    trend : {"constant", "linear"} or callable, optional
        The mean, as a linear model. A function gets X and returns the design matrix. The coefficients come
        from generalized least squares, and predicted variances include their uncertainty.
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
    L_ : array of shape (n, n)
        The lower Cholesky factor. A large model does not need it, and makes it each time it is read.
    covariance_ : HODLR or Multiscale
        The compressed covariance of ``y_train_``. A small model makes it when it is first read.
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
        "method": [StrOptions({"hodlr", "multiscale"})],
        "trend": [StrOptions({"constant", "linear"}), callable, None],
        "reml": ["boolean"],
    }
    # These defaults serve a model that an earlier release fitted, one whose attributes were set by hand, and
    # a subclass with an __init__ of its own.
    method, reml = "hodlr", False
    tol: float | None = None
    rank: int | None = None
    max_kl: float | None = None
    leaf_size: int | None = None
    trend: str | Callable[[Array], Any] | None = None
    progress: Progress = None
    client: Any = None
    _format = "dense"
    _fisher: Array | None = None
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
        trend: str | Callable[[Array], Any] | None = None,
        reml: bool = False,
        progress: Progress = None,
        client: Any = None,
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

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any) -> "GaussianProcessRegressor":
        """Optimize the kernel's hyperparameters, and condition on the data. A failure changes nothing.

        Parameters
        ----------
        X : array of shape (n, d)
            The points.
        y : array of shape (n,) or (n, n_targets)
            The observations. Several targets share the kernel.

        Returns
        -------
        self
        """
        before = vars(self).copy()
        try:
            for name in (*_MATRICES, "_fisher"):
                self.__dict__.pop(name, None)
            self._cache: dict[str, Any] = {}
            self.kernel_ = clone(_default_kernel() if self.kernel is None else self.kernel)
            self._take_data(X, y)
            self._condition(*self._optimize())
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
        posterior = self._posterior(X)
        if return_cov:
            means, spread = posterior.means_and_covariance()
            spread[is_missing], spread[:, is_missing] = np.nan, np.nan
        elif return_std:
            means, spread = posterior.means_and_variances()
            spread[is_missing] = np.nan
        else:
            means = posterior.means()
        means = means * self._y_train_std + self._y_train_mean
        if self._trend.size:
            means += self._trend.design(X) @ as_columns(self.trend_coef_)
        means[is_missing] = np.nan
        if return_cov:
            return squeezed(means), self._for_each_target(spread)
        if return_std:
            return squeezed(means), np.sqrt(self._for_each_target(_without_negatives(spread)))
        return squeezed(means)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw from the posterior. For many points, no dense covariance is made.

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
        if not hasattr(self, "X_train_"):
            return super().sample_y(X, n_samples, random_state)
        new, current = self._checked_queries(X)[0], self._current_model()
        is_few = len(new) <= _DENSE_SAMPLE_SIZE and self._format != "multiscale"
        if is_few or not is_numeric(new) or (model := equivalent_model(self._fitted, current)) is None:
            return super().sample_y(X, n_samples, random_state)
        rng = np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
        means = as_columns(self.predict(X))
        count = means.shape[1] * as_count(n_samples, "n_samples", 0)
        errors = Kriging(model.matrix(), self.covariance_, self.client).sample(new, count, rng)
        errors += self._posterior(new).trend_errors(count, rng)
        errors += np.sqrt(added_noise(model, current, new))[:, None] * rng.standard_normal(errors.shape)
        samples = means[..., None] + errors.reshape(*means.shape, n_samples) * np.reshape(
            self._y_train_std, (-1, 1)
        )
        return samples[:, 0] if means.shape[1] == 1 else samples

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
        if not hasattr(self, "X_train_"):
            check_is_fitted(self, "X_train_")
        if theta is None:
            return super().log_marginal_likelihood(None, eval_gradient)
        kernel = clone(self.kernel_) if clone_kernel else self.kernel_
        set_theta(kernel, theta)
        likelihood = self._likelihood()
        model = Model(kernel, self._points(), as_noise(self.alpha, len(likelihood.columns)))
        adapter = vars(self).get("_search_adapter") or self._adapter()
        try:
            sums = adapter.sums(model, likelihood.columns, eval_gradient)
        except NotPositiveDefiniteError:
            return (-math.inf, np.zeros(len(theta))) if eval_gradient else -math.inf
        return (
            (likelihood.value(sums), likelihood.gradient(sums)) if eval_gradient else likelihood.value(sums)
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each observation from all the others, with the hyperparameters held as they are.

        Returns
        -------
        means, variances : arrays of shape (n,) or (n, n_targets)
            The variances include the noise.
        """
        check_is_fitted(self, "X_train_")
        adapter, H = self._adapter_and_matrix()
        inverse_parts = functools.partial(adapter.inverse_parts, self._fitted, H)
        means, variances = leave_one_out(inverse_parts, self._basis(), as_columns(self.y_train_))
        return squeezed(means * self._y_train_std + self._y_train_mean), self._for_each_target(variances)

    def validate(self, **options: Any) -> Report:
        """Compare ``covariance_`` with the exact covariance.

        Parameters
        ----------
        **options
            Those of ``hodlrkit.validate``.

        Returns
        -------
        Report
        """
        check_is_fitted(self, "X_train_")
        return validate(self._fitted.matrix(), self.covariance_, **options)

    def summary(self) -> Summary:
        """Give each hyperparameter and trend coefficient with its standard error.

        The hyperparameters' errors come from the Fisher information, which can cost one more gradient.

        Returns
        -------
        Summary
            It prints as a table, with the log-likelihood and the KL spent, and has ``to_dict()``.
        """
        check_is_fitted(self, "X_train_")
        (adapter, H), kernel, basis = self._adapter_and_matrix(), self._fitted.kernel, self._basis()
        coefficients, information = as_columns(self.trend_coef_), np.empty((0, 0))
        if kernel.n_dims:
            information = adapter.information(self._fitted, H, basis if self.reml else basis[:, :0])
        errors = np.linalg.norm(self._trend.to_coefficients @ self._trend_root, axis=1)
        numbered = [f"x{index}" for index in range(self._trend.size)]
        names = self._trend.names(getattr(self, "feature_names_in_", numbered))
        return Summary(
            hyperparameter_rows(kernel, coefficients.shape[1] * information),
            trend_rows(names, coefficients, np.outer(errors, self._y_train_std)),
            float(self.log_marginal_likelihood_value_),
            getattr(H, "kl", 0.0),
            len(basis),
            self.method,
            bool(self.reml),
        )

    @property
    def L_(self) -> Array:
        """The dense lower Cholesky factor. A large model does not need it, and makes it on each access."""
        if "L_" in vars(self):
            return vars(self)["L_"]
        return scipy.linalg.cholesky(self.covariance_.toarray(), lower=True, overwrite_a=True)

    @L_.setter
    def L_(self, factor: Array) -> None:
        self.__dict__["L_"] = factor

    @functools.cached_property
    def covariance_(self) -> Any:
        """The compressed covariance of ``y_train_``. A small model makes it on the first access."""
        check_is_fitted(self, "X_train_")
        return self._compressing_adapter().factorize(self._fitted, np.zeros((len(self._fitted.points), 1)))[0]

    def __dir__(self) -> list[str]:
        # Tools that read every attribute, such as a notebook's display, must not start such work.
        return [name for name in super().__dir__() if name not in _MATRICES or name in vars(self)]

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "client": None}
        return {**state, "_cache": {}} if "_cache" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_noise" in state:  # A model that version 0.1 fitted.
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
        return _lbfgs.minimize(obj_func, initial_theta, bounds)

    def _take_data(self, X: Any, y: Any) -> None:
        refuse_masks(X=X, y=y)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **self._input_rules())
        y = as_numbers(y, "y")
        count = as_columns(y).shape[1]
        if self.n_targets not in (None, count):
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter `n_targets`. "
                f"Got {count} != {self.n_targets}."
            )
        self.X_train_ = X.copy() if self.copy_X_train else X
        self._trend = Trend(self.trend, self._points())
        self._y_train_mean, self._y_train_std = np.zeros(count), np.ones(count)
        if self.normalize_y:
            mean, spread = y.mean(axis=0), y.std(axis=0)
            self._y_train_std = np.where(spread > 10 * EPS * np.abs(mean), spread, 1.0)[()]
            # A trend with an intercept keeps the mean, so that its coefficients are those of y itself.
            self._y_train_mean = 0 * mean if self._trend.spans_constants(self._points()) else mean
            y = (y - self._y_train_mean) / self._y_train_std
        self.y_train_ = y.copy() if self.copy_X_train else y
        self._format = self._choose_format()

    def _choose_format(self) -> str:
        given = [name for name in ("tol", "rank", "leaf_size") if getattr(self, name) is not None]
        if self.method == "multiscale" and given:
            raise ValueError(f'{given[0]} applies to method="hodlr" only. Set the accuracy with max_kl.')
        if self.method != "multiscale" and self.client is not None:
            raise ValueError('Only method="multiscale" runs on a cluster. Pass that, or leave client out.')
        if self.client is not None:
            require_client(self.client)
        if self.max_kl is not None:
            as_positive(self.max_kl, "max_kl")
        wants_compression = self.method == "hodlr" and (given or self.max_kl is not None)
        is_small = len(self.X_train_) <= _DENSE_SIZE and not wants_compression
        return "dense" if is_small or not is_numeric(self.X_train_) else self.method

    def _optimize(self) -> tuple[Adapter, float | None]:
        """Set ``kernel_.theta``. Return the adapter to go on with, and the best value of any search."""
        adapter, report = self._adapter(), as_reporter(self.progress)
        model = Model(self.kernel_, self._points(), as_noise(self.alpha, len(self.X_train_)))
        self._rng = check_random_state(self.random_state)
        will_search = self.optimizer is not None and self.kernel_.n_dims > 0
        if isinstance(adapter, HodlrAdapter):
            adapter.warn_if_slow(model, will_search)
        if not will_search:
            return adapter, None
        theta, bounds, counter = self.kernel_.theta, self.kernel_.bounds, itertools.count(1)
        if self.n_restarts_optimizer and not np.isfinite(bounds).all():
            raise ValueError("n_restarts_optimizer > 0 requires that all bounds are finite.")

        def objective(theta: Array, eval_gradient: bool = True) -> Any:
            report("fit: likelihoods", next(counter), _MOST_EVALUATIONS * (1 + self.n_restarts_optimizer))
            if not eval_gradient:
                return -self.log_marginal_likelihood(theta, clone_kernel=False)
            value, gradient = self.log_marginal_likelihood(theta, eval_gradient=True, clone_kernel=False)
            return -value, -gradient

        self._search_adapter, search = adapter, None
        minimize: Callable[..., Any] = functools.partial(self._constrained_optimization, objective)
        if self.method == "multiscale" and is_numeric(model.points):
            multiscale = adapter if isinstance(adapter, MultiscaleAdapter) else None
            search = StagedSearch(model, self._likelihood(), multiscale, report)
            if not self._has_custom_search():
                minimize = search.minimize
            elif multiscale is not None:
                # Another optimizer needs one smooth objective, so the pattern is that of a rough estimate.
                self._search_adapter = multiscale.held_at(
                    search.rough_model(theta, bounds), multiscale.max_kl
                )
        ends = [minimize(theta, bounds)]
        ends += [minimize(self._rng.uniform(*bounds.T), bounds) for _ in range(self.n_restarts_optimizer)]
        del self._search_adapter
        theta, least = min(ends, key=lambda end: end[1])
        self.kernel_.theta, self._fisher = theta, search.fisher_at.get(tuple(theta)) if search else None
        self.kernel_._check_bounds_params()
        return adapter, -least

    def _condition(self, adapter: Adapter, best: float | None) -> None:
        self.__dict__.pop("_fitted", None)
        likelihood, report = self._likelihood(), as_reporter(self.progress)
        report("fit: factorize and solve", 0, 2)
        try:
            H, sums = adapter.factorize(self._fitted, likelihood.columns)
        except NotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(
                f"For the kernel {self.kernel_}: {error} The noise variance is alpha."
            ) from None
        setattr(self, "L_" if self._format == "dense" else "covariance_", H)
        report("fit: factorize and solve", 1, 2)
        solve = adapter.kriging(self._fitted, H).solve
        fit = generalized_least_squares(solve, self._basis(), as_columns(self.y_train_))
        self.alpha_ = fit.weights.reshape(self.y_train_.shape)
        coefficients = self._trend.to_coefficients @ fit.coefficients * self._y_train_std
        self.trend_coef_ = coefficients.reshape(len(coefficients), *self.y_train_.shape[1:])
        self._trend_root, self._trend_weights = fit.root, fit.trend_weights
        # As in scikit-learn, the value is whatever the user's own likelihood or optimizer says.
        if best is None and self._overrides("log_marginal_likelihood"):
            best = self.log_marginal_likelihood(self.kernel_.theta, clone_kernel=False)
        elif best is None or not self._has_custom_search():
            best = likelihood.value(sums)
        self.log_marginal_likelihood_value_ = best
        report("fit: factorize and solve", 2, 2)

    @functools.cached_property
    def _fitted(self) -> Model:
        """The model as ``fit`` left it. Later edits to ``kernel_`` and ``X_train_`` do not reach it."""
        points = self._points().copy()
        return Model(copy.deepcopy(self.kernel_), points, as_noise(self.alpha, len(points)))

    def _has_custom_search(self) -> bool:
        return self.optimizer != "fmin_l_bfgs_b" or any(map(self._overrides, _HOOKS))

    def _overrides(self, name: str) -> bool:
        return getattr(getattr(self, name), "__func__", None) is not _HOOKS[name]

    def _adapter(self) -> Adapter:
        return DenseAdapter() if self._format == "dense" else self._compressing_adapter()

    def _compressing_adapter(self) -> HodlrAdapter | MultiscaleAdapter:
        if (self.method if self._format == "dense" else self._format) == "hodlr":
            return HodlrAdapter(Compressor.checked(self.tol, self.rank, self.max_kl, self.leaf_size))
        fitted = self._fitted if "covariance_" in vars(self) else None
        max_kl = 1.0 if self.max_kl is None else float(self.max_kl)
        return MultiscaleAdapter(
            max_kl,
            self.client,
            self.progress,
            fitted=fitted,
            fisher=self._fisher,
            cache=vars(self).get("_cache", {}),
        )

    def _adapter_and_matrix(self) -> tuple[Adapter, Any]:
        """As in scikit-learn, predictions follow an ``L_`` that the user has assigned."""
        return (DenseAdapter(), self.L_) if "L_" in vars(self) else (self._adapter(), self.covariance_)

    def _posterior(self, new: Array) -> Posterior:
        (adapter, H), current = self._adapter_and_matrix(), self._current_model()
        if isinstance(adapter, DenseAdapter):
            kriging: Any = adapter.kriging(current, H)
        else:
            kriging = edited_kriging(adapter, H, self._fitted, current)
        spread = self._trend.basis(new) @ self._trend_root
        return Posterior(kriging, new, as_columns(self.alpha_), spread, self._trend_weights)

    def _checked_queries(self, X: Any) -> tuple[Array, Array]:
        """The points, and the rows that were not finite, which ``assume_finite`` lets through."""
        refuse_masks(X=X)
        X = as_floats(validate_data(self, X, reset=False, **self._input_rules()))
        if not is_numeric(X) or all_finite(X):
            return X, np.empty(0, int)
        is_finite = np.isfinite(X).all(axis=1)
        return np.where(is_finite[:, None], X, self._points()[0]), np.flatnonzero(~is_finite)

    def _input_rules(self) -> dict[str, Any]:
        needs_vectors = self.kernel_.requires_vector_input
        return {"dtype": "numeric" if needs_vectors else None, "ensure_2d": needs_vectors}

    def _likelihood(self) -> Likelihood:
        return Likelihood.of(as_columns(self.y_train_), self._basis(), self.reml, self._trend.log_volume)

    def _current_model(self) -> Model:
        points, noise = self._points(), self._fitted.noise
        return Model(
            self.kernel_, points, noise if len(noise) == len(points) else np.resize(noise, len(points))
        )

    def _points(self) -> Array:
        return as_floats(np.asarray(self.X_train_))

    def _basis(self) -> Array:
        return self._trend.basis(self._points())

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


def _without_negatives(variances: Array) -> Array:
    if (variances < 0).any():
        warn(
            f"Predicted variances smaller than 0, down to {np.nanmin(variances):.1e}, were set to 0: they "
            "are below the accuracy of the covariance. Raise alpha, or lower tol or max_kl."
        )
    return np.maximum(variances, 0)
