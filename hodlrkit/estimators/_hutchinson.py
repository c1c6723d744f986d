"""Hutchinson's estimator: tr f(A) as the mean of zᵀ f(A) z over independent random vectors z.

Scalar Lanczos gives each quadratic form. With the probes scaled to length √n, this is stochastic Lanczos
quadrature (SLQ). Cost: one product for each probe and step.

Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian smoothing splines"
(1989). Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature" (2017).
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._quadrature import Forms, Quadrature, lanczos_quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos
from hodlrkit.linalg._tasks import Task, together
from hodlrkit.support._checks import Array


def hutchinson(
    f: Integrand, probes: Array, plan: LanczosPlan, is_accurate: Callable[..., bool]
) -> Task[list[Forms]]:
    """zᵀ f(A) z for each column z. The runs go on together until ``is_accurate(*forms)``."""
    lengths = np.linalg.norm(probes, axis=0)
    runs = [BlockLanczos(z[:, None] / length, plan) for z, length in zip(probes.T, lengths, strict=True)]
    del probes
    for steps in plan.pauses(width=1):
        yield from together([lanczos(run, steps) for run in runs])
        forms = [
            lanczos_quadrature(Quadrature(run), f, scale=length**2)
            for run, length in zip(runs, lengths, strict=True)
        ]
        if is_accurate(*forms):
            return [each._replace(resolved=True) for each in forms]
    return forms
