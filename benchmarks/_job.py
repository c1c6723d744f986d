"""The job, which is build, factorize, log-determinant and one solve, for hodlrkit and for each peer."""

import statistics
from typing import NamedTuple

import numpy as np
import scipy.linalg
from _measure import timed
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk

NOISE = 0.01


class Problem(NamedTuple):
    family: str
    length: float
    dimension: int
    size: int
    tol: float | None

    def __str__(self):
        return f"{self.name}, tol={self.tol}"

    @property
    def name(self):
        return f"{self.dimension}-D {self.family}, n = {self.size:,}"

    @property
    def kernel(self):
        return RBF(self.length) if self.family == "RBF" else Matern(self.length, nu=1.5)

    def data(self):
        """Uniform points in k-d order, which on a line is sorted, and a right-hand side."""
        rng = np.random.default_rng(0)
        return kd_sorted(rng.random((self.size, self.dimension))), rng.standard_normal(self.size)


def line(size):
    return Problem("RBF", 0.05, 1, size, 1e-10)


def rough_line(size):
    return Problem("Matérn", 0.1, 1, size, 1e-10)


def square(size):
    return Problem("Matérn", 0.2, 2, size, 1e-7)


def kd_sorted(points):
    points = points[np.argsort(points[:, np.ptp(points, axis=0).argmax()])]
    if points.shape[1] == 1 or len(points) < 50:
        return points
    return np.vstack([kd_sorted(half) for half in np.split(points, [len(points) // 2])])


def build(problem, points):
    return hk.compress(hk.KernelMatrix(problem.kernel, points, NOISE), tol=problem.tol, rng=0)


def hodlrkit(problem, points, y):
    H = build(problem, points)
    return H.logdet(), H.solve(y)


def george(problem, points, y):
    import george

    family = george.kernels.ExpSquaredKernel if problem.family == "RBF" else george.kernels.Matern32Kernel
    solver = george.HODLRSolver(
        family(problem.length**2, ndim=problem.dimension), min_size=50, tol=problem.tol
    )
    solver.compute(points, np.full(len(y), NOISE**0.5))
    return solver.log_determinant, solver.apply_inverse(y).ravel()


def celerite2(problem, points, y):
    import celerite2

    # Its Matérn-3/2 is a limit as eps goes to 0.
    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1.0, rho=problem.length, eps=1e-5))
    process.compute(points[:, 0], diag=np.full(len(y), NOISE), check_sorted=False)
    return process._log_det, process.apply_inverse(y)


def dense(problem, points, y):
    matrix = problem.kernel(points)
    matrix.flat[:: len(y) + 1] += NOISE
    factor = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return 2 * np.log(factor[0].diagonal()).sum(), scipy.linalg.cho_solve(factor, y, check_finite=False)


def repeat(solver, problem, seconds=2.0):
    """Load all code by a small run, then repeat the job for some seconds. Return its median time."""
    solver(small := problem._replace(size=8000 if problem.dimension == 1 else 1500), *small.data())
    data, times = problem.data(), []
    while sum(times) < seconds:
        elapsed, _ = timed(lambda: solver(problem, *data))
        times.append(elapsed)
    return statistics.median(times)


def residual(problem, x):
    """‖Ax − y‖ / ‖y‖ on 200 evenly spread rows of the true matrix."""
    (points, y), rows = problem.data(), np.linspace(0, problem.size - 1, 200).astype(int)
    products = [problem.kernel(points[[row]], points)[0] @ x + NOISE * x[row] for row in rows]
    return np.linalg.norm(products - y[rows]) / np.linalg.norm(y[rows])
