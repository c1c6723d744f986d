"""The job from 100 points up, against SciPy's dense Cholesky, in one to four dimensions. Saves a plot.

With --large it goes on to sizes that take minutes.
"""

import functools
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from _job import dense, hodlrkit, line, repeat, rough_line, square
from _measure import in_child, medians

import hodlrkit as hk

SMALL = [100, 300, 500, 1000, 2000, 3000]
# For each curve: the sizes beside the dense job, those without it, and those that --large adds.
CURVES = {
    "1-D RBF": (line(0), SMALL, [10**5], [10**6]),
    "1-D Matérn": (rough_line(0), [], [10**5, 10**6], [4 * 10**6]),
    "2-D Matérn": (square(0), SMALL, [32_768], [10**5]),
    "3-D Matérn": (square(0)._replace(dimension=3), [1000, 2000], [], [8000]),
    "4-D Matérn": (square(0)._replace(dimension=4), [500, 1000], [], [8000]),
}


def beside_dense(problem):
    calls = [functools.partial(solver, problem, *problem.data()) for solver in (hodlrkit, dense)]
    with warnings.catch_warnings(action="ignore", category=hk.PerformanceWarning):
        ours, theirs = medians(*calls, rounds=3, repeats=1 + 1500 // problem.size)
    print(f"| {problem.name} | {ours:.3g} | {theirs:.3g} | |", flush=True)
    return ours, theirs


def alone(problem):
    seconds, peak = in_child(repeat, hodlrkit, problem)
    print(f"| {problem.name} | {seconds:.3g} | | {peak / 2**30:.2f} |", flush=True)
    return seconds


def main():
    print("| Problem | Job (s) | Dense job (s) | Peak (GiB) |\n|---|---|---|---|")
    figure, axis = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, (problem, small, large, largest) in CURVES.items():
        large = large + largest if "--large" in sys.argv else large
        pairs = [beside_dense(problem._replace(size=size)) for size in small]
        seconds = [ours for ours, _ in pairs] + [alone(problem._replace(size=size)) for size in large]
        axis.loglog(small + large, seconds, ".-", label=name)
        if problem.dimension == 2:
            axis.loglog(small, [theirs for _, theirs in pairs], "k--", label="dense Cholesky, 2-D")
    axis.set(xlabel="points", ylabel="seconds", title="Build, factorize, log-determinant and one solve")
    axis.legend()
    (folder := Path(__file__).parent / "output").mkdir(exist_ok=True)
    figure.savefig(folder / "scaling.png", dpi=100)


if __name__ == "__main__":
    main()
