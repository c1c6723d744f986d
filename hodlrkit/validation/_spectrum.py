"""The extreme eigenvalues of the whitened difference X by block Lanczos, and a histogram of the rest."""

import math

import numpy as np

from hodlrkit.estimators._quadrature import LEFT, RIGHT, Quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, entry_noise, lanczos
from hodlrkit.linalg._probes import orthonormal_probes
from hodlrkit.linalg._tasks import Task, through
from hodlrkit.support._checks import Array
from hodlrkit.validation._estimates import eigenvalue_error
from hodlrkit.validation._pair import Pair

_WIDTH = 16
# A Ritz value's error is about the square of its residual, so a loose residual gives two digits.
_RESIDUAL = 0.15
#: Two Gaussians count as close if no eigenvalue of X is further from 0 than this.
CLOSE = 0.5


class Spectrum:
    """What is known so far of the eigenvalues of X. Other tasks read it while ``search`` runs."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        #: Ritz values, and how many eigenvalues each stands for.
        self.values: Array = np.zeros(1)
        self.counts: Array = np.zeros(1)
        #: What rounding leaves uncertain in each eigenvalue, and in an entry of X if all of X was formed.
        self.rounding = self.noise = 0.0
        self.is_singular = self.converged = self._is_done = False
        # Intervals that hold the spectrum: the latest, and the first to show that the pair is close.
        self._bounds = (-math.inf, math.inf)
        self._close_bounds: tuple[float, float] | None = None

    def search(self, rng: np.random.Generator, *, stop_if_close: bool = False) -> Task[None]:
        pair = self._pair
        if pair.is_exact:
            matrix = yield from pair.whole_whitened()
            self.noise, self.converged = entry_noise(matrix), True
            self._record(np.linalg.eigvalsh((matrix + matrix.T) / 2), np.ones(pair.size), self.noise)
        else:
            width = min(_WIDTH, pair.workspace.columns)
            yield from pair.workspace.admit(width, self._by_lanczos(width, rng, stop_if_close))
        self._is_done = True

    def wait(self, *, stop_if_close: bool = True) -> Task[tuple[float, float]]:
        """Sit out passes until the search ends, or shows that the pair is close. Return bounds on X."""
        while not (self._is_done or (stop_if_close and self._close_bounds)):
            yield None
        return (stop_if_close and self._close_bounds) or self._bounds

    def _by_lanczos(self, width: int, rng: np.random.Generator, stop_if_close: bool) -> Task[None]:
        pair = self._pair
        plan = LanczosPlan(pair.steps, 1, pair.workspace.keeps_basis(width, pair.steps), noisy=True)
        run = BlockLanczos(orthonormal_probes(rng, pair.size, width), plan)
        for steps in plan.pauses(width):
            yield from through(pair.whitened, lanczos(run, steps))
            self._assess(Quadrature(run))
            if self.converged or (stop_if_close and self._close_bounds):
                return

    def _record(self, values: Array, counts: Array, noise: float) -> None:
        self.values, self.counts = values, counts
        self.rounding = eigenvalue_error(noise, self._pair.size, np.abs(values).max())
        self.is_singular = self._pair.is_singular(values[0], self.rounding)

    def _assess(self, quadrature: Quadrature) -> None:
        run, (nodes, weights) = quadrature.run, quadrature.gauss
        self._record(nodes, run.size * weights.mean(axis=0), run.noise)
        low, high = self._bounds = quadrature.reach(LEFT), quadrature.reach(RIGHT)
        if max(-low, high) < CLOSE:
            self._close_bounds = self._close_bounds or self._bounds
        # Near −1, it is the distance from there that matters.
        scales = np.minimum(np.abs(nodes).max(), math.inf if self.is_singular else 1 + nodes[[0, -1]])
        is_settled = (
            quadrature.residual_norms[[0, -1]] <= np.maximum(_RESIDUAL * scales, self.rounding)
        ).all()
        # Small residuals do not rule out a lone eigenvalue further down, but the lower bound does.
        is_complete = self.is_singular or low > -1
        self.converged = run.exhausted or (run.steps >= 3 and bool(is_settled) and is_complete)
