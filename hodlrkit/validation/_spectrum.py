"""The extreme eigenvalues of B⁻¹A, which are those of I + X, and a sketch of those between."""

import math

import numpy as np

from hodlrkit.support._checks import Array
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._passes import Task
from hodlrkit.validation._sampling import Run, eigenvalue_blur, entry_noise, keeps_basis, steps_to_check

_WIDTH = 16
# A Ritz value's error is about the square of its residual, so a loose residual gives two digits.
_RESIDUAL = 0.15
#: No eigenvalue of X is further from 0 than this when two Gaussians count as close.
_CLOSE = 0.5


class Spectrum:
    """What is known so far of the eigenvalues of X. Other tasks read it while ``search`` runs."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        #: Ritz values, and how many eigenvalues each stands for.
        self.values: Array = np.zeros(1)
        self.counts: Array = np.zeros(1)
        #: What rounding leaves uncertain in each eigenvalue.
        self.blur = 0.0
        #: The rounding error in an entry of X, if all of X was formed.
        self.noise = 0.0
        self.is_close = self.is_singular = self.is_done = self.converged = False

    def search(self, rng: np.random.Generator, *, stop_if_close: bool = False) -> Task[None]:
        pair = self._pair
        if pair.is_exact:
            matrix = yield from pair.whole_whitened()
            self.noise = entry_noise(matrix)
            values = np.linalg.eigvalsh((matrix + matrix.T) / 2)
            blur = eigenvalue_blur(self.noise, pair.size, np.abs(values).max())
            self._record(values, np.ones(pair.size), blur)
            self.converged = self.is_done = True
            return
        run = Run(rng, pair.size, _WIDTH, keeps_basis(pair.size, _WIDTH, pair.steps))
        checks = steps_to_check(pair.steps)
        while not (self.converged or run.steps == pair.steps or (stop_if_close and self.is_close)):
            run.advance(*(yield from pair.whitened([run.block])))
            if run.exhausted or run.steps in checks or run.steps < 12:
                self._assess(run)
        self.is_done = True

    def wait(self) -> Task[None]:
        """Sit out passes until the Gaussians are known to be close, or the search has ended."""
        while not (self.is_close or self.is_done):
            yield None

    def _record(self, values: Array, counts: Array, blur: float) -> None:
        self.values, self.counts, self.blur = values, counts, blur
        self.is_singular = self._pair.is_singular(values[0], blur)

    def _assess(self, run: Run) -> None:
        rule, residuals = run.quadrature.gauss, run.quadrature.ritz_residuals[[0, -1]]
        self._record(rule.nodes, run.size * rule.weights.mean(axis=0), run.blur)
        ends = rule.nodes[[0, -1]]
        reach = np.abs(ends).max()
        bound = min(2 * run.frobenius, reach + 2 * residuals.max() if run.steps >= 3 else math.inf)
        self.is_close = bound < _CLOSE
        # Near −1, it is the distance from there that matters.
        scales = np.minimum(reach, math.inf if self.is_singular else 1 + ends)
        is_settled = (residuals <= np.maximum(_RESIDUAL * scales, run.blur)).all()
        self.converged = run.exhausted or (run.steps >= 3 and bool(is_settled))
