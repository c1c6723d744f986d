"""The job against george and celerite2, each in a child process, taking turns."""

import statistics

from _job import celerite2, george, hodlrkit, line, repeat, residual, rough_line, square
from _measure import in_child

ROUNDS = {1: 9, 2: 3}  # by dimension
# The problem, the peer, and the tol that we need to be as accurate, where the problem's does not do.
PAIRS = [
    (line(10**5), george, 5e-11),
    (square(12_000), george),
    (square(32_768), george),
    (rough_line(10**5), celerite2),
    (line(10**6), george),
]


def compare(problem, peer, tol=None):
    problems = {hodlrkit: problem._replace(tol=tol or problem.tol), peer: problem}
    print(f"{problem}. The log-determinant's error is against hodlrkit at tol=1e-13.")
    times, outcomes = {hodlrkit: [], peer: []}, {}
    for _ in range(ROUNDS[problem.dimension]):
        for solver in [solver for solver in times if not isinstance(outcomes.get(solver), Exception)]:
            try:
                (seconds, answer), peak = in_child(repeat, solver, problems[solver])
                times[solver], outcomes[solver] = times[solver] + seconds, (*answer, peak)
            except ChildProcessError as error:
                outcomes[solver] = error
    reference = hodlrkit(problem._replace(tol=1e-13), *problem.data())[0]
    for solver, outcome in outcomes.items():
        if isinstance(outcome, Exception):
            print(f"  {solver.__name__:10} failed: {outcome}")
            continue
        (logdet, x, peak), median = outcome, statistics.median(times[solver])
        ratio = median / statistics.median(times[hodlrkit])
        print(
            f"  {solver.__name__:10}tol={problems[solver].tol:<6g}{median:8.3f} s, {ratio:5.2f} times ours, "
            f"residual {residual(problem, x):.1e}, log-determinant {abs(logdet - reference):.1e}, "
            f"peak {peak / 1e9:.2f} GB"
        )


def main():
    for pair in PAIRS:
        compare(*pair)


if __name__ == "__main__":
    main()
