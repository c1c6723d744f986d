"""The trace of a function of a matrix, from products with the matrix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from hodlrkit.estimators._batches import FIRST_SAMPLES, Driver
from hodlrkit.estimators._depth import Depth
from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._lanczos import MEMORY_REMEDY, lanczos_bytes
from hodlrkit.estimators._moments import Moments
from hodlrkit.estimators._probes import DISTRIBUTIONS
from hodlrkit.estimators._probing import Exact, Probing
from hodlrkit.estimators._sketching import SKETCHES, Sketching
from hodlrkit.operators._checked import CheckedOperator
from hodlrkit.support._checks import Array, Seed, as_count, as_rng
from hodlrkit.support._memory import require_memory
from hodlrkit.support._progress import Progress
from hodlrkit.support._threads import worker_count

METHODS = ("bolt", "slq", "hutchinson", *SKETCHES)

_PROBES_FOR_RTOL = 4096
# Beyond this size, products with a sparse matrix cost less than the work on a wide block or on a basis.
_LARGE_SPARSE = 4096
_SPARSE_WIDTH = 2
_NARROWEST_DEFAULT = 4
_DEFAULT_BLOCK_ENTRIES = 2**24
_BASIS_ENTRIES = 2**27


def trace(
    A: Any,
    f: Callable[[Array], Any] | None = None,
    *,
    method: str = "bolt",
    block_size: int | None = None,
    blocks: int | None = None,
    steps: int | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    distribution: str = "gaussian",
    control_variates: bool | None = None,
    size: int | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
    client: Any = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate tr f(A) from products with A.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        Symmetric or Hermitian. Without ``f``, any real matrix will do, except for "xnystrace". A function
        maps a vector v to A v, and needs ``size``.
    f : function, optional
        Maps an array of eigenvalues to real values, as ``numpy.log`` does. By default the identity.
    method : {"bolt", "slq", "hutchinson", "hutch++", "xtrace", "xnystrace"}
        "bolt" runs block Lanczos from orthonormal probes. "slq" and "hutchinson" run scalar Lanczos from
        independent probes, of unit length or as drawn. The last three take out the eigenvalues of f(A)
        that dominate, and win where few do.
    block_size : int, optional
        The probes in a block, by default 32, and fewer for a large sparse or a huge matrix. "hutch++" draws
        as many again for its sketch. A block as wide as the matrix gives the exact trace.
    blocks : int, optional
        The number of independent blocks, by default enough for 32 probes. With ``rtol`` it is a limit, by
        default enough for 4,096.
    steps : int, optional
        The Lanczos steps from each block; with ``rtol``, a limit. By default they go on until the error of
        the quadrature is well below that of sampling.
    rtol : float, optional
        Go on until the whole interval is within this relative distance of the value.
    confidence : float
        The level of the interval.
    distribution : {"gaussian", "rademacher"}
        The probes' entries. Random signs do better where f(A) is nearly diagonal.
    control_variates : bool, optional
        Take tr A and tr A² from the entries of an array or sparse matrix, and sample only the part of f
        that no quadratic explains. For "bolt", "slq" and "hutchinson". By default "bolt" does so for a
        sparse matrix of more than 4,096 rows.
    size : int, optional
        The number of rows, if A is a function.
    max_bytes : float, optional
        Refuse to use more memory than this, by default than is available.
    progress : bool or function of (stage, done, total), optional
    client : distributed.Client, optional
        Run the blocks on this Dask cluster. The answer for a seed stays the same.
    rng : None, int or numpy.random.Generator

    Returns
    -------
    Estimate
        If ``blocks`` or ``steps`` ran out first, ``converged`` is false and an ``AccuracyWarning`` says so.

    References
    ----------
    Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
    """
    plan = TracePlan(method, block_size, blocks, steps, distribution, control_variates, max_bytes)
    driver = Driver("blocks", rtol, confidence, progress, client)
    return plan.estimate(CheckedOperator(A, size=size), Integrand(f), driver, as_rng(rng))


class TracePlan:
    """The caller's choices, checked, and the defaults for those that depend on the matrix."""

    def __init__(
        self,
        method: str,
        block_size: int | None,
        blocks: int | None,
        steps: int | None,
        distribution: str,
        control_variates: bool | None,
        max_bytes: float | None,
    ) -> None:
        self._method = as_choice(method, "method", METHODS)
        self._distribution = as_choice(distribution, "distribution", DISTRIBUTIONS)
        least = 2 if method in ("xtrace", "xnystrace") else 1
        self._block_size = None if block_size is None else as_count(block_size, "block_size", least)
        self._blocks = None if blocks is None else as_count(blocks, "blocks")
        self._steps = None if steps is None else as_count(steps, "steps")
        self._control_variates, self._max_bytes = control_variates, max_bytes
        if control_variates and method in SKETCHES:
            raise ValueError(f'control_variates does not go with method="{method}". Use method="bolt".')

    def estimate(
        self,
        operator: CheckedOperator,
        f: Integrand,
        driver: Driver,
        rng: np.random.Generator,
        offset: float = 0.0,
        verify: bool = True,
    ) -> Estimate:
        """Estimate ``offset`` + tr f(operator). ``verify`` is false if symmetry has been seen to."""
        size, method = operator.size, self._method
        large_sparse = scipy.sparse.issparse(operator.source) and size > _LARGE_SPARSE
        if self._block_size is not None:
            block_size = self._block_size
        elif large_sparse and method not in SKETCHES:
            block_size = _SPARSE_WIDTH
        else:
            block_size = int(np.clip(_DEFAULT_BLOCK_ENTRIES // size, _NARROWEST_DEFAULT, FIRST_SAMPLES))
        width = min(size, 2 * block_size if method == "hutch++" else block_size)
        first = math.ceil(FIRST_SAMPLES / block_size)
        budget = self._blocks or (first if driver.rtol is None else math.ceil(_PROBES_FOR_RTOL / block_size))
        if self._control_variates and f.f is None:
            raise ValueError("control_variates needs f. The trace of A itself is A.diagonal().sum().")

        run_width = 1 if method in ("slq", "hutchinson") else width
        depth = Depth.plan(self._steps, run_width, driver.rtol, self._max_bytes)
        runs = width // run_width
        keep_basis = not large_sparse and runs * size * min(size, run_width * depth.limit) <= _BASIS_ENTRIES
        steps = 0 if f.f is None else depth.limit if depth.fixed else 2
        if width == size:
            needed = 32.0 * size**2
        else:
            needed = runs * lanczos_bytes(size, run_width, steps, keep_basis=keep_basis)
            needed *= min(budget, worker_count()) if large_sparse else 1
        what = f"A block of {width:,} probes of length {size:,}"
        require_memory(needed * (2 if operator.is_complex else 1), what, MEMORY_REMEDY, self._max_bytes)

        verify = verify and (f.f is not None or operator.is_complex or method == "xnystrace")
        controlled = self._control_variates
        if controlled is None:
            controlled = large_sparse and method == "bolt" and f.f is not None
        moments = Moments.of(operator.source) if controlled else None
        kind = Exact if width == size else Sketching if method in SKETCHES else Probing
        sampler = kind(
            operator, f, method, self._distribution, width, depth, keep_basis, large_sparse, verify, moments
        )
        return driver.run(sampler, rng, 1 if kind is Exact else budget, first, offset)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
