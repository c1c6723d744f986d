"""Dense answers for kriging, and seeded random problems to compare them on."""

import functools
import operator

import numpy as np
import scipy.linalg
from sklearn.gaussian_process.kernels import RBF, DotProduct, ExpSineSquared, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp.kriging import Kriging
from hodlrkit.kernels import OnColumns


class Triangular:
    def __init__(self, array, lower):
        self.array, self.lower, self.shape = array, lower, array.shape

    def __matmul__(self, x):
        return self.array @ x

    def solve(self, b):
        return scipy.linalg.solve_triangular(self.array, b, lower=self.lower, check_finite=False)

    @property
    def T(self):
        return Triangular(self.array.T, not self.lower)


class Dense:
    """The exact model by dense algebra."""

    def __init__(self, kernel, points, noise):
        self.kernel, self.points, self.shape = kernel, points, (len(points), len(points))
        matrix = hk.KernelMatrix(kernel, points, noise).toarray()
        self.root = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def __matmul__(self, x):
        return self.root @ (self.root.T @ x)

    def solve(self, b):
        return scipy.linalg.cho_solve((self.root, True), b, check_finite=False)

    def factor(self):
        return Triangular(self.root, lower=True)

    def covariance(self, new, target=None):
        kernel = target or self.kernel
        whitened = self.factor().solve(kernel(self.points, new))
        return kernel(new) - whitened.T @ whitened

    def deviations(self, new, target=None):
        return np.sqrt(np.abs(self.covariance(new, target).diagonal()))

    def leave_one_out_variances(self):
        inverse = scipy.linalg.lapack.dtrtri(self.root, lower=True)[0]
        return 1 / np.einsum("ij,ij->j", inverse, inverse)


def models(kernel, points, noise, accuracy=0.01):
    """Kriging with a preconditioner that is off by 0.02 nat a point, and the dense model."""
    dense = Dense(kernel, points, noise)
    H = object.__new__(Dense)
    H.shape, H.root = dense.shape, dense.root * (1 + 0.2 * np.cos(np.arange(len(points))))
    return Kriging(hk.KernelMatrix(kernel, points, noise), H, accuracy=accuracy), dense


def random_layout(rng, size, dimension):
    points = rng.random((2 * size, dimension))
    few = points[: rng.integers(10, size // 4)]
    match rng.choice(["uniform", "hole", "clusters", "repeated", "tracks", "stations"]):
        case "hole":
            points = points[np.linalg.norm(points - 0.4, axis=1) > 0.12 * dimension]
        case "clusters":
            points = few[rng.integers(10, size=size)] + 0.04 * rng.standard_normal((size, dimension))
        case "repeated":
            points = few[rng.integers(len(few), size=size)]
        case "tracks":
            points = (
                few[:10, None] + np.cumsum(rng.normal(0, 0.01, (10, size // 10, dimension)), axis=1)
            ).reshape(-1, dimension)
        case "stations":
            points[:, :-1] = few[rng.integers(len(few), size=2 * size), :-1]
            points[:, -1] = np.round(points[:, -1] * 30) / 30
    return points[:size]


def random_summands(rng, dimension):
    def radial(longest=1.0):
        length = longest * 10 ** rng.uniform(-1.3, 0)
        return RBF(length) if rng.random() < 0.25 else Matern(length, nu=rng.choice([0.5, 1.5, 2.5]))

    kinds = ["plain", "two scales", "linear", "seasonal"] + ["product", "sum", "product-sum"] * (
        dimension > 1
    )
    space, time = (
        OnColumns(radial(), list(range(max(dimension - 1, 1)))),
        OnColumns(radial(), [dimension - 1]),
    )
    return {
        "plain": [radial()],
        "two scales": [radial(2.0), 0.3 * radial(0.2)],
        "linear": [radial(), DotProduct(1.0)],
        "seasonal": [radial(), OnColumns(ExpSineSquared(1.0, 0.23), [dimension - 1])],
        "product": [space * time],
        "sum": [space, time],
        "product-sum": [space, 0.5 * time, 0.3 * space * time],
    }[rng.choice(kinds)]


def random_problem(seed, size):
    """A kernel, points, noise, new points in and around the data, and a target."""
    rng = np.random.default_rng(seed)
    dimension = int(rng.choice([1, 2, 2, 3, 3]))
    points, summands = random_layout(rng, size, dimension), random_summands(rng, dimension)
    field = functools.reduce(operator.add, summands)
    kernel = field + WhiteKernel(10 ** rng.uniform(-7, 0))
    noise = 10 ** rng.uniform(-5, 5, len(points)) if rng.random() < 0.25 else 0.0
    target = [kernel, field, summands[rng.integers(len(summands))]][rng.choice([0, 1, 1, 2, 2])]
    new = np.vstack([rng.uniform(-0.2, 1.2, (40, dimension)), points[:10], points[10:20] + 1e-3])
    return kernel, points, noise, new, target


def largest_errors(kernel, points, noise, new, target=None, accuracy=0.01):
    """The largest errors of a mean, a deviation and a leave-one-out variance, as the accuracy counts them."""
    kriging, dense = models(kernel, points, noise, accuracy)
    y = dense.root @ np.random.default_rng(0).standard_normal((len(points), 1))
    deviations = dense.deviations(new, target)
    means = kriging.means(new, kriging.solve(y), target) - (target or kernel)(new, points) @ dense.solve(y)
    return (
        np.abs(means[:, 0] / deviations).max(),
        np.abs(np.sqrt(kriging.variances(new, target)) / deviations - 1).max(),
        np.abs(kriging.leave_one_out_variances() / dense.leave_one_out_variances() - 1).max(),
    )
