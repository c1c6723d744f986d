"""One covariance by six approximations: the KL of each, and its subblock proxy, against its memory."""

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from _sparse_recipes import tapered, vecchia_factor
from matplotlib.lines import Line2D
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.kernel_approximation import Nystroem, RBFSampler

import hodlrkit as hk

NOISE = 0.01
# Smaller KLs are drawn at this height, since none of them would matter.
LEAST_DRAWN = 1e-4

# Each method returns H and its bytes.


def hodlr(A, max_kl):
    H = hk.compress(A, max_kl=max_kl, rng=0)
    return H, H.nbytes


def multiscale(A, max_kl):
    H = hk.sparsify(A, max_kl=max_kl, rng=0)
    return H, H.nbytes


def vecchia(A, neighbours):
    L = vecchia_factor(A, neighbours)
    return hk.PrecisionFactor(L), sparse_bytes(L)


def taper(A, neighbours):
    """With a support that holds about so many points."""
    H = tapered(A, radius=np.median(KDTree(A.points).query(A.points, [neighbours])[0]))
    return H, sparse_bytes(H)


def nystroem(A, rank):
    H = hk.LowRank(Nystroem(A.kernel, n_components=rank, random_state=0).fit_transform(A.points), NOISE)
    return H, H.nbytes


def random_features(A, rank):
    sampler = RBFSampler(gamma=0.5 / A.kernel.length_scale**2, n_components=rank, random_state=0)
    H = hk.LowRank(sampler.fit_transform(A.points), NOISE)
    return H, H.nbytes


def sparse_bytes(matrix):
    """Eight for each value, and four for its index."""
    return 12 * matrix.nnz


METHODS = {
    "HODLR": (hodlr, (10, 1, 0.01)),
    "multiscale": (multiscale, (10, 1, 0.01)),
    "Vecchia": (vecchia, (10, 30, 90)),
    "taper": (taper, (30, 90, 270)),
    "Nystroem": (nystroem, (60, 200, 600)),
    "RBFSampler": (random_features, (60, 200, 600)),
}


def problems(size):
    plane, line = np.random.default_rng(0).random((size, 2)), np.linspace(0, 1, size)[:, None]
    return {
        "Smooth: RBF, 2-D": hk.KernelMatrix(RBF(0.1), plane, noise=NOISE),
        "Rough: exponential, 2-D": hk.KernelMatrix(Matern(0.2, nu=0.5), plane, noise=NOISE),
        "Oscillatory, 1-D": hk.KernelMatrix(hk.kernels.OscillatoryExponential(0.04, 24), line, noise=NOISE),
    }


def measure(A, name, quick):
    """The megabytes, the KL and its proxy at each setting of a method."""
    build, settings = METHODS[name]
    rows = []
    for setting in settings[:1] if quick else settings:
        H, nbytes = build(A, setting)
        # Up to 200 rows this is exact, and beyond that rtol sets the probes.
        report = hk.validate(A, H, measures=["kl", "proxy_kl"], rtol=0.3, probes=200, subblocks=2, rng=0)
        rows.append((nbytes / 1e6, report.kl.value, report.proxy_kl.value))
        print(f"  {name:<12}{setting:>8}{rows[-1][0]:>8.2f}{rows[-1][1]:>10.2e}{rows[-1][2]:>10.2e}")
    return np.transpose(rows)


def main(options):
    size = 200 if options.quick else 4000
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.6), sharex=True, sharey=True, layout="constrained")
    for ax, (title, A) in zip(axes, problems(size).items(), strict=True):
        print(f"{title}, n = {size:,}\n  {'method':<12}{'setting':>8}{'MB':>8}{'KL':>10}{'proxy':>10}")
        for index, name in enumerate(METHODS):
            if name == "RBFSampler" and type(A.kernel) is not RBF:
                continue
            megabytes, kl, proxy = measure(A, name, options.quick)
            ax.loglog(megabytes, kl.clip(LEAST_DRAWN), "o-", color=f"C{index}", label=name)
            ax.loglog(megabytes, proxy.clip(LEAST_DRAWN), "o:", color=f"C{index}", fillstyle="none")
        ax.axhline(1, color="gray", linewidth=0.8)
        ax.set(title=title, xlabel="memory of H (MB)")
    axes[0].set_ylabel(f"KL in nats ({LEAST_DRAWN:g} stands for any less)")
    proxy_key = Line2D([], [], color="black", linestyle=":", marker="o", fillstyle="none", label="its proxy")
    figure.legend(handles=[*axes[0].get_legend_handles_labels()[0], proxy_key], loc="outside right center")
    figure.suptitle(f"Six approximations at {size:,} points, with noise variance {NOISE}")
    save_figure(figure, options, "approximations")


if __name__ == "__main__":
    main(parse_options(__doc__))
