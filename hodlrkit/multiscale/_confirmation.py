"""Measure a factor's KL divergence from products with A itself, which owe nothing to the factor.

With X = W⁻¹ A W⁻ᵀ − I and g(x) = x − log(1 + x), the KL is ½ tr g(X). ``Confirmation`` only decides whether
that is within a budget, mostly from one product. ``measured_kl`` gives the value, however large, by BOLT.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
"""

import math
from typing import NamedTuple

import numpy as np

from hodlrkit.estimators._bolt import bolt
from hodlrkit.estimators._kl_budget import PROBES_PER_ROUND, g, kl_against_budget
from hodlrkit.estimators._quadrature import Forms, Integrand
from hodlrkit.linalg._factored import LinearMap
from hodlrkit.linalg._lanczos import LanczosPlan, extreme_ritz_values
from hodlrkit.linalg._tasks import run_task
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.products._kernel_matrix import KernelMatrix, Product, cheapest_product
from hodlrkit.support._checks import EPS, Array, Reporter

# A fast product may change ‖X‖_F by this share of √KL, which changes the KL by at most the same share.
_PRODUCT_SHARE = 0.02
#: ``measured_kl`` is content with a standard error of this share of the KL.
RELATIVE_ERROR = 0.02
# Eight columns cost little more than one, and their scatter gives a usable standard error.
_FIRST_PROBES, _WIDEST_BLOCK, _MOST_PROBES = 8, 32, 264
_MOST_STEPS = 80


def measured_kl(
    H: Multiscale, A: KernelMatrix, rng: np.random.Generator, error: float, multiply: LinearMap | None = None
) -> tuple[float, float]:
    """KL(N(0, A) ‖ N(0, H)) and its standard error, which is about ``error`` or 2% of the KL at most.

    ``multiply`` gives A times a block. The standard error includes that of the quadrature, and says so if
    the probes or the steps ran out.
    """
    factor, size = H._factor, A.shape[0]
    if multiply is None:
        allowed = _PRODUCT_SHARE * math.sqrt(max(error, RELATIVE_ERROR * H.kl)) / precision_bound(factor, A)
        multiply = cheapest_product(A, allowed, _FIRST_PROBES, products=3).__matmul__

    def times_x(block: Array) -> Array:
        return factor.solve(multiply(factor.solve(block, transposed=True)), transposed=False) - block

    def wanted_error(kl: float) -> float:
        return max(error, RELATIVE_ERROR * kl)

    history: list[Forms] = []

    def quadrature_error() -> float:
        # The bound takes twice the steps that the value needs to settle. A value that still creeps, as it
        # does near a singular X, has about as far to go as all its steps would take it at its last rate.
        last = history[-1]
        if last.steps < 3:
            return last.error / 2
        rate = abs(last.samples.mean() - history[-2].samples.mean()) / (last.steps - history[-2].steps)
        return float(min(last.error, rate * last.steps)) / 2

    def is_accurate(forms: Forms) -> bool:
        history.append(forms)
        return quadrature_error() <= wanted_error(forms.samples.mean() / 2)

    # X's eigenvalues are above −1, as A is definite.
    integrand = Integrand(g, "X", (-1.0, math.inf), pole=-1.0)
    plan = LanczosPlan(_MOST_STEPS, first_pause=1, keep_basis=False, noisy=True)
    samples, quadrature_errors = np.empty(0), np.empty(0)
    width = _FIRST_PROBES if size > _WIDEST_BLOCK else size
    while True:
        forms = run_task(bolt(integrand, size, width, plan, is_accurate, rng), times_x)
        samples = np.append(samples, forms.samples / 2)
        quadrature_errors = np.append(quadrature_errors, np.full(width, quadrature_error()))
        kl = float(samples.mean())
        scatter = 0.0 if width == size else float(samples.std(ddof=1)) / math.sqrt(len(samples))
        if scatter <= wanted_error(kl) or len(samples) >= _MOST_PROBES:
            # The quadrature's error is on the safe side, so half of it stands for a standard error.
            return kl, math.hypot(scatter, quadrature_errors.mean() / 2)
        missing = len(samples) * ((scatter / wanted_error(kl)) ** 2 - 1)
        width = int(np.clip(1.2 * missing, _FIRST_PROBES, _WIDEST_BLOCK))


def precision_bound(factor: SparseFactor, A: KernelMatrix) -> float:
    """An upper estimate of ‖H⁻¹‖₂, which magnifies an error in A."""
    # Two steps of the power method. Where points are dense, they come near the limit that the noise sets,
    # which spares fourteen solves.
    start = np.random.default_rng(0).standard_normal((A.shape[0], 1))
    image = factor.solve(start, transposed=True)
    lower = np.square(factor.solve(image, transposed=False)).sum() / np.square(image).sum()
    least_noise = A._total_noise().min()
    if 0.25 <= lower * least_noise <= 1.5:
        return float(1.5 / least_noise)

    def solve(columns: Array) -> Array:
        return factor.solve(factor.solve(columns, transposed=False), transposed=True)

    return 1.5 * extreme_ritz_values(solve, A.shape[0], steps=8)[2]


class Measurement(NamedTuple):
    """The KL with its upper bound, each row's share of it, and about how much of it rounding explains."""

    kl: float
    upper: float
    by_row: Array
    rounding: float


class Confirmation:
    """Measures one factor after another against a budget. The fast product with A is set up once."""

    def __init__(self, A: KernelMatrix, budget: float, rng: np.random.Generator, report: Reporter) -> None:
        self._A, self._budget, self._rng, self._report = A, budget, rng, report
        self._product: Product | None = None
        self._error_in_x = 0.0

    def measure(self, factor: SparseFactor) -> Measurement:
        A, rounding, products = self._A, 0.0, 0
        self._report("Measuring the KL", 0, 1)
        if self._product is None and factor.is_dense:
            # Beside such a factorization an exact product is cheap, and needs no bound on the precision.
            self._product = cheapest_product(A, 0.0, PROBES_PER_ROUND)
        elif self._product is None:
            precision = precision_bound(factor, A)
            allowed = _PRODUCT_SHARE * math.sqrt(self._budget) / precision
            self._product = cheapest_product(A, allowed, PROBES_PER_ROUND, products=2)
            self._error_in_x = self._product.error * precision
        product = self._product

        def times_x(probes: Array) -> Array:
            nonlocal rounding, products
            vectors = factor.solve(probes, transposed=True)
            if not products:
                precisions = np.einsum("ij,ij->i", vectors, vectors) / probes.shape[1]
                rounding = float(EPS * precisions @ np.abs(A.diagonal() - A._total_noise())) ** 2
            images = factor.solve(product @ vectors, transposed=False)
            images -= probes
            products += 1
            # Each product may be the last, so the total is that of the work known so far.
            self._report("Measuring the KL", products, products)
            return images

        kl, upper, by_row = kl_against_budget(
            times_x, A.shape[0], self._budget, self._rng, error_in_x=self._error_in_x
        )
        return Measurement(kl, upper, by_row, rounding)
