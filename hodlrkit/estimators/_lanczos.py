"""Block Lanczos, one step at a time, so that the caller decides how products are made and batched."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._memory import require_memory

# A residual this far below the operator's norm is rounding error.
_DEFLATION = 64 * EPS
# Narrow blocks are stored side by side up to this width, to keep the loop over the basis short.
_PANEL_WIDTH = 32
# Blocks alive during a step, besides the basis.
_WORKING_BLOCKS = 5

MEMORY_REMEDY = "Lower block_size or steps, or raise max_bytes."


def lanczos_bytes(size: int, width: int, steps: int, *, keep_basis: bool = True) -> float:
    """The memory that a real run takes: its basis, and the eigenproblem of its quadrature."""
    columns = min(width * (steps + 1), size) if keep_basis else width * (steps + 1)
    stored = columns if keep_basis else 2 * width
    return 8.0 * (size * (stored + _WORKING_BLOCKS * width) + 4 * columns**2)


class BlockLanczos:
    """The block Lanczos recurrence for a Hermitian X, with full reorthogonalization and deflation.

    Multiply ``block`` by X and hand the product to ``advance``, until ``exhausted`` or accurate enough.

    Parameters
    ----------
    start : (n, b) array
        Orthonormal columns; with a ``metric``, any independent columns.
    metric : function, optional
        Multiplies a block by a positive definite P. The run is then on P^½ X P^½, started from the
        orthonormalized P^½·start, and needs no square root. It calls ``metric`` once a step.
    floor : float
        Residual directions smaller than this are dropped, as are those at the rounding level of ‖X‖.
    keep_basis : bool
        If False, keep and orthogonalize against the last two blocks only. Quadrature still converges,
        in more steps, but the run no longer ends after n columns.
    max_bytes : float, optional
        The limit on the basis, by default the memory available.
    """

    def __init__(
        self,
        start: Array,
        *,
        metric: Callable[[Array], Array] | None = None,
        floor: float = 0.0,
        keep_basis: bool = True,
        max_bytes: float | None = None,
    ) -> None:
        self._metric, self._floor, self._keep_basis, self._max_bytes = metric, floor, keep_basis, max_bytes
        self.size = len(start)
        self.norm = 0.0
        self.diagonal_blocks: list[Array] = []
        self.residual_blocks: list[Array] = []
        # Each panel pairs basis vectors Q with their images P Q, which are Q itself without a metric.
        self._panels: list[tuple[Array, Array]] = []
        self._columns = 0
        self._previous = start[:, :0]
        if metric is None:
            self._append(start, start)
        else:
            self._append(*self._orthonormalize(start, 0.0)[:2])
        self.width = self.block.shape[1]

    @property
    def steps(self) -> int:
        return len(self.diagonal_blocks)

    @property
    def exhausted(self) -> bool:
        """Whether the Krylov space is invariant, which makes the quadrature exact."""
        return self.block.shape[1] == 0

    def advance(self, product: Array) -> None:
        """Take one step, given ``product`` = X @ self.block, which is left unchanged."""
        diagonal = self.block.conj().T @ product
        residual = product - self._vectors @ diagonal
        if self.steps:
            residual -= self._previous @ self.residual_blocks[-1].conj().T
        self.diagonal_blocks.append((diagonal + diagonal.conj().T) / 2)
        self.norm = max(self.norm, float(np.linalg.norm(diagonal, 2)))
        self._require_room()
        if self._keep_basis:
            self._project_out(residual, None)
        vectors, images, coupling = self._orthonormalize(residual, self._floor)
        self.residual_blocks.append(coupling)
        self._previous = self._vectors
        self._append(vectors, images)

    def tridiagonal(self, steps: int | None = None) -> Array:
        """The projection of X on the first ``steps`` blocks, by default on all that were multiplied."""
        blocks = self.diagonal_blocks[:steps]
        edges = np.cumsum([0, *map(len, blocks)])
        matrix = np.zeros((edges[-1], edges[-1]), dtype=blocks[-1].dtype)
        for index, block in enumerate(blocks):
            here = slice(edges[index], edges[index + 1])
            matrix[here, here] = block
            if index:
                before = slice(edges[index - 1], edges[index])
                matrix[here, before] = self.residual_blocks[index - 1]
                matrix[before, here] = self.residual_blocks[index - 1].conj().T
        return matrix

    def combine(self, coefficients: Array) -> Array:
        """The first basis vectors times ``coefficients``: Ritz vectors, or f(X) times the start."""
        total, first = 0, 0
        for vectors, _ in self._panels:
            rows = coefficients[first : first + vectors.shape[1]]
            total = total + vectors[:, : len(rows)] @ rows
            first += vectors.shape[1]
        return np.asarray(total)

    def _append(self, vectors: Array, images: Array) -> None:
        self._vectors, self.block = vectors, images
        self._columns += vectors.shape[1]
        if not self._keep_basis:
            self._panels = self._panels[-1:]
        elif self._panels and self._panels[-1][0].shape[1] + vectors.shape[1] <= _PANEL_WIDTH:
            old_vectors, old_images = self._panels.pop()
            vectors = np.hstack([old_vectors, vectors])
            images = vectors if self._metric is None else np.hstack([old_images, images])
        self._panels.append((vectors, images))

    def _require_room(self) -> None:
        if not self._keep_basis:
            return
        column = self.block.itemsize * self.size * (1 if self._metric is None else 2)
        needed = column * self.block.shape[1] * _WORKING_BLOCKS
        if self._max_bytes is not None:
            needed += column * self._columns
        require_memory(needed, f"Step {self.steps} of block Lanczos", MEMORY_REMEDY, self._max_bytes)

    def _project_out(self, vectors: Array, images: Array | None) -> None:
        for basis, basis_images in self._panels:
            overlap = basis_images.conj().T @ vectors
            vectors -= basis @ overlap
            if images is not None:
                images -= basis_images @ overlap

    def _orthonormalize(self, residual: Array, floor: float) -> tuple[Array, Array, Array]:
        """Return Q, P Q and B with residual = Q B, less the directions that deflate."""
        vectors, coupling, well_conditioned = _euclidean_factors(residual)
        images = vectors
        if self._metric is not None:
            vectors, images, coupling = _normalize(vectors, self._metric(vectors), coupling, 0.0)
        rotation, strengths, mixing = np.linalg.svd(coupling, full_matrices=False)
        if self._panels:
            self.norm = max(self.norm, float(strengths.max(initial=0)))
        rank = int(np.count_nonzero(strengths > max(floor, _DEFLATION * self.norm)))
        if self._keep_basis:
            rank = min(rank, self.size - self._columns)
        # One projection is enough unless scaling the residual up magnifies what it left behind.
        harmless = well_conditioned and rank == len(strengths) and strengths[-1] > 1e-2 * self.norm
        if harmless and self._metric is None:
            return vectors, vectors, coupling
        vectors = vectors @ rotation[:, :rank]
        images = vectors if self._metric is None else images @ rotation[:, :rank]
        self._project_out(vectors, None if self._metric is None else images)
        # A unit vector that loses most of its length here was rounding error inside the basis.
        return _normalize(vectors, images, strengths[:rank, None] * mixing[:rank], 0.25)


def advance_together(runs: Sequence[BlockLanczos], multiply: Callable[[Array], Array]) -> None:
    """Take one step in every run that is not exhausted, with a single call of ``multiply``."""
    active = [run for run in runs if not run.exhausted]
    if len(active) == 1:
        active[0].advance(multiply(active[0].block))
    elif active:
        edges = np.cumsum([run.block.shape[1] for run in active])
        products = np.split(multiply(np.hstack([run.block for run in active])), edges[:-1], axis=1)
        for run, product in zip(active, products, strict=True):
            run.advance(np.ascontiguousarray(product))


def _euclidean_factors(block: Array) -> tuple[Array, Array, bool]:
    """Return Q and B with block = Q B, and whether the block is well conditioned."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        gram = block.conj().T @ block
    if np.isfinite(gram).all():
        squares, rotation = np.linalg.eigh(gram)
        # The Gram matrix is many times quicker than Householder QR, but squares the condition number.
        if squares[0] > max(1e-10 * squares[-1], 1e-280):
            lengths = np.sqrt(squares)
            coupling = lengths[:, None] * rotation.conj().T
            return block @ (rotation / lengths), coupling, bool(squares[0] > 1e-2 * squares[-1])
    vectors, coupling = scipy.linalg.qr(block, mode="economic", check_finite=False)
    return vectors, coupling, False


def _normalize(vectors: Array, images: Array, coupling: Array, least: float) -> tuple[Array, Array, Array]:
    """Make vectorsᴴ·images the identity, keeping vectors·coupling; drop squared lengths up to ``least``."""
    gram = vectors.conj().T @ images
    squares, rotation = np.linalg.eigh((gram + gram.conj().T) / 2)
    kept = squares > max(least, EPS * squares.max(initial=0))
    lengths, rotation = np.sqrt(squares[kept]), rotation[:, kept]
    normalized = vectors @ (rotation / lengths)
    images = normalized if images is vectors else images @ (rotation / lengths)
    return normalized, images, (lengths[:, None] * rotation.conj().T) @ coupling
