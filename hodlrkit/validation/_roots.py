"""W2² = tr A + tr H − 2 tr √(HA) through square roots: exactly for small pairs, and for singular ones."""

import copy
import math

import numpy as np
import scipy.linalg

from hodlrkit.estimators._bolt import bolt
from hodlrkit.estimators._estimate import EXACT, Estimate, Spread, exact_estimate, sample_spread
from hodlrkit.estimators._quadrature import Integrand
from hodlrkit.linalg._lanczos import LanczosPlan, extreme_ritz_values, orthonormal_probes
from hodlrkit.linalg._tasks import run_task
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._factorizations import LARGEST_FORMED, cholesky_or_none, polynomial
from hodlrkit.validation._inputs import Operand, SampleCovariance
from hodlrkit.validation._pair import Pair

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
    pair.require_dense(copies=8)
    return w2_of_roots(_explicit_root(pair.A), _explicit_root(pair.H))


def w2_by_root(pair: Pair, rng: np.random.Generator) -> Estimate:
    """For any positive semidefinite pair. Its error is a share of the traces, which drowns a close pair."""
    H, A = sorted((pair.H, pair.A), key=_root_cost)
    if isinstance(A.matrix, SampleCovariance):
        return w2_of_roots(_explicit_root(A), _explicit_root(H))
    if _root_cost(H) < math.inf:
        value, spread, error = _by_explicit_root(A, _explicit_root(H), pair, rng)
    else:
        value, spread, error = _by_polynomial_root(A, H, pair, rng)
    # An error Δ in a matrix moves W2 by at most the root of its nuclear norm, which is at most √n ‖Δ‖_F.
    moved = math.sqrt(pair.size) * pair.A.product_error
    error += moved + 2 * math.sqrt(moved * max(value, 0.0))
    low, high = max(0.0, value - spread.below - error), max(0.0, value + spread.above + error)
    if not (converged := high - low <= 1.2 * value):
        warn(
            "The covariances are singular or ill-conditioned, and too close for the formula that such a pair "
            "needs: W2² is known only to lie in its interval. Add the same small noise to both, compress "
            "one, or raise probes."
        )
    return Estimate(max(0.0, value), spread.stderr, low, high, 0, converged)


def _root_cost(operand: Operand) -> float:
    if isinstance(operand.matrix, SampleCovariance):
        return operand.matrix._largest_rank - 0.5
    can_form = isinstance(operand.matrix, np.ndarray) or operand.size <= LARGEST_FORMED
    return operand.size if can_form else math.inf


def _explicit_root(operand: Operand) -> Array:
    if isinstance(operand.matrix, SampleCovariance):
        root = operand.matrix._root
        return root if root.shape[1] <= len(root) else np.transpose(np.linalg.qr(root.T, mode="r"))
    return dense_root(operand.dense, operand.name)


def _by_explicit_root(
    A: Operand, root: Array, pair: Pair, rng: np.random.Generator
) -> tuple[float, Spread, float]:
    """With H = G Gᵀ, the eigenvalues of HA are those of GᵀAG. Return W2², its sampling error and the rest."""
    products = A(root)
    squares = np.linalg.eigvalsh(root.T @ products) if root.size else np.zeros(1)
    require_semidefinite(squares[0], squares[-1], A.name)
    noise = max(-squares[0], 16 * EPS * squares[-1])
    roots = np.sqrt(np.maximum(squares, 0))
    error = 2 * float((np.sqrt(roots**2 + noise) - np.sqrt(np.maximum(roots**2 - noise, 0))).sum())
    trace, spread = A.trace(), EXACT
    if trace is None:
        # The range of H is where a close A has most of its trace, so take that part exactly.
        basis = np.linalg.qr(root)[0]
        probes = rng.standard_normal((pair.size, pair.probes))
        probes -= basis @ (basis.T @ probes)
        columns = np.hstack([basis, probes])
        inside, outside = np.split(np.vecdot(columns.T, A(columns).T), [basis.shape[1]])
        trace, spread = inside.sum() + outside.mean(), sample_spread(outside, pair.confidence)
    return float(trace + np.square(root).sum() - 2 * roots.sum()), spread, error


def _by_polynomial_root(
    A: Operand, H: Operand, pair: Pair, rng: np.random.Generator
) -> tuple[float, Spread, float]:
    """With the symmetric root R of H, the same probes see A, R² and √(R A R), and their errors cancel."""
    for matrix in (A, H):
        least, _, largest = extreme_ritz_values(matrix, pair.size, pair.steps)
        require_semidefinite(least, largest, matrix.name)
    root, coarse = (
        polynomial(H, np.sqrt, 0.0, 1.05 * largest or 1.0, degree)
        for degree in (_ROOT_DEGREE, _ROOT_DEGREE // 2)
    )
    square_root = Integrand(lambda x: np.sqrt(np.maximum(x, 0)))
    plan = LanczosPlan(pair.steps, first_pause=3, keep_basis=False)

    def block(width: int) -> tuple[Array, float, float]:
        """Samples of W2², the error of their quadrature, and an estimate of ‖R − √H‖²_F."""
        # BOLT is about to draw these same probes.
        probes = orthonormal_probes(copy.deepcopy(rng), pair.size, width)
        rooted = root(probes)
        traces = pair.size * (np.vecdot(probes.T, A(probes).T) + np.vecdot(rooted.T, rooted.T))
        task = bolt(
            square_root,
            pair.size,
            width,
            plan,
            lambda forms: 40 * forms.error <= np.mean(traces - 2 * forms.samples),
            rng,
        )
        forms = run_task(task, lambda x: root(A(root(x))))
        return (
            traces - 2 * forms.samples,
            2 * forms.error,
            pair.size / width * np.square(rooted - coarse(probes)).sum(),
        )

    blocks = []
    widths = pair.workspace.block_widths(pair.probes)
    for done, width in enumerate(widths):
        pair.report("blocks", done, len(widths))
        blocks.append(block(width))
    samples = np.concatenate([each[0] for each in blocks])
    value = float(samples.mean())
    error, squared_root_error = np.mean([each[1:] for each in blocks], axis=0)
    # W2 is a distance, and R² is within ‖R − √H‖_F of H in it.
    error += squared_root_error + 2 * math.sqrt(squared_root_error * max(value, 0.0))
    return value, sample_spread(samples, pair.confidence), error
