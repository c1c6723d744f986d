"""Single operations, each against the simplest thing that does as much work."""

import time

import numpy as np
from _job import NOISE, line, square
from _measure import medians, timed
from scipy.sparse.linalg import LinearOperator

import hodlrkit as hk


def stages():
    for problem in (line(10**5), square(12_000)):
        (points, y), rows = problem.data(), []
        for _ in range(7):
            A = hk.KernelMatrix(problem.kernel, points, NOISE)
            build, H = timed(lambda A=A, tol=problem.tol: hk.compress(A, tol=tol, rng=0))
            rows.append((build, timed(H.logdet)[0], timed(lambda H=H, y=y: H.solve(y))[0]))
        print(
            f"{problem}: build, factorize and first solve take", (1e3 * np.median(rows, axis=0)).round(), "ms"
        )
        print(f"  {H!r}")


def apply_and_solve():
    problem = line(10**5)
    points, y = problem.data()
    H = hk.compress(hk.KernelMatrix(problem.kernel, points, NOISE), tol=problem.tol, rng=0)
    matrix = np.random.default_rng(0).random((int((H.nbytes / 8) ** 0.5),) * 2)
    calls = (lambda: matrix @ y[: len(matrix)], lambda: H @ y, lambda: H.solve(y))
    plain, apply, solve = medians(*calls, rounds=15, repeats=9)
    print(
        f"A dense product over {H.nbytes / 1e6:.0f} MB takes {1e3 * plain:.1f} ms. H @ x takes "
        f"{apply / plain:.2f} times that, and solve {solve / plain:.2f}."
    )


def peeling():
    A = hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, 24), np.linspace(0, 1, 65_536), NOISE)
    inside, rows = [], []

    def multiply(block):
        seconds, product = timed(lambda: A @ block)
        inside.append(seconds)
        return product

    for _ in range(7):
        inside.clear()
        time.sleep(0.15)
        operator = LinearOperator(A.shape, multiply, matmat=multiply, dtype=float)
        total, H = timed(lambda operator=operator: hk.peel(operator, tol=1e-10, rng=0))
        rows.append((sum(inside), total - sum(inside)))
    theirs, ours = np.median(rows, axis=0)
    print(f"peel, n = 65,536: {H.matvecs} products take {theirs:.2f} s, the rest {ours / theirs:.2f} of that")


def kernel_product():
    problem = square(20_000)
    points, block = problem.data()[0], np.random.default_rng(0).standard_normal((20_000, 64))
    A, kernel = hk.KernelMatrix(problem.kernel, points, NOISE), problem.kernel

    def by_tiles():
        runs = [slice(start, start + 400) for start in range(0, len(points), 400)]
        return [sum(kernel(points[i], points[j]) @ block[j] for j in runs) for i in runs]

    ours, theirs = medians(lambda: A @ block, by_tiles, rounds=3)
    print(f"Product with 64 columns: {ours:.2f} s; scikit-learn's tiles take {theirs / ours:.1f} times that")


def main():
    for benchmark in (stages, apply_and_solve, peeling, kernel_product):
        benchmark()


if __name__ == "__main__":
    main()
