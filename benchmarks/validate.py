"""The time and peak memory of validate. With --million, the KL at a million scattered points too.

Each row runs in a new process, so its time includes loading compiled code.
"""

import argparse

import numpy as np
from _measure import in_child, timed
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk


def papers_kernel(size, frequency):
    """H is peeled at this frequency. A wrong one makes Lanczos take many steps."""
    A, other = (
        hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, each), np.linspace(0, 1, size), noise=1e-8)
        for each in (24, frequency)
    )
    return A, hk.peel(other, rank=4, rng=0)


def line(size):
    A = hk.KernelMatrix(RBF(0.05), np.random.default_rng(0).random(size), noise=0.01)
    return A, hk.compress(A, max_kl=1, rng=0)


def plane(size, constructor):
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((size, 2)), noise=0.01)
    return A, constructor(A, max_kl=1, rng=0)


PROBLEMS = [
    ("The paper's kernel on a grid, HODLR", "all", papers_kernel, 16_000, 24),
    ("The same, with an H of the wrong frequency", "kl", papers_kernel, 16_000, 30),
    ("2-D Matérn-3/2, HODLR", "all", plane, 10_000, hk.compress),
    ("2-D Matérn-3/2, multiscale", "all", plane, 10_000, hk.sparsify),
    ("2-D Matérn-3/2, multiscale", "kl", plane, 10_000, hk.sparsify),
    ("1-D RBF, HODLR", "kl", line, 100_000),
]
MILLION = ("1-D RBF, HODLR", "kl", line, 1_000_000)


def measure(measures, build, *arguments):
    A, H = build(*arguments)
    return timed(lambda: hk.validate(A, H, measures=None if measures == "all" else measures, rng=0))


def main(million=False):
    print("| Problem | n | Measures | Product | Passes | KL | Its interval | Seconds | Process peak, GiB |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name, measures, *problem in [*PROBLEMS, MILLION] if million else PROBLEMS:
        (seconds, report), peak = in_child(measure, measures, *problem)
        kl = f"{report.kl.value:.2g} | {report.kl.low:.2g} to {report.kl.high:.2g}"
        print(
            f"| {name} | {report.size:,} | {measures} | {report.product} | {report.passes} | {kl} "
            f"| {seconds:.1f} | {peak / 2**30:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true")
    main(**vars(parser.parse_args()))
