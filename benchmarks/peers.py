"""HODLR against george and celerite2, and its solve against a dense product. The two sides take turns.

With --large it adds problems that take george minutes and many gigabytes.
"""

import functools
import statistics
import sys

import numpy as np
from _job import build, celerite2, george, hodlrkit, line, repeat, residual, rough_line, square
from _measure import in_child, medians, timed

# The problem, the peer, the rounds, and the tol at which our residual is below the peer's.
PAIRS = [
    (line(10**5), george, 5, 5e-11),
    (square(12_000), george, 3, 1e-7),
    (rough_line(10**5), celerite2, 5, 1e-10),
]
LARGE = [square(32_768), line(10**6)]
_SECONDS_A_TURN = 0.6


def race(problem, peer, rounds, tol):
    """Return each side's median seconds, and their rows of the table of errors."""
    sides, data = {hodlrkit: problem._replace(tol=tol), peer: problem}, problem.data()
    for solver, own in sides.items():
        solver(small := own._replace(size=8000 if solver is hodlrkit else 500), *small.data())
    times, answers = {solver: [] for solver in sides}, {}
    for _ in range(rounds):
        for solver, own in sides.items():
            spent = 0.0
            while spent < _SECONDS_A_TURN:
                seconds, answers[solver] = timed(functools.partial(solver, own, *data))
                times[solver].append(seconds)
                spent += seconds
    exact, _ = hodlrkit(problem._replace(tol=problem.tol / 1000), *data)
    rows = [
        f"| {sides[solver]} | {solver.__name__} | {residual(problem, x):.1e} | {abs(logdet - exact):.1e} |"
        for solver, (logdet, x) in answers.items()
    ]
    return *map(statistics.median, times.values()), rows


def solve_and_product():
    """The seconds of one solve, and of a dense product over as many bytes as H stores."""
    points, y = (problem := line(10**5)).data()
    H = build(problem, points)
    matrix = np.random.default_rng(0).random((int((H.nbytes / 8) ** 0.5),) * 2)
    return medians(lambda: H.solve(y), lambda: matrix @ y[: len(matrix)], rounds=7, repeats=9)


def large_problems():
    print("\n| Problem | Solver | Job (s) | Peak (GB) |\n|---|---|---|---|")
    for problem in LARGE:
        for solver in (hodlrkit, george):
            try:
                seconds, peak = in_child(repeat, solver, problem)
                print(f"| {problem} | {solver.__name__} | {seconds:.3g} | {peak / 1e9:.2f} |")
            except ChildProcessError as error:
                print(f"| {problem} | {solver.__name__} | {error} | |")


def main():
    print("| Measure | Against | Ours (ms) | Theirs (ms) | Ratio |\n|---|---|---|---|---|")
    errors = []
    for problem, peer, *settings in PAIRS:
        ours, theirs, rows = race(problem, peer, *settings)
        print_times(f"The job, {problem.name}", peer.__name__, ours, theirs)
        errors += rows
    print_times("One solve, 1-D RBF, n = 100,000", "a dense product of as many bytes", *solve_and_product())
    print("\n| Problem | Solver | Residual | Log-determinant error |\n|---|---|---|---|", *errors, sep="\n")
    if "--large" in sys.argv:
        large_problems()


def print_times(measure, against, ours, theirs):
    ratio = f"{theirs / ours:.1f} times as fast" if ours < theirs else f"{ours / theirs:.1f} times as long"
    print(f"| {measure} | {against} | {1e3 * ours:,.1f} | {1e3 * theirs:,.1f} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
