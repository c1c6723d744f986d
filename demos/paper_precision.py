"""The Cholesky factor of a precision matrix from many samples or few, scored by the KL and its proxy."""

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure

import hodlrkit as hk

options = parse_options(__doc__)
size, many, few = (60, 1000, 20) if options.quick else (200, 10_000, 50)
BAND = 10
covariance = np.exp(-(np.subtract.outer(np.arange(size), np.arange(size)) ** 2) / (2 * 2.0**2))
rng = np.random.default_rng(0)


def precision_factor(samples, band):
    """Column j of L comes from regressing variable j on the next ``band`` variables."""
    data, L = np.linalg.qr(samples / np.sqrt(len(samples)), mode="r"), np.zeros((size, size))
    for j in range(size):
        others = data[:, j + 1 : j + 1 + band]
        slopes = np.linalg.lstsq(others, data[:, j])[0]
        L[j : j + 1 + band, j] = np.r_[1, -slopes] / np.linalg.norm(data[:, j] - others @ slopes)
    return L


def score(measure, A, L, **settings):
    try:
        return f"{measure(A, hk.PrecisionFactor(L), rng=0, **settings).value:.4g}"
    except (hk.NotPositiveDefiniteError, ValueError):
        return "singular"


figure, axes = plt.subplots(2, 2, figsize=(9, 8), layout="constrained")
proxy = {"subblock_size": few // 2, "subblocks": 50}
print(f"n = {size}, subblocks of {few // 2}. The last column scores L against its own samples' covariance.")
print(f"{'':32}{'dense KL':>10}{'KL':>10}{'proxy':>10}{'own proxy':>11}")
for row, count in zip(axes, (many, few), strict=True):
    samples = rng.standard_normal((count, size)) @ np.linalg.cholesky(covariance).T
    for axis, (name, band) in zip(row, {"least squares": size, f"band of {BAND}": BAND}.items(), strict=True):
        L, title = precision_factor(samples, band), f"{count:,} samples, {name}"
        whitened = L.T @ covariance @ L
        logdet = 2 * np.log(L.diagonal()).sum() + np.linalg.slogdet(covariance)[1]
        own = hk.SampleCovariance(samples, assume_centered=True)
        print(
            f"{title:32}{(np.trace(whitened) - size - logdet) / 2:10.4g}"
            f"{score(hk.kl_divergence, covariance, L):>10}{score(hk.proxy_kl, covariance, L, **proxy):>10}"
            f"{score(hk.proxy_kl, own, L, **proxy):>11}"
        )
        image = axis.imshow(np.log10(np.abs(whitened - np.eye(size)).clip(1e-16)))
        axis.set_title(title)
        figure.colorbar(image, shrink=0.8, label="log₁₀ |LᵀΣL − I|")
save_figure(figure, options, "paper_precision")
