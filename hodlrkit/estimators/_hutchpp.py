"""Hutch++: the trace of F exactly on a sketch of its range, and by Hutchinson's estimator on the rest.

Cost: 3m products for m probes in the sketch and m in the estimator. For a semidefinite F the error falls as
1/m, not 1/√m.

Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal stochastic trace estimation" (2021), Algorithm 1.
"""

import numpy as np

from hodlrkit.linalg._factored import LinearMap
from hodlrkit.support._checks import Array


def hutch_plus_plus(multiply: LinearMap, probes: Array, size: int, rescale: bool) -> tuple[Array, float]:
    """Return samples of tr F and their covariance, which is 0. The arguments are those of ``xtrace``."""
    sketch, tests = np.hsplit(probes, 2)
    basis = np.linalg.qr(multiply(sketch))[0]
    block = np.hstack([basis, tests - basis @ (basis.conj().T @ tests)])
    exact, sampled = np.split(np.einsum("ij,ij->j", block.conj(), multiply(block)).real, 2)
    return exact.sum() + sampled, 0.0
