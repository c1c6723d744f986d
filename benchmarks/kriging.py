"""From the fit to the map, beside GPBoost's defaults.

Both libraries fit a kernel, noise and a trend, and predict means and deviations at the hidden points. A file
holds the array ``observed``, and one of these sets of arrays:

- lon, lat, temperature: a raster, as in the competition of Heaton et al. (JABES, 2019). The kernel is
  exponential and the trend linear. Without a file, a field like its simulated set is drawn.
- x, y, t, z: fixed stations. The kernel is Matérn-3/2 with a length scale for each axis.
- lon, lat, day, temperature: floats on the sphere. The kernel is exponential there times exponential in
  time, and the trend is quadratic in latitude.

GPBoost takes minutes. With a time axis it uses ``matern_space_time``, for floats on their positions in 3-D.
"""

import argparse
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from _measure import in_child, timed
from scipy.ndimage import gaussian_filter
from sklearn.gaussian_process.kernels import Kernel, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.kernels import OnColumns, OnSphere


def linear(X):
    return np.column_stack([np.ones(len(X)), X])


def constant(X):
    return np.ones((len(X), 1))


def quadratic_in_latitude(X):
    return np.vander(X[:, 1] / 90, 3)


def time_first(X):
    return np.roll(X, 1, axis=1)


def time_and_position(X):
    lon, lat = np.radians(X[:, :2].T)
    return np.column_stack([X[:, 2], np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


class Model(NamedTuple):
    arrays: tuple[str, ...]
    kernel: Kernel
    trend: Callable
    gpboost_coordinates: Callable
    gpboost_options: dict


ON_SPHERE = OnColumns(OnSphere(Matern(1000.0, nu=0.5)), [0, 1]) * OnColumns(Matern(100.0, nu=0.5), [2])
MODELS = [
    Model(
        ("lon", "lat", "day", "temperature"),
        1.0 * ON_SPHERE + WhiteKernel(),
        quadratic_in_latitude,
        time_and_position,
        {"cov_function": "matern_space_time", "cov_fct_shape": 0.5},
    ),
    Model(
        ("x", "y", "t", "z"),
        1.0 * Matern([0.1, 0.1, 1.0], nu=1.5) + WhiteKernel(),
        constant,
        time_first,
        {"cov_function": "matern_space_time", "cov_fct_shape": 1.5},
    ),
    Model(
        ("lon", "lat", "temperature"),
        1.0 * Matern(1.0, nu=0.5) + WhiteKernel(),
        linear,
        np.asarray,
        {"cov_function": "exponential"},
    ),
]


def simulated(rows=300, columns=500, spacing=0.01, period=2048):
    """An exponential field on a grid, by circulant embedding, with 30% of it under clouds."""
    rng = np.random.default_rng(0)
    lags = spacing * np.minimum(np.arange(period), period - np.arange(period))
    spectrum = np.fft.rfft2(16 * np.exp(-np.hypot(lags, lags[:, None]))).real
    assert spectrum.min() > 0, "The period is too short for an exact draw."
    waves = np.sqrt(spectrum) * np.fft.rfft2(rng.standard_normal((period, period)))
    values = 45 + np.fft.irfft2(waves)[:rows, :columns] + 0.05**0.5 * rng.standard_normal((rows, columns))
    static = rng.standard_normal((rows, columns))
    cloudiness = sum(width**1.5 * gaussian_filter(static, width) for width in (1, 4, 16))
    lon, lat = np.meshgrid(spacing * np.arange(columns) - 96, spacing * np.arange(rows) + 34)
    observed = cloudiness < np.quantile(cloudiness, 0.7)
    return {"lon": lon, "lat": lat, "temperature": values, "observed": observed}


def read(path, every):
    """The model, the observed points and values, then the hidden ones whose values are known."""
    data = simulated() if path is None else np.load(path)
    model = next(model for model in MODELS if all(name in data for name in model.arrays))
    table = np.column_stack([data[name].ravel() for name in model.arrays])[::every].astype(float)
    observed = data["observed"].ravel()[::every].astype(bool)
    hidden = ~observed & np.isfinite(table[:, -1])
    return model, table[observed, :-1], table[observed, -1], table[hidden, :-1], table[hidden, -1]


def with_hodlrkit(model, X, y, new, accuracy):
    def job(X, y, new):
        gp = hk.GaussianProcess(model.kernel, X, trend=model.trend, method="multiscale", accuracy=accuracy)
        seconds, posterior = timed(lambda: gp.fit(y))
        return seconds, *timed(lambda: posterior.predict(new, return_std=True, part="observation"))

    some = slice(None, None, max(1, len(X) // 3000))
    job(X[some], y[some], new[:10])  # Loads the compiled code.
    return job(X, y, new)


def with_gpboost(model, X, y, new):
    import gpboost

    def fit():
        coordinates = model.gpboost_coordinates(X)
        peer = gpboost.GPModel(gp_coords=coordinates, gp_approx="vecchia", **model.gpboost_options)
        return peer.fit(y, model.trend(X))

    def predict():
        where = {"gp_coords_pred": model.gpboost_coordinates(new), "X_pred": model.trend(new)}
        result = peer.predict(**where, predict_var=True, predict_response=True)
        return result["mu"], np.sqrt(result["var"])

    seconds, peer = timed(fit)
    return seconds, *timed(predict)


def whole_map(path, every, skip_gpboost, quick_map):
    model, X, y, new, truth = read(path, every)
    jobs, totals = {"hodlrkit": (with_hodlrkit, 0.01)}, []
    if quick_map:
        jobs["hodlrkit, accuracy=0.1"] = with_hodlrkit, 0.1
    if not skip_gpboost and importlib.util.find_spec("gpboost"):
        jobs["GPBoost"] = (with_gpboost,)
    print(f"{len(X):,} observations, {len(new):,} hidden points\n")
    print("| | Fit | Means and deviations | Total, over ours | Peak memory | RMSE | 95% intervals cover |")
    print("|---|---|---|---|---|---|---|")
    for name, (job, *options) in jobs.items():
        (fit, predict, (means, deviations)), peak = in_child(job, model, X, y, new, *options, seconds=3600)
        totals.append(fit + predict)
        errors = truth - means
        print(
            f"| {name} | {fit:.1f} s | {predict:.1f} s | {totals[-1] / totals[0]:.1f} | "
            f"{peak / 2**30:.2f} GiB | {np.sqrt(np.mean(errors**2)):.3f} | "
            f"{np.mean(np.abs(errors) < 1.96 * deviations):.1%} |",
            flush=True,
        )


def many_deviations(method, size=30_000, count=10_000):
    rng = np.random.default_rng(0)
    X, new = rng.random((size, 2)), rng.random((count, 2))
    y = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]) + 0.1 * rng.standard_normal(size)
    model = hk.GaussianProcessRegressor(Matern(0.2, nu=1.5), alpha=0.01, optimizer=None, method=method)
    model.fit(X[:2000], y[:2000]).predict(new[:10], return_std=True)
    return timed(lambda: model.fit(X, y))[0], *timed(lambda: model.predict(new, return_std=True)[1])


def both_methods():
    print("\n30,000 uniform points in 2-D, Matérn-3/2 with ℓ = 0.2 and noise 0.01, no search\n")
    print("| Method | Fit | 10,000 means and deviations | Peak memory | Largest difference in a deviation |")
    print("|---|---|---|---|---|")
    results = {method: in_child(many_deviations, method, seconds=600) for method in ("hodlr", "multiscale")}
    for method, ((fit, predict, deviations), peak) in results.items():
        difference = np.abs(deviations / results["hodlr"][0][2] - 1).max()
        print(f"| {method} | {fit:.1f} s | {predict:.1f} s | {peak / 2**30:.2f} GiB | {difference:.2%} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an .npz file")
    parser.add_argument("--skip-gpboost", action="store_true")
    parser.add_argument("--quick-map", action="store_true", help="also run with accuracy=0.1")
    parser.add_argument("--both-methods", action="store_true", help="also time 10,000 deviations with each")
    parser.add_argument("--every", type=int, default=1, help="take only one in so many points of the map")
    options = parser.parse_args()
    whole_map(options.file, options.every, options.skip_gpboost, options.quick_map)
    if options.both_methods:
        both_methods()
