"""What a Dask cluster costs: a pass of the multiscale likelihood as n grows, and an exact product.

The cluster has one worker process for each core, on the loopback address. Its scheduler runs in this process.
"""

import argparse
import os
import resource
import sys
import time

import numpy as np
import psutil
from _measure import medians, timed
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.multiscale._likelihood import likelihood_sums
from hodlrkit.multiscale._sparsify import choose_plan

NATS_PER_POINT = 1e-4


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def counters(client):
    """The bytes that have crossed the loopback interface, and the CPU seconds of the workers and of ours."""
    interfaces = psutil.net_io_counters(pernic=True)
    sent = sum(each.bytes_sent for name, each in interfaces.items() if name in ("lo", "lo0"))
    return np.array([sent, sum(client.run(time.process_time).values()), time.process_time()])


def likelihood_pass(client, size, compare):
    """A table row for one pass with the gradient and the Fisher information, for a linear trend and y."""
    rng = np.random.default_rng(0)
    # The density is fixed, so that each point has the same surroundings at every size.
    points = (size / 1e5) ** 0.5 * rng.random((size, 2))
    A = hk.KernelMatrix(1.0 * Matern(0.2, nu=0.5) + WhiteKernel(0.01), points)
    columns, start = rng.standard_normal((size, 4)), time.process_time()
    plan = choose_plan(A, NATS_PER_POINT * size, rng)
    planning, before = time.process_time() - start, counters(client)
    seconds, remote = timed(lambda: likelihood_sums(plan, A, columns, True, client))
    sent, theirs, ours = (counters(client) - before) / size
    cells = [f"{size:,}", f"{sent:,.0f}", f"{max(client.run(peak_bytes).values()) / 2**30:.2f} GiB"]
    cells += [f"{peak_bytes() / 2**30:.2f} GiB", *(f"{1e6 * t:.1f}" for t in (theirs, ours, planning / size))]
    if not compare:
        return [*cells, "", ""]
    local_seconds, local = timed(lambda: likelihood_sums(plan, A, columns, True))
    difference = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(remote, local, strict=True))
    return [*cells, f"{seconds / local_seconds:.2f}", f"{difference:.0e}"]


def likelihood_table(client, sizes):
    likelihood_pass(client, 3000, False)  # Every process loads the compiled code.
    print("One pass of the likelihood: exponential kernel in 2-D, noise 0.01, 10 nats per 10⁵ points\n")
    print(
        "| n | Bytes moved a point | Peak of a worker | Peak of client and scheduler | Workers, µs a point "
        "| Client and scheduler, µs a point | Plan, µs a point | Time over local | Relative difference |"
    )
    print("|---" * 9 + "|")
    for size in sizes:
        print("|", " | ".join(likelihood_pass(client, size, compare=size < 200_000)), "|", flush=True)


def product_table(client, size=25_000, columns=64):
    rng = np.random.default_rng(0)
    points, vectors = rng.random((size, 2)), rng.standard_normal((size, columns))
    here, there = (hk.KernelMatrix(Matern(0.2, nu=1.5), points, 0.01, client=each) for each in (None, client))
    difference = np.abs(here @ vectors - there @ vectors).max()
    local, remote = medians(lambda: here @ vectors, lambda: there @ vectors, rounds=2)
    entry = 1e9 * remote * sum(client.nthreads().values()) / size**2
    print(f"\nOne exact product with {columns} columns: Matérn-3/2 in 2-D\n")
    print("| n | Local | Cluster | Of one core for an entry | Largest difference |\n|---|---|---|---|---|")
    print(f"| {size:,} | {local:.2f} s | {remote:.2f} s | {entry:.1f} ns | {difference:.0e} |")


if __name__ == "__main__":
    from distributed import Client, LocalCluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[62_500, 250_000], help="in rising order")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=arguments.workers, **options) as cluster, Client(cluster) as client:
        likelihood_table(client, arguments.sizes)
        product_table(client)
