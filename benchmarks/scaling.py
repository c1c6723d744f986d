"""The job from 100 points up, against SciPy's dense Cholesky, in one to four dimensions. Saves a plot."""

import functools
import statistics
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from _job import dense, hodlrkit, line, repeat, rough_line, square
from _measure import in_child, medians

import hodlrkit as hk

SMALL = [100, 200, 300, 500, 700, 1000, 2000, 4000, 8000]
CURVES = {
    "1-D RBF": (line(0), SMALL, [10**5, 10**6]),
    "1-D Matérn": (rough_line(0), [], [10**4, 10**5, 10**6, 4 * 10**6]),
    "2-D Matérn": (square(0), SMALL, [32_768, 10**5]),
    "3-D Matérn": (square(0)._replace(dimension=3), [2000, 8000], []),
    "4-D Matérn": (square(0)._replace(dimension=4), [2000, 8000], []),
}


def beside_dense(problem):
    calls = [functools.partial(solver, problem, *problem.data()) for solver in (hodlrkit, dense)]
    with warnings.catch_warnings(action="ignore", category=hk.PerformanceWarning):
        ours, theirs = medians(
            *calls, rounds=3, repeats=1 + 8000 // problem.size if problem.size < 4000 else 1
        )
    print(f"{problem}: {1e3 * ours:.2f} ms, dense {1e3 * theirs:.2f} ms, {theirs / ours:.2f} times ours")
    return ours, theirs


def alone(problem):
    (times, _), peak = in_child(repeat, hodlrkit, problem, 20.0 if problem.size >= 10**6 else 5.0)
    print(f"{problem}: {statistics.median(times):.3f} s, peak {peak / 2**30:.2f} GiB")
    return statistics.median(times)


def main():
    figure, axis = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, (problem, small, large) in CURVES.items():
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
