"""What a Dask cluster costs: an exact KernelMatrix product on local threads, and on as many processes."""

import argparse
import os
import time

import numpy as np
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk


def main(size=50_000, columns=64, repeats=3, workers=None):
    from distributed import Client, LocalCluster

    workers = workers or os.cpu_count()
    rng = np.random.default_rng(0)
    kernel, points = Matern(0.2, nu=1.5), rng.random((size, 2))
    vectors = rng.standard_normal((size, columns))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        places = {"local": None, "cluster": client}
        for place in places.values():
            # Every process loads the compiled kernel once.
            hk.KernelMatrix(kernel, points[:4000], client=place) @ vectors[:4000]
        matrices = {name: hk.KernelMatrix(kernel, points, 0.01, client=places[name]) for name in places}
        seconds, products = {name: [] for name in places}, {}
        for _ in range(repeats):
            for name, matrix in matrices.items():
                start = time.perf_counter()
                products[name] = matrix @ vectors
                seconds[name].append(time.perf_counter() - start)

    local, remote = np.median(seconds["local"]), np.median(seconds["cluster"])
    print(f"Matérn-3/2 in 2-D, n = {size:,}, {columns} columns, {workers} workers, median of {repeats}")
    print(f"local {local:.2f} s, cluster {remote:.2f} s, overhead {remote / local - 1:.0%}")
    print(f"{1e9 * remote * workers / size**2:.2f} ns of one core for each entry, on the cluster")
    print(f"largest difference {np.abs(products['cluster'] - products['local']).max():.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=50_000)
    parser.add_argument("--columns", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--workers", type=int, help="by default one for each core")
    main(**vars(parser.parse_args()))
