"""The interpolated product against exact tiles: Matérn-3/2 on uniform points, at tol=1e-10.

The targets are in 2-D with 64 columns, set-up included: 8 times as fast as tiles at 10⁵ points, and at most
13 times the time for ten times the points.
"""

import argparse
import functools

import numpy as np
from _measure import medians, timed
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

TOL, COLUMNS = 1e-10, 64


def problem(size, shape):
    rng = np.random.default_rng(0)
    if shape == "sphere":
        points = rng.normal(size=(size, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    else:
        points = rng.random((size, {"line": 1, "square": 2, "cube": 3}[shape]))
    return hk.KernelMatrix(Matern(0.2, nu=1.5), points, noise=0.01), rng.normal(size=(size, COLUMNS))


def measure(size, shape):
    """Print one line, and return the seconds for the set-up and one product with all columns."""
    A, block = problem(size, shape)
    set_up, fast = timed(lambda: A.interpolated(TOL))
    seconds, product = timed(lambda: fast @ block)
    (one,) = medians(functools.partial(fast.dot, block[:, 0].copy()), rounds=3)
    rows = np.linspace(0, size - 1, 40).astype(int)
    exact = A.entries(rows, np.arange(size)) @ block
    error = np.linalg.norm(product[rows] - exact) / np.linalg.norm(exact)
    print(f"{shape:8}{size:10,}{set_up:10.2f}{seconds:12.2f}{one:10.3f}{error:15.1e}  {fast.name}")
    return set_up + seconds


def main(size, shapes):
    problem(20_000, "square")[0].interpolated(TOL)
    print(f"{'points':8}{'n':>10}{'set-up s':>10}{'64 cols s':>12}{'1 col s':>10}{'error, 40 rows':>15}")
    small = np.median([measure(size, "square") for _ in range(3)])
    large = measure(10 * size, "square")
    for shape in shapes:
        measure(size, shape)
    A, block = problem(size, "square")
    tiles = timed(lambda: A @ block)[0]
    print(f"Tiles take {tiles:.1f} s: {tiles / small:.1f} times interpolation with its set-up (target 8).")
    print(f"Ten times the points take {large / small:.1f} times the time (target 13).")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--shapes", nargs="*", default=["line", "sphere", "cube"])
    main(**vars(parser.parse_args()))
