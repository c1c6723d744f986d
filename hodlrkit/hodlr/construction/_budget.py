"""Spend a budget of KL divergence on the directions that save the most storage.

A tight reference R is built, and the directions of its blocks are dropped in the order of their cost per
stored number. That cost ignores how blocks interact, so the KL of the result is then computed exactly.
"""

import math

import numpy as np

from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._norms import power_norm
from hodlrkit.hodlr._origin import Origin
from hodlrkit.hodlr.construction._accuracy import Accuracy
from hodlrkit.hodlr.construction._builder import Builder, Built
from hodlrkit.hodlr.construction._whitened import WhitenedBlocks
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.operators._checked import CheckedOperator
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError

# Shares of the budget: what a trial aims at, and what the reference's own error may take.
_AIM, _REFERENCE_SHARE = 0.8, 1e-3
# The squared Frobenius norm of a block's error, per squared spectral norm.
_ERROR_RANK = 4
_LOGDET_MARGIN = 30
# So many probes fall short by this factor in fewer than one run in 50,000.
_PROBES, _PROBE_MARGIN = 16, 10


def within_budget(builder: Builder, budget: float, rank: int | None) -> HODLR:
    reference = _Reference(builder, budget)
    ranks, blocks = reference.factors.layout.ranks, reference.blocks
    nodes, is_forced = blocks.nodes, blocks.places >= (math.inf if rank is None else rank)
    with np.errstate(divide="ignore"):
        costs = -np.log1p(-np.minimum(blocks.squares, 1.0)) / 2
    # Blocks halve from one level to the next.
    order = np.argsort(np.where(is_forced, -1.0, np.ldexp(costs, np.frexp(nodes)[1])), kind="stable")
    spent, forced, allowance = np.cumsum(costs[order]), int(is_forced.sum()), _AIM * budget
    while True:
        count = max(forced, int(np.searchsorted(spent, allowance)))
        H, kl, bound = reference.truncated(ranks - np.bincount(nodes[order[:count]], minlength=len(ranks)))
        if bound <= budget:
            builder.limits.review(H._storage)
            H._origin = Origin(reference.matvecs, kl)
            return H
        if count == forced:
            reach = f"the least reachable is {_rounded_up(bound)}"
            reach = reach if H._is_definite() else "H would not even be positive definite"
            raise ValueError(
                f"rank={rank} forbids max_kl={budget:g}: {reach}. Raise rank (the ranks of A go up to "
                f"{ranks.max()}) or max_kl, or leave rank out."
            )
        allowance = spent[count - 1] * float(np.clip(_AIM * budget / bound, 0.1, _AIM))


class _Reference:
    """A matrix so near A that only a small share of the budget lies between them."""

    def __init__(self, builder: Builder, budget: float) -> None:
        if not builder.hermitian:
            raise ValueError(
                "max_kl needs a covariance, but A is not taken as symmetric. Use tol, or pass "
                "symmetric=True if it is."
            )
        self._budget, scale = budget, builder.scale
        goal = _REFERENCE_SHARE * min(budget, 0.1)
        accuracy = Accuracy(error_per_noise=math.sqrt(goal / (_ERROR_RANK * builder.tree.leaf_count)))
        built = builder.build(accuracy)
        if built.storage.dtype.kind == "c":
            raise TypeError("max_kl needs a real covariance, but A is complex. Use tol.")
        self._matrix = HODLR(built.storage)
        if not self._matrix._is_definite():
            raise NotPositiveDefiniteError(
                "max_kl needs a positive definite A, but A is indefinite, or singular to rounding. "
                "Check the kernel, or raise the noise variance."
            )
        self.factors = self._matrix._cholesky()
        # KL ≈ ¼‖R^(−½) E R^(−½)‖²_F ≤ ¼‖E‖²_F / λ_min².
        error, smallest = _frobenius_error(built, scale.norm), scale.noise
        if not error <= 4 * smallest * math.sqrt(goal):
            solve = self.factors.solve
            smallest = max(smallest, 0.5 / power_norm(builder.tree, built.storage.dtype, solve, solve))
        self._own_kl = (error / smallest) ** 2 / 4
        self.matvecs = built.matvecs
        if self._own_kl > goal and builder.operator is not None:
            # That bound is far too high where the variances differ widely.
            self._own_kl = min(
                self._own_kl, _measured_kl(builder.operator, self._matrix, builder.options.rng)
            )
            self.matvecs += _PROBES if built.matvecs else 0
        if self._own_kl > budget:
            raise ValueError(
                f"max_kl={budget:g} is below what rounding allows for this A: the least reachable is "
                f"{_rounded_up(1.5 * self._own_kl)}. Raise max_kl, or the noise variance. If the variances "
                "differ widely, scale them all to 1, which leaves the KL unchanged."
            )
        self.blocks = WhitenedBlocks(self.factors)

    def truncated(self, ranks: Array) -> tuple[HODLR, float, float]:
        """The matrix with these ranks, its KL, and a bound that allows for the reference's error."""
        if np.array_equal(ranks, self.factors.layout.ranks):
            return self._matrix, self._own_kl, self._own_kl
        kept, dropped = self.blocks.split(ranks)
        H = HODLR(kept)
        if not H._is_definite():
            return H, math.inf, math.inf
        factors = H._cholesky()
        trace = SelectedInverse(factors).trace_off_leaves(dropped)
        rounding = _logdet_error(factors) + _logdet_error(self.factors)
        if rounding < 0.05 * self._budget:
            kl = max((trace + factors.logdet - self.factors.logdet) / 2, 0.0)
            most = kl + rounding
        else:
            # The sum of the KLs both ways needs no determinants. Ours is half of it, up to third order.
            both = abs(trace - self.blocks.precision.trace_off_leaves(dropped)) / 2
            kl, most = both / 2, both * min(1.0, 0.5 + (both + math.sqrt(both * (both + 2))) / 6)
        return H, kl, most + self._own_kl + math.sqrt(self._own_kl) * (2 * math.sqrt(most) + 4 * most)


def _frobenius_error(built: Built, norm: float) -> float:
    """A generous estimate of ‖A − R‖_F: what the blocks miss, and the rounding of the entries."""
    counts = _ERROR_RANK * 2.0 ** np.arange(1, len(built.errors) + 1)
    trace = np.abs(built.storage.leaf_diagonals).sum()
    return math.hypot(*(built.errors * np.sqrt(counts)), 4 * EPS * math.sqrt(norm) * math.sqrt(trace))


def _measured_kl(A: CheckedOperator, R: HODLR, rng: np.random.Generator) -> float:
    """A generous estimate of ¼‖W⁻¹(A − R)W⁻ᵀ‖²_F, or infinity if that is too large to stand for the KL."""
    W, probes = R.factor(), rng.standard_normal((A.size, _PROBES))
    kl = _PROBE_MARGIN * float(np.square(W.solve(A(W.T.solve(probes))) - probes).sum()) / (4 * _PROBES)
    return kl if kl < 0.01 else math.inf


def _logdet_error(factors: Cholesky) -> float:
    return _LOGDET_MARGIN * (factors.logdet_rounding + EPS * abs(factors.logdet)) / 2


def _rounded_up(value: float) -> str:
    return f"{1.05 * value:.2g}"
