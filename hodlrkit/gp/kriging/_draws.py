"""Draws of the prior, and of the kriging error, without a dense matrix and without adding anything to it.

For any invertible W, W (W⁻¹ K W⁻ᵀ)^½ z has covariance K, even a singular one. Take for W a loose factor of K
plus some *padding* on the diagonal. Then the matrix under the root has its spectrum between 0 and about 1,
and Lanczos finds the root in few steps. The padding and the factor's own error only set the number of steps.

By Matheron's rule, a draw of the prior at the old and the new points, less its own kriging prediction, is a
draw of the kriging error.

Cost: one loose factorization, and 3 to 30 products for each draw.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from hodlrkit.gp.kriging._exact import (
    EXPECTED_STEPS,
    ExactSolver,
    column_runs,
    harmonic_mean_eigenvalue,
    least_ratio,
    product_rounding,
)
from hodlrkit.hodlr.construction._constructors import compress
from hodlrkit.linalg._factored import FactoredCovariance, LinearMap, square_root
from hodlrkit.linalg._lanczos import PowerProduct, whitened
from hodlrkit.multiscale._sparsify import preconditioner, sparsify
from hodlrkit.products._kernel_matrix import KernelMatrix, cheapest_product
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_memory

# Up to this many points, a dense factorization is quicker than a loose factor and Lanczos.
_DENSE_PRIOR = 4000
# Each count is about 1.7 times the last, so that the change between two is about the error of the first.
_CHECKED_STEPS = (1, 2, 4, 7, 12, 20, 33, 55, 90)
# The change from one check to the next, in deviations. It alters a variance by far less.
_SETTLED = 0.02
# The draws of a block share one polynomial, so a few of them show how far it has come.
_WATCHED_DRAWS = 4
# Lanczos keeps a block for each step, so its blocks are this many times narrower than a solve's.
_BLOCKS_KEPT = 4
_NATS_PER_POINT = 0.002
# The root then takes about ten times the steps that it would with an exact factor.
_LEAST_RATIO = 0.01
# With this share of the prior variance as padding, rounding leaves a factor. So it does with A's own noise.
_SAFE_PADDING = 1e-9


def dense_draws(
    covariance: Array, prior_variance: float, count: int, rng: np.random.Generator, error: float = 0.0
) -> Array:
    """(m, count) draws for a covariance that may be singular, and whose entries may be off by ``error``."""
    values, vectors = np.linalg.eigh(covariance)
    # Rounding leaves eigenvalues far smaller than this, so only an invalid kernel gets here.
    if values[0] < -1e-4 * prior_variance - len(values) * error:
        raise NotPositiveDefiniteError(
            f"The covariance of the draws has the eigenvalue {values[0]:.3g}. Check that the kernel is "
            "positive definite on these points, and raise the noise variance."
        )
    # The symmetric root does not depend on the signs of the eigenvectors.
    normals = vectors.T @ rng.standard_normal((len(values), count))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ normals


def prior_sample(A: KernelMatrix, count: int, rng: np.random.Generator) -> Array:
    """Return (n, count) draws from N(0, A), which may be singular."""
    size = A.shape[0]
    if not count or not A.diagonal().any():
        return np.zeros((size, count))
    if size <= _DENSE_PRIOR:
        root = _dense_root(A)
        return root @ rng.standard_normal((count, root.shape[1])).T

    # What is finer than this padding is a thousandth of a deviation, and still comes out nearly right.
    padding = np.maximum(A._total_noise(), 1e-6 * A.diagonal().mean())
    H = _loose_factor(A._with_total_noise(padding))
    runs = column_runs(count, _BLOCKS_KEPT * size)
    error = max(1e-3 * harmonic_mean_eigenvalue(H), product_rounding(A))
    multiply = cheapest_product(A, error, runs[0].stop, EXPECTED_STEPS * (1 + len(runs))).matmat
    H = _sound_factor(H, A, multiply, padding)

    def effect(change: Array) -> float:
        return float(np.sqrt(np.mean(change * H.solve(change))))

    draws = np.empty((size, count))
    for run in runs:
        draws[:, run] = _lanczos_draws(multiply, H, run.stop - run.start, rng, effect)
    return draws


def kriging_errors(
    solver: ExactSolver,
    parts: tuple[KernelMatrix, KernelMatrix | None],
    new: Array,
    white: Array,
    variances: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Return (m, count) draws of the kriging error, by Matheron's rule.

    ``parts`` are the matrices of the kernel that is predicted and of the rest of A's kernel, if there is any.
    ``white`` is the noise at the new points, and ``variances`` are roughly those of the result.
    """
    predicted, rest = parts
    size = solver.size
    noise = old_padding = solver.A._total_noise()
    if rest is not None:
        # The two parts are drawn apart. With half the noise each, neither is more singular than it must be.
        noise = noise / 2
        old_padding = np.maximum(noise, solver.noise_level / 4)
    # More padding makes the factor cheaper, and the root take more steps.
    new_padding = np.clip(np.median(old_padding), variances / 16, 16 * variances)
    least = np.minimum(_SAFE_PADDING * predicted._prior_variances(new), solver.noise_level)
    new_padding = np.maximum(new_padding, np.maximum(white, least))

    joint = predicted._joint(new, 0.0)._with_total_noise(np.concatenate([noise, white]))
    runs = column_runs(count, _BLOCKS_KEPT * joint.shape[0])
    error = min(solver.product_error, 1e-3 * new_padding.min())

    def set_up(matrix: KernelMatrix, padding: Array) -> tuple[LinearMap, FactoredCovariance]:
        multiply = solver.other_product(matrix, error, runs[0].stop, 3 * EXPECTED_STEPS * len(runs))
        H = _loose_factor(matrix._with_total_noise(padding))
        return multiply, _sound_factor(H, matrix, multiply, padding)

    multiply_joint, joint_factor = set_up(joint, np.concatenate([old_padding, new_padding]))
    if rest is not None:
        multiply_rest, rest_factor = set_up(rest._with_total_noise(noise), old_padding)

    def extended(block: Array) -> Array:
        return np.pad(block, ((0, joint.shape[0] - len(block)), (0, 0)))

    def errors_of(prior: Array, tolerance: float) -> Array:
        weights = solver.solve_within(prior[:size], tolerance)
        return prior[size:] - multiply_joint(extended(weights))[size:]

    def effect(change: Array) -> float:
        errors = errors_of(extended(change), 10 * _SETTLED)
        return float(np.sqrt(np.mean(errors**2 / np.maximum(variances, new_padding / 16)[:, None])))

    draws = np.empty((len(new), count))
    for run in runs:
        prior = _lanczos_draws(multiply_joint, joint_factor, run.stop - run.start, rng, effect)
        if rest is not None:
            prior[:size] += _lanczos_draws(multiply_rest, rest_factor, run.stop - run.start, rng, effect)
        draws[:, run] = errors_of(prior, solver.accuracy)
    return draws


def require_room_for_draws(count: int, size: int, name: str) -> None:
    """``name`` is the user's argument for ``count``. Adding the means and transposing each make a copy."""
    what = f"Making {count:,} draws at {size:,} points"
    require_memory(4 * 8 * count * size, what, f"Lower {name}, or pass fewer rows of X.")


def _dense_root(A: KernelMatrix) -> Array:
    """L with L Lᵀ = A, by Cholesky's method. It pivots, and stops at the rank, only if A is singular."""
    lower, failed = lapack.dpotrf(A.toarray().T, lower=True, overwrite_a=True)
    if not failed:
        return np.asarray(lower)
    diagonal = A.diagonal()
    lower, pivots, rank, _ = lapack.dpstrf(A.toarray().T, lower=True, overwrite_a=True)
    root = np.tril(lower[:, :rank])[np.argsort(pivots)]
    if (np.einsum("ij,ij->i", root, root) - diagonal > np.sqrt(EPS) * diagonal.max()).any():
        raise NotPositiveDefiniteError(
            "The kernel is not positive definite on these points, so it has no draws."
        )
    return np.asarray(root)


def _loose_factor(A: KernelMatrix) -> FactoredCovariance:
    """HODLR's ranks stay low on a line, and the multiscale factor's patterns in a few dimensions."""
    budget = max(1.0, _NATS_PER_POINT * A.shape[0])
    if 2 <= A._positions().shape[1] <= 4:  # A sphere with time has four axes.
        with contextlib.suppress(NotPositiveDefiniteError):
            return preconditioner(A, budget, np.random.default_rng(0))
    return compress(A, max_kl=budget, rng=0)


def _sound_factor(
    H: FactoredCovariance, matrix: KernelMatrix, multiply: LinearMap, padding: Array
) -> FactoredCovariance:
    """H, unless it is far too large in some direction. Draws would then be too, for very many steps."""
    extra = (padding - matrix._total_noise())[:, None]
    if least_ratio(lambda block: multiply(block) + extra * block, H) >= _LEAST_RATIO:
        return H
    # A KL that is confirmed to be within one nat keeps the ratio above 0.05.
    with contextlib.suppress(NotPositiveDefiniteError):
        return sparsify(matrix._with_total_noise(padding), max_kl=1.0, rng=0)
    return compress(matrix._with_total_noise(padding), max_kl=1.0, rng=0)


def _lanczos_draws(
    multiply: LinearMap,
    H: FactoredCovariance,
    count: int,
    rng: np.random.Generator,
    effect: Callable[[Array], float],
) -> Array:
    """Draws for the matrix of ``multiply``. ``effect`` says in deviations what a change to them does."""
    root = square_root(H, "H")
    normals = rng.standard_normal((count, H.shape[0])).T
    power = PowerProduct(whitened(multiply, root), normals, 0.5)
    before, change = None, np.inf
    for steps in _CHECKED_STEPS:
        power.advance(steps)
        watched = power.result()[:, :_WATCHED_DRAWS]
        if before is not None:
            change = effect(root.color(watched - before))
        if change <= _SETTLED:
            break
        before = watched
    else:
        warn(
            f"The draws have not settled: their last change was {change:.0%} of a deviation. The covariance "
            "is close to singular. Raise the noise (alpha), or draw at fewer points."
        )
    return root.color(power.result())
