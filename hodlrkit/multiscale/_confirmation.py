"""Measure a factor's KL divergence from products with A itself.

With X = W⁻¹ A W⁻ᵀ − I and g(x) = x − log(1 + x), the KL is ½ tr g(X), which is ¼‖X‖²_F when X is small. One
product with Gaussian probes V estimates that norm, and the rows of XV show which groups it comes from. A
short Lanczos run from XV then gives the factor between the norm and the KL. Cost: mostly one product with 16
vectors.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from hodlrkit.linalg._lanczos import BlockLanczos
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._layouts import run_sums
from hodlrkit.products._cheapest import Product, cheapest_product
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._progress import Reporter

_PROBES, _MOST_PROBES = 16, 128
# The chance that the KL is above the upper bound.
_RISK = 1e-5
# Up to this typical size of the eigenvalues, g(x) is x²/2 to within 8%.
_SMALL = 0.1
# Up to this size they are far from the pole of g at −1, and a few steps of Lanczos resolve it.
_MILD = 0.6
_LANCZOS_WIDTH, _FEW_STEPS, _MOST_STEPS = 2, 2, 8
# The margin on the upper bound for taking g(x) as x²/2.
_SERIES_MARGIN = 1.07
# Beyond this many budgets, the norm alone shows that the factor fails.
_FAR_ABOVE = 1.5
# With the most probes, the upper bound lies about this many of the estimate's scatters above it.
_BOUND_IN_SCATTERS = 7


class Measurement(NamedTuple):
    """The KL with its upper bound, each group's share of it, and about how much of it rounding explains."""

    kl: float
    upper: float
    by_group: Array
    rounding: float
    is_within_budget: bool


class Confirmation:
    """Measures one factor after another against A. The fast product with A is set up once."""

    def __init__(self, A: KernelMatrix, budget: float, rng: np.random.Generator, report: Reporter) -> None:
        self._A, self._budget, self._rng, self._report = A, budget, rng, report
        self._product: Product | None = None
        self._precision = self._rounding = 0.0

    def measure(self, factor: SparseFactor) -> Measurement:
        """Draw probes until the KL is shown to be within the budget, or is unlikely to be."""
        size = self._A.shape[0]
        squares, fourth_moments, ratio = np.zeros(size), [], 0.0
        for probes in range(_PROBES, _MOST_PROBES + 1, _PROBES):
            self._report("Measuring the KL", probes - _PROBES, _MOST_PROBES)
            images = self._times_difference(factor, self._rng.standard_normal((size, _PROBES)))
            squares += np.einsum("ij,ij->i", images, images)
            # For two different probes u and v, the mean of (uᵀX²v)² is tr X⁴.
            fourth_moments.append(np.square(images.T @ images)[np.triu_indices(_PROBES, 1)].mean())
            second, fourth = squares.sum() / probes, float(np.mean(fourth_moments))
            if not ratio:
                is_near = second / 4 < _FAR_ABOVE * self._budget
                ratio = self._ratio_to_norm(factor, images, second, fourth) if is_near else 1.0
            # The estimate is close to a chi-squared variable, of at least one degree of freedom a probe.
            freedom = probes * (max(second**2 / fourth / 2, 1.0) if fourth else 1.0)
            kl, from_product = ratio * second / 4, self._product_error() / 2
            most = _SERIES_MARGIN * kl * freedom / scipy.special.chdtri(freedom, 1 - _RISK)
            upper = (math.sqrt(most) + from_product) ** 2
            best_upper = kl * (1 + _BOUND_IN_SCATTERS * math.sqrt(probes / freedom / _MOST_PROBES))
            if upper <= self._budget or best_upper > self._budget:
                break
        heights = np.concatenate([rows.heights for level in factor.levels for rows in level])
        shares = run_sums(squares, heights)
        return Measurement(kl, upper, ratio * shares / (4 * probes), self._rounding, upper <= self._budget)

    def _product_error(self) -> float:
        """A bound on what the product's own error adds to ‖X‖_F."""
        return 0.0 if self._product is None else self._product.error * self._precision

    def _times_difference(self, factor: SparseFactor, probes: Array) -> Array:
        """X times the probes."""
        vectors = factor.solve(probes, transposed=True)
        if self._product is None:
            # The largest diagonal entry of H⁻¹, overestimated by the probes' scatter, stands for its norm.
            precisions = np.einsum("ij,ij->i", vectors, vectors) / probes.shape[1]
            self._precision = float(precisions.max())
            self._rounding = float(EPS * precisions @ np.abs(self._A.diagonal() - self._A._nugget)) ** 2
            error = 0.02 * math.sqrt(self._budget) / self._precision
            self._product = cheapest_product(self._A, error, _PROBES, products=2)
        images = factor.solve(self._product @ vectors, transposed=False)
        images -= probes
        return images

    def _ratio_to_norm(self, factor: SparseFactor, images: Array, second: float, fourth: float) -> float:
        """tr g(X) over ½‖X‖²_F, by Gauss quadrature of 2 g(x) / x² from XV, given tr X² and tr X⁴."""
        is_mild = fourth <= _MILD**4
        if is_mild and fourth <= _SMALL**2 * second:
            return 1.0
        lanczos = BlockLanczos(np.linalg.qr(images[:, :_LANCZOS_WIDTH]).Q)
        while lanczos.steps < (_FEW_STEPS if is_mild else _MOST_STEPS) and not lanczos.exhausted:
            lanczos.advance(self._times_difference(factor, lanczos.block))
            if lanczos.norm <= _SMALL:
                return 1.0
        nodes, vectors = np.linalg.eigh(lanczos.tridiagonal())
        # The series avoids cancellation near 0. A node at −1 or below is a singular A, whose KL is infinite.
        is_small, nodes = np.abs(nodes) < 1e-3, np.maximum(nodes, EPS - 1)
        ratios = np.where(is_small, 1.0, 2 * (nodes - np.log1p(nodes)) / np.where(is_small, 1.0, nodes**2))
        return float(np.square(vectors[: lanczos.width]).mean(axis=0) @ ratios)
