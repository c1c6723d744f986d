"""The HODLR back end, which is as accurate as a dense factorization unless the user loosens it.

The gradient compresses each derivative of the covariance on the tree of H, and takes its trace against the
selected inverse. It has no sampling noise, so a search sees a smooth objective. Cost: one compression for
the likelihood, and one for each hyperparameter other than a noise level or an overall variance.

A few new points take one solve each. Many are compressed together with the data into one joint covariance,
whose selected inverse holds all their variances, in near-linear time. For a component, the new points are
coupled to the data by that component alone, and the other summands are added on the data's rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.geometry._tree import Tree
from hodlrkit.gp._backend import Backend, Model, NoisyFactor, Prior, Sums, exactly, whitened_sums
from hodlrkit.gp._dense import KrigingBySolves
from hodlrkit.gp._inputs import have_same_signal, without_component
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._scaling import Scaling
from hodlrkit.hodlr.construction._builder import Accuracy, Limits, Options, Scale
from hodlrkit.hodlr.construction._constructors import (
    LONG_WAIT,
    finish,
    forecast_seconds,
    format_wait,
    spatial_dimension,
)
from hodlrkit.hodlr.construction._from_entries import FromEntries
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._panel import Breakdown
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.kernels._known_kernels import theta_size
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Reporter, as_reporter
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import available_bytes, require_memory

# In 2-D each extra digit raises the ranks, so a likelihood multiplies the default error by these factors.
# On 5,000 points the first saves 30% of a value, and the second 15% of a gradient.
_LIKELIHOOD_SLACK, _DERIVATIVE_SLACK = 30.0, 1e3
# Below this size even full ranks cost little.
_SMALL_SIZE = 1000
# A kernel without a formula costs a call into Python for each tile, so it gets larger leaves. They save
# up to a quarter where a call is dear, as in ``PairwiseKernel``.
_CALLED_KERNEL_LEAF = 256
# From these sizes on, in 2-D and in 3-D, a search usually takes minutes.
_SLOW_SEARCH_SIZES = {2: 20_000, 3: 10_000}
# About twenty likelihoods, each with a derivative to compress and a selected inverse.
_BUILDS_OF_A_SEARCH = 40
# The Fisher information takes probes in batches, until each standard error is known to this share.
_ERROR_OF_ERRORS = 0.01
# A large problem stops at this many probes. Even then the share is at most 1 / √(2 · 256), or 4.4%.
_FEWEST_PROBES, _MOST_PROBES = 256, 2048
# New points that are observed with this much noise, per unit of their prior variance summed over all points,
# say nothing about one another.
_UNINFORMATIVE_NOISE = 1e12
# The joint covariance costs about as much as this many solves for each number that H stores for a point.
_SOLVES_PER_HEIGHT = 4


class _Derivative(NamedTuple):
    """A derivative of A, as ``share`` H + diag(``white``) + any ``compressed`` part on the tree of H."""

    share: float
    white: Array
    compressed: HODLR | None

    def rest_times(self, columns: Array) -> Array:
        """The product with all but the share of H."""
        product = self.white[:, None] * columns
        return product if self.compressed is None else product + self.compressed @ columns


@dataclass(frozen=True)
class HodlrBackend(Backend):
    accuracy: Accuracy
    leaf_size: int | None
    #: The tree to keep, whatever the hyperparameters.
    tree: Tree | None = None
    #: The warnings that were given, so that a search gives each once.
    warned: set[str] = field(default_factory=set, compare=False)

    solves_per_refit = 64

    @classmethod
    def of(cls, tol: Any = None, rank: Any = None, leaf_size: int | None = None) -> "HodlrBackend":
        return cls(Accuracy.checked(tol, rank), leaf_size)

    def held_at(self, model: Model, max_kl: float | None = None) -> "HodlrBackend":
        return replace(self, tree=self._builder(model.matrix(), self.leaf_size).tree)

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        A, count = model.matrix(), theta_size(model.kernel) if with_gradient else 0
        H, scale = self.trial(A, count)
        sums = whitened_sums(H._cholesky().logdet, _whiten(H, columns))
        if not with_gradient:
            return sums
        inverse, solved = SelectedInverse(H._cholesky()), H.solve(columns)
        blocks = inverse.leaves()
        diagonal = _diagonal(H, blocks)
        traces, images = np.zeros(count), np.zeros((count, *columns.shape))
        for index in range(count):
            derivative = self.derivative(A, index, H, scale)
            images[index] = derivative.share * columns + derivative.rest_times(solved)
            traces[index] = derivative.share * len(columns) + (diagonal * derivative.white).sum()
            if derivative.compressed is not None:
                traces[index] += np.einsum("ijk,ijk->", blocks, derivative.compressed._storage.leaves)
                traces[index] += inverse.trace_off_leaves(derivative.compressed._storage)
        return sums.with_gradient(traces, solved, images, lambda image: _whiten(H, image))

    def matrix(self, model: Model) -> HODLR:
        return self.trial(model.matrix(), 0)[0]

    def prior(self, model: Model, least_noise: float, error: float) -> Prior:
        # The noise only sets the accuracy. Any other changes the leaves alone.
        K = self.matrix(model.with_more_noise(least_noise)).add_diagonal(-least_noise)

        def factorize(noise: Array) -> NoisyFactor:
            H = K.add_diagonal(noise)
            return NoisyFactor(H.solve, H.logdet(), lambda: _inverse_diagonal(H))

        return Prior(K.matmat, factorize)

    def kriging(self, model: Model, report: Reporter, H: HODLR | None = None) -> "HodlrKriging":
        free = replace(self, tree=None)
        if H is None:
            H = free._compress(model.matrix(), self.accuracy, 0)[0]
            H.logdet()  # An indefinite matrix fails here, and not at the first prediction.
        return HodlrKriging(model, H, free)

    def warn_if_slow(self, model: Model, will_search: bool) -> None:
        A = model.matrix()
        size, dimension = A.shape[0], spatial_dimension(A)
        seconds = forecast_seconds(A, self.accuracy, _BUILDS_OF_A_SEARCH if will_search else 1)
        # A start with a length scale in the wrong units has low ranks, which the search will leave behind.
        is_large = will_search and size >= _SLOW_SEARCH_SIZES.get(dimension, np.inf)
        if (is_large and self.accuracy.rank is None) or seconds > LONG_WAIT:
            warn(
                f"This fit is likely to take {format_wait(seconds)}: for {size:,} points in {dimension}-D "
                'the ranks of a HODLR matrix are high. Pass method="multiscale", which is much faster there.',
                PerformanceWarning,
            )

    def trial(self, A: KernelMatrix, derivatives: int) -> tuple[HODLR, Scale]:
        """The covariance for one value of the likelihood, which this many derivatives are to follow."""
        return self._compress(A, self._loosened(A, _LIKELIHOOD_SLACK), derivatives)

    def on_a_tree(self, A: KernelMatrix) -> tuple[HODLR, Scale]:
        """A compressed, however high its ranks."""
        builder = self._builder(A, self.leaf_size)
        return HODLR(builder.build(self.accuracy).storage), builder.scale

    def derivative(self, A: KernelMatrix, index: int, H: HODLR, scale: Scale) -> _Derivative:
        share, rest = A._split_derivative(index)
        if rest._is_diagonal():
            return _Derivative(share, rest._total_noise(), None)
        builder = FromEntries.of_derivative(rest, H._storage.tree, scale, _options(None, None))
        compressed = HODLR(builder.build(self._loosened(A, _DERIVATIVE_SLACK)).storage)
        return _Derivative(share, rest._total_noise(), compressed)

    def _loosened(self, A: KernelMatrix, slack: float) -> Accuracy:
        size, dimension = A.points.shape
        # On a line the gain is only 8%. Only a sampler minds that, and a sampler holds the tree.
        is_dear = size > 2 * _SMALL_SIZE and (dimension > 1 or self.tree is not None)
        return replace(self.accuracy, slack=slack) if is_dear else self.accuracy

    def _compress(self, A: KernelMatrix, accuracy: Accuracy, derivatives: int) -> tuple[HODLR, Scale]:
        """Compress A, or keep it as one leaf if that is quicker."""
        size, dimension = A.points.shape
        builder = self._builder(A, self.leaf_size)
        if size >= _SMALL_SIZE and self.leaf_size is None and accuracy.rank is None:
            # At this rank a likelihood and its gradient take as much arithmetic as the dense ones.
            builder.limits = _RankCeiling(builder.tree, size / math.sqrt(28 + 16 * derivatives))
        try:
            return finish(builder, accuracy, None), builder.scale
        except _RanksTooHigh as error:
            if "dense" not in self.warned:
                self.warned.add("dense")
                warn(
                    f"Compression does not pay: for {size:,} points in {dimension}-D the ranks pass {error}, "
                    'so the covariance is kept dense. Pass method="auto", or use fewer dimensions.',
                    PerformanceWarning,
                )
        builder = replace(self, tree=None)._builder(A, size)
        return finish(builder, accuracy, None), builder.scale

    def _builder(self, A: KernelMatrix, leaf_size: int | None) -> FromEntries:
        if leaf_size is None and not A._is_compiled():
            leaf_size = _CALLED_KERNEL_LEAF
        return FromEntries.of_kernel(A, _options(leaf_size, self.tree), for_speed=self.accuracy.rank is None)


class HodlrKriging(KrigingBySolves):
    def __init__(self, model: Model, H: HODLR, backend: HodlrBackend) -> None:
        super().__init__(model, H.solve, lambda columns: _whiten(H, columns))
        self.H, self._A, self._backend = H, model.matrix(), backend
        storage = H._storage
        #: About how many numbers H stores for each point. With a single leaf, compression never pays.
        self._height = sum(storage.level_ranks) + storage.tree.width if storage.tree.depth else np.inf

    def logdet(self) -> Estimate:
        return exactly(self.H.logdet())

    def kl(self) -> None:
        return None

    def information(self, ignored: Array) -> Array:
        """½ tr(Mᵢ Mⱼ) for the whitened derivatives Mᵢ = W⁻¹ Aᵢ W⁻ᵀ, by Hutchinson's estimator."""
        A, count = self._A, self._model.kernel.n_dims
        H, scale = self._backend.trial(A, count)
        derivatives = [self._backend.derivative(A, index, H, scale) for index in range(count)]
        basis = np.linalg.qr(_whiten(H, ignored))[0] if ignored.size else ignored

        def project(columns: Array) -> Array:
            return columns - basis @ (basis.T @ columns)

        def whitened_products(probes: Array) -> Array:
            probes = project(probes)
            solved = H._solve_factor(probes, adjoint=True)
            return np.array(
                [each.share * probes + project(_whiten(H, each.rest_times(solved))) for each in derivatives]
            )

        return _mean_gram(whitened_products, A.shape[0]) / 2

    def leave_one_out_variances(self) -> Array:
        return 1 / _inverse_diagonal(self.H)

    def means(self, new: Array, weights: Array, target: Any) -> Array:
        A = self._matrix_of(target)
        flops_per_entry = 8 if A._is_compiled() else 200
        if flops_per_entry * self._entries_per_point(new) < self._height**2:
            return A._cross_times(new, weights)
        return _cross_product(self._joint(A, new)[0], weights)

    def means_and_variances(self, new: Array, weights: Array, target: Any) -> tuple[Array, Array]:
        if self._entries_per_point(new) <= _SOLVES_PER_HEIGHT * self._height:
            return super().means_and_variances(new, weights, target)
        joint, scale = self._joint_covariance(target, new)
        prior = target.diag(new)
        noise = _UNINFORMATIVE_NOISE * joint.shape[0] * max(prior.max(), scale.noise)
        quiet = joint.add_diagonal(np.repeat([0.0, noise], [len(weights), len(new)]))
        try:
            # Shrinking the leaves keeps each row only to rounding of its own variance, here a huge one.
            factors = Cholesky(quiet._storage, may_shrink=False)
        except Breakdown:
            warn(
                "The covariance is too near indefinite to be compressed together with the new points, "
                "so each variance takes a solve. Raise the noise variance (noise or alpha).",
                PerformanceWarning,
            )
            return super().means_and_variances(new, weights, target)
        return _cross_product(joint, weights), prior - SelectedInverse(factors).explained()[len(weights) :]

    def _preconditioner(self) -> HODLR:
        return self.H

    def _crossing(self, target: Any) -> Callable[[Array], Array]:
        return self._matrix_of(target)._cross

    def _matrix_of(self, target: Any) -> KernelMatrix:
        """A matrix on the observed points whose cross matrix is the target's."""
        if have_same_signal(target, self._model.kernel):
            return self._A
        return KernelMatrix(target, self._model.points, self._A._total_noise())

    def _entries_per_point(self, new: Array) -> float:
        """The entries of the cross matrix, over the rows of the joint one."""
        return self._A.shape[0] * len(new) / (self._A.shape[0] + len(new))

    def _joint(self, A: KernelMatrix, new: Array, tree: Tree | None = None) -> tuple[HODLR, Scale]:
        # The matrix and its factors take at least twice its height.
        needed = 16 * self._height * (A.shape[0] + len(new))
        require_memory(needed, f"Predicting at {len(new):,} points", "Pass fewer rows of X at a time.")
        # The new points' noise only sets the accuracy.
        return replace(self._backend, tree=tree).on_a_tree(A._joint(new, A._total_noise().min()))

    def _joint_covariance(self, target: Any, new: Array) -> tuple[HODLR, Scale]:
        """That of the observations followed by the target at new points."""
        whole = self._model.kernel
        others = None if have_same_signal(target, whole) else without_component(whole, target)
        if others is None:
            return self._joint(self._A, new)
        backend, points, nugget = self._backend, self._model.points, self._A._total_noise()
        tree = backend._builder(self._A._joint(new, nugget.min()), backend.leaf_size).tree

        def compressed(kernel: Any) -> tuple[HODLR, Scale]:
            # Each of the two holds half the noise, which sets its accuracy.
            halved = KernelMatrix(kernel, points)._with_total_noise(nugget / 2)
            return self._joint(halved, new, tree)

        own, scale = compressed(target)
        rest = compressed(others)[0]
        is_observed = (tree.sources < len(points)).astype(float)
        return own + HODLR(Scaling(is_observed, is_observed).of_storage(rest._storage)), scale


class _RanksTooHigh(Exception):
    pass


class _RankCeiling(Limits):
    """Gives up at a rank, if the dense matrix, its factor, its inverse and a derivative would fit."""

    def __init__(self, tree: Tree, most: float) -> None:
        super().__init__(tree, 8, None)
        self._most = most

    def allow_rank(self, level: int, rank: int) -> None:
        if rank > self._most and 5 * self._dense < available_bytes():
            raise _RanksTooHigh(rank)
        super().allow_rank(level, rank)


def _options(leaf_size: int | None, tree: Tree | None) -> Options:
    return Options(np.random.default_rng(0), as_reporter(None), leaf_size=leaf_size, tree=tree)


def _whiten(H: HODLR, columns: Array) -> Array:
    return H._solve_factor(columns, adjoint=False)


def _cross_product(joint: HODLR, weights: Array) -> Array:
    padded = np.zeros((joint.shape[0], weights.shape[1]))
    padded[: len(weights)] = weights
    return (joint @ padded)[len(weights) :]


def _diagonal(H: HODLR, leaves: Array) -> Array:
    return leaves.diagonal(axis1=1, axis2=2).ravel()[H._storage.tree.slots]


def _inverse_diagonal(H: HODLR) -> Array:
    return _diagonal(H, SelectedInverse(H._cholesky()).leaves())


def _mean_gram(products: Callable[[Array], Array], size: int) -> Array:
    """The mean of (Mᵢ z)·(Mⱼ z) over random signs z. The same probes serve all i, so it stays definite."""
    rng, grams = np.random.default_rng(0), list[Array]()
    width = int(np.clip(2**22 // size, 4, 32))
    while len(grams) < np.clip(2**24 // size, _FEWEST_PROBES, _MOST_PROBES):
        images = products(rng.choice([-1.0, 1.0], (size, width)))
        grams.extend(np.einsum("ink,jnk->kij", images, images))
        mean = np.mean(grams, axis=0)
        # To first order, each probe moves the diagonal of the inverse by these amounts.
        inverse = np.linalg.pinv(mean, hermitian=True)
        moves = np.einsum("ia,kab,ib->ki", inverse, grams, inverse)
        errors = moves.std(axis=0) / len(grams) ** 0.5
        if len(grams) >= 32 and (errors <= 2 * _ERROR_OF_ERRORS * inverse.diagonal()).all():
            break
    return mean
