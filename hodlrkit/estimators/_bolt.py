"""BOLT: tr f(A) from block Lanczos on orthonormal random blocks.

For V of shape (n, b) with orthonormal columns, (n / b) tr(Vᵀ f(A) V) is unbiased. Block Lanczos gives that
trace by Gauss quadrature. Cost: b products a step, and O(n b² steps²) besides.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions",
Algorithm 2.1.
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._quadrature import Forms, Quadrature, lanczos_quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos
from hodlrkit.linalg._probes import orthonormal_probes
from hodlrkit.linalg._tasks import Task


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
    for steps in plan.pauses(width):
        yield from lanczos(run, steps)
        forms = lanczos_quadrature(Quadrature(run), f, scale=size)
        if is_accurate(forms) or run.exhausted:
            return forms._replace(resolved=True)
    return forms
