"""Spend a budget of KL divergence on the directions that save the most storage.

A tight reference R is built. To second order, an error E in one of its blocks costs ½‖M₁^½ E M₂^½‖²_F, where
M₁ and M₂ are the diagonal blocks of R⁻¹ on the block's rows and columns. (The inverses of R's own diagonal
blocks would not do: given the points around it, a node's variance can be a thousand times smaller.) So each
block is whitened by those, and a direction with singular value σ gets the price −½ log(1 − σ²).

Directions are dropped in the order of their price per stored number. The prices ignore how blocks interact,
so the KL of the result is then computed exactly, as ½(tr H⁻¹(R − H) + log det H − log det R).
Cost: one tight build and, as a rule, two factorizations.

That figure is ``H.kl``. It rests on R being as near to A as construction estimates, which is within a
thousandth of the budget where rounding allows. For an array or an operator, random products measure that
distance if the estimate is too coarse.
"""

import math
from collections.abc import Iterator

import numpy as np

from hodlrkit.estimators._kl_budget import PROBES_PER_ROUND, kl_against_budget
from hodlrkit.hodlr._apply import power_norm
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._scaling import Scaling
from hodlrkit.hodlr._storage import Level, Origin, Storage, by_node
from hodlrkit.hodlr.construction._builder import ERROR_RANK, Accuracy, Builder, Built
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._decomposition import singular_mixers
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._threads import run_tasks

# Shares of the budget: what a trial aims at, and what the reference's own error may take.
_AIM, _REFERENCE_SHARE = 0.8, 1e-3
# Below this KL, no eigenvalue of the whitened error can be near the pole at −1.
_LARGEST_MEASURED_KL = 0.01
# The relative error of a sum of n logarithms, taken in pairs, is below ε log₂ n.
_SUM_ROUNDING = 30 * EPS


def within_budget(builder: Builder, budget: float, rank: int | None) -> HODLR:
    """Return a small positive definite H with KL(N(0, A) ‖ N(0, H)) ≤ budget, and no block above ``rank``."""
    reference = _Reference(builder, budget)
    ranks = reference.factors.layout.ranks
    directions = reference.blocks
    with np.errstate(divide="ignore"):
        prices = -np.log1p(-np.minimum(directions.squares, 1.0)) / 2
    # A direction stores half as many numbers on each finer level.
    price_per_number = np.ldexp(prices, np.frexp(directions.nodes)[1])
    exceeds_rank = directions.places >= (math.inf if rank is None else rank)
    order = np.argsort(np.where(exceeds_rank, -1.0, price_per_number), kind="stable")
    spent = np.cumsum(prices[order])
    fewest = int(exceeds_rank.sum())
    allowance = _AIM * budget
    while True:
        count = max(fewest, int(np.searchsorted(spent, allowance)))
        dropped = np.bincount(directions.nodes[order[:count]], minlength=len(ranks))
        H, kl, bound = reference.truncated(ranks - dropped)
        if bound <= budget:
            builder.limits.review(H._storage)
            H._origin = Origin(reference.matvecs, kl)
            return H
        if count == fewest:
            reach = "H would not even be positive definite"
            if H._is_definite():
                reach = f"the least reachable is {_rounded_up(bound)}"
            raise ValueError(
                f"rank={rank} forbids max_kl={budget:g}: {reach}. Raise rank (the ranks of A go up to "
                f"{ranks.max()}) or max_kl, or leave rank out."
            )
        # The prices were too low, so spend less by the factor that the trial went over.
        allowance = spent[count - 1] * float(np.clip(_AIM * budget / bound, 0.1, _AIM))


def reference_accuracy(budget: float, leaf_count: int) -> Accuracy:
    """The accuracy at which all blocks together cost the reference's share of the budget."""
    return Accuracy(error_per_noise=math.sqrt(_reference_share(budget) / (ERROR_RANK * leaf_count)))


class _Reference:
    """A matrix so near A that only a small share of the budget lies between them."""

    def __init__(self, builder: Builder, budget: float) -> None:
        if not builder.hermitian:
            raise ValueError(
                "max_kl needs a covariance, but A is not taken as symmetric. Use tol, or pass "
                "symmetric=True if it is."
            )
        built = builder.build(reference_accuracy(budget, builder.tree.leaf_count))
        if built.storage.dtype.kind == "c":
            raise TypeError("max_kl needs a real covariance, but A is complex. Use tol.")
        self._budget = budget
        self._matrix = HODLR(built.storage)
        self.matvecs = built.matvecs
        if not self._matrix._is_definite():
            advice = Accuracy().advice(0.0, builder.scale, False, built.is_verified)
            raise NotPositiveDefiniteError(
                f"max_kl needs a positive definite A, but even its tightest approximation H is not. {advice}"
            )
        self.factors = self._matrix._cholesky()
        self._own_kl = self._bound_on_own_kl(builder, built)
        if self._own_kl > _reference_share(budget) and builder.operator is not None:
            measured = _measured_kl(builder.operator, self._matrix, builder.options.rng)
            self._own_kl = min(self._own_kl, measured)
            self.matvecs = builder.operator.matvecs if built.matvecs else 0
        if self._own_kl > budget:
            raise ValueError(
                f"max_kl={budget:g} is below what rounding allows for this A: the least reachable is "
                f"{_rounded_up(1.5 * self._own_kl)}. Raise max_kl, or the noise variance."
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
            both = abs(trace - self.blocks.inverse.trace_off_leaves(dropped)) / 2
            third_order = (both + math.sqrt(both * (both + 2))) / 6
            kl, most = both / 2, both * min(1.0, 0.5 + third_order)
        # KLs obey no triangle inequality, so the reference's own adds a cross term.
        return H, kl, most + self._own_kl + math.sqrt(self._own_kl) * (2 * math.sqrt(most) + 4 * most)

    def _bound_on_own_kl(self, builder: Builder, built: Built) -> float:
        """KL ≈ ¼‖R^(−½) E R^(−½)‖²_F ≤ ¼‖E‖²_F / λ_min², where E and R may be scaled alike."""
        tree, scale = builder.tree, builder.scale
        trace = builder.scaled_diagonal(built.storage).sum()
        error = math.hypot(built.frobenius_error, 4 * EPS * math.sqrt(scale.norm) * math.sqrt(trace))
        smallest = scale.noise
        if not error <= 4 * smallest * math.sqrt(_reference_share(self._budget)):
            # The noise is too low a bound on λ_min, so estimate that by the power method.
            inverse_scales = np.ones(tree.slot_count) / scale.by_slot(tree)
            solve = Scaling(inverse_scales, inverse_scales).of_map(self.factors.solve)
            smallest = max(smallest, 0.5 / power_norm(tree, built.storage.dtype, solve, solve))
        return (error / smallest) ** 2 / 4


def _reference_share(budget: float) -> float:
    return _REFERENCE_SHARE * min(budget, 0.1)


def _measured_kl(A: CheckedOperator, R: HODLR, rng: np.random.Generator) -> float:
    """An upper bound on the KL of R from products with A, or infinity unless R is very near A."""
    W = R.factor()

    def times_x(block: Array) -> Array:
        return W.solve(A(W.T.solve(block))) - block

    upper = kl_against_budget(times_x, A.size, _LARGEST_MEASURED_KL, rng, most_probes=PROBES_PER_ROUND).upper
    return upper if upper < _LARGEST_MEASURED_KL else math.inf


def _logdet_error(factors: Cholesky) -> float:
    """What rounding may add to a KL, in the factorization and in the sum of the logarithms."""
    return (factors.logdet_error + _SUM_ROUNDING * abs(factors.logdet)) / 2


def _rounded_up(value: float) -> str:
    return f"{1.05 * value:.2g}"


class WhitenedBlocks:
    """The SVD of M₁^½ B M₂^½ for each block B. Its *mixers* turn B's terms into its singular directions."""

    def __init__(self, factors: Cholesky) -> None:
        self._storage = factors.storage
        self.inverse = SelectedInverse(factors)
        ranks, starts = factors.layout.ranks, self.inverse.terms.starts
        #: For each direction: its node, its place there, and its squared singular value.
        self.nodes = np.repeat(np.arange(len(ranks)), ranks)
        self.places = np.arange(len(self.nodes)) - starts[self.nodes]
        levels = self._storage.upper
        weights = list(self._weights())
        found = run_tasks(lambda index: self._decompose(levels[index], weights[index]), range(len(levels)))
        squares = [np.empty(0)]
        self._mixers = []
        for level, (values, *mixers) in zip(levels, found, strict=True):
            squares.append(values[level.owners, level.places] ** 2)
            self._mixers.append(mixers)
        self.squares = np.concatenate(squares)

    def split(self, ranks: Array) -> tuple[Storage, Storage]:
        """R with ``ranks[node]`` directions, and the rest, which serves only for traces off the leaves."""

        def split_level(index: int) -> tuple[Level, Level]:
            level = self._storage.upper[index]
            own = ranks[2**index : 2 ** (index + 1)].copy()
            is_kept = (np.arange(own.max()) < own[:, None])[:, :, None]
            to_u, to_v = (mixer[:, : own.max()] * is_kept for mixer in self._mixers[index])
            u, v = level.stack(level.first), level.stack(level.second)
            # The rest is found by subtraction, so the two add up however ill-conditioned the mixers are.
            rest = (np.eye(u.shape[1]) - to_v.swapaxes(1, 2) @ to_u) @ u
            rest = rest[level.owners, level.places]
            return Level.from_stacks(own, to_u @ u, to_v @ v), Level(level.ranks, rest, level.second)

        tree, leaves = self._storage.tree, self._storage.leaves
        pairs = run_tasks(split_level, range(tree.depth))
        kept, rest = (Storage.from_sides(tree, leaves, [[pair[part] for pair in pairs]]) for part in (0, 1))
        return kept, rest

    def _weights(self) -> Iterator[tuple[Array, Array]]:
        """For each level, the weights w with M = Σ wᵢ rᵢrᵢᵀ on each block's range: first for M₁, then for M₂.

        The rᵢ are the rows of the selected inverse. On a child, R⁻¹ is the inverse of its own diagonal
        block plus a term for each row of its ancestors, with weight 1 on a first child and σ² on a second.
        On the block's range, that own inverse is Σ ûûᵀ over the parent's canonical directions û. The parent's
        rows are σû / √(1 − σ²) on the first child and û / √(1 − σ²) on the second, so the weights 1/σ² and 1
        give both parts at once.
        """
        terms = self.inverse.terms
        inherited: Array = np.zeros((1, len(self.inverse.rows)))
        for level in self._storage.upper:
            nodes = len(level.ranks) + level.owners
            own = level.owners, terms.layout.tops[nodes] + level.places
            squares = terms.squares[terms.starts[nodes] + level.places]
            first, second = inherited.copy(), inherited.copy()
            first[own], second[own] = 1 / np.maximum(squares, EPS**2), 1.0
            yield first, second
            inherited = np.repeat(inherited[:, None], 2, axis=1)
            inherited[own[0], 0, own[1]], inherited[own[0], 1, own[1]] = 1.0, squares
            inherited = inherited.reshape(2 * len(level.ranks), inherited.shape[2])

    def _decompose(self, level: Level, weights: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Give each stored row coordinates in which the inverse's norm is the plain one, and take the SVD."""
        blocks = len(level.ranks)
        height = int(self.inverse.terms.layout.tops[2 * blocks : 4 * blocks].max())
        children = by_node(self.inverse.rows[:height], blocks.bit_length())
        whitened = []
        for child, factor in enumerate((level.first, level.second)):
            roots = np.sqrt(weights[child][:, None, :height])
            # Rows that a node does not use were never written, and may hold anything.
            with np.errstate(all="ignore"):
                products = level.stack(factor) @ children[child::2].swapaxes(1, 2)
            whitened.append(np.where(roots > 0, products, 0.0) * roots)
        return singular_mixers(*whitened)
