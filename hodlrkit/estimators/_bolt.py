"""tr f(A) as a mean of random quadratic forms: BOLT, and Hutchinson's estimator, which it improves on.

For V of shape (n, b) with orthonormal columns, (n / b) tr(Vᵀ f(A) V) is unbiased. BOLT takes that trace by
block Lanczos and Gauss quadrature. Hutchinson's estimator takes zᵀ f(A) z for independent vectors z, each by
scalar Lanczos. With z scaled to length √n, that is stochastic Lanczos quadrature (SLQ). Cost: one product for
each probe and step, and for BOLT O(n b² steps²) besides.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions",
Algorithm 2.1. Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian
smoothing splines" (1989). Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos
quadrature" (2017).
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.estimators._quadrature import Forms, Integrand, Quadrature, lanczos_quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos, orthonormal_probes
from hodlrkit.linalg._tasks import Task, together
from hodlrkit.support._checks import Array


def bolt(
    f: Integrand,
    size: int,
    width: int,
    plan: LanczosPlan,
    is_accurate: Callable[[Forms], bool],
    rng: np.random.Generator,
    distribution: str = "gaussian",
) -> Task[Forms]:
    """One block of the algorithm. The mean of the samples, over any number of blocks, estimates tr f(A).

    The paper fixes the number of steps. Here they go on until ``is_accurate`` accepts the quadrature.
    """
    run = BlockLanczos(orthonormal_probes(rng, size, width, distribution), plan)
    return (yield from quadrature_until(is_accurate, run, f, scale=size))


def quadrature_until(
    is_accurate: Callable[[Forms], bool],
    run: BlockLanczos,
    f: Integrand,
    scale: float,
    random_start: bool = True,
) -> Task[Forms]:
    """Advance a run until its quadrature is accurate, or the steps of its plan run out."""
    for steps in run.plan.pauses(run.width):
        yield from lanczos(run, steps)
        forms = lanczos_quadrature(Quadrature(run, random_start), f, scale)
        if is_accurate(forms) or run.exhausted:
            return forms._replace(resolved=True)
    return forms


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
