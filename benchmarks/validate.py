"""The peak memory of validate on the paper's kernel, and its time against one exact product."""

import statistics

import numpy as np
from _measure import in_child, timed
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

REPEATS = 3


def papers_matrix(frequency):
    kernel = hk.kernels.OscillatoryExponential(0.04, frequency)
    return hk.KernelMatrix(kernel, np.linspace(0, 1, 16_000), noise=1e-8)


def peel_and_validate(frequency):
    return hk.validate(papers_matrix(24), hk.peel(papers_matrix(frequency), rank=4, rng=0), rng=0)


def memory():
    # An H of the wrong frequency makes Lanczos take many steps.
    for case, frequency in (("its own H", 24), ("a wrong H", 30)):
        report, peak = in_child(peel_and_validate, frequency)
        print(
            f"Oscillatory exponential, n = 16,000, {case}: peak {peak / 1e9:.2f} GB for the whole process, "
            f"{report.passes} passes, KL {report.kl.value:.1e}"
        )


def speed():
    rng = np.random.default_rng(0)
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), rng.random((20_000, 2)), noise=0.01)
    block = rng.standard_normal((20_000, 64))
    A @ block[:, :1]
    products, validations = [], []
    for seed in range(REPEATS):
        # A new H each time, so that validate pays for its factorization.
        H = hk.compress(A, tol=1e-7, rng=seed)
        products.append(timed(lambda: A @ block)[0])
        elapsed, report = timed(lambda H=H, seed=seed: hk.validate(A, H, rng=seed))
        validations.append(elapsed)
    product, validation = statistics.median(products), statistics.median(validations)
    print(
        f"2-D Matérn-3/2, n = 20,000: {validation:.1f} s, {validation / product:.1f} times one product "
        f"with 64 columns, {report.passes} passes, {report.matvecs} vectors"
    )


def main():
    memory()
    speed()


if __name__ == "__main__":
    main()
