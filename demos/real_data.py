"""Compress, solve, sample and validate two real covariances: Seattle's temperatures and the US airports."""

import time

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from sklearn.gaussian_process.kernels import Matern
from vega_datasets import local_data

import hodlrkit as hk


def study(title, A, y):
    """Print what H gives for the data y and how good it is. Return H, H⁻¹y and the report."""
    print(f"\n{title}\n{'=' * len(title)}")
    start = time.perf_counter()
    H = hk.compress(A, rng=0)
    weights = H.solve(y)
    log_likelihood = -(y @ weights + H.logdet() + len(y) * np.log(2 * np.pi)) / 2
    print(f"{H!r}\nCompressed, factorized and solved in {time.perf_counter() - start:.2f} s")
    residual = np.linalg.norm(A @ weights - y) / np.linalg.norm(y)
    print(f"Log-likelihood {log_likelihood:.2f}; relative residual against the true matrix {residual:.1e}\n")
    start = time.perf_counter()
    report = hk.validate(A, H, rng=0)
    print(f"{report}\nValidated in {time.perf_counter() - start:.2f} s")
    return H, weights, report


def panels(title, H, report):
    """A figure with the ranks and the report below, and two empty axes above."""
    figure, axes = plt.subplots(2, 2, figsize=(12, 8.5), height_ratios=(2, 3), layout="constrained")
    figure.suptitle(title)
    hk.plot_ranks(H, axes[1, 0])
    report.plot(axes[1, 1])
    return figure, axes[0]


def seattle(options):
    table = local_data.seattle_temps()[: 400 if options.quick else None]
    days = ((table["date"] - table["date"].min()) / np.timedelta64(1, "D")).to_numpy()
    mean, noise = table["temp"].mean(), 0.05
    y = table["temp"].to_numpy() - mean
    # The seasons, a daily cycle whose size drifts, and the shape of each day.
    kernel = (
        80 * Matern(90, nu=2.5) + 15 * hk.kernels.OscillatoryExponential(60, 1) + 1.0 * Matern(0.25, nu=1.5)
    )
    title = f"Seattle's temperature in 2010, {len(y):,} hours"
    H, weights, report = study(title, hk.KernelMatrix(kernel, days, noise=noise), y)

    figure, (left, right) = panels(title, H, report)
    week = days >= days[-1] - 7
    left.plot(days[week], mean + y[week], ".", markersize=4, label="data")
    left.plot(days[week], mean + (y - noise * weights)[week], linewidth=1, label="posterior mean")
    left.set(xlabel="day", ylabel="°F", title="The last week")
    left.margins(y=0.2)
    left.legend(loc="upper left", ncols=2)
    right.plot(days, mean + H.sample(1, rng=1)[0], linewidth=0.3, label="a draw from N(mean, H)")
    right.plot(days, mean + y, linewidth=0.3, alpha=0.7, label="data")
    right.set(xlabel="day", ylabel="°F", title="All hours")
    right.legend(loc="upper left")
    save_figure(figure, options, "seattle")


def airports(options):
    points = local_data.airports()[["longitude", "latitude"]].to_numpy()[:: 10 if options.quick else 1]
    noise, rng = 0.05, np.random.default_rng(0)
    A = hk.KernelMatrix(Matern(8.0, nu=1.5), points, noise=noise)
    # The data set has positions only, so the values on them are simulated.
    y = hk.compress(A, rng=rng).sample(1, rng)[0]
    title = f"A simulated field at {len(y):,} US airports"
    H, weights, report = study(title, A, y)

    figure, axes = panels(title, H, report)
    for ax, values, name in zip(
        axes, (y, y - noise * weights), ("A noisy draw", "Posterior mean"), strict=True
    ):
        ax.scatter(*points.T, c=values, s=5, cmap="RdBu_r", vmin=-3, vmax=3)
        ax.set(xlim=(-180, -60), ylim=(15, 73), xlabel="longitude", ylabel="latitude", title=name)
    save_figure(figure, options, "airports")


if __name__ == "__main__":
    options = parse_options(__doc__)
    print("The first run after installing compiles for about half a minute, inside the first timing.")
    seattle(options)
    airports(options)
