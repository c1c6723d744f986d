"""Block Lanczos: an orthonormal basis Q of span(V, XV, X²V, …) in which a Hermitian X is block tridiagonal.

Each step multiplies one block of b columns by X. With full reorthogonalization, k steps also cost
O(n b² k²), and without it O(n b² k). Directions in which the Krylov space has stopped growing are dropped.
The start V is a block of *probes*: over random draws, V Vᵀ averages a multiple of I.

A run of width 1 also gives the extreme eigenvalues of X, and products with a power such as its square root.
Where X is not Hermitian, the power method bounds its norm.

Golub and Underwood, "The block Lanczos method for computing eigenvalues" (1977).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hodlrkit.linalg._factored import LinearMap, SquareRoot
from hodlrkit.linalg._tasks import Task, run_task
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import cancelled

DISTRIBUTIONS = ("gaussian", "rademacher")
MEMORY_REMEDY = "Lower block_size or steps, or raise max_bytes."

# A residual this far below the operator's norm is rounding error.
_DEFLATION = 64 * EPS
# Narrow blocks are stored side by side up to this width, which halves the time of a long scalar run.
_PANEL_WIDTH = 32
# Blocks alive during a step and its product, besides the basis.
_WORKING_BLOCKS = 8
# By default a run stops near this many columns, since quadrature solves a dense eigenproblem of that size.
_MOST_COLUMNS, _MOST_STEPS = 2048, 300


def lanczos(run: "BlockLanczos", steps: int) -> Task[None]:
    """Advance a run until it has taken ``steps`` steps in all, or its Krylov space is invariant."""
    while run.steps < steps and not run.exhausted:
        run.advance((yield run.block))
        if cancelled():
            return


@dataclass(frozen=True)
class LanczosPlan:
    """How far a run may go, when it pauses for its quadrature, and what it keeps."""

    most_steps: int = _MOST_STEPS
    first_pause: int = 2
    #: If False, orthogonalize against the last two blocks only. Quadrature still converges, in more steps.
    keep_basis: bool = True
    #: Whether products may have errors far above ε‖X‖, as a difference of two close matrices has.
    noisy: bool = False
    max_bytes: float | None = None

    @classmethod
    def from_arguments(
        cls, steps: int | None, rtol: float | None, width: int, max_bytes: float | None
    ) -> "LanczosPlan":
        """The caller's ``steps`` is a fixed number, but with ``rtol`` only a limit."""
        if steps is None:
            return cls(int(np.clip(_MOST_COLUMNS // width, 16, _MOST_STEPS)), max_bytes=max_bytes)
        return cls(steps, steps if rtol is None else 2, max_bytes=max_bytes)

    def pauses(self, width: int) -> Iterator[int]:
        """The step counts to pause at. They thin out, since a long run's quadrature is dearer than a step."""
        steps = self.first_pause
        while steps < self.most_steps and not cancelled():
            yield steps
            steps += max(1, steps // 8 if steps * width < 256 else steps // 3)
        yield self.most_steps


class BlockLanczos:
    """The state of a run from orthonormal columns ``start``. ``block`` is the next to be multiplied."""

    def __init__(self, start: Array, plan: LanczosPlan | None = None) -> None:
        self.plan = plan or LanczosPlan()
        self.block = start
        self.size, self.width = start.shape
        self.diagonal_blocks: list[Array] = []
        self.residual_blocks: list[Array] = []
        #: A lower estimate of ‖X‖.
        self.norm = 0.0
        #: The typical rounding error in an entry of X, if the plan is noisy.
        self.noise = 0.0
        self._previous = start[:, :0]
        self._panels = [start]
        self._columns = self.width

    @property
    def steps(self) -> int:
        return len(self.diagonal_blocks)

    @property
    def exhausted(self) -> bool:
        """Whether the Krylov space is invariant, which makes quadrature exact."""
        return self.block.shape[1] == 0

    def advance(self, product: Array) -> None:
        """One step of X Qₖ = Qₖ₋₁ Bₖ₋₁ᴴ + Qₖ Dₖ + Qₖ₊₁ Bₖ, given ``product`` = X Qₖ."""
        diagonal = self.block.conj().T @ product
        residual = product - self.block @ diagonal
        if self.steps:
            residual -= self._previous @ self.residual_blocks[-1].conj().T
        elif self.plan.noisy:
            self.noise = entry_noise(diagonal)
        self.diagonal_blocks.append((diagonal + diagonal.conj().T) / 2)
        self.norm = max(self.norm, float(np.linalg.norm(diagonal, 2)))
        if self.plan.keep_basis:
            self._require_room()
            self._project_out(residual)
        following, coupling = self._orthonormalize(residual)
        self._previous, self.block = self.block, following
        self.residual_blocks.append(coupling)
        self._store(self.block)

    def tridiagonal(self, steps: int | None = None) -> Array:
        """T = Qᴴ X Q for the first ``steps`` blocks, by default for all that were multiplied."""
        blocks = self.diagonal_blocks[:steps]
        edges = np.cumsum([0, *map(len, blocks)])
        what = f"The quadrature after {len(blocks)} steps"
        require_memory(32.0 * edges[-1] ** 2, what, MEMORY_REMEDY, self.plan.max_bytes)
        matrix = np.zeros((edges[-1], edges[-1]), dtype=blocks[-1].dtype)
        for index, block in enumerate(blocks):
            here = slice(edges[index], edges[index + 1])
            matrix[here, here] = block
            if index:
                before = slice(edges[index - 1], edges[index])
                matrix[here, before] = self.residual_blocks[index - 1]
                matrix[before, here] = self.residual_blocks[index - 1].conj().T
        return matrix

    def _store(self, block: Array) -> None:
        self._columns += block.shape[1]
        if not self.plan.keep_basis:
            self._panels = self._panels[-1:]
        elif self._panels[-1].shape[1] + block.shape[1] <= _PANEL_WIDTH:
            block = np.hstack([self._panels.pop(), block])
        self._panels.append(block)

    def _require_room(self) -> None:
        # The stored basis counts against max_bytes, but is already gone from the free memory.
        stored = 0 if self.plan.max_bytes is None else self._columns
        columns = _WORKING_BLOCKS * self.block.shape[1] + stored
        needed = self.block.itemsize * self.size * columns
        require_memory(needed, f"Step {self.steps} of block Lanczos", MEMORY_REMEDY, self.plan.max_bytes)

    def _project_out(self, vectors: Array) -> None:
        for panel in self._panels:
            vectors -= panel @ (panel.conj().T @ vectors)

    def _orthonormalize(self, residual: Array) -> tuple[Array, Array]:
        """Return Q and B with residual = Q B, less the directions that are only rounding error."""
        vectors, coupling, is_orthonormal = _quick_qr(residual)
        rotation, strengths, mixing = np.linalg.svd(coupling, full_matrices=False)
        self.norm = max(self.norm, float(strengths[0]))
        # Drop directions below the products' rounding error, or the run would never be exhausted.
        floor = max(2 * self.noise * math.sqrt(self.size), _DEFLATION * self.norm)
        rank = int(np.count_nonzero(strengths > floor))
        if self.plan.keep_basis:
            rank = min(rank, self.size - self._columns)
        # One projection is enough unless scaling the residual up magnifies what it left behind. Always
        # making the second takes 1.5 times as long on a large sparse matrix.
        if is_orthonormal and rank == len(strengths) and strengths[-1] > 1e-2 * self.norm:
            return vectors, coupling
        vectors = vectors @ rotation[:, :rank]
        coupling = strengths[:rank, None] * mixing[:rank]
        self._project_out(vectors)
        squares, rotation = np.linalg.eigh(vectors.conj().T @ vectors)
        # A unit vector that lost most of its length in that projection was rounding error inside the basis.
        is_new = squares > 0.25
        lengths, rotation = np.sqrt(squares[is_new]), rotation[:, is_new]
        return vectors @ (rotation / lengths), (lengths[:, None] * rotation.conj().T) @ coupling


def child_generators(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Independent streams, so that a result does not depend on who evaluates which sample, or when."""
    # Seeding from a draw, unlike rng.spawn, follows the generator's state and suits any bit generator.
    return np.random.default_rng(rng.integers(2**63, size=2)).spawn(count)


def random_probes(rng: np.random.Generator, size: int, count: int, distribution: str = "gaussian") -> Array:
    """A (size, count) array of independent entries with mean 0 and variance 1."""
    if distribution == "gaussian":
        return rng.standard_normal((size, count))
    return rng.integers(2, size=(size, count), dtype=np.int8) * 2.0 - 1.0


def orthonormal_probes(
    rng: np.random.Generator, size: int, count: int, distribution: str = "gaussian"
) -> Array:
    """Orthonormal columns V with E[V Vᵀ] = (count/size)·I; the identity if ``count`` reaches ``size``."""
    if count >= size:
        return np.eye(size)
    while True:
        probes = random_probes(rng, size, count, distribution)
        if size >= 16 * count + 64:
            # So tall a block is well conditioned, and its Gram matrix is the quickest way.
            squares, rotation = np.linalg.eigh(probes.T @ probes)
            return probes @ ((rotation / np.sqrt(squares)) @ rotation.T)
        basis, triangle = scipy.linalg.qr(probes, mode="economic", check_finite=False)
        # A short block of signs can be singular, and QR would complete it with favoured directions.
        if np.abs(np.diag(triangle)).min() > 1e-8:
            return np.ascontiguousarray(basis)


def unit_vectors(size: int, indices: Array) -> Array:
    vectors = np.zeros((size, len(indices)))
    vectors[indices, np.arange(len(indices))] = 1
    return vectors


def extreme_ritz_values(multiply: LinearMap, size: int, steps: int) -> tuple[float, float, float]:
    """The smallest Ritz value of a scalar run, its residual, and the largest with its residual added."""
    start = orthonormal_probes(np.random.default_rng(0), size, 1)
    run = BlockLanczos(start, LanczosPlan(steps, keep_basis=steps >= size))
    run_task(lanczos(run, steps), multiply)
    couplings = np.array([np.abs(block).sum() for block in run.residual_blocks])
    values, vectors = scipy.linalg.eigh_tridiagonal(np.ravel(run.diagonal_blocks).real, couplings[:-1])
    residuals = np.abs(vectors[-1]) * couplings[-1]
    return float(values[0]), float(residuals[0]), float(values[-1] + residuals[-1])


def least_variance(root: SquareRoot, size: int) -> float:
    """Roughly the least eigenvalue of W Wᴴ, from the largest of its inverse."""
    return 1 / extreme_ritz_values(root.solve, size, steps=8)[2]


def norm_lower_bound(multiply: LinearMap, adjoint: LinearMap, start: Array, rounds: int = 2) -> float:
    """The power method: a lower bound on ‖A‖₂, which is infinite or NaN if a product is.

    ``start`` is a random vector, or better its product with A. The maps may overwrite their argument.

    Golub and Van Loan, Matrix Computations, section 8.2.
    """
    # Unlike NumPy's, SciPy's norm of a vector does not overflow or underflow in its square.
    vector, bound = start, 0.0
    length = scipy.linalg.norm(vector.ravel(), check_finite=False)
    for step in (adjoint, multiply) * rounds:
        if not 0 < length < np.inf:
            break
        vector = step(vector / length)
        length = scipy.linalg.norm(vector.ravel(), check_finite=False)
        bound = float(np.maximum(bound, length))
    return bound


def lanczos_bytes(size: int, width: int, steps: int, *, keep_basis: bool = True) -> float:
    """The memory of a real run: its basis, its working blocks and the eigenproblem of its quadrature."""
    columns = min(width * (steps + 1), size) if keep_basis else width * (steps + 1)
    stored = columns if keep_basis else 2 * width
    return 8.0 * (size * (stored + _WORKING_BLOCKS * width) + 4 * columns**2)


def entry_noise(matrix: Array) -> float:
    """The typical rounding error in an entry of a matrix that should be Hermitian, from its asymmetry."""
    pairs = max(1, len(matrix) * (len(matrix) - 1))
    return float(np.linalg.norm(matrix - matrix.conj().T)) / math.sqrt(2 * pairs)


def _quick_qr(block: Array) -> tuple[Array, Array, bool]:
    """Return Q and B with block = Q B, and whether Q needs no second orthonormalization."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        gram = block.conj().T @ block
    if np.isfinite(gram).all():
        squares, rotation = np.linalg.eigh(gram)
        # The Gram matrix is 3 times as quick as Householder QR, which saves 30% of a wide run on a sparse
        # matrix. But it squares the condition number.
        if squares[0] > max(1e-10 * squares[-1], 1e-280):
            lengths = np.sqrt(squares)
            coupling = lengths[:, None] * rotation.conj().T
            return block @ (rotation / lengths), coupling, bool(squares[0] > 1e-2 * squares[-1])
    vectors, coupling = scipy.linalg.qr(block, mode="economic", check_finite=False)
    return vectors, coupling, False


def whitened(multiply: LinearMap, root: SquareRoot) -> LinearMap:
    """The product with W⁻¹A W⁻ᵀ, given that with A."""
    return lambda block: root.whiten(multiply(root.whiten_adjoint(block)))


class PowerProduct:
    """Approximations of ``M**exponent @ block`` for a positive semidefinite M, better with each ``advance``.

    Lanczos gives Mᵖ b ≈ ‖b‖ Q Tᵖ e₁, which is a polynomial in M times b. Here the whole block counts as one
    long vector, so that all its columns get the same polynomial. That suits random columns, which see one
    spectrum. Cost: one product a step, and one stored block a step.

    Chow and Saad, "Preconditioned Krylov subspace methods for sampling multivariate Gaussian distributions",
    SIAM J. Sci. Comput. 36 (2014). Jbilou, Messaoudi and Sadok, "Global FOM and GMRES algorithms for matrix
    equations", Appl. Numer. Math. 31 (1999).
    """

    def __init__(self, multiply: LinearMap, block: Array, exponent: float) -> None:
        self._multiply = multiply
        self._exponent = exponent
        self._shape = block.shape
        self._length = float(np.linalg.norm(block))
        self._run = BlockLanczos(block.reshape(-1, 1) / self._length, LanczosPlan(keep_basis=False))
        self._basis = [self._run.block]

    def advance(self, steps: int) -> None:
        """Go on until so many steps have been taken in all, or the result is exact."""
        run = self._run
        while run.steps < steps and not run.exhausted:
            require_memory(4 * run.block.nbytes, f"Step {run.steps + 1} of Lanczos", "Raise the noise.")
            run.advance(self._multiply(run.block.reshape(self._shape)).reshape(-1, 1))
            self._basis.append(run.block)

    def result(self) -> Array:
        return self._combine(self._coefficients())

    def matrix_times_result(self) -> Array:
        """``M @ result()``, which the Lanczos relation gives without another product."""
        coefficients = self._coefficients()
        overflow = self._run.residual_blocks[-1][:, 0] * coefficients[-1]
        return self._combine(np.concatenate([self._run.tridiagonal() @ coefficients, overflow]))

    def residual(self) -> float:
        """The share of ``matrix_times_result`` that lies outside the space searched so far."""
        coefficients = self._coefficients()
        overflow = np.linalg.norm(self._run.residual_blocks[-1]) * abs(coefficients[-1])
        return float(overflow / np.linalg.norm(self._run.tridiagonal() @ coefficients))

    def least_ritz_value(self) -> float:
        """The polynomial is fitted down to this eigenvalue, and may be far off below it."""
        return float(np.linalg.eigvalsh(self._run.tridiagonal())[0])

    def _coefficients(self) -> Array:
        values, vectors = np.linalg.eigh(self._run.tridiagonal())
        if self._exponent < 0 and values[0] <= 0:
            raise NotPositiveDefiniteError(
                "The covariance is indefinite, or singular to rounding. Check that the kernel is positive "
                "definite, and raise the noise."
            )
        # Rounding can take an eigenvalue of a singular matrix just below zero.
        powers = np.maximum(values, 0) ** self._exponent
        return np.asarray(self._length * vectors @ (powers * vectors[0]))

    def _combine(self, coefficients: Array) -> Array:
        total = np.zeros(self._basis[0].shape)
        for coefficient, vector in zip(coefficients, self._basis, strict=False):
            total += coefficient * vector
        return total.reshape(self._shape)
