"""What a HODLR preconditioner saves logdet on an ill-conditioned kernel. Its time includes building H."""

import warnings

import numpy as np
from _measure import timed
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

SEEDS = 10


def main():
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((4000, 2)), noise=1e-4)
    exact = np.linalg.slogdet(A.toarray())[1]
    print(f"log det = {exact:.1f}; {SEEDS} seeds")
    for budget in (None, 100, 1, 0.01):

        def estimate(seed, budget=budget):
            H = None if budget is None else hk.compress(A, max_kl=budget, rng=seed)
            with warnings.catch_warnings(action="ignore", category=hk.AccuracyWarning):
                return hk.logdet(A, preconditioner=H, rng=seed)

        seconds, estimates = zip(*(timed(lambda s=seed: estimate(s)) for seed in range(SEEDS)), strict=True)
        print(
            f"max_kl={budget}: {np.median(seconds):.2f} s, "
            f"{np.median([each.matvecs for each in estimates]):.0f} products, "
            f"r.m.s. error {np.sqrt(np.mean([(each.value - exact) ** 2 for each in estimates])):.2g}, "
            f"{sum(each.converged for each in estimates)} converged, "
            f"{sum(each.low <= exact <= each.high for each in estimates)} covered"
        )


if __name__ == "__main__":
    main()
