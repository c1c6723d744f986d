"""What a Gaussian process needs of a matrix format. Each format has one back end that provides it.

A is the covariance of the observations, and H its approximation in the format. A ``Backend`` evaluates the
likelihood's sums at trial hyperparameters. At the final ones it makes a ``SimpleKriging``, which predicts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.kernels._hyperparameters import without_white_noise
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Reporter


@dataclass(frozen=True)
class Model:
    """A = kernel(points) + diag(noise). Unlike a ``KernelMatrix``, it costs nothing to make."""

    kernel: Any
    points: Array
    noise: Array

    def matrix(self) -> KernelMatrix:
        return KernelMatrix(self.kernel, self.points, self.noise)

    def largest_variance(self) -> float:
        return float((self.kernel.diag(self.points) + self.noise).max())

    def white_noise(self) -> Array:
        """The variance that each point shares with no other: ``noise``, and that of any ``WhiteKernel``."""
        signal = without_white_noise(self.kernel)
        shared = 0.0 if signal is None else signal.diag(self.points)
        return self.noise + (self.kernel.diag(self.points) - shared)

    def with_more_noise(self, noise: Any) -> "Model":
        return replace(self, noise=self.noise + noise)

    def on_rows(self, rows: Array) -> "Model":
        return Model(self.kernel, self.points[rows], self.noise[rows])


@dataclass(frozen=True)
class Sums:
    """All that the likelihood needs to know of H, for some columns Z. Hᵢ is its derivative in ``theta[i]``.

    With the gradient comes one of ``fisher`` and ``whitened_images``, whichever the format gets cheaply.
    """

    logdet: float
    gram: Array  # ZᵀH⁻¹Z, of shape (c, c)
    logdet_gradient: Any = None  # (p,)
    gram_gradient: Any = None  # (p, c, c)
    fisher: Any = None  # ½ tr(H⁻¹ Hᵢ H⁻¹ Hⱼ), of shape (p, p)
    #: A function that gives W⁻¹ Hᵢ H⁻¹ Z, of shape (p, n, c), for a factor with W Wᵀ = H.
    whitened_images: Callable[[], Array] | None = None
    solved: Any = None  # H⁻¹Z, where the gradient needed it

    def with_gradient(
        self, traces: Array, solved: Array, images: Any, whiten: Callable[[Array], Array]
    ) -> "Sums":
        """From tr(H⁻¹ Hᵢ), H⁻¹Z and Hᵢ H⁻¹Z. ``whiten`` applies W⁻¹."""
        gram_gradient = [-inner_products(solved, image) for image in images]
        return replace(
            self,
            logdet_gradient=traces,
            gram_gradient=np.reshape(gram_gradient, (len(traces), *self.gram.shape)),
            whitened_images=lambda: np.reshape([whiten(image) for image in images], (-1, *solved.shape)),
            solved=solved,
        )

    def information(self, combination: Array, target_count: int = 1) -> Array:
        """Fisher's if the format has it, or else the average one, for the residuals Z @ combination."""
        if self.whitened_images is None:
            return target_count * self.fisher
        images = self.whitened_images() @ combination
        return np.einsum("inc,jnc->ij", images, images) / 2


class CheckedSums(NamedTuple):
    """The sums of H with their gradients, beside those of A."""

    approximate: Sums
    #: Its log-determinant and its information are still those of H.
    exact: Sums
    #: The covariance of the error that probes leave in ``exact.logdet_gradient``.
    scatter: Array


class NoisyFactor(NamedTuple):
    """H for a prior covariance plus some noise."""

    solve: Callable[[Array], Array]
    logdet: float
    inverse_diagonal: Callable[[], Array]


class Prior(NamedTuple):
    """A model's covariance K, set up once for an iteration that adds other noise at each step."""

    #: K times some columns.
    times: Callable[[Array], Array]
    #: From a vector of noise to the factor of K + diag(noise).
    factorize: Callable[[Array], NoisyFactor]


class SimpleKriging(Protocol):
    """The exact model with a known mean of zero.

    ``target`` is the kernel of what is predicted, white noise included: the model's kernel with any white
    noise, or a summand of it. K is its matrix between the new points and the observed ones.
    """

    #: The factorization, in the form that ``Backend.kriging`` takes back.
    H: Any
    #: Whether H is so near A that it solves directly. If not, it only preconditions.
    is_exact: bool

    def solve(self, columns: Array) -> Array:
        """A⁻¹ columns."""

    def logdet(self) -> Estimate:
        """log det A."""

    def kl(self) -> float | None:
        """The KL divergence of H from A, or None if H was built to a tolerance."""

    def information(self, ignored: Array) -> Array:
        """The Fisher information in ``theta``, without its part in the span of the columns ``ignored``."""

    def leave_one_out_variances(self) -> Array:
        """1 / diag(A⁻¹)."""

    def means(self, new: Array, weights: Array, target: Any) -> Array:
        """K weights."""

    def means_and_variances(self, new: Array, weights: Array, target: Any) -> tuple[Array, Array]:
        """K weights, and the diagonal of target(new) − K A⁻¹ Kᵀ."""

    def covariance(self, new: Array, target: Any) -> Array:
        """target(new) − K A⁻¹ Kᵀ."""

    def sample(self, new: Array, count: int, rng: np.random.Generator, target: Any) -> Array:
        """(m, count) draws with that covariance and a mean of zero."""


class Backend(Protocol):
    """An immutable choice of format and accuracy. It raises NotPositiveDefiniteError where H would not be."""

    #: Conditioning anew costs at least as much as so many solves.
    solves_per_refit: ClassVar[int]

    @property
    def expected_kl(self) -> float:
        """About how far the H behind ``sums`` is from A, in nats. 0 if a search need not mind."""
        return 0.0

    def held_at(self, model: Model, max_kl: float | None = None) -> "Backend":
        """One that keeps the tree or the pattern of this model, so that ``sums`` is smooth in ``theta``.

        A search passes a looser ``max_kl`` than the user's, which then need only be met roughly.
        """
        return self

    def warn_if_slow(self, model: Model, will_search: bool) -> None:
        """Before the work starts, say so if another format would be much quicker."""
        return

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        """The sums at one value of the hyperparameters."""

    def checked_sums(self, model: Model, columns: Array, tick: Callable[[], object]) -> CheckedSums | None:
        """None unless they cost less than a tighter pattern would. ``tick`` is called after each product."""
        return None

    def matrix(self, model: Model) -> Any:
        """The H behind those sums, as a ``HODLR`` or a ``Multiscale``."""

    def prior(self, model: Model, least_noise: float, error: float) -> Prior:
        """The model's covariance, for noise from about ``least_noise`` up. ``error`` is the product's."""

    def kriging(self, model: Model, report: Reporter, H: Any = None) -> SimpleKriging:
        """Factorize the model's covariance, unless an earlier ``H`` is given."""


def exactly(value: float) -> Estimate:
    return Estimate(value, 0.0, value, value, 0)


def whitened_sums(logdet: float, whitened: Array) -> Sums:
    """The sums without derivatives, from W⁻¹Z for a factor with W Wᵀ = H."""
    return Sums(logdet, inner_products(whitened, whitened))


def inner_products(left: Array, right: Array) -> Array:
    """``left.T @ right``."""
    if left.shape[1] > 8:
        return left.T @ right
    # NumPy's BLAS threads would go on spinning, and slow both our own threads and those of SciPy's BLAS.
    return np.einsum("ia,ib->ab", left, right)
