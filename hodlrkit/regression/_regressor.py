"""scikit-learn's Gaussian process regressor, on HODLR matrices."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._accuracy import Accuracy
from hodlrkit.hodlr.construction._constructors import checked_goal
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.regression._compressor import Compressor
from hodlrkit.regression._likelihood import gradient, log_likelihood
from hodlrkit.regression._posterior import Posterior
from hodlrkit.regression._search import minimize
from hodlrkit.support._checks import EPS, Array, as_count, as_numbers
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._report import Report
from hodlrkit.validation._validate import validate


class GaussianProcessRegressor(gaussian_process.GaussianProcessRegressor):
    """Gaussian process regression in near-linear time, for points in one or two dimensions.

    Parameters
    ----------
    kernel, alpha, optimizer, n_restarts_optimizer, normalize_y, copy_X_train, n_targets, random_state
        As in scikit-learn.
    tol, rank, leaf_size
        As for ``compress``. By default the results are those of a dense Cholesky factorization.
    max_kl : float, optional
        A budget in nats for ``covariance_``. The search and the predictions keep the default accuracy.

    Attributes
    ----------
    X_train_, y_train_, kernel_, alpha_, log_marginal_likelihood_value_, n_features_in_, feature_names_in_
        As in scikit-learn.
    covariance_ : HODLR
        The compressed covariance of ``y_train_``.
    """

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

    def fit(self, X: Any, y: Any) -> "GaussianProcessRegressor":
        """Optimize the kernel's hyperparameters, and condition on the data. A failure changes nothing."""
        before = self.__dict__.copy()
        try:
            self._fit(X, y)
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the posterior mean at X, and on request its standard deviations or its dense covariance."""
        if not hasattr(self, "X_train_") or (return_std and return_cov):
            return super().predict(X, return_std, return_cov)
        X = validate_data(self, X, dtype="numeric", reset=False).astype(float, copy=False)
        compressor = self._predicting_compressor(self.covariance_)
        posterior = Posterior(self.kernel_, self._points(), self._noise, self.covariance_, X, compressor)
        means = (
            self._per_target(posterior.means(self.alpha_.reshape(len(self.alpha_), -1)), 1)
            + self._y_train_mean
        )
        if return_cov:
            return means, self._per_target(posterior.covariance()[..., None], 2)
        if not return_std:
            return means
        variances = posterior.variances()
        if (variances < 0).any():
            warn(
                f"Predicted variances down to {variances.min():.1e} were set to 0: they are below the "
                "accuracy of the covariance. Raise alpha, or lower tol or max_kl."
            )
        return means, np.sqrt(self._per_target(np.maximum(variances, 0)[:, None], 2))

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return the log marginal likelihood at ``theta``, by default the fitted one, and its gradient.

        It is −∞ where the covariance is not positive definite. ``clone_kernel=False`` changes ``kernel_``.
        """
        check_is_fitted(self, "X_train_")
        if theta is None:
            return super().log_marginal_likelihood(None, eval_gradient)
        if not clone_kernel:
            self.kernel_.theta = theta
        return self._likelihood(self.kernel_.clone_with_theta(theta), eval_gradient, self._compressor())

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return each observation's mean and variance given all the others, with the noise included."""
        check_is_fitted(self, "X_train_")
        blocks = SelectedInverse(self.covariance_._cholesky()).leaves()
        variances = 1 / blocks.diagonal(axis1=1, axis2=2).ravel()[self.covariance_._storage.tree.slots, None]
        means = self._targets() - variances * self.covariance_.solve(self._targets())
        return self._per_target(means, 1) + self._y_train_mean, self._per_target(variances, 2)

    def validate(self, **options: Any) -> Report:
        """Compare ``covariance_`` with the exact one. The options are those of ``hodlrkit.validate``."""
        check_is_fitted(self, "X_train_")
        return validate(self._exact(self.kernel_), self.covariance_, **options)

    @property
    def L_(self) -> Array:
        """The dense lower Cholesky factor of ``covariance_``, made on each access. Nothing here needs it."""
        return scipy.linalg.cholesky(self.covariance_.toarray(), lower=True, overwrite_a=True)

    def __dir__(self) -> list[str]:
        # Tools that read every attribute, such as a notebook's display, must not make a dense matrix.
        return [name for name in super().__dir__() if name != "L_"]

    def _fit(self, X: Any, y: Any) -> None:
        self._validate_params()
        compressor, budget = self._compressor(), checked_goal(self.tol, self.rank, self.max_kl)[1]
        self.kernel_ = _default_kernel() if self.kernel is None else clone(self.kernel)
        self._take_data(X, y)
        if self.optimizer is not None and self.kernel_.n_dims:
            self.kernel_.theta = self._best_theta(compressor)
            self.kernel_._check_bounds_params()
        H = compressor.fitted(self._exact(self.kernel_), budget)
        try:
            H.logdet()
        except NotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(
                f"For the kernel {self.kernel_}: {error} The noise variance is alpha."
            ) from None
        tight = (
            H if budget is None else self._predicting_compressor(H).fitted(self._exact(self.kernel_), None)
        )
        self.covariance_, self.alpha_ = H, tight.solve(self.y_train_)
        self.log_marginal_likelihood_value_ = log_likelihood(H, self._targets())

    def _take_data(self, X: Any, y: Any) -> None:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype="numeric")
        y = as_numbers(y, "y")
        count = y.shape[1] if y.ndim > 1 else 1
        if self.n_targets not in (None, count):
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter `n_targets`. "
                f"Got {count} != {self.n_targets}."
            )
        alpha = as_numbers(self.alpha, "alpha")
        if alpha.size != 1 and alpha.shape != (len(y),):
            raise ValueError(
                "alpha must be a scalar or an array with same number of elements as y. "
                f"({len(alpha)} != {len(y)})"
            )
        if (alpha < 0).any():
            raise ValueError(f"alpha is a variance and cannot be negative, but has {alpha.min():g}.")
        self._noise = np.full(len(y), alpha.ravel())
        self._y_train_mean, self._y_train_std = np.zeros(count), np.ones(count)
        if self.normalize_y:
            mean, spread = np.atleast_1d(y.mean(axis=0), y.std(axis=0))
            self._y_train_mean, self._y_train_std = (
                mean,
                np.where(spread > 10 * EPS * np.abs(mean), spread, 1.0),
            )
            y = (y - self._y_train_mean) / self._y_train_std
        self.X_train_, self.y_train_ = (X.copy(), y.copy()) if self.copy_X_train else (X, y)

    def _best_theta(self, compressor: Compressor) -> Array:
        bounds, rng = self.kernel_.bounds, check_random_state(self.random_state)
        if self.n_restarts_optimizer and not np.isfinite(bounds).all():
            raise ValueError("n_restarts_optimizer > 0 requires that all bounds are finite.")
        starts = [self.kernel_.theta, *(rng.uniform(*bounds.T) for _ in range(self.n_restarts_optimizer))]

        def objective(theta: Array, eval_gradient: bool = True) -> Any:
            result = self._likelihood(self.kernel_.clone_with_theta(theta), eval_gradient, compressor)
            return (-result[0], -result[1]) if eval_gradient else -result

        optimizer = self.optimizer if callable(self.optimizer) else minimize
        return min((optimizer(objective, start, bounds=bounds) for start in starts), key=lambda end: end[1])[
            0
        ]

    def _likelihood(self, kernel: Any, with_gradient: bool, compressor: Compressor) -> Any:
        A, slopes = self._exact(kernel), kernel.n_dims if with_gradient else 0
        H, scale = compressor.trial(A, slopes)
        if not H._is_definite():
            return (-math.inf, np.zeros(slopes)) if with_gradient else -math.inf
        value = log_likelihood(H, self._targets())
        return (value, gradient(A, H, scale, self._targets(), compressor)) if with_gradient else value

    def _compressor(self) -> Compressor:
        leaf_size = None if self.leaf_size is None else as_count(self.leaf_size, "leaf_size")
        return Compressor(checked_goal(self.tol, self.rank, self.max_kl)[0], leaf_size)

    def _predicting_compressor(self, H: HODLR) -> Compressor:
        return self._compressor() if H.kl is None else replace(self._compressor(), accuracy=Accuracy())

    def _exact(self, kernel: Any) -> KernelMatrix:
        return KernelMatrix(kernel, self.X_train_, self._noise)

    def _points(self) -> Array:
        return self.X_train_.astype(float, copy=False)

    def _targets(self) -> Array:
        return self.y_train_.reshape(len(self.y_train_), -1)

    def _per_target(self, values: Array, power: int) -> Array:
        """Undo the targets' scaling along the last axis, and drop that axis if there is one target."""
        values = values * self._y_train_std**power
        return values[..., 0] if values.shape[-1] == 1 else values


def _default_kernel() -> Any:
    # Whether its hyperparameters are fixed depends on the release of scikit-learn.
    return gaussian_process.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [0.0]).kernel_


# A pickle names its class, so name it by the path that will not change.
GaussianProcessRegressor.__module__ = "hodlrkit"
