"""The two ways to sample a trace by principal subblocks: f of a subblock, and a subblock of f."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hodlrkit.estimators._batches import Batch, Goal
from hodlrkit.estimators._depth import Depth, quadratic_forms
from hodlrkit.estimators._integrand import Integrand, is_zero
from hodlrkit.estimators._intervals import EXACT, Spread, sample_spread
from hodlrkit.estimators._lanczos import BlockLanczos
from hodlrkit.estimators._principal import Principal, neighbourhood, unit_vectors
from hodlrkit.estimators._products import SYMMETRY_REMEDY, Products
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.operators._checked import CheckedOperator
from hodlrkit.support._checks import Array
from hodlrkit.support._progress import Reporter

# A sparse matrix is localized around this many indices at a time, since far ones share no neighbours.
LOCAL_WIDTH = 8
_FIRST_RADIUS = 8
# Up to this size, reorthogonalizing costs little even beside a sparse product.
_SMALL = 1024


@dataclass(frozen=True)
class SubblockSampler:
    matrix: Principal
    f: Integrand
    width: int
    #: The indices that count, if not all do.
    active: Array | None
    depth: Depth

    threaded = False

    @property
    def dimension(self) -> int:
        return self.matrix.size if self.active is None else len(self.active)

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.concatenate([batch.samples for batch in batches])
        if self.width == self.dimension:
            return float(samples.mean()), EXACT
        # The diagonal entries of one subblock are drawn without replacement.
        fraction = self.width / self.dimension if len(samples) > len(batches) else 0.0
        return float(samples.mean()), sample_spread(samples, confidence, fraction)

    def _choose(self, rng: np.random.Generator) -> Array:
        chosen = np.sort(rng.choice(self.dimension, self.width, replace=False))
        return chosen if self.active is None else self.active[chosen]


class FunctionOfSubblocks(SubblockSampler):
    """Samples tr f(A[S, S]). Its eigenvalues are what block Lanczos finds at full width."""

    def draw(self, rng: np.random.Generator, goal: Goal, report: Reporter | None = None) -> Batch:
        block = self.matrix.subblock(self._choose(rng))
        matvecs = self.width if self.matrix.needs_products else 0
        if self.f.f is not None or np.iscomplexobj(block):
            _require_hermitian(block)
        if self.f.f is None:
            diagonal = block.diagonal().real
            return Batch(
                self.dimension * diagonal, matvecs, self.dimension * self.f.rounding(diagonal).mean()
            )
        nodes = np.linalg.eigvalsh(block)
        values = self.f.checked(nodes, _singular_remedy(block, nodes))
        rounding = self.dimension * self.f.rounding(nodes).mean()
        return Batch(self.dimension * values.mean(keepdims=True), matvecs, rounding)


class SubblocksOfFunction(SubblockSampler):
    """Samples the diagonal of f(A) on S, by block Lanczos from the unit vectors of S."""

    def draw(self, rng: np.random.Generator, goal: Goal, report: Reporter | None = None) -> Batch:
        indices = self._choose(rng)
        if not self.matrix.is_sparse:
            multiply = Products(self.matrix.operator, verify=False)
            return self._diagonal(multiply, self.matrix.size, indices, self.active, self.depth, goal, report)[
                0
            ]

        groups = np.array_split(rng.permutation(indices), math.ceil(self.width / LOCAL_WIDTH))
        goal = replace(goal, batches=goal.batches * len(groups))
        parts, steps = [], 2
        for group in groups:
            part, steps = self._localized(group, goal, steps)
            parts.append(part)
        shares = np.array([len(group) / self.width for group in groups])
        return Batch(
            np.concatenate([part.samples for part in parts]),
            sum(part.matvecs for part in parts),
            shares @ [part.rounding for part in parts],
            shares @ [part.quadrature_error for part in parts],
            all(part.settled for part in parts),
        )

    def _localized(self, indices: Array, goal: Goal, expected: int) -> tuple[Batch, int]:
        """k steps never leave the k-neighbourhood, so they give there what they would on all of A."""
        source, limit, spent = self.matrix.operator.source, self.depth.limit, 0
        radius = limit if self.depth.fixed else max(_FIRST_RADIUS, expected + expected // 4)
        while True:
            radius = min(radius, limit)
            near = neighbourhood(source, indices, radius)
            near = near if self.active is None else near[np.isin(near, self.active)]
            multiply = Products(CheckedOperator(source[near][:, near]), verify=False)
            depth, places = replace(self.depth, limit=radius), np.searchsorted(near, indices)
            first = max(2, expected - expected // 4)
            batch, steps = self._diagonal(multiply, len(near), places, None, depth, goal, None, first)
            spent += batch.matvecs
            if batch.settled or radius == limit:
                return batch._replace(matvecs=spent), steps
            expected, radius = radius, 2 * radius

    def _diagonal(
        self,
        multiply: Products,
        size: int,
        indices: Array,
        active: Array | None,
        depth: Depth,
        goal: Goal,
        report: Reporter | None,
        first: int = 2,
    ) -> tuple[Batch, int]:
        """Samples at these indices of the matrix that ``multiply`` applies, and the steps that they took."""
        start = unit_vectors(size, indices)
        keep_basis = size <= _SMALL or not self.matrix.is_sparse
        run = BlockLanczos(start, keep_basis=keep_basis, max_bytes=depth.max_bytes)
        for _ in depth.checkpoints([run], _restricted(multiply, size, active), report, first):
            forms = quadratic_forms(Quadrature(run), self.f)
            samples = self.dimension * (forms.weights @ forms.values)
            error, rounding = self.dimension * forms.error, self.dimension * forms.rounding
            batch = Batch(samples, multiply.matvecs, rounding, error, False)
            value, spread = self.pool([batch], 0.95)
            if goal.is_met(batch, run.steps, value, spread.stderr, self.dimension * forms.magnitude):
                return batch._replace(settled=True), run.steps
        return batch, run.steps


def _restricted(multiply: Products, size: int, active: Array | None) -> Callable[[Array], Array]:
    if active is None:
        return multiply
    kept = np.zeros((size, 1))
    kept[active] = 1
    return lambda block: kept * multiply(block)


def _require_hermitian(block: Array) -> None:
    if np.abs(block - block.conj().T).max() > 1e-6 * np.abs(block).max():
        raise ValueError(f"A is not symmetric: a subblock differs from its adjoint. {SYMMETRY_REMEDY}")


def _singular_remedy(block: Array, nodes: Array) -> str:
    if is_zero(block.diagonal()).any():
        return "A has zeros on its diagonal. Pass min_diagonal to leave their rows out."
    rank = np.count_nonzero(~is_zero(nodes))
    return f"It has rank {rank}, so subblock_size must be at most {rank}." if rank < len(nodes) else ""
