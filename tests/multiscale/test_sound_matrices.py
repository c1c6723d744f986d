"""No matrix that dense Cholesky can factorize is refused, whatever its layout or its kernel."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from spatial_problems import dense_kl

import hodlrkit as hk
from hodlrkit.kernels import OnColumns, OnSphere


def exponential(length):
    return Matern(length, nu=0.5)


def in_space(kernel):
    return OnColumns(kernel, [0, 1])


def in_time(kernel):
    return OnColumns(kernel, [2])


def stations(rng, sites, days, side=40.0):
    places = side * rng.random((sites, 2))
    return np.column_stack([places.repeat(days, axis=0), np.tile(np.arange(days), sites)])


def with_strays(rng):
    points = np.array([612000.0, 5340000.0]) + 800 * rng.random((2000, 2))
    points[0], points[1] = 0.0, points[1, ::-1].copy()
    return points


def known_case(name, seed):
    rng = np.random.default_rng(seed)
    sum_metric = (
        in_space(exponential(10.0)) + 1.5 * in_time(exponential(3.0)) + 0.5 * exponential([8.0, 8.0, 2.0])
    )
    kernel, points, noise = {
        "separable": lambda: (
            4.0 * in_space(exponential(50.0)) * in_time(RBF(6.0)),
            stations(rng, 100, 23),
            0.01,
        ),
        "sum-metric": lambda: (sum_metric, stations(rng, 50, 44), 0.05),
        "anisotropic": lambda: (RBF([0.7, 0.7, 0.12]), rng.random((2100, 3)), 1e-4 / 100**seed),
        "strays": lambda: (Matern(90.0), with_strays(rng), 0.01),
        "repeated": lambda: (Matern(0.1), rng.random((1250, 2))[rng.integers(1250, size=2500)], 1e-10),
    }[name]()
    return hk.KernelMatrix(kernel, points, noise)


def random_layout(rng, size):
    """Points with two columns of space and one of time, all on a scale of 1."""
    cube = rng.random((size, 3))
    kind = rng.choice(["scattered", "stations", "tracks", "clusters", "repeated", "strays"])
    if kind == "stations":
        days = rng.integers(4, 80)
        grid = stations(rng, 1 + 5 * size // (4 * days), days, side=1.0) / [1, 1, days]
        return rng.permutation(grid)[:size]
    if kind == "tracks":
        starts, speeds = rng.random((2, 30, 2))[:, rng.integers(30, size=size)]
        return np.column_stack([starts + 0.3 * (speeds - 0.5) * cube[:, 2:], cube[:, 2]])
    if kind == "clusters":
        return cube[rng.integers(8, size=size)] + 0.03 * rng.standard_normal((size, 3))
    if kind == "repeated":
        return cube[rng.integers(size // 3, size=size)]
    if kind == "strays":
        cube[:3] = 1e4 * rng.standard_normal((3, 3))
    return cube


def random_problem(seed, size):
    rng = np.random.default_rng(seed)
    points = random_layout(rng, size)

    def shape(lengths=(), unit=1.0):
        length = unit * 10 ** rng.uniform(-1.3, 0.3, lengths)
        choices = [exponential(length), Matern(length, nu=1.5), Matern(length, nu=2.5), RBF(length)]
        return choices[rng.integers(4)] if lengths or rng.random() < 0.9 else RationalQuadratic(length)

    space, time, joint = in_space(shape()), in_time(shape()), shape(3)
    kernels = [joint, space * time, space + time + 0.3 * joint, space * time + space + 0.5 * time, space]
    if np.abs(points).max() < 2:
        kernels.append(in_space(OnSphere(shape(unit=6000.0))) * time)
    choice = rng.integers(len(kernels))
    if choice == 5:
        points = points * [360, 100, 1] - [0, 50, 0]
    noise = 10 ** rng.uniform(-7, 0) * rng.choice([np.ones(size), 10 ** rng.uniform(0, 2, size)])
    return hk.KernelMatrix(kernels[choice], points, noise)


@pytest.mark.parametrize("name", ["separable", "sum-metric", "anisotropic", "strays", "repeated"])
def test_matrices_that_were_once_refused_meet_the_budget(name):
    A = known_case(name, seed=1)
    assert dense_kl(A, hk.sparsify(A, rng=0)) <= 1
