"""Bias, spread and interval coverage under default settings, against dense answers."""

import argparse
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.gaussian_process.kernels import RBF
from threadpoolctl import threadpool_limits

import hodlrkit as hk

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from gaussian_pairs import FAR, compressed, dense_kl, dense_w2, opaque, plane, statistics, stretched

# Each problem returns A as the estimators get it, A as an array, and H.


def oscillatory(rank):
    A, H = compressed(rank)
    return A, A, H


def one_direction(factor):
    H = compressed(18)[1]
    A = stretched(H, factor)
    return A, A, H


def built(constructor, noise, size=400, max_kl=1):
    A = plane(size, noise)
    return A.toarray(), A.toarray(), constructor(A, max_kl=max_kl, rng=0)


def far(name):
    A = plane(1000)
    dense = A.toarray()
    return opaque(dense), dense, FAR[name](A)


def lone(eigenvalue):
    A = scipy.sparse.diags_array(np.r_[eigenvalue, np.linspace(0.8, 1.25, 999)])
    return opaque(A), A.toarray(), hk.compress(np.eye(1000))


def interpolated(tol):
    A = hk.KernelMatrix(RBF(0.05), np.random.default_rng(0).random(1000), noise=0.01)
    return A.interpolated(tol), A.toarray(), hk.compress(A, max_kl=0.01, rng=0)


# Each measure has its estimator, its dense answer, and a multiple of the seeds: the cheap ones get more.
MEASURES = {
    "KL": (hk.kl_divergence, dense_kl, 1),
    "W2²": (hk.w2_squared, dense_w2, 1),
    "KL, rtol=0.2": (functools.partial(hk.kl_divergence, rtol=0.2), dense_kl, 1),
    "W2², rtol=0.25": (functools.partial(hk.w2_squared, rtol=0.25), dense_w2, 1),
    "log det": (lambda A, H, rng: hk.logdet(A, rng=rng), lambda A, B: np.linalg.slogdet(A)[1], 3),
    "log det with H": (
        lambda A, H, rng: hk.logdet(A, preconditioner=H, rng=rng),
        lambda A, B: np.linalg.slogdet(A)[1],
        15,
    ),
}
PROBLEMS = [
    ("2-D Matérn, multiscale", ["KL", "W2²", "log det with H"], built, hk.sparsify, 0.01),
    ("2-D Matérn, HODLR", ["KL", "W2²", "log det with H"], built, hk.compress, 1e-4),
    ("Oscillatory, rank 18", ["KL", "W2²"], oscillatory, 18),
    ("Oscillatory, rank 9", ["KL", "W2²", "log det with H"], oscillatory, 9),
    ("24 times the variance in one direction", ["KL", "W2²", "log det with H"], one_direction, 24.0),
    ("A lone eigenvalue of 10⁻¹⁰", ["KL", "log det"], lone, 1e-10),
    ("A lone eigenvalue of 10⁸", ["KL", "log det"], lone, 1e8),
    ("1-D RBF, interpolated to 10⁻¹⁰", ["KL", "W2²", "log det with H"], interpolated, 1e-10),
    ("1-D RBF, interpolated to 10⁻⁶", ["KL", "W2²"], interpolated, 1e-6),
    ("2-D Matérn, multiscale, n = 1,500", ["W2²", "W2², rtol=0.25"], built, hk.sparsify, 0.01, 1500, 0.1),
    *((f"Far: {name}", ["KL", "W2²", "KL, rtol=0.2"], far, name) for name in FAR),
]


def rows(seeds, problem):
    name, measures, build, *arguments = problem
    lines = []
    with threadpool_limits(1):
        A, dense, H = build(*arguments)
        for measure in measures:
            estimator, answer, multiple = MEASURES[measure]
            truth = answer(dense, H @ np.eye(len(dense)))
            estimates = [estimator(A, H, rng=seed) for seed in range(multiple * seeds)]
            bias, deviation, coverage, width = statistics(estimates, truth)
            figures = f"{truth:.3g} | {bias:+.1e} | {deviation:.1e} | {abs(width):.1e}"
            covered = f"{round(coverage * len(estimates))} of {len(estimates)}"
            lines.append(f"| {name} | {measure} | {figures} | {covered} |")
    return "\n".join(lines)


def main(seeds, only):
    problems = [problem for problem in PROBLEMS if only in problem[0]]
    print("| Problem | Measure | Dense | Bias | S.d. | Width | Covered |\n|---|---|---|---|---|---|---|")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for text in pool.map(functools.partial(rows, seeds), problems):
            print(text, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--only", default="", help="run the problems whose name has this in it")
    main(**vars(parser.parse_args()))
