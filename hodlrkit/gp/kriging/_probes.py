"""What local conditioning is told of the exact model: a few weighted sums vᵀy of all the observations.

*Probes* are random. Their weights v have covariance A⁻¹, so that y = A v is a draw of the model whose exact
kriging weights are known without a solve. They measure what local weights miss.

*Anchors* are the exact kriging predictions of the smooth summands of the kernel. Under a rough summand, such
a component shows only in averages over large areas, which no local choice of observations can replace. So
every cell conditions on the anchors as well. On 20,000 points they made such a component 30 times as quick.

Cost: two or three products for each probe, and a rough solve for each anchor.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hodlrkit.gp.kriging._exact import EXPECTED_STEPS, ExactSolver, column_runs
from hodlrkit.kernels._hyperparameters import summands, without_white_noise
from hodlrkit.linalg._factored import square_root
from hodlrkit.linalg._lanczos import PowerProduct, whitened
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import warn
from hodlrkit.support._memory import require_memory

#: So many probes measure a variance to a quarter of itself.
PROBES = 32
# Lanczos stops at this residual. It takes two or three steps with a factor at 0.01 to 0.03 nat a point.
_PROBE_RESIDUAL = 0.1
# It must also have come within this factor of the least eigenvalue, whose weight is then a third or more.
_REACH = 6.0
_MOST_STEPS = 200
# A summand gets anchors until they leave this share of its variance, but no more than so many.
_ENOUGH_LEFT, _MOST_ANCHORS = 1e-3, 128
# If they leave more than this, it is rough, and they would be of little use.
_MOST_LEFT = 0.15
_ANCHOR_RESIDUAL = 0.03
_SAMPLED_POINTS = 1024
# The weights, their products, and a copy of those in the summaries of each round.
_COPIES = 8


class WeightedSums(NamedTuple):
    """Some sums vᵀy, as columns."""

    weights: Array
    #: A v: the covariance of each sum with the observations, and for a probe the draw itself.
    products: Array

    def given(self, anchors: "WeightedSums") -> "WeightedSums":
        """These probes, less what the anchors say of them."""
        overlaps = anchors.weights.T @ self.products
        return WeightedSums(
            self.weights - anchors.weights @ overlaps, self.products - anchors.products @ overlaps
        )


def draw_probes(solver: ExactSolver) -> WeightedSums:
    """With H = W Wᵀ, M = W⁻¹A W⁻ᵀ and standard normal z, the weights W⁻ᵀ M^−½ z have covariance A⁻¹."""
    _require_room(solver.size, PROBES)
    root = square_root(solver.H, "H")
    multiply = whitened(solver.product(PROBES, 3), root)
    normals = np.random.default_rng(1).standard_normal((solver.size, PROBES))
    power = PowerProduct(multiply, normals, -0.5)
    for steps in range(1, _MOST_STEPS + 1):
        power.advance(steps)
        # A few directions in which H is far too large hardly show in the residual, but can hold a miss.
        if power.residual() <= _PROBE_RESIDUAL and power.least_ritz_value() <= _REACH * solver.least_ratio:
            break
    else:
        warn(
            f"Deviations cannot be checked, and may be off by more than accuracy={solver.accuracy:g}. The "
            "covariance is close to singular, or its approximation is poor. Raise the noise (alpha)."
        )
    return WeightedSums(root.whiten_adjoint(power.result()), root.color(power.matrix_times_result()))


def find_anchors(solver: ExactSolver) -> WeightedSums | None:
    """Uncorrelated anchors of unit variance, for those of the kernel's summands that are smooth."""
    signal = without_white_noise(solver.A.kernel)
    if signal is None or len(summands(signal)) == 1:
        return None
    sample = np.random.default_rng(0).permutation(solver.size)[:_SAMPLED_POINTS]
    skeletons = [_skeleton(KernelMatrix(summand, solver.A.points), sample) for summand in summands(signal)]
    skeletons.sort(key=lambda skeleton: skeleton.left)
    # The roughest summand is the one that local conditioning sees anyway.
    skeletons = [skeleton for skeleton in skeletons[:-1] if skeleton.left <= _MOST_LEFT]
    count = sum(len(skeleton.points) for skeleton in skeletons)
    if not count:
        return None

    _require_room(solver.size, count)
    weights = np.hstack([skeleton.features() for skeleton in skeletons])
    products = np.empty(weights.shape)
    runs = column_runs(count, solver.size)
    multiply = solver.product(runs[0].stop, EXPECTED_STEPS * len(runs))
    for run in runs:
        # Any weights give valid variances. Better ones only leave less to the cells.
        weights[:, run] = solver.solve_within(weights[:, run], _ANCHOR_RESIDUAL)
        products[:, run] = multiply(weights[:, run])
    variances, mixing = np.linalg.eigh(weights.T @ products)
    is_kept = variances > 1e-6 * variances[-1]
    mixing = mixing[:, is_kept] / np.sqrt(variances[is_kept])
    return WeightedSums(weights @ mixing, products @ mixing)


class _Skeleton(NamedTuple):
    """Observed points that nearly determine a summand."""

    matrix: KernelMatrix
    points: Array
    #: The lower Cholesky factor of their covariance.
    factor: Array
    #: The share of the summand's variance that they leave.
    left: float

    def features(self) -> Array:
        """Φ at all observed points. Φ Φᵀ is the part of the summand that the skeleton determines."""
        cross = self.matrix.entries(self.points, np.arange(self.matrix.shape[0]))
        return np.linalg.solve(self.factor, cross).T


def _skeleton(matrix: KernelMatrix, sample: Array) -> _Skeleton:
    covariance = matrix.entries(sample, sample)
    total = max(covariance.trace(), np.finfo(float).tiny)
    lower, pivots, rank, _ = lapack.dpstrf(covariance, tol=_ENOUGH_LEFT * total / len(sample), lower=True)
    count = min(rank, _MOST_ANCHORS)
    columns = np.tril(lower[:, :count])
    left = 1 - np.square(columns).sum() / total
    return _Skeleton(matrix, sample[pivots[:count] - 1], columns[:count], left)


def _require_room(size: int, count: int) -> None:
    what = f"Finding deviations from {size:,} observations"
    require_memory(_COPIES * 8.0 * size * count, what, "Ask for means only, or free some memory.")
