"""``sparsify`` beside GPBoost and dense Cholesky, and as the number of points grows.

The first table takes the points of a file with the arrays ``lon``, ``lat`` and ``observed``, such as the
simulated set of Heaton et al. (2019), or else makes a raster of that size with gaps.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.ndimage
from _measure import in_child, medians, timed
from _vecchia import Model, vecchia_logdet
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk
from hodlrkit.kernels import OnColumns, OnSphere
from hodlrkit.support._threads import safe_blas

HEATON, PLANE, SPACE = Model(0.5, 4 / 3, 0.05, 16.41), Model(1.5, 0.2, 0.01), Model(1.5, 0.3, 0.01)


def raster(path):
    if path:
        with np.load(path) as file:
            return np.column_stack([file["lon"].ravel(), file["lat"].ravel()])[file["observed"].ravel()]
    clouds = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((500, 300)), 8)
    return 0.0093 * np.argwhere(clouds < np.quantile(clouds, 0.7))


def uniform(size, dimension):
    return np.random.default_rng(0).random((size, dimension))


def beside_gpboost(path):
    points, seeds, logdets = raster(path), iter(range(100)), {}

    def ours():
        logdets["hodlrkit, `max_kl=1`"] = hk.sparsify(HEATON.matrix(points), rng=next(seeds)).logdet()

    def theirs(neighbours):
        logdets[f"GPBoost, {neighbours} neighbours"] = vecchia_logdet(HEATON, points, neighbours)

    seconds = medians(ours, functools.partial(theirs, 20), rounds=3)
    seconds += [timed(functools.partial(theirs, neighbours))[0] for neighbours in (40, 80)]
    A = HEATON.matrix(points)
    H = hk.sparsify(A, rng=0)
    true = hk.logdet(A, preconditioner=H, rng=0)
    print(f"Our KL, measured directly, is {hk.kl_divergence(A, H, rng=0)}.")
    print(f"{len(points):,} points; the true log-determinant is {true.value:.2f} ± {true.stderr:.2f}.\n")
    print("| Method | Time (s) | KL (nats) |\n|---|---|---|")
    for (name, logdet), time in zip(logdets.items(), seconds, strict=True):
        print(f"| {name} | {time:.1f} | {(logdet - true.value) / 2:.3g} |")


def build(model, size, dimension, budget):
    hk.sparsify(model.matrix(uniform(2000, dimension)), rng=0)
    seconds, H = timed(lambda: hk.sparsify(model.matrix(uniform(size, dimension)), max_kl=budget, rng=0))
    x = np.ones(size)
    return seconds, H.kl, H.nbytes, *medians(lambda: H.solve(x), rounds=3), H.logdet()


def row(model, size, dimension, budget):
    (seconds, kl, nbytes, solve, logdet), peak = in_child(build, model, size, dimension, budget, seconds=900)
    print(
        f"| {dimension}-D | {size:,} | {budget} | {kl:.2g} | {seconds:.1f} | {solve:.2f} "
        f"| {nbytes / 2**30:.2f} | {peak / 2**30:.1f} |"
    )
    return seconds, logdet


def dense_logdet(A):
    dense = A.toarray()
    with safe_blas(len(dense)):
        factor = scipy.linalg.cholesky(dense.T, overwrite_a=True, check_finite=False)
    return 2 * np.log(factor.diagonal()).sum()


def growth(large):
    print("\n| Points | n | `max_kl` | `H.kl` | Build (s) | Solve (s) | `H` (GiB) | Peak (GiB) |")
    print("|---" * 8 + "|")
    small, _ = row(PLANE, 10**5, 2, 1)
    ten_times = row(PLANE, 10**6, 2, 10)[0] if large else None
    ours, logdet = row(SPACE, 16_000, 3, 1)
    if large:
        row(SPACE, 10**5, 3, 10)
        print(f"\nTen times the points take {ten_times / small:.1f} times the time.")
    theirs, true = timed(lambda: dense_logdet(SPACE.matrix(uniform(16_000, 3))))
    print(f"Dense in 3-D takes {theirs:.1f} s, {theirs / ours:.1f} times ours.")
    print(f"By its log-determinant, our KL there is {(logdet - true) / 2:.2g}.")


def at_stations(size, days=60):
    """Fixed sites on regular days, of which a fifth are missing."""
    sites = uniform(1 + 5 * size // (4 * days), 2)
    table = np.column_stack([sites.repeat(days, axis=0), np.tile(np.arange(days) / days, len(sites))])
    return np.random.default_rng(0).permutation(table)[:size]


def on_tracks(size, floats=100):
    """The longitude, latitude and time of floats that drift in straight lines."""
    rng = np.random.default_rng(0)
    times = rng.random((size, 1))
    starts, speeds = rng.random((2, floats, 2))[:, rng.integers(floats, size=size)]
    return np.hstack([(starts + 0.2 * (speeds - 0.5) * times) * [300, 100] - [0, 50], times])


def awkward_matrices(size):
    space, time = OnColumns(Matern(0.25, nu=0.5), [0, 1]), OnColumns(Matern(0.1), [2])
    sphere = OnColumns(OnSphere(Matern(2000.0, nu=0.5)), [0, 1])
    cube = uniform(size, 3)
    return {
        "`RBF(0.08)` in 3-D": hk.KernelMatrix(RBF(0.08), cube, noise=1e-4),
        "Space + time + product, scattered": hk.KernelMatrix(space + time + space * time, cube, noise=1e-4),
        "The same at stations": hk.KernelMatrix(space + time + space * time, at_stations(size), noise=0.01),
        "Sphere × time on tracks": hk.KernelMatrix(
            sphere * OnColumns(Matern(0.2, nu=0.5), [2]), on_tracks(size), noise=0.01
        ),
    }


def at_its_worst(sizes):
    """Kernels on which no sparse pattern meets the budget, or none that is cheaper than a dense factor."""
    print("\n| Kernel | n | `sparsify` (s) | Dense (s) | Ratio |\n|---|---|---|---|---|")
    for size in sizes:
        for name, A in awkward_matrices(size).items():
            jobs = functools.partial(hk.sparsify, A, rng=0), functools.partial(dense_logdet, A)
            ours, theirs = medians(*jobs, rounds=5) if size <= 5000 else [timed(job)[0] for job in jobs]
            print(f"| {name} | {size:,} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--large", action="store_true", help="add 10⁶ points in 2-D and 10⁵ in 3-D")
    arguments = parser.parse_args()
    hk.sparsify(HEATON.matrix(uniform(2000, 2)), rng=0)
    beside_gpboost(arguments.file)
    growth(arguments.large)
    at_its_worst([5000, 10_000, 20_000] if arguments.large else [5000, 10_000])
