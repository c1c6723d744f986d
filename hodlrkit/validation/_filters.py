"""Factors F with F Fᵀ ≈ P_t = B (B² + t²)⁻¹, one for each node t of the integral for W2².

P_t is the real part of (B + itI)⁻¹, but complex factorizations are dear, and not every B offers them. There
are two other ways, and both are exactly linear, as Lanczos needs.

With solves S = (B + tI)⁻¹, F = (I − 2v)^−½ S W for v = tS (I − tS). The eigenvalues of v lie in [0, ¼], so a
short series stands in for the root. Cost: one real factorization, and three solves a product.

Without them, F = φ(B) W⁻ᵀ for φ(λ) = λ / √(λ² + t²). A Chebyshev polynomial stands in for φ: in B⁻¹ where t
is small, and in B where it is large. Cost: up to about 2κ^¼ products or solves with B, for condition
number κ.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hodlrkit.linalg._factored import LinearMap
from hodlrkit.support._checks import Array
from hodlrkit.validation._chebyshev import polynomial
from hodlrkit.validation._factorizations import Factorization

# Taylor series of (1 − 2v)^−½ whose last term is fitted to keep ∫ P_t dt = π/2. The longer one also keeps
# P_t below B⁻¹, without which g would be undefined for a nearly singular A.
SHORT_SERIES = (1.0, 1.49029196)
LONG_SERIES = (1.0, 1.0, 1.5, 4.18868767)
# The error allowed in φ², for a close pair and for one that needs P_t below B⁻¹.
_LOOSE, _TIGHT = 0.03, 0.003
_LARGEST_DEGREE = 256


class Filter(NamedTuple):
    expand: LinearMap  # F
    contract: LinearMap  # Fᵀ


def filter_by_solves(factors: Factorization, shift: float, is_close: bool, keep_solver: bool) -> Filter:
    assert factors.shifted_solver is not None
    make_solver = functools.partial(factors.shifted_solver, shift)
    solver = functools.cache(make_solver) if keep_solver else make_solver
    series = SHORT_SERIES if is_close else LONG_SERIES

    def apply(block: Array) -> Array:
        solve = solver()
        term = solve(block)
        total = series[0] * term
        for coefficient in series[1:]:
            term = shift * solve(term)
            term -= shift * solve(term)
            total += coefficient * term
        return total

    return Filter(
        lambda block: apply(factors.color(block)), lambda block: factors.color_adjoint(apply(block))
    )


def filter_by_polynomial(
    factors: Factorization, multiply: LinearMap, shift: float, is_close: bool, smallest: float, largest: float
) -> Filter | None:
    """For a B with this product and range of eigenvalues. None if the degree would be too high."""
    tolerance = _LOOSE if is_close else _TIGHT
    eigenvalues = np.geomspace(smallest, largest, 600)
    wanted = 1 / (1 + (shift / eigenvalues) ** 2)
    # An eigenvalue λ below t adds only about λ to the integral, so its errors must be that much smaller.
    allowed = tolerance * np.minimum(1, eigenvalues / shift)
    scale = 1 if is_close else (1 + tolerance) ** -0.5
    if shift / smallest <= largest / shift:
        assert factors.solve is not None
        multiply, points, top = factors.solve, 1 / eigenvalues, 1 / smallest
        function: LinearMap = lambda x: scale / np.hypot(1, shift * x)  # noqa: E731
    else:
        points, top = eigenvalues, largest
        function = lambda x: scale * x / np.hypot(x, shift)  # noqa: E731

    degree = 1
    while degree <= _LARGEST_DEGREE:
        values = polynomial(points.__mul__, function, 0.0, top, degree)(np.ones_like(points)) / scale
        if (np.abs(values**2 - wanted) <= allowed).all():
            break
        degree = math.ceil(1.1 * degree)
    else:
        return None
    apply = polynomial(multiply, function, 0.0, top, degree)
    return Filter(lambda x: apply(factors.whiten_adjoint(x)), lambda x: factors.whiten(apply(x)))
