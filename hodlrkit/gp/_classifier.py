"""scikit-learn's Gaussian process classifier, as a wrapper of the binomial ``GaussianProcess``.

scikit-learn's own class serves for all but the binary problems, which it hands to ``base_estimator_``.
"""

import functools
from typing import Any, ClassVar

import numpy as np
from sklearn import gaussian_process
from sklearn.base import BaseEstimator, ClassifierMixin, _fit_context, clone
from sklearn.gaussian_process.kernels import RBF, CompoundKernel, ConstantKernel
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from hodlrkit.gp import _lbfgs
from hodlrkit.gp._backend import Model
from hodlrkit.gp._families import Binomial
from hodlrkit.gp._inputs import (
    as_floats,
    column_labels,
    is_numeric,
    refuse_masks,
    require_labels,
    require_numeric_columns,
)
from hodlrkit.gp._posterior import without_negatives
from hodlrkit.gp._process import GaussianProcess, at_estimates, checked_method, fit
from hodlrkit.gp._search import Search, random_starts
from hodlrkit.gp._setting import DENSE_SIZE, METHODS, Setting
from hodlrkit.gp._trend import Trend, UniversalKriging
from hodlrkit.kernels._hyperparameters import set_theta, with_column_names
from hodlrkit.support._checks import Array, as_reporter


class GaussianProcessClassifier(gaussian_process.GaussianProcessClassifier):
    """Gaussian process classification by Laplace's approximation, in near-linear time in up to 3 dimensions.

    Parameters
    ----------
    kernel, optimizer, n_restarts_optimizer, copy_X_train, random_state, multi_class, n_jobs
        As in scikit-learn. Beyond 1,500 observations the default optimizer is Fisher scoring. A search that
        ends on a plateau goes on from values that it reads off the data.
    max_iter_predict, warm_start
        Accepted as in scikit-learn. They have no effect: the mode is always found in full.
    method : {"auto", "dense", "hodlr", "multiscale"}
        The format of the covariance, as in ``GaussianProcess``.

    Attributes
    ----------
    base_estimator_, kernel_, log_marginal_likelihood_value_, classes_, n_classes_, n_features_in_
        As in scikit-learn.
    posterior_ : Posterior or list
        The fitted model of the second class against the first. With more, one for each binary problem.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from hodlrkit import GaussianProcessClassifier
    >>> X = np.linspace(0, 10, 100)[:, None]
    >>> y = np.where(np.sin(X[:, 0]) > 0, "wet", "dry")
    >>> model = GaussianProcessClassifier(9.0 * RBF(1.0), optimizer=None).fit(X, y)
    >>> print(model.predict([[1.5], [4.7]]), model.predict_proba([[1.5]]).round(1))
    ['wet' 'dry'] [[0. 1.]]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **gaussian_process.GaussianProcessClassifier._parameter_constraints,
        "method": [StrOptions(set(METHODS))],
    }

    def __init__(
        self,
        kernel: Any = None,
        *,
        optimizer: Any = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        max_iter_predict: int = 100,
        warm_start: bool = False,
        copy_X_train: bool = True,
        random_state: Any = None,
        multi_class: str = "one_vs_rest",
        n_jobs: int | None = None,
        method: str = "auto",
    ) -> None:
        super().__init__(
            kernel,
            optimizer=optimizer,
            n_restarts_optimizer=n_restarts_optimizer,
            max_iter_predict=max_iter_predict,
            warm_start=warm_start,
            copy_X_train=copy_X_train,
            random_state=random_state,
            multi_class=multi_class,
            n_jobs=n_jobs,
        )
        self.method = method

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any) -> "GaussianProcessClassifier":
        """Optimize the kernel's hyperparameters, and find the posterior of each binary problem.

        Parameters
        ----------
        X : array of shape (n, d)
            The points.
        y : array of shape (n,)
            Their classes.
        """
        if isinstance(self.kernel, CompoundKernel):
            raise ValueError("kernel cannot be a CompoundKernel")
        kernel = ConstantKernel(1.0, "fixed") * RBF(1.0, "fixed") if self.kernel is None else self.kernel
        kernel, needs_vectors = (
            with_column_names(clone(kernel), column_labels(X)),
            kernel.requires_vector_input,
        )
        labels = column_labels(X)
        refuse_masks(X=X, y=y)
        if needs_vectors:
            require_numeric_columns(X, "X")
        X, y = validate_data(self, X, y, ensure_2d=needs_vectors, dtype="numeric" if needs_vectors else None)
        check_classification_targets(y)
        if len(classes := np.unique(y)) == 1:
            raise ValueError(
                "GaussianProcessClassifier requires 2 or more distinct classes; got 1 class (only class "
                f"{classes[0]} is present)"
            )
        options = self.optimizer, self.n_restarts_optimizer, self.copy_X_train, self.random_state, self.method
        estimator = BinaryClassifier(kernel, *options, labels)
        if len(classes) > 2:
            strategy = OneVsRestClassifier if self.multi_class == "one_vs_rest" else OneVsOneClassifier
            estimator = strategy(estimator, n_jobs=self.n_jobs)
        self.base_estimator_ = estimator.fit(X, y)
        self.classes_, self.n_classes_, self._labels = classes, len(classes), labels
        binaries = getattr(estimator, "estimators_", [estimator])
        self.log_marginal_likelihood_value_ = np.mean([each.log_marginal_likelihood() for each in binaries])
        posteriors = [each.posterior_ for each in binaries]
        self.posterior_ = posteriors if len(classes) > 2 else posteriors[0]
        return self

    def predict(self, X: Any) -> Array:
        """Return the most probable class at each row of X.

        Parameters
        ----------
        X : array of shape (m, d)
            The new points.
        """
        return super().predict(self._checked(X))

    def predict_proba(self, X: Any) -> Array:
        """Return each class's probability at each row of X, over the uncertainty of the field.

        Parameters
        ----------
        X : array of shape (m, d)
            The new points.
        """
        return super().predict_proba(self._checked(X))

    def latent_mean_and_variance(self, X: Any) -> tuple[Array, Array]:
        """Return the mean and the variance of the log odds, for two classes.

        Parameters
        ----------
        X : array of shape (m, d)
            The new points.
        """
        return super().latent_mean_and_variance(self._checked(X))

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        refuse_masks(X=X)
        if not hasattr(self, "feature_names_in_"):  # scikit-learn checks only labels that are text.
            require_labels(X, self._labels)
        return X


class BinaryClassifier(ClassifierMixin, BaseEstimator):
    """It takes checked data with two classes, and has the attributes of scikit-learn's but for ``L_``."""

    def __init__(
        self,
        kernel: Any,
        optimizer: Any,
        n_restarts_optimizer: int,
        copy_X_train: bool,
        random_state: Any,
        method: str,
        labels: list[Any] | None,
    ) -> None:
        self.kernel = kernel
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.copy_X_train = copy_X_train
        self.random_state = random_state
        self.method = method
        self.labels = labels

    def fit(self, X: Array, y: Array) -> "BinaryClassifier":
        self.X_train_ = np.copy(X) if self.copy_X_train else X
        self.classes_, self.y_train_ = np.unique(y, return_inverse=True)
        model = Model(clone(self.kernel), as_floats(np.array(X)), np.zeros(len(X)))
        method = checked_method(self.method, model, None, Binomial()) if is_numeric(model.points) else "dense"
        setting = Setting(model, Trend(None, model.points), method, labels=self.labels, family=Binomial())
        self.posterior_ = self._posterior(setting, self.y_train_.astype(float))
        self._process = GaussianProcess._of(self.posterior_._latent)
        self.kernel_ = self.posterior_.kernel
        self.log_marginal_likelihood_value_ = self.posterior_.log_likelihood.value
        self.pi_ = Binomial().mean(self.posterior_._field)
        self.W_sr_ = np.sqrt(self.pi_ * (1 - self.pi_))
        return self

    def predict(self, X: Array) -> Array:
        return self.classes_[(self._predictor(X).means()[:, 0] > 0).astype(int)]

    def predict_proba(self, X: Array) -> Array:
        second = Binomial().moments(*self.latent_mean_and_variance(X))[0]
        return np.column_stack([1 - second, second])

    def latent_mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        means, variances = self._predictor(X).means_and_variances()
        return means[:, 0], without_negatives(variances)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        if theta is None:
            return self.log_marginal_likelihood_value_
        if not clone_kernel:
            set_theta(self.kernel_, theta)
        return self._process.log_likelihood(self.y_train_, theta, gradient=eval_gradient)

    def _posterior(self, setting: Setting, y: Array) -> Any:
        kernel, report = setting.model.kernel, as_reporter(None)
        if self.optimizer is None or not kernel.n_dims:
            return GaussianProcess._of(setting).condition(y)
        restarts = random_starts(kernel, self.n_restarts_optimizer, check_random_state(self.random_state))
        is_own = callable(self.optimizer)
        if not is_own and (len(y) > DENSE_SIZE or setting.method != "dense"):
            return fit(setting, y, False, report, restarts)
        search = Search(setting.model, setting.laplace(y), setting.backend, setting.max_kl, report)
        # Another optimizer needs one smooth objective, so the pattern is that of a rough estimate.
        held = search.rough_model(kernel.theta).kernel if setting.method == "multiscale" else kernel
        objective = functools.partial(_objective, GaussianProcess._of(setting.with_kernel(clone(held))), y)
        minimize = self.optimizer if is_own else _lbfgs.minimize
        ends = [minimize(objective, start, bounds=kernel.bounds) for start in (kernel.theta, *restarts)]
        theta, least, *_ = min(ends, key=lambda end: end[1])
        if not is_own:
            theta = _lbfgs.unless_improved(search, theta, least)
        return GaussianProcess._of(at_estimates(setting, theta)).condition(y)

    def _predictor(self, X: Array) -> UniversalKriging:
        check_is_fitted(self)
        posterior, new = self.posterior_, as_floats(np.asarray(X))
        return UniversalKriging(
            posterior._kriging, posterior._fit, new, np.empty((len(new), 0)), posterior.kernel
        )


def _objective(process: GaussianProcess, y: Array, theta: Array, eval_gradient: bool = True) -> Any:
    if not eval_gradient:
        return -process.log_likelihood(y, theta)
    value, gradient = process.log_likelihood(y, theta, gradient=True)
    return -value, -gradient


# A pickle names its class, so name it by the path that will not change.
GaussianProcessClassifier.__module__ = "hodlrkit"
