"""Bias, spread and interval coverage of validate under default settings, against dense answers."""

import sys
from pathlib import Path

import numpy as np
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from gaussian_pairs import compressed, dense_kl, dense_w2, statistics, stretched

SEEDS = 100


def problems():
    for rank in (18, 14, 9):
        yield f"oscillatory, rank {rank}", *compressed(rank)
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((600, 2)), noise=0.01)
    yield "2-D Matérn, rank 18", A.toarray(), hk.compress(A, rank=18, leaf_size=64, rng=0)
    A = hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, 24), np.linspace(0, 1, 512), noise=1e-8)
    yield "oscillatory exponential, rank 1", A.toarray(), hk.compress(A, rank=1, leaf_size=32, rng=0)
    H = compressed(18)[1]
    yield "one direction, 24 times the variance", stretched(H, 24.0), H


def main():
    print("| Problem | Measure | Dense | Bias | S.d. | Covered | Width |")
    for name, A, H in problems():
        truths = {"kl": dense_kl(A, H.toarray()), "w2_squared": dense_w2(A, H.toarray())}
        reports = [hk.validate(A, H, measures=truths, rng=seed) for seed in range(SEEDS)]
        for measure, truth in truths.items():
            bias, deviation, coverage, width = statistics([getattr(r, measure) for r in reports], truth)
            row = f"{truth:.1e} | {bias:+.1%} | {deviation:.1%} | {coverage:.0%} | {width:.2f}"
            print(f"| {name} | {measure} | {row} |", flush=True)


if __name__ == "__main__":
    main()
