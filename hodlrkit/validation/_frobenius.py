"""The relative error ‖A − H‖_F / ‖A‖_F, from ‖M‖²_F = n E‖Mv‖² for a random unit vector v."""

import math

import numpy as np
import scipy.linalg

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import sample_spread
from hodlrkit.linalg._probes import orthonormal_probes
from hodlrkit.linalg._tasks import Task
from hodlrkit.support._checks import EPS, Array
from hodlrkit.validation._estimates import exact_estimate, sampled_estimate
from hodlrkit.validation._pair import Pair

# Up to this relative error, the exact norm of H tells that of A better than probes do.
_SMALL = 0.1
# The relative error of a product itself.
_ROUNDING = 8 * EPS


def frobenius_task(pair: Pair, rng: np.random.Generator) -> Task[Estimate]:
    def lengths(width: int) -> Task[Array]:
        """‖A v‖ and ‖(A − H) v‖ for a block of probes v."""
        probes = orthonormal_probes(rng, pair.size, width)
        products = yield probes
        # Unlike NumPy's norm, SciPy's does not overflow on a vector.
        norms = [list(map(scipy.linalg.norm, each.T)) for each in (products, products - pair.B(probes))]
        return np.array(norms)

    if pair.is_exact:
        pair.require_dense(copies=4)
    # A root halves the relative error, so a third of the probes match the other measures.
    widths = [pair.size] if pair.is_exact else pair.workspace.block_widths(max(8, pair.probes // 3))
    blocks = []
    for width in widths:
        blocks.append((yield from pair.workspace.admit(width, lengths(width))))
    scale = max(block.max() for block in blocks)
    if scale == 0:
        return exact_estimate(0.0, 0.0)
    of_matrix, of_error = np.hstack(blocks) / scale

    error = _norm(of_error, widths[0], pair, pair.confidence)
    known = getattr(pair.B.matrix, "_frobenius_norm", lambda: 0.0)() / scale
    if not pair.is_exact and error.high < _SMALL * known:
        norm = Estimate(known, 0.0, known - error.high, known + error.high, 0)
    else:
        error, norm = (
            _norm(each, widths[0], pair, (1 + pair.confidence) / 2) for each in (of_error, of_matrix)
        )
    if norm.value == 0:
        return Estimate(math.inf, 0.0, math.inf, math.inf, 0)
    value = error.value / norm.value
    stderr = math.hypot(error.stderr, value * norm.stderr) / norm.value
    slack = _ROUNDING + pair.A.product_error / scale / norm.low
    return Estimate(value, stderr, max(0.0, error.low / norm.high - slack), error.high / norm.low + slack, 0)


def _norm(lengths: Array, width: int, pair: Pair, confidence: float) -> Estimate:
    """The Frobenius norm of a matrix, from the lengths of its products with orthonormal blocks."""
    samples = pair.size * lengths**2
    value = math.sqrt(samples.mean())
    if pair.is_exact or value == 0:
        return exact_estimate(value, 0.0)
    stderr = sample_spread(samples, confidence, width / pair.size).stderr
    square = sampled_estimate(value**2, stderr, len(samples), confidence, 0.0)
    return Estimate(value, stderr / (2 * value), math.sqrt(square.low), math.sqrt(square.high), 0)
