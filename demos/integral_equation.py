"""Laplace's equation inside a star-shaped curve, as a boundary integral equation with a known solution."""

import time

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from scipy.sparse.linalg import gmres

import hodlrkit as hk

options = parse_options(__doc__)
size = 1000 if options.quick else 20_000
# Points in the plane are complex numbers. The curve comes with its first two derivatives.
turn = np.exp(2j * np.pi * np.arange(size) / size)
modes = {1: 1.0, 8: 0.3, -6: 0.3}
curve, velocity, bend = (sum(c * (1j * k) ** d * turn**k for k, c in modes.items()) for d in range(3))


def double_layer(targets, columns):
    return (velocity[columns] / (curve[columns] - targets[:, None])).imag / size


diagonal = 0.5 + (bend / velocity).imag / (2 * size)


def entries(rows, columns):
    """½I plus the double layer potential, by the trapezoid rule."""
    with np.errstate(divide="ignore", invalid="ignore"):
        block = double_layer(curve[rows], columns)
    return np.where(rows[:, None] == columns, diagonal[columns], block)


def solution(points):
    return np.log(np.abs(points - (2 + 1j)))


def error_inside(density):
    inside = 0.3 * np.exp(1j * np.arange(20))
    return np.abs(double_layer(inside, np.arange(size)) @ density - solution(inside)).max()


start = time.perf_counter()
H = hk.compress(entries, size=size, tol=1e-10, rng=0)
density = H.solve(solution(curve))
print(f"{H!r}\nDirect: error {error_inside(density):.1e} in {time.perf_counter() - start:.2f} s")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
coarse = H.recompress(tol=1e-2)
for name, M in {"none": None, f"tol=1e-2, rank {coarse.ranks[0][0]}": coarse.inv()}.items():
    history = []
    x, _ = gmres(
        H, solution(curve), rtol=1e-10, restart=200, M=M, callback=history.append, callback_type="pr_norm"
    )
    print(f"GMRES, preconditioner {name}: error {error_inside(x):.1e} after {len(history)} steps")
    right.semilogy(range(1, len(history) + 1), history, ".-", label=name)
right.set(xlabel="GMRES step", ylabel="preconditioned residual")
right.legend(title="preconditioner")
figure.colorbar(left.scatter(curve.real, curve.imag, 4, density), label="density")
left.set(aspect="equal", title=f"{size:,} points on the boundary")
save_figure(figure, options, "integral_equation")
