"""The paper's proxies: divergences of random principal subblocks, scaled up by subblock SLQ (Algorithm 3.1).

Their expectations are lower bounds, which keep only about s/n of an error off the diagonal.
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.estimators._estimate import Estimate, eigenvalue_error, sample_spread, with_root_error
from hodlrkit.estimators._kl_budget import g
from hodlrkit.estimators._subblocks import subblock_slq, subblocks_from_products
from hodlrkit.linalg._checked import require_symmetric
from hodlrkit.linalg._lanczos import entry_noise
from hodlrkit.linalg._tasks import Task, run_task, through
from hodlrkit.support._checks import EPS, Array, as_count
from hodlrkit.support._memory import require_memory
from hodlrkit.validation._inputs import SYMMETRY_REMEDY, SampleCovariance
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._roots import dense_root, require_semidefinite, w2_of_roots

# Unit vectors go into passes of about this many entries, or of one usual subblock.
_ENTRIES_PER_PASS, _LEAST_COLUMNS = 2**20, 64


class SingularSubblockError(ValueError):
    """A subblock is larger than the rank of its matrix."""


class Proxies:
    """The proxies of a pair, each from ``subblocks`` subblocks of ``subblock_size`` indices."""

    def __init__(self, pair: Pair, subblock_size: int, subblocks: int) -> None:
        self._pair = pair
        self._count = as_count(subblocks, "subblocks")
        self._width = min(as_count(subblock_size, "subblock_size"), pair.size)
        usual = max(_LEAST_COLUMNS, _ENTRIES_PER_PASS // pair.size)
        self._columns = min(usual, pair.workspace.columns, self._width * self._count)

    def kl(self, rng: np.random.Generator) -> Task[Estimate]:
        """The KL from N(0, I) of subblocks of I + X."""
        pair = self._pair
        root = whole = None
        active: Array | int = pair.size
        if isinstance(pair.A.matrix, SampleCovariance):
            root = pair.factors.whiten(pair.A.matrix._root)
            active = _active(np.square(root).sum(axis=1), pair.A.name)
        elif pair.is_exact and pair.A.is_stored:
            whole = yield from pair.whole_whitened()
            active = _active(1 + whole.diagonal(), pair.A.name)

        def read(subsets: list[Array]) -> Task[list[Array]]:
            if root is not None:
                return [root[S] @ root[S].T - np.eye(len(S)) for S in subsets]
            if whole is not None:
                return [whole[np.ix_(S, S)] for S in subsets]
            task = subblocks_from_products(pair.size, subsets, self._columns)
            return (yield from through(pair.whitened, task))

        ranks = _Ranks(pair.A.name)
        error = pair.factors.error
        estimate = yield from self._estimate(read, lambda _, block: _kl(block, error, ranks), active, rng)
        ranks.require_full()
        return with_root_error(estimate, pair.whitened_error / 2)

    def marginal_kl(self, mean_gap: Array, rng: np.random.Generator) -> Task[Estimate]:
        """For a singular H, which cannot whiten: the KL between marginals, each whitened by itself."""
        pair = self._pair
        ranks_of_a, ranks_of_h = _Ranks(pair.A.name), _Ranks(pair.H.name)

        def kl(indices: Array, block: Array) -> tuple[float, float]:
            values, vectors = np.linalg.eigh(self._subblock_of_h(indices))
            require_semidefinite(values[0], values[-1], pair.H.name)
            if not ranks_of_h.is_full(values > 4 * len(values) * EPS * values[-1]):
                return 0.0, 0.0
            whitener = vectors / np.sqrt(values)
            value, rounding = _kl(whitener.T @ block @ whitener - np.eye(len(values)), 0.0, ranks_of_a)
            return value + np.square(mean_gap[indices] @ whitener).sum() / 2, rounding

        estimate = yield from self._estimate(self._subblocks_of_a, kl, pair.size, rng)
        ranks_of_h.require_full()
        ranks_of_a.require_full()
        return estimate

    def w2_squared(self, rng: np.random.Generator) -> Task[Estimate]:
        pair = self._pair

        def w2(indices: Array, block: Array) -> tuple[float, float]:
            exact = w2_of_roots(_root(block, pair.A.name), _root(self._subblock_of_h(indices), pair.H.name))
            return exact.value, exact.high - exact.value

        return self._estimate(self._subblocks_of_a, w2, pair.size, rng)

    def _subblocks_of_a(self, subsets: list[Array]) -> Task[list[Array]]:
        return self._pair.A.subblocks.read(subsets, self._columns)

    def _subblock_of_h(self, indices: Array) -> Array:
        return run_task(self._pair.H.subblocks.read([indices], self._columns), self._pair.H)[0]

    def _estimate(
        self,
        read: Callable[[list[Array]], Task[list[Array]]],
        divergence: Callable[[Array, Array], tuple[float, float]],
        active: Array | int,
        rng: np.random.Generator,
    ) -> Task[Estimate]:
        width, pair = self._width, self._pair
        is_whole = width >= (active if isinstance(active, int) else len(active))
        needed = 8.0 * width**2 * (6 + 3 * (1 if is_whole else self._count))
        require_memory(needed, f"A subblock of {width:,} indices", "Lower subblock_size.")
        task = subblock_slq(read, divergence, active, width, self._count, rng)
        samples, rounding = yield from pair.workspace.admit(self._columns, task)
        value, spread = samples.mean(), sample_spread(samples, pair.confidence, float(is_whole))
        low, high = max(0.0, value - spread.below - rounding), value + spread.above + rounding
        return Estimate(value, spread.stderr, low, high, 0)


class _Ranks:
    """The least rank among the subblocks of one matrix."""

    def __init__(self, name: str) -> None:
        self.name, self._size, self._deficient = name, 0, list[int]()

    def is_full(self, is_nonzero: Array) -> bool:
        """Note which of a subblock's eigenvalues are nonzero."""
        self._size = len(is_nonzero)
        if not is_nonzero.all():
            self._deficient.append(int(is_nonzero.sum()))
        return bool(is_nonzero.all())

    def require_full(self) -> None:
        if self._deficient:
            rank = min(self._deficient)
            remedy = f"The largest valid subblock_size is {rank}." if rank else "No subblock_size is valid."
            raise SingularSubblockError(
                f"A subblock of {self._size} indices has rank {rank}, as {self.name} is singular, so its KL "
                f"is infinite. {remedy}"
            )


def _kl(block: Array, whitening_error: float, ranks: _Ranks) -> tuple[float, float]:
    """½ tr g of a subblock of X, and its rounding error."""
    values = np.linalg.eigvalsh((block + block.T) / 2)
    noise = entry_noise(block)
    error = eigenvalue_error(noise, len(block), np.abs(values).max()) + whitening_error
    require_semidefinite(1 + values[0] + 8 * error, 1 + values[-1], ranks.name)
    ranks.is_full(1 + values > error)
    return float(g(values).sum()) / 2, (len(block) * noise) ** 2


def _root(block: Array, name: str) -> Array:
    require_symmetric(np.eye(len(block)), block, name, SYMMETRY_REMEDY)
    return dense_root(block, name)


def _active(diagonal: Array, name: str) -> Array:
    """The effective dimension: an index with no variance would make every subblock that holds it singular."""
    active = np.flatnonzero(np.abs(diagonal) > 16 * EPS * max(1.0, diagonal.max()))
    if not len(active):
        raise SingularSubblockError(
            f"{name} has no variance in any direction, so even the proxy is infinite."
        )
    return active
