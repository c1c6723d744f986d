"""How deep a Lanczos run goes, when its quadrature is looked at, and what the quadrature then says."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._lanczos import MEMORY_REMEDY, BlockLanczos, advance_together, lanczos_bytes
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_memory
from hodlrkit.support._progress import Reporter
from hodlrkit.support._threads import cancelled

# The quadrature solves a dense eigenproblem with one row for each column multiplied.
_MOST_COLUMNS = 2048
_STEP_LIMITS = (16, 300)
_SCAN_POINTS = 2**14


@dataclass(frozen=True)
class Depth:
    """At most ``limit`` steps, and no fewer if ``fixed``."""

    limit: int
    fixed: bool
    max_bytes: float | None = None

    @classmethod
    def plan(cls, steps: int | None, width: int, rtol: float | None, max_bytes: float | None) -> "Depth":
        if steps is None:
            return cls(int(np.clip(_MOST_COLUMNS // width, *_STEP_LIMITS)), False, max_bytes)
        return cls(steps, rtol is None, max_bytes)

    def checkpoints(
        self,
        runs: Sequence[BlockLanczos],
        multiply: Callable[[Array], Array],
        report: Reporter | None = None,
        first: int = 2,
    ) -> Iterator[None]:
        """Advance the runs, pausing now and then for the caller to stop them, and at the end."""
        pause = self.limit if self.fixed else first
        for step in range(1, self.limit + 1):
            advance_together(runs, multiply)
            if report is not None:
                report("Lanczos steps", step, self.limit)
            finished = step == self.limit or all(run.exhausted for run in runs) or cancelled()
            if finished or step >= pause:
                columns = sum(map(len, runs[0].diagonal_blocks))
                needed = lanczos_bytes(0, columns, 0, keep_basis=False)
                require_memory(needed, f"The quadrature after {step} steps", MEMORY_REMEDY, self.max_bytes)
                yield
                pause = step + max(1, step // 8 if columns < 256 else step // 3)
            if finished:
                return


class Forms(NamedTuple):
    """vᴴ f(A) v for unit vectors v is ``weights @ values``, with one row of weights for each."""

    nodes: Array
    values: Array
    weights: Array
    #: Errors of the mean over the vectors.
    error: float
    rounding: float

    @property
    def magnitude(self) -> float:
        return float((self.weights @ np.abs(self.values)).mean())


def quadratic_forms(quadrature: Quadrature, f: Integrand) -> Forms:
    f.checked(quadrature.gauss.nodes)
    nodes, weights = quadrature.best(f)
    rounding = float(weights.mean(axis=0) @ f.rounding(nodes))
    unseen = 0.0 if quadrature.is_exact else _unseen_error(f, nodes, quadrature.steps)
    return Forms(nodes, f(nodes), weights, max(quadrature.error(f), unseen), rounding)


def _unseen_error(f: Integrand, nodes: Array, steps: int) -> float:
    """What a step, a hinge or a peak may add while f is a straight line at every node so far.

    The rules then all agree, which says nothing of their error.
    """
    values, span = f(nodes), nodes[-1] - nodes[0]
    if len(nodes) < 3 or span == 0:
        return 0.0

    def deviation(points: Array) -> float:
        with np.errstate(all="ignore"):
            gaps = np.abs(f(points) - values[0] - (points - nodes[0]) / span * (values[-1] - values[0]))
        return float(gaps.max(where=np.isfinite(gaps), initial=0.0))

    noise = 4 * f.rounding(nodes).max()
    if deviation(nodes) > noise:
        return 0.0
    # Ritz values approach the ends of the spectrum as 1/steps², and a gap holds about 1/steps of it.
    reach = span * min(1.0, 4 / steps**2)
    bend = deviation(np.linspace(nodes[0] - reach, nodes[-1] + reach, _SCAN_POINTS))
    return 0.0 if bend <= 100 * noise else bend / steps if bend < 1e150 else np.inf
