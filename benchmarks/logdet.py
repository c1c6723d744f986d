"""The log-determinant of the 300 × 300 grid Laplacian plus 0.1·I, against imate's Lanczos quadrature.

The score is the median time multiplied by the mean squared error, which more samples leave unchanged.
"""

import argparse
import functools
import time

import numpy as np
import scipy.sparse

import hodlrkit as hk

SHIFT = 0.1


def grid_laplacian(side):
    """The matrix, and its log-determinant from the known eigenvalues."""
    path = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    matrix = scipy.sparse.csr_matrix(scipy.sparse.kronsum(path, path) + SHIFT * scipy.sparse.eye(side**2))
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return matrix, np.log(eigenvalues[:, None] + eigenvalues + SHIFT).sum()


def by_imate(matrix, seed):
    import imate

    # All cores and no reorthogonalization are its fastest settings.
    return imate.logdet(
        matrix,
        method="slq",
        min_num_samples=32,
        max_num_samples=32,
        lanczos_degree=15,
        orthogonalize=0,
        num_threads=0,
        seed=seed,
    )


def by_hodlrkit(matrix, seed, **options):
    return hk.logdet(matrix, rng=seed, **options).value


def main(side=300, seeds=10):
    matrix, exact = grid_laplacian(side)
    peers = {
        "imate, float64": functools.partial(by_imate, matrix),
        "imate, float32": functools.partial(by_imate, matrix.astype(np.float32)),
    }
    ours = {
        "hodlrkit, default": functools.partial(by_hodlrkit, matrix),
        "hodlrkit, control_variates=False": functools.partial(by_hodlrkit, matrix, control_variates=False),
    }
    runs = {name: [] for name in peers | ours}
    # The first round warms up and is not counted.
    for seed in range(seeds + 1):
        for name, estimate in (peers | ours).items():
            start = time.perf_counter()
            error = estimate(seed) - exact
            runs[name].append((time.perf_counter() - start, error))

    print(f"log det of the {side} × {side} grid Laplacian + {SHIFT}·I is {exact:.1f}; {seeds} seeds")
    print("\n| | Median seconds | R.m.s. error | Mean error | Time × error² |\n|---|---|---|---|---|")
    scores = {}
    for name, rows in runs.items():
        seconds, errors = np.transpose(rows[1:])
        median, square = np.median(seconds), np.mean(errors**2)
        scores[name] = median * square
        figures = f"{median:.3f} | {np.sqrt(square):.1f} | {errors.mean():.1f} | {scores[name]:.1f}"
        print(f"| {name} | {figures} |")
    print()
    best = min(scores[name] for name in peers)
    for name in ours:
        print(f"imate's best score ÷ {name}: {best / scores[name]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=10)
    main(**vars(parser.parse_args()))
