"""The trace of a function of a matrix, from its principal subblocks."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.estimators._batches import FIRST_SAMPLES, Driver
from hodlrkit.estimators._depth import Depth
from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._lanczos import lanczos_bytes
from hodlrkit.estimators._principal import Principal
from hodlrkit.estimators._products import check_symmetry
from hodlrkit.estimators._subblock_samplers import LOCAL_WIDTH, FunctionOfSubblocks, SubblocksOfFunction
from hodlrkit.estimators._trace import as_choice
from hodlrkit.support._checks import Array, Seed, as_count, as_numbers, as_rng
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import require_memory
from hodlrkit.support._progress import Progress, logger

FORMS = ("subblocks_of_f", "f_of_subblocks")

_SLOW_TO_TILE = 10_000


def subblock_trace(
    A: Any,
    f: Callable[[Array], Any] | None = None,
    *,
    subblock_size: int,
    subblocks: int,
    form: str = "subblocks_of_f",
    min_diagonal: float | None = None,
    steps: int | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    size: int | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
    client: Any = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate tr f(A) from random sets S of indices. The other arguments are those of ``trace``.

    The interval comes from the scatter of what was sampled, so it cannot allow for a few rows that differ
    greatly from all those seen.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        A function maps a sorted array of indices S to the subblock A[S, S], and needs ``size``.
    f : function, optional
        By default the identity, for which both forms agree and read only the subblocks.
    subblock_size : int
        The number s of indices in a subblock. From the size of A on, the result is exact.
    subblocks : int
        The number of independent subblocks. With ``rtol`` it is a limit.
    form : {"subblocks_of_f", "f_of_subblocks"}
        "subblocks_of_f" averages (n/s)·tr f(A)[S, S], which is unbiased. It multiplies by all of A, or for a
        sparse A by the part near S. "f_of_subblocks" averages (n/s)·tr f(A[S, S]) and reads nothing else,
        but its mean is not tr f(A): it is a lower bound for a convex f and an upper bound for a concave one,
        and its interval is for that bound.
    min_diagonal : float, optional
        Leave out every index whose diagonal entry is at most this. The number of the others, the effective
        dimension, takes the place of n.
    steps : int, optional
        The Lanczos steps of "subblocks_of_f". For a sparse A it is also the radius of the neighbourhood
        of S that is read. The result is exact for polynomials up to twice this degree.

    Returns
    -------
    Estimate
        ``matvecs`` counts products with A or with a neighbourhood in it. Reading entries takes none.

    References
    ----------
    Lemma 3.1, Algorithm 3.1 and Theorem 3.2 in Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos
    for Trace Estimation of Matrix Functions".
    """
    width, budget = as_count(subblock_size, "subblock_size"), as_count(subblocks, "subblocks")
    steps = None if steps is None else as_count(steps, "steps")
    driver, generator = Driver("subblocks", rtol, confidence, progress, client), as_rng(rng)
    form, matrix = as_choice(form, "form", FORMS), Principal(A, size, width)
    active = None if min_diagonal is None else _active_indices(matrix, min_diagonal)
    dimension = matrix.size if active is None else len(active)
    if width >= dimension:
        width, budget = dimension, 1
    by_lanczos = form == "subblocks_of_f" and f is not None and width < dimension
    depth = Depth.plan(steps, LOCAL_WIDTH if matrix.is_sparse else width, driver.rtol, max_bytes)

    if not by_lanczos:
        needed = 32.0 * width * (matrix.size if matrix.needs_products else width)
    else:
        needed = 0 if matrix.is_sparse else lanczos_bytes(matrix.size, width, steps or 2)
    require_memory(
        needed, f"A subblock of {width:,} rows", "Lower subblock_size, or raise max_bytes.", max_bytes
    )

    if not by_lanczos:
        integrand = Integrand(f, "A" if width == matrix.size else "A subblock")
        first = math.ceil(FIRST_SAMPLES / width) if f is None else FIRST_SAMPLES // 2
        return driver.run(
            FunctionOfSubblocks(matrix, integrand, width, active, depth), generator, budget, first
        )

    sampler = SubblocksOfFunction(matrix, Integrand(f), width, active, depth)
    if matrix.is_function and matrix.size > _SLOW_TO_TILE:
        warn(
            f'form="subblocks_of_f" reads all {matrix.size:,}² entries of A at every Lanczos step. Pass a '
            'sparse matrix, or form="f_of_subblocks" for a bound from the subblocks alone.',
            PerformanceWarning,
        )
    # Products with unit vectors show too little of A to check its symmetry on the way.
    checked = check_symmetry(matrix.operator)
    estimate = driver.run(sampler, generator, budget, math.ceil(FIRST_SAMPLES / width))
    return dataclasses.replace(estimate, matvecs=estimate.matvecs + checked)


def _active_indices(matrix: Principal, min_diagonal: Any) -> Array:
    threshold = as_numbers(min_diagonal, "min_diagonal")
    if threshold.ndim:
        raise TypeError(f"min_diagonal must be a number, not {min_diagonal!r}.")
    active = np.flatnonzero(matrix.diagonal() > threshold)
    if len(active) == 0:
        raise ValueError(f"No diagonal entry of A is above min_diagonal={min_diagonal}. Lower it.")
    logger.info("The effective dimension is %d of %d", len(active), matrix.size)
    return active
