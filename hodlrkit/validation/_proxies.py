"""Divergences of random principal subblocks, scaled up. Their expectations are lower bounds."""

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import sample_spread
from hodlrkit.operators._checked import require_symmetric
from hodlrkit.support._checks import EPS, Array, as_count
from hodlrkit.support._memory import require_memory
from hodlrkit.validation._inputs import SampleCovariance
from hodlrkit.validation._operand import SYMMETRY_REMEDY, in_batches
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._passes import Task
from hodlrkit.validation._roots import dense_root, require_semidefinite, w2_of_roots
from hodlrkit.validation._sampling import eigenvalue_blur, entry_noise, g


class SingularSubblockError(ValueError):
    """A subblock is larger than the rank of its matrix."""


class Subsets:
    """The checked arguments that say which subblocks to draw."""

    def __init__(self, subblock_size: int, subblocks: int, rng: np.random.Generator) -> None:
        self.size, self.count = as_count(subblock_size, "subblock_size"), as_count(subblocks, "subblocks")
        self._rng = rng

    def draw(self, population: Array, rows: int) -> list[Array]:
        size = min(self.size, len(population))
        require_memory(8.0 * 6 * size * rows, f"A subblock of {size:,} indices", "Lower subblock_size.")
        if size == len(population):
            return [population]
        return [np.sort(self._rng.choice(population, size, replace=False)) for _ in range(self.count)]


def proxy_kl_task(pair: Pair, subsets: Subsets) -> Task[Estimate]:
    """Algorithm 3.1 on I + X. Lanczos on a subblock, run to its full depth, is its eigendecomposition."""
    active, whitened_root = np.arange(pair.size), None
    if isinstance(pair.A.source, SampleCovariance):
        whitened_root = pair.factors.whiten(pair.A.source._root)
        active = _active(np.square(whitened_root).sum(axis=1), pair.A.name)
    elif pair.is_exact and pair.A.is_stored:
        whole = yield from pair.whole_whitened()
        active = _active(1 + whole.diagonal(), pair.A.name)
    drawn = subsets.draw(active, pair.size)
    if whitened_root is not None:
        blocks = [whitened_root[S] @ whitened_root[S].T - np.eye(len(S)) for S in drawn]
    elif pair.is_exact and pair.A.is_stored:
        blocks = [whole[np.ix_(S, S)] for S in drawn]
    else:
        blocks = []
        for batch in in_batches(drawn, pair.size):
            blocks += yield from pair.whitened_subblocks(batch)
    return _mean(_kl_of_subblocks(blocks, pair.A.name, pair.factors.error), len(drawn[0]), len(active), pair)


def marginal_kl_task(pair: Pair, subsets: Subsets, mean_gap: Array) -> Task[Estimate]:
    """For a singular B, which cannot whiten: the KL between marginals, each whitened by its own subblock."""
    drawn = subsets.draw(np.arange(pair.size), pair.size)
    decompositions = [np.linalg.eigh(pair.B.subblock(S)) for S in drawn]
    for values, _ in decompositions:
        require_semidefinite(values[0], values[-1], pair.B.name)
    ranks = [np.count_nonzero(values > 4 * len(values) * EPS * values[-1]) for values, _ in decompositions]
    _require_full_rank(int(min(ranks)), len(drawn[0]), pair.B.name)
    blocks = yield from pair.A.subblocks(drawn)
    offsets = np.zeros((len(drawn), 2))
    for index, (values, vectors) in enumerate(decompositions):
        whitener = vectors / np.sqrt(values)
        blocks[index] = whitener.T @ blocks[index] @ whitener - np.eye(len(values))
        offsets[index, 0] = np.square(mean_gap[drawn[index]] @ whitener).sum() / 2
    return _mean(_kl_of_subblocks(blocks, pair.A.name, 0.0) + offsets, len(drawn[0]), pair.size, pair)


def proxy_w2_task(pair: Pair, subsets: Subsets) -> Task[Estimate]:
    drawn = subsets.draw(np.arange(pair.size), subsets.size if pair.A.has_entries else pair.size)
    blocks = yield from pair.A.subblocks(drawn)
    estimates = [
        w2_of_roots(_root(block, pair.A.name), _root(pair.B.subblock(S), pair.B.name))
        for S, block in zip(drawn, blocks, strict=True)
    ]
    results = np.array([(each.value, each.high - each.value) for each in estimates])
    return _mean(results, len(drawn[0]), pair.size, pair)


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


def _kl_of_subblocks(blocks: list[Array], name: str, inexactness: float) -> Array:
    """½ tr g of each subblock of X, and its rounding error."""
    size, ranks, results = len(blocks[0]), [], []
    for block in blocks:
        values, noise = np.linalg.eigvalsh((block + block.T) / 2), entry_noise(block)
        blur = eigenvalue_blur(noise, size, np.abs(values).max()) + inexactness
        require_semidefinite(1 + values[0] + 8 * blur, 1 + values[-1], name)
        ranks.append(np.count_nonzero(1 + values > blur))
        results.append((float(g(values).sum()) / 2, (size * noise) ** 2))
    _require_full_rank(int(min(ranks)), size, name)
    return np.array(results)


def _require_full_rank(rank: int, size: int, name: str) -> None:
    if rank < size:
        remedy = f"The largest valid subblock_size is {rank}." if rank else "No subblock_size is valid."
        raise SingularSubblockError(
            f"A subblock of {size} indices has rank {rank}, as {name} is singular, so its KL is infinite. "
            f"{remedy}"
        )


def _mean(results: Array, size: int, population: int, pair: Pair) -> Estimate:
    """Scale up ``results``, which has a value and its rounding error for each subblock."""
    samples, roundings = population / size * results.T
    value, rounding = samples.mean(), roundings.mean()
    spread = sample_spread(samples, pair.confidence, float(size == population))
    low, high = max(0.0, value - spread.below - rounding), value + spread.above + rounding
    return Estimate(value, spread.stderr, low, high, 0)
