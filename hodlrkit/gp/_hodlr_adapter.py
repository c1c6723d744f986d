"""Regression on HODLR matrices.

The gradient compresses each derivative of the covariance on the tree of H, and takes its trace against the
selected inverse. It has no sampling noise, so a search sees a smooth objective. Cost: one compression for
the likelihood, and one for each hyperparameter other than a noise level or an overall variance.
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.gp._adapter import Model, Sums, inner_products, whitened_sums
from hodlrkit.gp._hodlr_compressor import Compressor
from hodlrkit.gp._hodlr_kriging import HodlrKriging
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._builder import Scale
from hodlrkit.hodlr.construction._constructors import (
    LONG_WAIT,
    forecast_seconds,
    format_wait,
    spatial_dimension,
)
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.kernels._evaluators import have_same_formula
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import PerformanceWarning, warn

# The Fisher information takes probes in batches, until each standard error is known to this share.
_ERROR_OF_ERRORS = 0.01
# A large problem stops at this many probes. Even then the share is at most 1 / √(2 · 256), or 4.4%.
_FEWEST_PROBES, _MOST_PROBES = 256, 2048
# From these sizes on, in 2-D and in 3-D, a search usually takes minutes.
_SLOW_SEARCH_SIZES = {2: 20_000, 3: 10_000}
# About twenty likelihoods, each with a derivative to compress and a selected inverse.
_BUILDS_OF_A_SEARCH = 40


class HodlrAdapter:
    def __init__(self, compressor: Compressor) -> None:
        self._compressor = compressor

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        A, count = model.matrix(), model.kernel.n_dims if with_gradient else 0
        H, scale = self._compressor.trial(A, count)
        sums = whitened_sums(H._cholesky().logdet, H._solve_factor(columns, adjoint=False))
        if not with_gradient:
            return sums
        inverse, solved = SelectedInverse(H._cholesky()), H.solve(columns)
        blocks = inverse.leaves()
        diagonal = _diagonal(H, blocks)
        traces, grams = np.zeros(count), np.zeros((count, *sums.gram.shape))
        for index in range(count):
            share, rest, white = self._split_derivative(A, index, H, scale)
            traces[index] = share * len(columns) + (diagonal * white).sum()
            image = share * columns + white[:, None] * solved
            if rest is not None:
                traces[index] += np.einsum("ijk,ijk->", blocks, rest._storage.leaves)
                traces[index] += inverse.trace_off_leaves(rest._storage)
                image += rest @ solved
            grams[index] = -inner_products(solved, image)
        return Sums(sums.logdet, sums.gram, traces, grams)

    def factorize(self, model: Model, columns: Array) -> tuple[HODLR, Sums]:
        H = self._compressor.fitted(model.matrix())
        return H, whitened_sums(H.logdet(), H._solve_factor(columns, adjoint=False))

    def kriging(self, model: Model, H: HODLR) -> HodlrKriging:
        return HodlrKriging(model, H, self._compressor)

    def inverse_parts(self, model: Model, H: HODLR, columns: Array) -> tuple[Array, Array]:
        return H.solve(columns), _diagonal(H, SelectedInverse(H._cholesky()).leaves())

    def information(self, model: Model, H: HODLR, ignored: Array) -> Array:
        """½ tr(Mᵢ Mⱼ) for the whitened derivatives Mᵢ = W⁻¹ Aᵢ W⁻ᵀ, by Hutchinson's estimator."""
        A, count = model.matrix(), model.kernel.n_dims
        H, scale = self._compressor.trial(A, count)
        derivatives = [self._split_derivative(A, index, H, scale) for index in range(count)]
        basis = np.linalg.qr(H._solve_factor(ignored, adjoint=False))[0] if ignored.size else ignored

        def project(columns: Array) -> Array:
            return columns - basis @ (basis.T @ columns)

        def whitened_products(probes: Array) -> Array:
            probes = project(probes)
            solved, images = H._solve_factor(probes, adjoint=True), []
            for share, rest, white in derivatives:
                image = white[:, None] * solved + (0.0 if rest is None else rest @ solved)
                images.append(share * probes + project(H._solve_factor(image, adjoint=False)))
            return np.array(images)

        return _mean_gram(whitened_products, len(model.points)) / 2

    def warn_if_slow(self, model: Model, will_search: bool) -> None:
        A, accuracy = model.matrix(), self._compressor.accuracy
        size, dimension = A.shape[0], spatial_dimension(A)
        seconds = forecast_seconds(A, accuracy, _BUILDS_OF_A_SEARCH if will_search else 1)
        # A start with a length scale in the wrong units has low ranks, which the search will leave behind.
        is_large = will_search and accuracy.rank is None and size >= _SLOW_SEARCH_SIZES.get(dimension, np.inf)
        if is_large or seconds > LONG_WAIT:
            warn(
                f"This fit is likely to take {format_wait(seconds)}: for {size:,} points in {dimension}-D "
                'the ranks of a HODLR matrix are high. Pass method="multiscale", which is much faster there.',
                PerformanceWarning,
            )

    def _split_derivative(
        self, A: KernelMatrix, index: int, H: HODLR, scale: Scale
    ) -> tuple[float, HODLR | None, Array]:
        """The derivative of A as ``share`` H + ``rest`` + diag(``white``), with no rest where possible."""
        derivative = A._derivative(index)
        kernel, own = derivative._evaluator, A._evaluator
        if kernel.is_zero:
            return 0.0, None, derivative._nugget
        if have_same_formula(kernel, own):
            # The derivative in an overall variance is the covariance itself, less its noise.
            return 1.0, None, derivative._nugget - A._nugget
        return 0.0, self._compressor.derivative(derivative, H, scale), derivative._nugget


def _diagonal(H: HODLR, leaves: Array) -> Array:
    return leaves.diagonal(axis1=1, axis2=2).ravel()[H._storage.tree.slots]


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
