"""scikit-learn's Gaussian process classifier, as a wrapper of the binomial ``GaussianProcess``.

scikit-learn's own class serves for all but the binary problems, which it hands to ``base_estimator_``.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn import gaussian_process
from sklearn.base import BaseEstimator, ClassifierMixin, _fit_context, clone
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from hodlrkit.gp._backend import Model
from hodlrkit.gp._families import Binomial
from hodlrkit.gp._inputs import as_floats, as_kernel, column_labels, require_labels
from hodlrkit.gp._process import GaussianProcess, fit
from hodlrkit.gp._scikit_learn import best_end, lbfgs, random_starts, refuse_masks, unless_improved, validated
from hodlrkit.gp._search import Search
from hodlrkit.gp._setting import DENSE_SIZE, METHODS, Setting, chosen_method
from hodlrkit.gp._trend import Trend
from hodlrkit.kernels._hyperparameters import set_theta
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
        labels = column_labels(X)
        default = ConstantKernel(1.0, "fixed") * RBF(1.0, "fixed")
        kernel = as_kernel(default if self.kernel is None else self.kernel, labels)
        X, y = validated(self, kernel, X, y)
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


@dataclass(eq=False, repr=False)
class BinaryClassifier(ClassifierMixin, BaseEstimator):
    """It takes checked data with two classes, and has the attributes of scikit-learn's but for ``L_``."""

    kernel: Any
    optimizer: Any
    n_restarts_optimizer: int
    copy_X_train: bool
    random_state: Any
    method: str
    labels: list[Any] | None

    def fit(self, X: Array, y: Array) -> "BinaryClassifier":
        self.X_train_ = np.copy(X) if self.copy_X_train else X
        self.classes_, self.y_train_ = np.unique(y, return_inverse=True)
        model = Model(clone(self.kernel), as_floats(np.array(X)), np.zeros(len(X)))
        method = chosen_method(self.method, model, family=Binomial())
        setting = Setting(model, Trend(None, model.points), method, labels=self.labels, family=Binomial())
        self.posterior_ = self._posterior(setting, self.y_train_.astype(float))
        self._process = GaussianProcess._of(self.posterior_._latent)
        self.kernel_ = self.posterior_.kernel
        self.log_marginal_likelihood_value_ = self.posterior_.log_likelihood.value
        self.pi_ = Binomial().mean(self.posterior_._field)
        self.W_sr_ = np.sqrt(self.pi_ * (1 - self.pi_))
        return self

    def predict(self, X: Array) -> Array:
        return self.classes_[(self._log_odds(X, return_std=False) > 0).astype(int)]

    def predict_proba(self, X: Array) -> Array:
        second = Binomial().moments(*self.latent_mean_and_variance(X))[0]
        return np.column_stack([1 - second, second])

    def latent_mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        means, deviations = self._log_odds(X, return_std=True)
        return means, deviations**2

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        if theta is None:
            return self.log_marginal_likelihood_value_
        if not clone_kernel:
            set_theta(self.kernel_, theta)
        return self._process.log_likelihood(self.y_train_, theta, gradient=eval_gradient)

    def _posterior(self, setting: Setting, y: Array) -> Any:
        kernel = setting.model.kernel
        if self.optimizer is None or not kernel.n_dims:
            return GaussianProcess._of(setting).condition(y)
        restarts = random_starts(kernel, self.n_restarts_optimizer, check_random_state(self.random_state))
        if callable(self.optimizer) or (len(y) <= DENSE_SIZE and setting.method == "dense"):
            theta = self._search_as_scikit_learn(setting, y, restarts)
            return GaussianProcess._of(setting.at_estimates(theta)).condition(y)
        return fit(setting, y, False, as_reporter(None), restarts)

    def _search_as_scikit_learn(self, setting: Setting, y: Array, restarts: list[Array]) -> Array:
        kernel, report = setting.model.kernel, as_reporter(None)
        search = Search(setting, setting.laplace(y), report)
        if setting.backend.expected_kl > 0:
            # Another optimizer needs one smooth objective, so the pattern is that of a rough estimate.
            setting = setting.with_kernel(search.rough_model().kernel)
        process = GaussianProcess._of(setting)

        def log_likelihood(theta: Array, eval_gradient: bool = False) -> Any:
            return process.log_likelihood(y, theta, gradient=eval_gradient)

        def own_optimizer(objective: Any, start: Array, bounds: Array) -> Any:
            return self.optimizer(objective, start, bounds=bounds)

        if callable(self.optimizer):
            return best_end(own_optimizer, log_likelihood, kernel, restarts, report)[0]
        return unless_improved(search, *best_end(lbfgs, log_likelihood, kernel, restarts, report))

    def _log_odds(self, X: Array, return_std: bool) -> Any:
        """As in scikit-learn, they include any white noise."""
        check_is_fitted(self)
        whole_kernel = self.posterior_._setting.model.kernel
        return self.posterior_.predict(X, return_std=return_std, part=whole_kernel)


# A pickle names its class, so name it by the path that will not change.
GaussianProcessClassifier.__module__ = "hodlrkit"
