"""The BOLT paper's oscillatory kernel beside its dense answers, then a sweep over rank and frequency."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from _common import parse_options, save_figure

import hodlrkit as hk


def dense_answers(A, H):
    """The KL, W2², relative error and extreme eigenvalues of H⁻¹A, each without cancellation."""
    x = scipy.linalg.eigh(A - H, H, eigvals_only=True)
    kl = np.where(np.abs(x) < 1e-5, x**2 / 2, x - np.log1p(x)).sum() / 2
    first, second = np.linalg.cholesky(A), np.linalg.cholesky(H)
    left, _, right = np.linalg.svd(second.T @ first)
    w2 = np.square(first - second @ left @ right).sum()
    return kl, w2, np.linalg.norm(A - H) / np.linalg.norm(A), 1 + x[[0, -1]]


def print_beside_dense(report, A, H):
    kl, w2, error, spectrum = dense_answers(A.toarray(), H.toarray())
    print(f"  {'':<24}{'dense':>9}{'estimate':>10}   95% interval")
    for label, estimate, truth in (
        ("KL", report.kl, kl),
        ("proxy KL (lower bound)", report.proxy_kl, kl),
        ("W2²", report.w2_squared, w2),
        ("proxy W2² (lower bound)", report.proxy_w2_squared, w2),
        ("relative error", report.relative_error, error),
    ):
        print(
            f"  {label:<24}{truth:>9.2e}{estimate.value:>10.2e}   [{estimate.low:.2e}, {estimate.high:.2e}]"
        )
    ends = (*spectrum, *report.spectrum)
    print("  eigenvalues of H⁻¹A: {:.4f} to {:.4f} dense, {:.4f} to {:.4f} estimated".format(*ends))


def papers_example(options):
    print("exp(−r/0.04)·cos(2π·24r) + 1e-8·I at 256 grid points. Its blocks have rank exactly 2, so at the")
    print("paper's rank 4 both columns show only rounding. Rank 1 has real divergences.")
    print("Beside each proxy stands the dense value of the divergence that it bounds.")
    A = hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, 24), np.linspace(0, 1, 256), noise=1e-8)
    cases = [(2, 1)] if options.quick else [(1, 4), (2, 4), (1, 1), (2, 1)]
    for levels, rank in cases:
        H = hk.peel(A, rank=rank, leaf_size=256 >> levels, rng=0)
        report = hk.validate(A, H, rng=0)
        print(f"\n{levels} level{'s' * (levels > 1)}, rank {rank}, peeled with {H.matvecs} products")
        if report.positive_definite:
            print_beside_dense(report, A, H)
        else:
            print(report)
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
    figure.suptitle(f"The oscillatory exponential at n = 256: {levels} levels, rank {rank}")
    hk.plot_ranks(H, left)
    report.plot(right)
    save_figure(figure, options, "oscillatory")


def sweep(options):
    size, frequencies, ranks = 16_384, (6, 24, 96), (8, 12, 16, 20)
    if options.quick:
        size, frequencies, ranks = 512, (24,), (6, 12)
    print(f"\ncos(2πνr)/(1 + (r/0.04)²) + 0.01·I at {size:,} grid points, whose blocks have no exact rank")
    print(f"{'ν':>4}{'rank':>6}{'relative error':>16}{'KL':>10}{'proxy KL':>10}{'W2²':>10}")
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for index, frequency in enumerate(frequencies):

        def kernel(X, Y, frequency=frequency):
            r = np.abs(X - Y.T)
            return np.cos(2 * np.pi * frequency * r) / (1 + (r / 0.04) ** 2)

        A = hk.KernelMatrix(kernel, np.linspace(0, 1, size), noise=0.01, stationary=True)
        reports = {}
        for rank in ranks:
            measures = ["kl", "proxy_kl", "w2_squared", "relative_error"]
            report = hk.validate(A, hk.peel(A, rank=rank, rng=0), measures=measures, rng=0)
            row = f"{frequency:>4}{rank:>6}{report.relative_error.value:>16.1e}"
            if report.positive_definite:
                reports[rank] = report
                print(row + "".join(f"{getattr(report, name).value:>10.1e}" for name in measures[:3]))
            else:
                print(f"{row}   H is not positive definite")
        for ax, name in zip(axes, ("kl", "w2_squared"), strict=True):
            estimates = [getattr(report, name) for report in reports.values()]
            values, lows, highs = np.array([(e.value, e.low, e.high) for e in estimates]).T
            errors = np.array([values - lows, highs - values])
            ax.errorbar(
                list(reports), values, errors, marker=".", color=f"C{index}", label=f"ν = {frequency}"
            )
        proxies = [report.proxy_kl.value for report in reports.values()]
        axes[0].plot(list(reports), proxies, ":", color=f"C{index}")
    axes[0].set(yscale="log", xlabel="rank", ylabel="nats", title="KL, and its proxy dotted", xticks=ranks)
    axes[1].set(yscale="log", xlabel="rank", title="W2²", xticks=ranks)
    axes[0].legend()
    save_figure(figure, options, "oscillatory_sweep")


if __name__ == "__main__":
    options = parse_options(__doc__)
    papers_example(options)
    sweep(options)
