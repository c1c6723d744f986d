"""What validation costs, as a multiple of the time of sparsify on the same 2-D Matérn-3/2 matrix.

The targets are for --size 1000000, where the inducing points are measured on a tenth of the points.
"""

import argparse

import numpy as np
from _measure import in_child, timed
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_approximation import Nystroem

import hodlrkit as hk

NOISE = 0.01


def plane(size):
    return hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((size, 2)), noise=NOISE)


def measure(size, inducing_points, measures, rtol):
    """The seconds of sparsify and of validate, and the report."""
    # Load the compiled code before the clock starts.
    small = plane(6000)
    hk.validate(small.interpolated(1e-8), hk.sparsify(small, rng=0), measures="kl", probes=8, rng=0)
    A = plane(size)
    building, H = timed(lambda: hk.sparsify(A, rng=0))
    if inducing_points:
        sampler = Nystroem(A.kernel, n_components=inducing_points, random_state=0)
        H = hk.LowRank(sampler.fit_transform(A.points), NOISE)
    return building, *timed(lambda: hk.validate(A, H, measures=measures, rtol=rtol, rng=0))


def main(size, skip_report):
    inducing_points = min(1000, size // 100)
    rows = [
        ("The KL of a Multiscale", "0.7", size, 0, "kl", 0.1),
        ("The whole report on it", "5, in 10 GiB", size, 0, None, 0.2),
        (f"The KL of {inducing_points:,} inducing points", "5", size // 10, inducing_points, "kl", 0.1),
    ]
    if skip_report:
        del rows[1]
    print("| Measure | n | rtol | KL | W2² | sparsify (s) | validate (s) | Ratio | Target | Peak (GiB) |")
    print("|---|---|---|---|---|---|---|---|---|---|")
    for name, target, *arguments in rows:
        (building, seconds, report), peak = in_child(measure, *arguments, seconds=3600)
        print(
            f"| {name} | {report.size:,} | {arguments[-1]} | {report.kl} | {report.w2_squared or ''} "
            f"| {building:.1f} | {seconds:.1f} | {seconds / building:.2f} | {target} | {peak / 2**30:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--skip-report", action="store_true", help="leave out the slowest row")
    main(**vars(parser.parse_args()))
