"""The KL divergence by five trace estimators, and the time of a log-determinant against the dense one."""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure

import hodlrkit as hk

options = parse_options(__doc__)
STEPS = 4
trials, budgets = (3, [24, 48]) if options.quick else (100, [24, 48, 96, 192])
sizes = [200, 400] if options.quick else [250, 500, 1000, 2000, 4000, 8000]


def rbf(size):
    return np.exp(-(np.subtract.outer(np.arange(size), np.arange(size)) ** 2) / (2 * 2.0**2))


def kl_term(eigenvalues):
    return (eigenvalues - np.log(eigenvalues) - 1) / 2


# L is the Cholesky factor of the precision as estimated from 10,000 samples.
root = np.linalg.cholesky(rbf(200))
samples = np.random.default_rng(0).standard_normal((10_000, 200)) @ root.T
L = np.linalg.cholesky(np.linalg.inv(samples.T @ samples / len(samples)))
whitened = (L.T @ root) @ (L.T @ root).T
exact = kl_term(np.linalg.eigvalsh(whitened)).sum()

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
print(f"n = 200, KL = {exact:.4f}. Relative r.m.s. error over {trials} trials, {STEPS} Lanczos steps:")
print(f"{'products':12}" + "".join(f"{budget:9}" for budget in budgets) + "  short of steps in")
for method in ("hutchinson", "hutch++", "bolt", "xtrace", "xnystrace"):
    errors, unconverged = [], 0
    for budget in budgets:
        width = budget // STEPS // (2 if method == "hutch++" else 1)
        settings = {"method": method, "block_size": width, "blocks": 1, "steps": STEPS}
        with warnings.catch_warnings(action="ignore", category=hk.AccuracyWarning):
            estimates = [hk.trace(whitened, kl_term, rng=seed, **settings) for seed in range(trials)]
        errors.append(np.sqrt(np.mean([(estimate.value / exact - 1) ** 2 for estimate in estimates])))
        unconverged += sum(not estimate.converged for estimate in estimates)
    print(f"{method:12}" + "".join(f"{error:9.4f}" for error in errors) + f"{unconverged:18}")
    left.loglog(budgets, errors, "o-", label=method)
left.set(xlabel="products", ylabel="relative r.m.s. error", title="KL divergence, n = 200")

print("\nlog det of the stored kernel matrix plus 0.1·I:")
seconds = {"dense slogdet": [], "bolt": [], "hutchinson": []}
for size in sizes:
    matrix, results = rbf(size) + 0.1 * np.eye(size), []
    for name, times in seconds.items():
        start = time.perf_counter()
        value = np.linalg.slogdet(matrix)[1] if "dense" in name else hk.logdet(matrix, method=name, rng=0)
        times.append(time.perf_counter() - start)
        results.append(f"{name} {float(value):8.1f} in {times[-1]:.3f} s")
    print(f"n = {size:5}: " + ", ".join(results))
for name, times in seconds.items():
    right.loglog(sizes, times, "o-", label=name)
right.set(xlabel="n", ylabel="seconds", title="Log-determinant, 32 probes")
for axis, ticks in ((left, budgets), (right, sizes)):
    axis.set_xticks(ticks, ticks)
    axis.set_xticks([], minor=True)
    axis.legend()
save_figure(figure, options, "paper_kl")
