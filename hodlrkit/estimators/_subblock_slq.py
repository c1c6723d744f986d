"""Subblock SLQ: traces from random sets S of s indices, in the paper's two forms.

Algorithm 3.1 averages (n/s) tr f(A[S, S]). It reads nothing but the subblocks, at O(s³) each. Its mean is not
tr f(A), but a lower bound for a convex f. Lemma 3.1 averages (n/s) tr f(A)[S, S], which is unbiased, and
takes s products with A for each Lanczos step. By Theorem 3.2, k steps on a sparse A read only the entries
within k links of S.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._quadrature import Forms, Quadrature, lanczos_quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos
from hodlrkit.linalg._probes import unit_vectors
from hodlrkit.linalg._tasks import Task, run_task
from hodlrkit.support._checks import Array

_FIRST_RADIUS = 8
# Up to this size, reorthogonalizing costs little even beside a sparse product.
_SMALL_NEIGHBOURHOOD = 1024


def subblock_slq(
    read: Callable[[list[Array]], Task[list[Array]]],
    trace_of: Callable[[Array, Array], tuple[float, float]],
    active: Array | int,
    width: int,
    count: int,
    rng: np.random.Generator,
) -> Task[tuple[Array, float]]:
    """Algorithm 3.1: return a sample from each of ``count`` subblocks, and the rounding error of their mean.

    ``active`` is n, or the indices to draw from: those whose diagonal entry is not negligible. ``read``
    fetches the subblocks of some index sets. ``trace_of(S, subblock)`` returns tr f(subblock) and its
    rounding error. The paper takes that trace by Lanczos to full depth, which is an eigendecomposition.
    """
    dimension = active if isinstance(active, int) else len(active)
    width, count = (dimension, 1) if width >= dimension else (width, count)
    subsets = [random_subset(rng, active, width) for _ in range(count)]
    subblocks = yield from read(subsets)
    traces, roundings = np.transpose([trace_of(*each) for each in zip(subsets, subblocks, strict=True)])
    return dimension / width * traces, dimension / width * float(roundings.mean())


def diagonal_of_function(
    f: Integrand,
    size: int,
    indices: Array,
    scale: float,
    plan: LanczosPlan,
    is_accurate: Callable[[Forms], bool],
) -> Task[Forms]:
    """Lemma 3.1: ``scale`` times the diagonal of f(A) at ``indices``, by Lanczos from their unit vectors."""
    run = BlockLanczos(unit_vectors(size, indices), plan)
    for steps in plan.pauses(len(indices)):
        yield from lanczos(run, steps)
        forms = lanczos_quadrature(Quadrature(run, random_start=False), f, scale)
        if is_accurate(forms) or run.exhausted:
            return forms._replace(resolved=True)
    return forms


def localized_diagonal(
    matrix: Any,
    active: Array | None,
    f: Integrand,
    indices: Array,
    scale: float,
    plan: LanczosPlan,
    is_accurate: Callable[[Forms], bool],
    expected_steps: int,
) -> tuple[Forms, int]:
    """Theorem 3.2: the same from a neighbourhood in a CSR matrix, which doubles until the steps suffice.

    It also returns the number of vectors multiplied.
    """
    radius, matvecs = max(_FIRST_RADIUS, plan.first_pause, expected_steps + expected_steps // 4), 0

    def multiply(block: Array) -> Array:
        nonlocal matvecs
        matvecs += block.shape[1]
        return local @ block

    while True:
        radius = min(radius, plan.most_steps)
        near = neighbourhood(matrix, indices, radius)
        near = near if active is None else near[np.isin(near, active)]
        local, places = matrix[near][:, near], np.searchsorted(near, indices)
        first_pause = max(plan.first_pause, expected_steps - expected_steps // 4)
        local_plan = replace(
            plan, most_steps=radius, first_pause=first_pause, keep_basis=len(near) <= _SMALL_NEIGHBOURHOOD
        )
        forms = run_task(diagonal_of_function(f, len(near), places, scale, local_plan, is_accurate), multiply)
        if forms.resolved or radius == plan.most_steps:
            return forms, matvecs
        expected_steps, radius = radius, 2 * radius


def random_subset(rng: np.random.Generator, active: Array | int, width: int) -> Array:
    return np.sort(rng.choice(active, width, replace=False))


def neighbourhood(matrix: Any, indices: Array, radius: int) -> Array:
    """The sorted indices that at most ``radius`` nonzero entries of a CSR matrix link to ``indices``."""
    # Pages of zeros that are never touched cost nothing, so the work follows the neighbourhood's size.
    seen = np.zeros(matrix.shape[0], dtype=bool)
    shells = [indices]
    for _ in range(radius):
        seen[shells[-1]] = True
        starts = matrix.indptr[shells[-1]]
        counts = matrix.indptr[shells[-1] + 1] - starts
        linked = matrix.indices[
            np.repeat(starts + counts - np.cumsum(counts), counts) + np.arange(counts.sum())
        ]
        shells.append(np.unique(linked[~seen[linked]]))
        if len(shells[-1]) == 0:
            break
    return np.sort(np.concatenate(shells))
