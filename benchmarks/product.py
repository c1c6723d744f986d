"""The interpolated product against exact tiles: Matérn-3/2 on uniform points, 64 columns, tol=1e-10.

The targets are in 2-D, set-up included: 8 times as fast as tiles at 10⁵ points, and at most 13 times the time
for ten times the points. "stations" are fixed sites on 100 days. "floats" are scattered on the sphere and in
time, with a product of two exponential kernels.
"""

import argparse

import numpy as np
from _measure import timed
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk
from hodlrkit.kernels import OnColumns, OnSphere
from hodlrkit.products._tiles import STRIP, tiled_product

TOL, COLUMNS, SIZE = 1e-10, 64, 100_000


def problem(size, shape):
    rng, kernel = np.random.default_rng(0), Matern(0.2, nu=1.5)
    if shape == "stations":
        sites = np.repeat(rng.random((size // 100, 2)), 100, axis=0)
        points = np.column_stack([sites, np.arange(size) % 100 / 20])
    elif shape == "floats":
        points = rng.uniform([0, -65, 0], [360, 65, 90], (size, 3))
        kernel = OnColumns(OnSphere(Matern(3000.0, nu=0.5)), [0, 1]) * OnColumns(Matern(90.0, nu=0.5), 2)
    elif shape == "sphere":
        points = rng.normal(size=(size, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    else:
        points = rng.random((size, {"line": 1, "square": 2, "cube": 3}[shape]))
    return hk.KernelMatrix(kernel, points, noise=0.01), rng.normal(size=(size, COLUMNS))


def measure(size, shape, rounds=1):
    """Print one row. Return the seconds for the set-up with one product, and those for the tiles."""
    (A, block), times = problem(size, shape), []
    for _ in range(rounds):
        set_up, fast = timed(lambda: A.interpolated(TOL))
        seconds, product = timed(lambda fast=fast: fast @ block)
        times.append((set_up, seconds, timed(lambda fast=fast: fast @ block[:, 0])[0]))
    set_up, seconds, one = np.median(times, axis=0)
    # Every strip of tiles costs the same, so a few stand for all.
    rows = 2 * STRIP * max(8 * SIZE // size, 1)
    some, exact = timed(lambda: tiled_product(A._evaluator, A._coordinates[:rows], A._coordinates, block))
    error = np.linalg.norm(product[:rows] - exact - 0.01 * block[:rows]) / np.linalg.norm(exact)
    tiles = some * size / rows
    print(f"| {shape} | {size:,} | {set_up:.1f} | {seconds:.2f} | {one:.2f} | {tiles:.0f} | {error:.0e} |")
    return set_up + seconds, tiles


def main(million, shapes):
    problem(20_000, "line")[0].interpolated(TOL)
    print("| Points | n | Set-up, s | 64 columns, s | 1 column, s | Tiles, s | Relative error |")
    print("|---|---:|---:|---:|---:|---:|---:|")
    small, tiles = measure(SIZE, "square", rounds=3)
    large = measure(10 * SIZE, "square")[0] if million else None
    for shape in shapes:
        measure(SIZE, shape)
    print("\nThe tiles are timed on some rows and scaled to all. The error is that of those rows.")
    print(f"In the square, interpolation with its set-up is {tiles / small:.1f} times as fast (target 8).")
    if million:
        print(f"Ten times the points take {large / small:.1f} times the time (target at most 13).")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="also take 10⁶ points in the square")
    shapes = ["line", "sphere", "cube", "stations", "floats"]
    parser.add_argument("--shapes", nargs="*", default=shapes[:2], choices=shapes)
    main(**vars(parser.parse_args()))
