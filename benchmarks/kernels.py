"""What a kernel's entries and derivatives cost, against Matérn-3/2, and products on a raster in degrees."""

import numpy as np
from _measure import medians, timed
from sklearn.gaussian_process.kernels import RBF, Matern

import hodlrkit as hk
from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere

SIZE = 4000
rng = np.random.default_rng(0)


def entries():
    points, vector = rng.random((SIZE, 3)), rng.standard_normal(SIZE)
    plane = points[:, :2]
    matrices = {f"Matern, nu = {nu}": hk.KernelMatrix(Matern(0.2, nu=nu), plane) for nu in (1.5, 0.3, 1, 20)}
    free = hk.KernelMatrix(FreeMatern(0.2, 1.2), plane)
    space_time = OnColumns(OnSphere(Matern(20.0)), [0, 1]) * OnColumns(RBF(0.3), 2)
    matrices |= {
        "FreeMatern": free,
        "FreeMatern, derivative in the length": free._derivative(0),
        "FreeMatern, derivative in nu": free._derivative(1),
        "OnSphere(Matern)": hk.KernelMatrix(OnSphere(Matern(20.0)), plane),
        "sphere times time": hk.KernelMatrix(space_time, points),
    }
    products = [lambda A=A: A @ vector for A in matrices.values()]
    products[0]()
    seconds = medians(*products, rounds=3, repeats=3)
    print(f"| Kernel, on {SIZE:,} scattered points | ns an entry, all cores | Against nu = 1.5 |")
    print("|---|---:|---:|")
    for name, each in zip(matrices, seconds, strict=True):
        print(f"| {name} | {each / SIZE**2 * 1e9:.2f} | {each / seconds[0]:.2f} |")
    print()
    theirs = timed(lambda: Matern(0.2, nu=1)(plane[:1000], plane[1000:2000]))[0]
    print(f"scikit-learn's Matern at nu = 1 takes {theirs * 1e3:.0f} ns an entry, on one core.")
    setups = [timed(lambda nu=nu: hk.KernelMatrix(Matern(nu=nu), plane))[0] for nu in (0.7, 1.7, 2.7)]
    print(f"The tables for a new nu take {np.median(setups) * 1e3:.0f} ms.")


def raster():
    lon, lat = np.meshgrid(np.linspace(-95.91, -91.28, 250), np.linspace(37.07, 34.3, 150))
    points = np.column_stack([lon.ravel(), lat.ravel()])[rng.random(lon.size) < 0.7]
    vector, kernel = rng.standard_normal(len(points)), Matern(1.0, nu=0.5)
    by_fft, by_tiles = (hk.KernelMatrix(kernel, points, stationary=flag) for flag in (None, False))
    error = np.abs(by_fft @ vector - by_tiles @ vector).max() / np.abs(by_fft @ vector).max()
    fft, tiles = medians(lambda: by_fft @ vector, lambda: by_tiles @ vector, rounds=3)
    print(f"\nOne product on {len(points):,} cells of a raster in degrees, with gaps")
    print(f"FFT {fft * 1e3:.1f} ms, tiles {tiles * 1e3:.0f} ms: {tiles / fft:.0f} times as fast.")
    print(f"The two differ by {error:.0e} of the largest entry.")


if __name__ == "__main__":
    entries()
    raster()
