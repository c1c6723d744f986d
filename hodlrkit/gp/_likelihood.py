"""The Gaussian log-likelihood and its gradient, with the trend profiled out or, under REML, integrated out.

For a design F with q columns and the residual r = y − F β of generalized least squares,

    −2 log L = log det H + rᵀH⁻¹r + n log 2π,

and REML adds log det FᵀH⁻¹F − q log 2π. Both are functions of log det H and of the Gram matrix of [F y] in
H⁻¹, so any format that gives those sums and their derivatives will do. Cost: that of the sums.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", arXiv 1905.08374.
Gilmour, Thompson and Cullis, "Average information REML", Biometrics 51 (1995).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from hodlrkit.gp._backend import Backend, Model, Sums, inner_products
from hodlrkit.gp._fisher_scoring import Score
from hodlrkit.kernels._known_kernels import theta_size
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError


class FalseMaximum(Exception):
    """A search has climbed to where the likelihood is high only through an error of its approximation."""


class Correction(NamedTuple):
    """What turns an approximate gradient into the exact model's, at one value of ``theta``."""

    #: Without the correction.
    score: Score
    slope: Array
    #: The covariance of the slope's own error.
    scatter: Array


class Likelihood(Protocol):
    """What the search maximizes: a function of the kernel alone, with all other parameters at their best."""

    #: The KL of a search's first pattern.
    loosest_nats_per_point: ClassVar[float]
    #: Whether a score's information is the likelihood's own, so that a step gains what it promises.
    has_exact_information: ClassVar[bool]

    @property
    def residuals(self) -> Array:
        """Roughly the field without its trend, from which a search can read a start."""

    def on_subset(self, rows: Array) -> "Likelihood":
        """The likelihood of some observations."""

    def thinned(self) -> "tuple[Array, Likelihood] | None":
        """Far fewer rows that hold most of the information, with their likelihood, if there are such."""
        return None

    def hold(self, backend: Backend, model: Model, max_kl: float | None) -> Backend:
        """``backend.held_at`` the covariance that this likelihood factorizes."""
        return backend.held_at(model, max_kl)

    def value_at(self, backend: Backend, model: Model) -> float:
        """The log-likelihood."""

    def value_and_gradient_at(self, backend: Backend, model: Model) -> tuple[float, Array]:
        """It, with its gradient in ``theta``."""

    def score_at(self, backend: Backend, model: Model) -> Score:
        """Both, with the information, which may take more solves. It may raise ``FalseMaximum``."""

    def correction_at(self, backend: Backend, model: Model, tick: Callable[[], object]) -> Correction | None:
        """None unless the back end has a cheap way to the exact gradient."""
        return None


def evaluate(
    likelihood: Likelihood, backend: Backend, model: Model, with_gradient: bool = False
) -> tuple[float, Array]:
    """The value, or −∞ if the covariance is not positive definite, and any gradient that is asked for."""
    try:
        if with_gradient:
            return likelihood.value_and_gradient_at(backend, model)
        return likelihood.value_at(backend, model), np.empty(0)
    except NotPositiveDefiniteError:
        return impossible(model)


def impossible(model: Model) -> tuple[float, Array]:
    """The value and the gradient that make an optimizer or a sampler step back."""
    return -math.inf, np.zeros(theta_size(model.kernel))


def basis_on_rows(basis: Array, rows: Array) -> Array:
    """An orthonormal basis of the trend on some observations, without the parts that vanish there."""
    vectors, values = np.linalg.svd(basis[rows], full_matrices=False)[:2]
    return vectors[:, values > 1e-8]


@dataclass(frozen=True)
class GaussianLikelihood(Likelihood):
    """The sum over independent targets, each with trend coefficients of its own."""

    #: An orthonormal basis of the trend, and then the targets.
    columns: Array
    trend_size: int
    target_count: int
    reml: bool
    #: log det FᵀF, which the basis has lost.
    log_volume: float

    # Looser patterns are hardly cheaper.
    loosest_nats_per_point = 0.03
    has_exact_information = True

    @classmethod
    def of(cls, targets: Array, basis: Array, reml: bool, log_volume: float = 0.0) -> "GaussianLikelihood":
        count = targets.shape[1]
        # A large mean would otherwise cancel in the Gram matrix.
        residuals = targets - basis @ inner_products(basis, targets) if basis.size else targets
        if count > len(targets):
            # Only residuals @ residuals.T matters, and n columns can carry that.
            residuals = np.transpose(np.linalg.qr(residuals.T, mode="r"))
        return cls(np.hstack([basis, residuals]), basis.shape[1], count, reml and basis.size > 0, log_volume)

    def on_subset(self, rows: Array) -> "GaussianLikelihood":
        basis = basis_on_rows(self.columns[:, : self.trend_size], rows)
        return self.of(self.residuals[rows], basis, self.reml)

    @property
    def residuals(self) -> Array:
        """The targets after ordinary least squares."""
        return self.columns[:, self.trend_size :]

    def value_at(self, backend: Backend, model: Model) -> float:
        return self.value(backend.sums(model, self.columns, False))

    def value_and_gradient_at(self, backend: Backend, model: Model) -> tuple[float, Array]:
        sums = backend.sums(model, self.columns, True)
        return self.value(sums), self.gradient(sums)

    def score_at(self, backend: Backend, model: Model) -> Score:
        return self.score(backend.sums(model, self.columns, True))

    def correction_at(self, backend: Backend, model: Model, tick: Callable[[], object]) -> Correction | None:
        if (checked := backend.checked_sums(model, self.columns, tick)) is None:
            return None
        score = self.score(checked.approximate)
        slope = self.gradient(checked.exact) - score.gradient
        return Correction(score, slope, (self.target_count / 2) ** 2 * checked.scatter)

    def score(self, sums: Sums) -> Score:
        information = sums.information(self.to_residuals(sums.gram), self.target_count)
        return Score(
            self.value(sums), self.gradient(sums), information, self.target_count * len(self.columns)
        )

    def value(self, sums: Sums) -> float:
        q = self.trend_size
        each = sums.logdet + len(self.columns) * math.log(2 * math.pi)
        if self.reml:
            each += np.linalg.slogdet(sums.gram[:q, :q])[1] + self.log_volume - q * math.log(2 * math.pi)
        return -float(self.target_count * each + self.quadratic_form(sums.gram)) / 2

    def gradient(self, sums: Sums) -> Array:
        # The coefficients minimize the quadratic form, so their own derivatives drop out.
        q, combination = self.trend_size, self.to_residuals(sums.gram)
        weights = combination @ combination.T
        if self.reml:
            weights[:q, :q] += self.target_count * np.linalg.inv(sums.gram[:q, :q])
        return -(self.target_count * sums.logdet_gradient + (sums.gram_gradient * weights).sum((1, 2))) / 2

    def quadratic_form(self, gram: Array) -> float:
        """rᵀH⁻¹r, summed over the targets."""
        combination = self.to_residuals(gram)
        return float((combination * (gram @ combination)).sum())

    def to_residuals(self, gram: Array) -> Array:
        """V such that ``columns @ V`` are the residuals of generalized least squares."""
        q = self.trend_size
        if q == 0:
            return np.eye(len(gram))
        return np.vstack([-np.linalg.solve(gram[:q, :q], gram[:q, q:]), np.eye(len(gram) - q)])
