"""KL against seconds for the multiscale factor, HODLR and GPBoost, on three kernels. Saves a plot."""

import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _measure import timed
from _vecchia import Model, vecchia_logdet

import hodlrkit as hk

SIZE = 20_000
MODELS = {
    "Rough: exponential, noise 10⁻⁴": Model(0.5, 0.3, 1e-4),
    "Noisy: Matérn-3/2, noise 0.01": Model(1.5, 0.2, 0.01),
    "Smooth: RBF, noise 0.01": Model(np.inf, 0.05, 0.01),
}
BUDGETS, NEIGHBOURS = (100, 1, 0.01), (10, 20, 40, 80)


def factorized(constructor, A, budget):
    H = constructor(A, max_kl=budget, rng=0)
    H.logdet()
    return H


def curves(model, points):
    """For each method, rows of (setting, seconds, KL)."""
    A, results = model.matrix(points), {"sparsify": [], "compress": [], "GPBoost": []}
    for budget in BUDGETS:
        for name in ("sparsify", "compress"):
            seconds, H = timed(functools.partial(factorized, getattr(hk, name), A, budget))
            results[name].append((budget, seconds, hk.kl_divergence(A, H, probes=8, rng=1).value))
    # The last H is within 0.01 nat. A Vecchia factor's KL is half its excess in the log-determinant.
    true = hk.logdet(A, preconditioner=H, rng=2).value
    for neighbours in NEIGHBOURS:
        seconds, logdet = timed(functools.partial(vecchia_logdet, model, points, neighbours))
        results["GPBoost"].append((neighbours, seconds, (logdet - true) / 2))
    return results


def main():
    points = np.random.default_rng(0).random((SIZE, 2))
    curves(Model(1.5, 0.2, 0.01), points[:1500])
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained", sharex=True, sharey=True)
    for axis, (title, model) in zip(axes, MODELS.items(), strict=True):
        for name, rows in curves(model, points).items():
            print(title, name, *(f"| {setting:g}: {time:.2f} s, KL {kl:.2g}" for setting, time, kl in rows))
            axis.loglog(*np.transpose(rows)[1:], "o-", label=name)
            for setting, *place in rows:
                axis.annotate(f"{setting:g}", place, (5, 3), textcoords="offset points", fontsize=8)
        axis.set(title=title, xlabel="seconds")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("KL divergence (nats)")
    axes[0].legend()
    (folder := Path(__file__).parent / "output").mkdir(exist_ok=True)
    figure.savefig(folder / "tradeoff.png", dpi=100)


if __name__ == "__main__":
    main()
