"""The peak memory of validate on the paper's kernel, and its time against one exact product."""

import multiprocessing
import resource
import statistics
import sys
import time

import numpy as np
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

REPEATS = 3


def papers_matrix(frequency):
    kernel = hk.kernels.OscillatoryExponential(0.04, frequency)
    return hk.KernelMatrix(kernel, np.linspace(0, 1, 16_000), noise=1e-8)


def peak_bytes_of_validate(frequency):
    """Of the whole process: the interpreter, the libraries, peeling and validation."""
    report = hk.validate(papers_matrix(24), hk.peel(papers_matrix(frequency), rank=4, rng=0), rng=0)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit, report


def memory():
    # A child's peak starts from its parent's size, so fork from a server that is still small.
    context = multiprocessing.get_context("forkserver")
    # An H of the wrong frequency makes Lanczos take many steps.
    for case, frequency in (("its own H", 24), ("a wrong H", 30)):
        with context.Pool(1) as pool:
            peak, report = pool.apply(peak_bytes_of_validate, (frequency,))
        print(
            f"validate, oscillatory exponential, n = 16,000, {case}: peak {peak / 1e9:.2f} GB "
            f"(target: under 0.5), {report.passes} passes, KL {report.kl.value:.1e}"
        )


def seconds(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def speed():
    rng = np.random.default_rng(0)
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), rng.random((20_000, 2)), noise=0.01)
    block = rng.standard_normal((20_000, 64))
    A @ block[:, :1]
    products, validations = [], []
    for seed in range(REPEATS):
        # A new H each time, so that validate pays for its factorization.
        H = hk.compress(A, tol=1e-7, rng=seed)
        products.append(seconds(lambda: A @ block)[0])
        elapsed, report = seconds(lambda H=H, seed=seed: hk.validate(A, H, rng=seed))
        validations.append(elapsed)
    product, validation = statistics.median(products), statistics.median(validations)
    print(
        f"validate, 2-D Matérn-3/2, n = 20,000: {validation:.1f} s, {validation / product:.1f} times one product "
        f"with 64 columns ({product:.2f} s; target: at most 25), {report.passes} passes, {report.matvecs} vectors"
    )


def main():
    memory()
    speed()


if __name__ == "__main__":
    main()
