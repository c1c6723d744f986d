"""Storage against KL divergence, for a KL budget and for a tolerance. The KL is the dense one."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from _common import parse_options, save_figure
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

options = parse_options(__doc__)
size, count = (300, 3) if options.quick else (2000, 8)
A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((size, 2)), noise=1e-3)
dense = A.toarray()


def dense_kl(H):
    try:
        x = scipy.linalg.eigh(dense - H, H, eigvals_only=True)
    except np.linalg.LinAlgError:
        return np.inf
    return (x - np.log1p(x)).sum() / 2


figure, axis = plt.subplots(figsize=(6.5, 4))
for name, values in {"max_kl": np.logspace(1, -6, count), "tol": np.logspace(-2, -9, count)}.items():
    rows = []
    for value in values:
        H = hk.compress(A, leaf_size=64, rng=0, **{name: value})
        rows.append((dense_kl(H.toarray()), H.nbytes / 1e6))
        outcome = f"KL {rows[-1][0]:.1e}" if np.isfinite(rows[-1][0]) else "not positive definite"
        print(f"{name}={value:.0e}: {rows[-1][1]:.2f} MB, {outcome}")
    axis.semilogx(*np.transpose(rows), "o-", label=f"by {name}")
axis.set(xlabel="KL divergence in nats", ylabel="storage in MB", title=f"2-D Matérn-3/2, n = {size:,}")
axis.legend()
save_figure(figure, options, "budget")
