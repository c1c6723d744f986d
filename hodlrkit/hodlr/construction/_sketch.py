"""The adaptive randomized range finder: all the blocks of a level from products with them.

Products with random vectors extend an orthonormal basis Q of each block B, until fresh ones lie within it.
Products with the adjoint then give B ≈ Q (BᴴQ)ᴴ. Cost: about 2k + 10 products for rank k.

Halko, Martinsson and Tropp, Finding structure with randomness, arXiv:0909.4061, Algorithm 4.2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import Level, clear_level_pads
from hodlrkit.hodlr.construction._accuracy import LARGEST_NOISE, Accuracy
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.support._checks import Array

# Fewer fresh probes would too often underestimate a residual.
_FRESH_PROBES = 5
_LARGEST_BATCH = 128
# Directions this far below the threshold are not worth a product in the second pass.
_NEGLIGIBLE = 0.1


class BlockProducts(NamedTuple):
    """Products with a level's blocks and with their adjoints. A row has one run of entries per block."""

    multiply: Callable[[Array], Array]
    multiply_adjoint: Callable[[Array], Array]
    dtype: np.dtype


class Sketcher:
    """Sketches one level after another. Each starts from about the rank that the last one found."""

    def __init__(self, tree: Tree, accuracy: Accuracy, rng: np.random.Generator, limits: Limits) -> None:
        self._tree, self._accuracy, self._rng, self._limits = tree, accuracy, rng, limits
        self._guess = 0

    def sketch(
        self, products: BlockProducts, level: int, threshold: float, noise: float
    ) -> tuple[Level, float]:
        """Return the level, untruncated, and its largest residual. ``noise`` is a product's rounding."""
        from hodlrkit.compiled._low_rank import work_size
        from hodlrkit.hodlr.construction._sketch_loops import to_singular_form

        length, dtype = self._tree.node_length(level + 1), products.dtype
        bases, ranks, residual, floor = self._find_bases(products, level, max(threshold, noise), noise)
        if not len(bases):
            return Level.zero(len(ranks), length, dtype), residual
        first, second = (np.empty((ranks.sum(), length), dtype) for _ in range(2))
        work = np.empty(work_size(len(bases), length), dtype)
        to_singular_form(bases, products.multiply_adjoint(bases), ranks, floor, first, second, work)
        for factor in (first, second):
            factor.resize((int(ranks.sum()), length), refcheck=False)
        self._guess = 2 * int(ranks.max()) // 3
        return clear_level_pads(self._tree, Level(ranks, first, second)), residual

    def _find_bases(
        self, products: BlockProducts, level: int, threshold: float, noise: float
    ) -> tuple[Array, Array, float, float]:
        """Grow a basis for each block until fresh probes agree with it.

        Also returns the ranks, the residual, and the singular value below which a term is worthless.
        """
        from hodlrkit.hodlr.construction._sketch_loops import extend_bases

        blocks, length, dtype = 2**level, self._tree.node_length(level + 1), products.dtype
        limit = self._accuracy.truncation(threshold, length).search_rank
        floor = float(max(_NEGLIGIBLE * threshold, noise))
        ranks, residuals = np.zeros(blocks, np.int64), np.zeros(blocks)
        bases, history = np.zeros((0, blocks * length), dtype), []
        rank, count = 0, max(self._guess, _FRESH_PROBES)
        while True:
            count = min(count, _LARGEST_BATCH, max(limit - rank, 3))
            if rank + count > len(bases):
                self._limits.allow_rank(level, int(ranks.mean()))
                larger = np.zeros((3 * (rank + count) // 2 + _FRESH_PROBES, blocks * length), dtype)
                larger[:rank], bases = bases[:rank], larger
            probes = random_rows(self._rng, count, blocks * length).astype(dtype, copy=False)
            work = np.empty(count * (rank + count), dtype)
            before = ranks.sum()
            extend_bases(bases, ranks, products.multiply(probes), floor, limit, residuals, work)
            residual = float(residuals[ranks < limit].max(initial=0.0))
            history.append((rank, residual))
            rank = int(ranks.max())
            if residual <= threshold:
                return bases[:rank], ranks, residual, _NEGLIGIBLE * floor
            # A round that adds nothing has met only rounding error.
            if ranks.sum() == before or _stagnates(history):
                return bases[:rank], ranks, residual, 3 * residual / length**0.5
            count = max(_FRESH_PROBES, rank // 6)


def _stagnates(history: list[tuple[int, float]]) -> bool:
    """Whether a tiny residual has stopped falling with the rank, as the entries' own rounding error does."""
    rank, residual = history[-1]
    earlier = [value for before, value in history if before + max(10, before // 3) <= rank]
    return bool(earlier) and earlier[-1] < min(1.5 * residual, LARGEST_NOISE * history[0][1])


def random_rows(rng: np.random.Generator, count: int, length: int) -> Array:
    """Uniform entries of unit variance: as good as Gaussian ones here, and several times quicker."""
    rows = rng.random((count, length))
    rows -= 0.5
    rows *= 12**0.5
    return rows
