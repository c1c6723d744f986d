"""W2² = tr A + tr B − 2 tr √(BA) through square roots: exactly for small pairs, and for singular ones."""

import math

import numpy as np
import scipy.linalg

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import EXACT, Spread, sample_spread
from hodlrkit.estimators._lanczos import BlockLanczos, advance_together
from hodlrkit.estimators._probes import orthonormal_probes
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_dense
from hodlrkit.validation._chebyshev import extreme_ritz_values, polynomial
from hodlrkit.validation._factorizations import LARGEST_FORMED, cholesky_or_none
from hodlrkit.validation._inputs import SampleCovariance
from hodlrkit.validation._operand import Operand
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._sampling import exact_estimate

# Rounding, even in a HODLR matrix built to default accuracy, leaves eigenvalues less negative than this.
_NEGATIVE = 1e-8
_ROOT_DEGREE = 64


def dense_root(matrix: Array, name: str) -> Array:
    """G with G Gᵀ equal to a positive semidefinite matrix, and no more columns than its rank."""
    if (root := cholesky_or_none(matrix)) is not None:
        return root
    values, vectors = np.linalg.eigh(matrix)
    require_semidefinite(values[0], values[-1], name)
    kept = values > max(-values[0], EPS * values[-1])
    return vectors[:, kept] * np.sqrt(values[kept])


def require_semidefinite(least: float, largest: float, name: str) -> None:
    if least < -_NEGATIVE * abs(largest):
        raise NotPositiveDefiniteError(
            f"{name} has a negative eigenvalue, so it is not a covariance. Add noise to its diagonal, or "
            "build it more accurately."
        )


def w2_of_roots(first: Array, second: Array) -> Estimate:
    """min ‖G₁ − G₂Q‖² over rotations Q, a sum of squares in which nothing cancels."""
    narrow, wide = sorted((first, second), key=lambda root: root.shape[1])
    if narrow.shape[1] == 0:
        return exact_estimate(float(np.square(wide).sum()), 0.0)
    left, strengths, right = scipy.linalg.svd(narrow.T @ wide, full_matrices=False, check_finite=False)
    value = float(np.square(wide - narrow @ (left @ right)).sum())
    # Rounding moves each eigenvalue by ε‖A‖, and its root the more, the smaller it is.
    noise = 4 * EPS * max(np.square(narrow).sum(), np.square(wide).sum())
    lost = (len(wide) - len(strengths)) * noise
    floor = float((noise / (1 + strengths / noise)).sum()) + lost
    return exact_estimate(value, floor + 2 * math.sqrt(floor * value))


def exact_w2(pair: Pair) -> Estimate:
    require_dense((pair.size,) * 2, np.dtype(np.float64), "Lower probes.", copies=8)
    return w2_of_roots(_explicit_root(pair.A), _explicit_root(pair.B))


def w2_by_root(pair: Pair, rng: np.random.Generator) -> Estimate:
    """For any positive semidefinite pair. Its error is a share of the traces, which drowns a close pair."""
    B, A = sorted((pair.B, pair.A), key=_root_cost)
    if isinstance(A.source, SampleCovariance):
        return w2_of_roots(_explicit_root(A), _explicit_root(B))
    if _root_cost(B) < math.inf:
        value, spread, error = _by_explicit_root(A, _explicit_root(B), pair, rng)
    else:
        value, spread, error = _by_polynomial_root(A, B, pair, rng)
    low, high = max(0.0, value - spread.below - error), max(0.0, value + spread.above + error)
    if not (converged := high - low <= 1.2 * value):
        warn(
            "The covariances are singular or ill-conditioned, and too close for the formula that such a pair "
            "needs: W2² is known only to lie in its interval. Add the same small noise to both, compress "
            "one, or raise probes."
        )
    return Estimate(max(0.0, value), spread.stderr, low, high, 0, converged)


def _root_cost(matrix: Operand) -> float:
    if isinstance(matrix.source, SampleCovariance):
        return matrix.source._largest_rank - 0.5
    return matrix.size if isinstance(matrix.source, np.ndarray) or matrix.size <= LARGEST_FORMED else math.inf


def _explicit_root(matrix: Operand) -> Array:
    if isinstance(matrix.source, SampleCovariance):
        root = matrix.source._root
        return root if root.shape[1] <= len(root) else np.transpose(np.linalg.qr(root.T, mode="r"))
    return dense_root(matrix.dense, matrix.name)


def _by_explicit_root(
    A: Operand, root: Array, pair: Pair, rng: np.random.Generator
) -> tuple[float, Spread, float]:
    products = A(root)
    squares = np.linalg.eigvalsh(root.T @ products) if root.size else np.zeros(1)
    require_semidefinite(squares[0], squares[-1], A.name)
    noise = max(-squares[0], 16 * EPS * squares[-1])
    roots = np.sqrt(np.maximum(squares, 0))
    error = 2 * float((np.sqrt(roots**2 + noise) - np.sqrt(np.maximum(roots**2 - noise, 0))).sum())
    trace, spread = A.trace(), EXACT
    if trace is None:
        # The range of B is where a close A has most of its trace, so take that part exactly.
        basis = np.linalg.qr(root)[0]
        probes = rng.standard_normal((pair.size, pair.probes))
        probes -= basis @ (basis.T @ probes)
        columns = np.hstack([basis, probes])
        inside, outside = np.split(np.vecdot(columns.T, A(columns).T), [basis.shape[1]])
        trace, spread = inside.sum() + outside.mean(), sample_spread(outside, pair.confidence)
    return float(trace + np.square(root).sum() - 2 * roots.sum()), spread, error


def _by_polynomial_root(
    A: Operand, B: Operand, pair: Pair, rng: np.random.Generator
) -> tuple[float, Spread, float]:
    """With the symmetric root R of B, the same probes see A, R² and √(R A R), and their errors cancel."""
    for matrix in (A, B):
        least, _, largest = extreme_ritz_values(matrix, pair.size, pair.steps)
        require_semidefinite(least, largest, matrix.name)
    root, coarse = (
        polynomial(B, np.sqrt, 0.0, 1.05 * largest or 1.0, degree)
        for degree in (_ROOT_DEGREE, _ROOT_DEGREE // 2)
    )
    widths = [len(part) for part in np.array_split(range(pair.probes), math.ceil(pair.probes / 8))]
    runs = [BlockLanczos(orthonormal_probes(rng, pair.size, width), keep_basis=False) for width in widths]
    probes = np.hstack([run.block for run in runs])
    rooted = root(probes)
    traces = pair.size * (np.vecdot(probes.T, A(probes).T) + np.vecdot(rooted.T, rooted.T))
    root_error = math.sqrt(pair.size / pair.probes) * float(np.linalg.norm(rooted - coarse(probes)))

    def square_root(x: Array) -> Array:
        return np.sqrt(np.maximum(x, 0))

    for step in range(1, pair.steps + 1):
        pair.report("Lanczos steps", step - 1, pair.steps)
        advance_together(runs, lambda block: root(A(root(block))))
        rules = [Quadrature(run) for run in runs]
        samples = traces - 2 * pair.size * np.concatenate(
            [rule.gauss.per_probe(square_root) for rule in rules]
        )
        value = float(samples.mean())
        error = 2 * pair.size * float(np.mean([rule.error(square_root) for rule in rules]))
        if step >= 3 and error <= 0.05 * value:
            break
    # W2 is a distance, and R² is within root_error of B in it.
    error += root_error * (root_error + 2 * math.sqrt(max(value, 0.0)))
    return value, sample_spread(samples, pair.confidence), error
