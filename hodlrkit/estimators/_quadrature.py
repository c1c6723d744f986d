"""Quadrature for vᴴ f(X) v from a block Lanczos run, and an estimate of its error."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.optimize

from hodlrkit.estimators._lanczos import BlockLanczos
from hodlrkit.support._checks import EPS, Array

Function: TypeAlias = Callable[[Array], Array]

# The range of p in the model error ∝ steps^−p. At the slow end the error is 35 times the last change.
_SLOWEST, _FASTEST = 0.1, 60.0


class Rule(NamedTuple):
    """Ascending ``nodes``, and one row of ``weights`` for each probe. Every row sums to 1."""

    nodes: Array
    weights: Array

    def per_probe(self, f: Function) -> Array:
        """vᴴ f(X) v for each probe v. Where f is undefined the result is NaN or infinite."""
        with np.errstate(all="ignore"):
            return self.weights @ f(self.nodes)

    def mean(self, f: Function) -> float:
        with np.errstate(all="ignore"):
            return float(self.per_probe(f).mean())


class Quadrature:
    """The rules of a run as it stands, after at least one step.

    ``gauss`` is the Gauss rule, whose nodes are the Ritz values; after k steps it is exact up to degree
    2k − 1. ``extended`` uses the last residual block too and is exact up to degree 2k, but its nodes are
    no estimates of eigenvalues. They stay above ``lower``, the edge of the integrand's domain, if the Ritz
    values do. By default that is 0 when all Ritz values are positive.
    """

    def __init__(self, run: BlockLanczos, lower: float | None = None) -> None:
        self._run, self.steps, self.is_exact = run, run.steps, run.exhausted
        self._matrix = run.tridiagonal()
        self._earlier: dict[int, Rule] = {}
        nodes, self.ritz_vectors = np.linalg.eigh(self._matrix)
        self.gauss = self.extended = Rule(nodes, np.abs(self.ritz_vectors[: run.width]) ** 2)
        self._coupling = run.residual_blocks[-1]
        last_rows = self.ritz_vectors[-self._coupling.shape[1] :]
        leaks = self._coupling @ last_rows
        # X has an eigenvalue within this distance of each Ritz value.
        self.ritz_residuals = np.hypot.reduce(np.abs(leaks), axis=0, initial=0.0)
        if lower is None:
            lower = 0.0 if nodes[0] > 0 else -math.inf
        self._corner: Array | None = None
        if not self.is_exact and nodes[0] - lower > 8 * EPS * run.norm:
            # The next diagonal block is unknown. Guess that the pivots of X − lower·I go on as they were.
            inverse_gaps = 1 / (nodes - lower)
            shares = (np.abs(last_rows) ** 2).sum(axis=0) * (inverse_gaps if lower > -math.inf else 1)
            pivot = (shares / shares.sum()) @ nodes
            self._corner = (leaks * inverse_gaps) @ leaks.conj().T + pivot * np.eye(len(leaks))
            self.extended = self._extend(self._corner)

    def best(self, f: Function) -> Rule:
        """The extended rule, unless it leaves the domain of f."""
        return self.extended if math.isfinite(self.extended.mean(f)) else self.gauss

    def error(self, f: Function) -> float:
        """An estimate, not a bound, of the error of ``best(f).mean(f)``."""
        if self.is_exact:
            return 0.0
        steps, value, gauss = self.steps, self.best(f).mean(f), self.gauss.mean(f)
        if steps == 1:
            error = self._first_step_error(f, value)
        elif steps == 2:
            first = self._gauss_after(1).mean(f)
            trend = _remainder((1, 2, 3), (first, gauss, value))
            error = max(trend, abs(value - gauss)) if self.best(f) is not self.gauss else abs(gauss - first)
        else:
            stride = max(1, steps // 4)
            counts = (steps - 2 * stride, steps - stride, steps)
            history = (self._gauss_after(counts[0]).mean(f), self._gauss_after(counts[1]).mean(f), gauss)
            error = max(_remainder(counts, history), abs(value - gauss))
        return error if math.isfinite(error) else math.inf

    def _first_step_error(self, f: Function, value: float) -> float:
        # The guessed block can be wrong by as much as the Frobenius norm of X about its mean.
        if self._corner is None:
            return math.inf
        radius = math.sqrt(self._run.size / self._run.width) * np.hypot.reduce(self.ritz_residuals)
        return 2 * abs(self._extend(self._corner + radius * np.eye(len(self._corner))).mean(f) - value)

    def _extend(self, corner: Array) -> Rule:
        matrix = scipy.linalg.block_diag(self._matrix, corner)
        end = len(self._matrix)
        matrix[end:, end - self._coupling.shape[1] : end] = self._coupling
        return self._rule(matrix)

    def _gauss_after(self, steps: int) -> Rule:
        if steps not in self._earlier:
            end = sum(map(len, self._run.diagonal_blocks[:steps]))
            self._earlier[steps] = self._rule(self._matrix[:end, :end])
        return self._earlier[steps]

    def _rule(self, matrix: Array) -> Rule:
        nodes, vectors = np.linalg.eigh(matrix, UPLO="L")
        return Rule(nodes, np.abs(vectors[: self._run.width]) ** 2)


def _remainder(counts: tuple[int, int, int], values: tuple[float, float, float]) -> float:
    """What is left after the last of three values, if their error falls as a power of the step count.

    Ill-conditioned problems converge like that for a long time. Where convergence is geometric, the power
    law errs on the safe side.
    """
    earlier, later = abs(values[1] - values[0]), abs(values[2] - values[1])
    if not math.isfinite(earlier + later):
        return math.inf
    if later <= 64 * EPS * abs(values[2]):
        return later
    first, second = counts[2] / counts[0], counts[2] / counts[1]

    def mismatch(power: float) -> float:
        return (first**power - second**power) / (second**power - 1) - earlier / later

    if mismatch(_SLOWEST) >= 0:
        power = _SLOWEST
    elif mismatch(_FASTEST) <= 0:
        power = _FASTEST
    else:
        power = scipy.optimize.brentq(mismatch, _SLOWEST, _FASTEST, rtol=1e-6)
    return later / (second**power - 1)
