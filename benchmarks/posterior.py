"""What a posterior's checks and questions cost, beside conditioning and predicting the field.

The base is ``condition`` on all n points, and means and deviations at n/5 new ones, as many as a fold has.
Five folds should cost at most five times that. Times are CPU seconds.
"""

import argparse
import time

import numpy as np
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk

KERNEL = 1.0 * Matern(0.05, nu=1.5) + 0.5 * RBF(0.4) + WhiteKernel(0.05)
CASES = [("dense", 2, 3000), ("hodlr", 1, 100_000), ("multiscale", 2, 40_000)]


def cpu_seconds(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def costs(method, dimension, size):
    rng = np.random.default_rng(0)
    X, new = rng.random((size, dimension)), rng.random((size // 5, dimension))
    y = np.sin(30 * X[:, 0]) * np.cos(20 * X[:, -1]) + 0.2 * rng.standard_normal(size)
    gp = hk.GaussianProcess(KERNEL, X, trend="linear", method=method)
    conditioning, posterior = cpu_seconds(lambda: gp.condition(y))
    calls = [
        lambda: posterior.predict(new, return_std=True),
        lambda: posterior.cross_validate(5, rng=0),
        lambda: posterior.predict(new, return_std=True, part=KERNEL.k1.k1),
        lambda: posterior.average(new),
    ]
    return conditioning, *(cpu_seconds(call)[0] for call in calls)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the points")
    share = parser.parse_args().share
    print("| Method | Points | Condition | Predict | Five folds | Over the base | A component | An average |")
    print("|---|---|---|---|---|---|---|---|")
    for method, dimension, size in CASES:
        costs(method, dimension, int(share * size) // 8)  # Loads the compiled code.
        conditioning, field, folds, component, average = costs(method, dimension, int(share * size))
        print(
            f"| {method} | {int(share * size):,} in {dimension}-D | {conditioning:.2f} s | {field:.2f} s | "
            f"{folds:.2f} s | {folds / (conditioning + field):.1f} | {component:.2f} s | {average:.2f} s |",
            flush=True,
        )
