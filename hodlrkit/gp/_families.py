"""The distributions of an observation y given the field η at its point, other than the Gaussian.

Laplace's approximation needs the log-density ℓ, its slope ℓ′, the weight w = −ℓ″ and the slope of log w.
Since 1/w acts as a noise variance, ℓ must be concave in η.

A new family is one class here, listed in ``FAMILIES``. The defaults of ``Family`` suit counts with a log link
and no dispersion. ``Gamma`` shows what to override for other values and a dispersion, and ``Binomial`` for
another link.

McCullagh and Nelder, "Generalized Linear Models" (1989).
"""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import betaln, digamma, expit, gammaln, log_expit, logsumexp, ndtr, xlogy

from hodlrkit.gp._inputs import as_one_each
from hodlrkit.support._checks import Array, as_choice
from hodlrkit.support._errors import warn

#: Only a trial step or a meaningless model gets this far. The square of its exponential is still finite.
LARGEST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Family(abc.ABC):
    #: One number, or one for each observation.
    trials: Any = 1.0
    #: φ. It is 0 in the families that have none, and until it is fitted.
    dispersion: float = 0.0

    name: ClassVar[str]
    #: What y must be.
    support: ClassVar[str] = "a whole number from 0 up"
    has_dispersion: ClassVar[bool] = False
    is_count: ClassVar[bool] = True

    def is_possible(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def is_full(self, y: Array) -> Array:
        """Where y is as large as it can be."""
        return np.zeros(len(y), bool)

    def guess(self, y: Array) -> Array:
        """A finite η that suits each y on its own."""
        return np.log(y + 0.5)

    @abc.abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        """ℓ, with all its constants."""

    @abc.abstractmethod
    def slope(self, y: Array, eta: Array) -> Array:
        """ℓ′."""

    @abc.abstractmethod
    def weight(self, y: Array, eta: Array) -> tuple[Array, Any]:
        """w, and the slope of log w."""

    def in_dispersion(self, y: Array, eta: Array) -> tuple[Array, Array, Any]:
        """The derivatives of ℓ, ℓ′ and log w in log φ."""
        raise NotImplementedError

    @abc.abstractmethod
    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        """One y for each η."""

    def mean(self, eta: Array) -> Array:
        """The mean of y. This and ``moments`` serve the log link."""
        return np.exp(eta)

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and the variance of y where η is Gaussian. Given its mean μ, y must vary by φ μ².

        A count varies by μ more. A family with another variance overrides this.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(means + variances / 2)
            square = np.exp(2 * (means + variances))  # E μ²
            variance = square * (self.dispersion - np.expm1(-variances)) + (mean if self.is_count else 0.0)
        is_infinite = ~np.isfinite(variance)
        if count := np.count_nonzero(is_infinite):
            warn(
                f"At {count:,} points the field is so uncertain that the mean or the variance of y is "
                "infinite. That happens where y is all 0, or nearly so. Drop the trend, or bound the "
                "kernel's variance from above."
            )
        return mean, np.where(is_infinite, np.inf, variance)

    def on_subset(self, rows: Array) -> Self:
        return replace(self, trials=self.trials[rows]) if np.ndim(self.trials) else self

    def require_possible(self, y: Array) -> None:
        if not (is_possible := self.is_possible(y)).all():
            row = int(is_possible.argmin())
            raise ValueError(
                f'With likelihood="{self.name}", y must be {self.support}, but row {row} has {y[row]:.15g}.'
            )


class Binomial(Family):
    """Successes in ``trials``, each with the probability 1 / (1 + exp(−η))."""

    name, support = "binomial", "a whole number from 0 to trials (1 unless given)"

    def is_possible(self, y: Array) -> Array:
        return super().is_possible(y) & (y <= self.trials)

    def is_full(self, y: Array) -> Array:
        return y == self.trials

    def guess(self, y: Array) -> Array:
        return np.log((y + 0.5) / (self.trials - y + 0.5))

    def log_density(self, y: Array, eta: Array) -> Array:
        failures = self.trials - y
        ways = -np.log1p(self.trials) - betaln(y + 1, failures + 1)
        return ways + y * log_expit(eta) + failures * log_expit(-eta)

    def slope(self, y: Array, eta: Array) -> Array:
        return y * expit(-eta) - (self.trials - y) * expit(eta)

    def weight(self, y: Array, eta: Array) -> tuple[Array, Any]:
        return self.trials * expit(eta) * expit(-eta), -np.tanh(eta / 2)

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(self.trials, int), expit(eta)).astype(float)

    def mean(self, eta: Array) -> Array:
        return self.trials * expit(eta)

    def moments(self, means: Array, variances: Array) -> tuple[Array, Array]:
        # By symmetry take the rarer outcome, whose probability keeps its digits.
        rare, within = _logistic_normal(-np.abs(means), np.sqrt(variances))
        between = np.maximum(rare * (1 - rare) - within, 0)
        mean = self.trials * np.where(means > 0, 1 - rare, rare)
        return mean, self.trials * within + self.trials**2 * between


class Poisson(Family):
    """Counts with the mean μ = exp(η)."""

    name = "poisson"

    def log_density(self, y: Array, eta: Array) -> Array:
        # Measured from η = log y, large counts do not cancel.
        excess = eta - np.log(np.maximum(y, 1))
        at_best = xlogy(y, y) - y - gammaln(y + 1)
        return np.where(y > 0, at_best + y * (excess + 1 - _exp(excess)), -_exp(eta))

    def slope(self, y: Array, eta: Array) -> Array:
        return y - _exp(eta)

    def weight(self, y: Array, eta: Array) -> tuple[Array, Any]:
        return _exp(eta), 1.0

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return _poisson_draws(np.exp(eta), rng)


class NegativeBinomial(Family):
    """Counts with the mean μ = exp(η) and the variance μ + φ μ²."""

    name, has_dispersion = "negative_binomial", True

    def log_density(self, y: Array, eta: Array) -> Array:
        size, logit = self._size_and_logit(eta)
        return -np.log(y + size) - betaln(size, y + 1) + y * log_expit(logit) + size * log_expit(-logit)

    def slope(self, y: Array, eta: Array) -> Array:
        size, logit = self._size_and_logit(eta)
        return y * expit(-logit) - size * expit(logit)

    def weight(self, y: Array, eta: Array) -> tuple[Array, Any]:
        size, logit = self._size_and_logit(eta)
        return (y + size) * expit(logit) * expit(-logit), -np.tanh(logit / 2)

    def in_dispersion(self, y: Array, eta: Array) -> tuple[Array, Array, Any]:
        size, logit = self._size_and_logit(eta)
        weight, log_weight_slope = self.weight(y, eta)
        of_density = self.slope(y, eta) - size * (digamma(y + size) - digamma(size) + log_expit(-logit))
        return of_density, size * expit(logit) - weight, log_weight_slope - size / (y + size)

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return _poisson_draws(Gamma(dispersion=self.dispersion).draw(eta, rng), rng)

    def _size_and_logit(self, eta: Array) -> tuple[float, Array]:
        """y counts the successes before so many failures, at these log odds."""
        return 1 / self.dispersion, eta + np.log(self.dispersion)


class Gamma(Family):
    """Positive amounts with the mean μ = exp(η) and the variance φ μ². The shape is 1 / φ."""

    name, support = "gamma", "positive"
    has_dispersion, is_count = True, False

    def is_possible(self, y: Array) -> Array:
        return y > 0

    def guess(self, y: Array) -> Array:
        return np.log(y)

    def log_density(self, y: Array, eta: Array) -> Array:
        shape, excess = 1 / self.dispersion, np.log(y) - eta
        return shape * (np.log(shape) + excess - _exp(excess)) - gammaln(shape) - np.log(y)

    def slope(self, y: Array, eta: Array) -> Array:
        return (_exp(np.log(y) - eta) - 1) / self.dispersion

    def weight(self, y: Array, eta: Array) -> tuple[Array, Any]:
        return _exp(np.log(y) - eta) / self.dispersion, -1.0

    def in_dispersion(self, y: Array, eta: Array) -> tuple[Array, Array, Any]:
        shape, excess = 1 / self.dispersion, np.log(y) - eta
        of_density = shape * (digamma(shape) - np.log(shape) + _exp(excess) - 1 - excess)
        return of_density, -self.slope(y, eta), -1.0

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / self.dispersion, self.dispersion * np.exp(eta))


FAMILIES: dict[str, type[Family]] = {each.name: each for each in (Binomial, Poisson, NegativeBinomial, Gamma)}


def checked_family(likelihood: Any, trials: Any, size: int) -> Family | None:
    """From the user's arguments. The Gaussian likelihood has no family."""
    likelihood = as_choice(likelihood, "likelihood", ("gaussian", *FAMILIES))
    if trials is None:
        return None if likelihood == "gaussian" else FAMILIES[likelihood]()
    if likelihood != "binomial":
        raise ValueError('trials applies to likelihood="binomial" only. Leave it out.')
    return Binomial(checked_trials(as_one_each(trials, size, "trials")))


def checked_trials(trials: Array) -> Array:
    if (is_wrong := (trials < 1) | (trials != np.round(trials))).any():
        row = int(is_wrong.argmax())
        raise ValueError(f"trials must be whole numbers from 1 up, but row {row} has {trials[row]:.15g}.")
    return trials


def log_predictive_density(family: Family, y: Array, means: Array, variances: Array) -> Array:
    """log ∫ p(y | η) N(η; mean, variance) dη, by Gauss–Legendre rules on each side of the integrand's peak.

    The integrand is log-concave, and may be far narrower than the Gaussian or cut off on one side.
    """
    deviations = np.sqrt(variances)

    def log_integrand(z: Array) -> Array:
        return family.log_density(y, means + deviations * z) - (z**2 + np.log(2 * np.pi)) / 2

    # The peak lies between the mean and where the likelihood's slope there would put it.
    reach = np.clip(deviations * family.slope(y, means), -1e6, 1e6)
    peak = _bisection(lambda z: reach * (deviations * family.slope(y, means + deviations * z) - z), 0, reach)
    lowest, (nodes, weights) = log_integrand(peak) - 32, np.polynomial.legendre.leggauss(48)
    sides = []
    # Eight deviations from its peak, the integrand has fallen by at least those 32 nats.
    for far in (peak - 8, peak + 8):
        width = _bisection(lambda z: log_integrand(z) - lowest, peak, far) - peak
        terms = log_integrand(peak + width * (nodes[:, None] + 1) / 2)
        sides.append(logsumexp(terms, axis=0, b=np.abs(width) * weights[:, None] / 2))
    return np.logaddexp(*sides)


def _bisection(function: Any, inside: Any, outside: Array) -> Array:
    """For each entry, where the function turns from positive, at ``inside``, to negative."""
    for _ in range(50):
        middle = (inside + outside) / 2
        is_inside = function(middle) > 0
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return outside


def _logistic_normal(means: Array, deviations: Array) -> tuple[Array, Array]:
    """E p and E p(1 − p), for the sigmoid p of a Gaussian η.

    E p is the chance that η exceeds a logistic variable. The trapezoidal rule goes over the narrower of the
    two, for which the integrand is smooth. With these steps its error is below 10⁻¹⁰.
    """
    results, is_wide = np.zeros((2, len(means))), deviations > 1
    mean, deviation, sums = means[~is_wide], deviations[~is_wide], results[:, ~is_wide]
    for z in np.arange(-8, 8.1, 0.5):
        p = expit(mean + deviation * z)
        sums += 0.5 * normal_density(z) * np.array([p, p * (1 - p)])
    results[:, ~is_wide] = sums
    mean, deviation, sums = means[is_wide], deviations[is_wide], results[:, is_wide]
    for logistic in np.arange(-42, 24.1, 0.6):
        z = (mean - logistic) / deviation
        sums += 0.6 * expit(logistic) * expit(-logistic) * np.array([ndtr(z), normal_density(z) / deviation])
    results[:, is_wide] = sums
    return results[0], results[1]


def normal_density(z: Any) -> Any:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _poisson_draws(means: Array, rng: np.random.Generator) -> Array:
    # NumPy refuses means near 2⁶³. From 10¹⁸ on, the scatter is a billionth of the mean.
    return np.where(means < 1e18, rng.poisson(np.minimum(means, 1e18)), means)


def _exp(values: Array) -> Array:
    return np.exp(np.minimum(values, LARGEST_EXPONENT))
