"""From the fit to the map, beside GPBoost.

Both libraries fit an exponential kernel, noise and a linear trend, and predict means and deviations under
the clouds. A file holds the arrays lon, lat, temperature and observed, as in the competition of Heaton et
al. (JABES, 2019). Without one, a field like its simulated set is drawn. GPBoost takes several minutes.
"""

import argparse
import importlib.util

import numpy as np
from _measure import in_child, timed
from scipy.ndimage import gaussian_filter
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import hodlrkit as hk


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
    """The observed points and values, then the hidden ones whose values are known."""
    data = simulated() if path is None else np.load(path)
    points = np.column_stack([data["lon"].ravel(), data["lat"].ravel()])[::every]
    values, observed = data["temperature"].ravel()[::every], data["observed"].ravel()[::every].astype(bool)
    hidden = ~observed & np.isfinite(values)
    return points[observed], values[observed], points[hidden], values[hidden]


def with_hodlrkit(X, y, new):
    def job(X, y, new):
        kernel = 1.0 * Matern(1.0, nu=0.5) + WhiteKernel()
        model = hk.GaussianProcessRegressor(kernel, method="multiscale", trend="linear")
        return timed(lambda: model.fit(X, y))[0], *timed(lambda: model.predict(new, return_std=True))

    job(X[:2000], y[:2000], new[:10])  # Loads the compiled code.
    return job(X, y, new)


def with_gpboost(X, y, new):
    import gpboost

    def fit():
        model = gpboost.GPModel(gp_coords=X, cov_function="exponential", gp_approx="vecchia")
        return model.fit(y, np.column_stack([np.ones(len(X)), X]))

    def predict():
        design = np.column_stack([np.ones(len(new)), new])
        result = model.predict(gp_coords_pred=new, X_pred=design, predict_var=True, predict_response=True)
        return result["mu"], np.sqrt(result["var"])

    seconds, model = timed(fit)
    return seconds, *timed(predict)


def whole_map(path, every, skip_gpboost):
    X, y, new, truth = read(path, every)
    jobs, totals = {"hodlrkit": with_hodlrkit}, []
    if not skip_gpboost and importlib.util.find_spec("gpboost"):
        jobs["GPBoost, 20 neighbours"] = with_gpboost
    print(f"{len(X):,} observations, {len(new):,} hidden points\n")
    print("| | Fit | Means and deviations | Total, over ours | Peak memory | RMSE | 95% intervals cover |")
    print("|---|---|---|---|---|---|---|")
    for name, job in jobs.items():
        (fit, predict, (means, deviations)), peak = in_child(job, X, y, new, seconds=3600)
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
    parser.add_argument("--both-methods", action="store_true", help="also time 10,000 deviations with each")
    parser.add_argument("--every", type=int, default=1, help="take only one in so many points of the map")
    options = parser.parse_args()
    whole_map(options.file, options.every, options.skip_gpboost)
    if options.both_methods:
        both_methods()
