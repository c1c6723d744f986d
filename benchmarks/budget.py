"""max_kl on seeded problems, against the dense KL and the best tolerance chosen with hindsight."""

import sys
from pathlib import Path

import numpy as np
from _measure import medians

import hodlrkit as hk

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from budget_problems import draw_problem
from gaussian_pairs import dense_kl

PROBLEMS = 24


def least_by_tolerance(A, dense, H, budget):
    """The storage at the loosest tol that meets the budget on the tree of H, to within 0.05 decades."""
    tight, loose, least = -13.0, 0.0, np.inf
    for _ in range(8):
        G = hk.compress(A, tol=10 ** (middle := (tight + loose) / 2), like=H, rng=0)
        try:
            G.factor()
            is_within = dense_kl(dense, G.toarray()) <= budget
        except np.linalg.LinAlgError:
            is_within = False
        tight, loose, least = (middle, loose, min(least, G.nbytes)) if is_within else (tight, middle, least)
    return least


def measure(seed):
    A, budget = draw_problem(seed, (700, 1200))
    dense, H = A.toarray(), hk.compress(A, max_kl=budget, rng=0)
    calls = (lambda: hk.compress(A, max_kl=budget, rng=0), lambda: hk.compress(A, rng=0))
    ours, default = medians(*calls, rounds=1, repeats=3)
    return (
        dense_kl(dense, H.toarray()) / budget,
        H.nbytes / least_by_tolerance(A, dense, H, budget),
        ours / default,
    )


def main():
    names = ("Dense KL ÷ budget", "Storage ÷ that of the best `tol`", "Time ÷ that of default `compress`")
    print(f"| `max_kl` on {PROBLEMS} problems | Median | Range |\n|---|---|---|")
    for name, values in zip(names, np.transpose([measure(seed) for seed in range(PROBLEMS)]), strict=True):
        print(f"| {name} | {np.median(values):.2f} | {values.min():.2f} to {values.max():.2f} |")


if __name__ == "__main__":
    main()
