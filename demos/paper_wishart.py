"""Subblocks of a singular Wishart matrix: full rank up to the sample count, and Edelman's law at it."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
from _common import parse_options, save_figure

import hodlrkit as hk

options = parse_options(__doc__)
SIZE, SAMPLES = 200, 50
trials, draws = (5, 200) if options.quick else (200, 10_000)
rng = np.random.default_rng(0)


def wishart(size):
    samples = rng.standard_normal((SAMPLES, size))
    return samples.T @ samples


def has_a_logarithm(width):
    try:
        hk.subblock_trace(
            wishart(SIZE), np.log, subblock_size=width, subblocks=1, form="f_of_subblocks", rng=rng
        )
    except hk.NotPositiveDefiniteError:
        return False
    return True


def edelman(x):
    """The limiting distribution function of m times the smallest eigenvalue of an m × m Wishart matrix."""
    return 1 - np.exp(-x / 2 - np.sqrt(x))


widths = [10, 30, 45, 48, 49, 50, 51, 52, 55, 70]
shares = [np.mean([has_a_logarithm(width) for _ in range(trials)]) for width in widths]
print(f"n = {SIZE}, m = {SAMPLES}. Share of {trials} subblocks of size s that have full rank:")
print(", ".join(f"{width}: {share:.0%}" for width, share in zip(widths, shares, strict=True)))

# A subblock of size s = m is itself a square Wishart matrix.
smallest = SAMPLES * np.array([np.linalg.eigvalsh(wishart(SAMPLES))[0] for _ in range(draws)])
test = scipy.stats.kstest(smallest, edelman)
print(f"m·λ_min of {draws:,} subblocks of size m against Edelman's law:")
print(f"Kolmogorov distance {test.statistic:.4f}, p = {test.pvalue:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
left.plot(widths, shares, "o-")
left.set(xlabel="subblock size s", ylabel="share with full rank", title=f"n = {SIZE}, m = {SAMPLES}")
edges = np.linspace(0, 5, 41)
right.stairs(np.histogram(smallest, edges)[0] / draws, edges, fill=True, label="subblocks of size m")
right.plot((edges[1:] + edges[:-1]) / 2, np.diff(edelman(edges)), "k.-", label="Edelman's law")
right.set(xlabel="m × smallest eigenvalue", ylabel="share in each bin", yscale="log")
right.legend()
save_figure(figure, options, "paper_wishart")
