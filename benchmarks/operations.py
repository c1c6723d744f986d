"""The stages of the job, and single operations against the simplest thing that does as much work."""

import time

import numpy as np
from _job import NOISE, build, line, rough_line, square
from _measure import medians, timed
from scipy.sparse.linalg import LinearOperator

import hodlrkit as hk


def stages():
    print("| Problem | Build (ms) | Factorize (ms) | First solve (ms) | Storage (MB) | Largest rank |")
    print("|---" * 6 + "|")
    for problem, rounds in ((line(10**5), 7), (rough_line(10**5), 7), (square(12_000), 3)):
        (points, y), rows = problem.data(), []
        for _ in range(1 + rounds):
            seconds, H = timed(lambda problem=problem, points=points: build(problem, points))
            rows.append((seconds, timed(H.logdet)[0], timed(lambda H=H, y=y: H.solve(y))[0]))
        cells = [f"{1e3 * seconds:.0f}" for seconds in np.median(rows[1:], axis=0)]
        print(f"| {problem} | {' | '.join(cells)} | {H.nbytes / 1e6:.0f} | {max(map(max, H.ranks))} |")


def apply_and_solve():
    points, y = (problem := line(10**5)).data()
    H, block = build(problem, points), np.random.default_rng(0).standard_normal((len(y), 32))
    matrix = np.random.default_rng(0).random((int((H.nbytes / 8) ** 0.5),) * 2)
    calls = (lambda: matrix @ y[: len(matrix)], lambda: H @ y, lambda: H.solve(y))
    plain, *ours = medians(*calls, rounds=7, repeats=9)
    in_blocks = medians(lambda: H @ block, lambda: H.solve(block), rounds=3)
    for name, alone, together in zip(["H @ x", "H.solve(x)"], ours, in_blocks, strict=True):
        print(
            f"| `{name}`, {problem.name} | {1e3 * alone:.1f} ms, {alone / plain:.1f} times a dense product "
            f"of as many bytes; {1e3 * together / 32:.1f} ms a column in a block of 32 |"
        )


def peeling():
    A = hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, 24), np.linspace(0, 1, 65_536), NOISE)
    inside, rows = [], []

    def multiply(block):
        seconds, product = timed(lambda: A @ block)
        inside.append(seconds)
        return product

    for _ in range(3):
        inside.clear()
        time.sleep(0.15)
        operator = LinearOperator(A.shape, multiply, matmat=multiply, dtype=float)
        total, H = timed(lambda operator=operator: hk.peel(operator, tol=1e-10, rng=0))
        rows.append((sum(inside), total - sum(inside)))
    theirs, ours = np.median(rows, axis=0)
    print(f"| `peel`, n = 65,536 | {H.matvecs} products take {theirs:.2f} s, and the rest {ours:.2f} s |")


def kernel_product():
    problem = square(10_000)
    (points, _), block = problem.data(), np.random.default_rng(0).standard_normal((problem.size, 64))
    A, kernel = hk.KernelMatrix(problem.kernel, points, NOISE), problem.kernel

    def by_tiles():
        runs = [slice(start, start + 400) for start in range(0, len(points), 400)]
        return [sum(kernel(points[i], points[j]) @ block[j] for j in runs) for i in runs]

    ours, theirs = medians(lambda: A @ block, by_tiles, rounds=3)
    print(
        f"| `KernelMatrix @ X`, {problem.name}, 64 columns | {ours:.2f} s, {theirs / ours:.1f} times as "
        "fast as scikit-learn's kernel in tiles of 400 rows |"
    )


def main():
    stages()
    print("\n| Operation | Result |\n|---|---|")
    for benchmark in (apply_and_solve, peeling, kernel_product):
        benchmark()


if __name__ == "__main__":
    main()
