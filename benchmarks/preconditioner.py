"""What a preconditioner saves logdet on an ill-conditioned kernel. The time includes building H."""

import numpy as np
from _measure import timed
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

SEEDS = 5


def main():
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((4000, 2)), noise=1e-4)
    exact = np.linalg.slogdet(A.toarray())[1]
    print(f"log det = {exact:.1f}; {SEEDS} seeds\n")
    print("| Preconditioner | Seconds | Products | R.m.s. error | Covered |\n|---|---|---|---|---|")
    for build, budget in ((None, None), (hk.compress, 1), (hk.compress, 0.01), (hk.sparsify, 1)):

        def estimate(seed, build=build, budget=budget):
            return hk.logdet(A, preconditioner=build and build(A, max_kl=budget, rng=seed), rng=seed)

        seconds, estimates = zip(*(timed(lambda s=seed: estimate(s)) for seed in range(SEEDS)), strict=True)
        print(
            f"| {f'`{build.__name__}`, `max_kl={budget}`' if build else 'none'} | {np.median(seconds):.2f} "
            f"| {np.median([each.matvecs for each in estimates]):.0f} "
            f"| {np.sqrt(np.mean([(each.value - exact) ** 2 for each in estimates])):.2g} "
            f"| {sum(each.low <= exact <= each.high for each in estimates)} of {SEEDS} |"
        )


if __name__ == "__main__":
    main()
