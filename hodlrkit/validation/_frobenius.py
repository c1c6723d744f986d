"""The relative error ‖A − H‖_F / ‖A‖_F."""

import math

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import sample_spread
from hodlrkit.estimators._probes import orthonormal_probes
from hodlrkit.support._checks import EPS, Array
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._passes import Task
from hodlrkit.validation._sampling import exact_estimate, trace_estimate

# Up to this relative error, the exact norm of H tells that of A better than probes do.
_SMALL = 0.1
# The relative error of a product itself.
_ROUNDING = 8 * EPS


def frobenius_task(pair: Pair, rng: np.random.Generator) -> Task[Estimate]:
    # A root halves the relative error, so a third of the probes match the other measures.
    count = pair.size if pair.is_exact else max(8, pair.probes // 3)
    probes = orthonormal_probes(rng, pair.size, count)
    products = yield probes
    differences = products - pair.B(probes)
    scale = float(max(np.abs(products).max(), np.abs(differences).max()))
    if scale == 0:
        return exact_estimate(0.0, 0.0)
    error = _norm(differences / scale, pair.confidence)
    stored = getattr(pair.B.factored, "_frobenius_norm", lambda: 0.0)() / scale
    if not pair.is_exact and error.high < _SMALL * stored:
        norm = Estimate(stored, 0.0, stored - error.high, stored + error.high, 0)
    else:
        confidence = (1 + pair.confidence) / 2
        error, norm = _norm(differences / scale, confidence), _norm(products / scale, confidence)
    if norm.value == 0:
        return Estimate(math.inf, 0.0, math.inf, math.inf, 0)
    value = error.value / norm.value
    stderr = math.hypot(error.stderr, value * norm.stderr) / norm.value
    low, high = error.low / norm.high - _ROUNDING, error.high / norm.low + _ROUNDING
    return Estimate(value, stderr, max(0.0, low), high, 0)


def _norm(products: Array, confidence: float) -> Estimate:
    """The Frobenius norm of a matrix, from its products with orthonormal probes."""
    size, count = products.shape
    samples = size * np.vecdot(products.T, products.T).real
    value = math.sqrt(samples.mean())
    if count == size or value == 0:
        return exact_estimate(value, 0.0)
    stderr = sample_spread(samples, confidence, count / size).stderr
    square = trace_estimate(value**2, stderr, count, confidence, 0.0, 0.0, True)
    return Estimate(value, stderr / (2 * value), math.sqrt(square.low), math.sqrt(square.high), 0)
