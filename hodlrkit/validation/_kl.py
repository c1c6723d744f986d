"""KL(N(0, A) ‖ N(0, B)) = ½ tr g(X), by BOLT."""

import math

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import sample_spread
from hodlrkit.support._checks import EPS
from hodlrkit.support._errors import warn
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import split_range
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._passes import Task
from hodlrkit.validation._sampling import (
    INFINITE,
    Run,
    exact_estimate,
    g,
    keeps_basis,
    steps_to_check,
    trace_estimate,
)
from hodlrkit.validation._spectrum import Spectrum

# Wider blocks would only make the quadrature's eigenproblems dearer.
_WIDTH = 32
# The quadrature's error is held to this share of the sampling error's worst case, √(2/probes).
_QUADRATURE_SHARE = 0.2


def kl_task(pair: Pair, spectrum: Spectrum, rng: np.random.Generator) -> Task[Estimate]:
    """Needs ``spectrum.search`` beside it. The result is infinite if A is singular."""
    if pair.is_exact:
        yield from spectrum.wait()
        return INFINITE if spectrum.is_singular else _from_eigenvalues(spectrum)
    size, probes = pair.size, pair.probes
    require_memory(8.0 * 10 * size * probes, f"Lanczos on {probes:,} probes", "Lower probes.")
    blocks = 1 if size <= 4 * probes else math.ceil(probes / _WIDTH)
    keep_basis = keeps_basis(size, probes, pair.steps)
    runs = [Run(rng, size, end - start, keep_basis) for start, end in split_range(probes, blocks)]
    checks, tolerance = steps_to_check(pair.steps), _QUADRATURE_SHARE * math.sqrt(2 / probes)
    for step in range(1, pair.steps + 1):
        active = [run for run in runs if not run.exhausted]
        products = yield from pair.whitened([run.block for run in active])
        for run in active:
            run.advance(products.pop(0))
        if step not in checks and not all(run.exhausted for run in runs):
            continue
        if spectrum.is_singular or any(pair.is_singular(r.quadrature.gauss.nodes[0], r.blur) for r in runs):
            return INFINITE
        samples = np.concatenate([run.samples() for run in runs]) / 2
        value = float(samples.mean())
        error, floor = np.mean([(run.error(), run.floor) for run in runs], axis=0) / 2
        if converged := error <= tolerance * value + floor:
            break
    stderr = sample_spread(samples, pair.confidence, runs[0].width / size).stderr
    del runs, active
    # A lone zero eigenvalue hardly shows in the quadrature, yet makes the KL infinite.
    yield from spectrum.wait()
    if spectrum.is_singular:
        return INFINITE
    if not converged:
        warn(
            f"The quadrature of the KL has not settled after {pair.steps} steps, so it may be too low. "
            f"Raise steps. If {pair.A.name} is singular the KL is infinite: use proxy_kl."
        )
    error += 2 * pair.factors.error * value
    return trace_estimate(value, stderr, probes, pair.confidence, error, floor, converged)


def _from_eigenvalues(spectrum: Spectrum) -> Estimate:
    values = spectrum.values
    value, noise = float(g(values).sum()) / 2, spectrum.noise + EPS * max(1.0, np.abs(values).max())
    first_order = 4 * noise * float(np.abs(values / (1 + values)).sum())
    return exact_estimate(value, first_order + (len(values) * noise) ** 2 + 1e-12 * value)
