"""Presence and counts: a fit with its probabilities beside GPBoost, and the growth with the number of counts.

Both libraries fit an exponential kernel and a constant to a cloud mask. A file holds the arrays x, y, cloud
and observed, as for the MODIS mask in the R package FRK. Without one, a mask of that size is drawn. GPBoost
only fits, and stops after ten iterations, which take minutes. Its probabilities would take as long again.
"""

import argparse
import importlib.util

import numpy as np
from _measure import in_child, timed
from scipy.special import expit
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import brier_score_loss, roc_auc_score

import hodlrkit as hk


def exponential_field(points, length, rng, waves=2000):
    """A sum of random waves, whose covariance is exp(−r / length)."""
    field = np.zeros(len(points))
    for _ in range(waves):
        frequency = rng.standard_normal(2) / abs(rng.standard_normal()) / length
        field += np.cos(points @ frequency + rng.uniform(0, 2 * np.pi))
    return field * np.sqrt(2 / waves)


def read(path, every):
    """The observed pixels and their values, then the hidden ones."""
    if path is None:
        rng, points = np.random.default_rng(0), np.indices((225, 150)).reshape(2, -1).T
        values = rng.random(len(points)) < expit(15 * exponential_field(points, 40, rng))
        observed = rng.random(len(points)) < 0.8
    else:
        data = np.load(path)
        points = np.column_stack([data["x"].ravel(), data["y"].ravel()])
        values, observed = data["cloud"].ravel(), data["observed"].ravel().astype(bool)
    points, values, observed = points[::every].astype(float), values[::every].astype(float), observed[::every]
    return points[observed], values[observed], points[~observed], values[~observed]


def fit(X, y, likelihood):
    kernel = 1.0 * Matern(1.0, nu=0.5)
    return hk.GaussianProcess(kernel, X, likelihood=likelihood, trend="constant", method="multiscale").fit(y)


def with_hodlrkit(X, y, new):
    warm_up()
    fit_seconds, posterior = timed(lambda: fit(X, y, "binomial"))
    seconds, chances = timed(lambda: posterior.predict(new, part="observation"))
    return fit_seconds, seconds, posterior.log_likelihood.value, chances


def with_gpboost(X, y):
    import gpboost

    def fit():
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "likelihood": "bernoulli_logit"}
        return gpboost.GPModel(gp_coords=X, **options).fit(y, np.ones((len(X), 1)), params={"maxit": 10})

    seconds, model = timed(fit)
    return seconds, -model.get_current_neg_log_likelihood()


def warm_up():
    """Load the compiled code."""
    X, y = counts(3000)
    process = hk.GaussianProcess(Matern(0.1, nu=0.5), X, likelihood="poisson", method="multiscale")
    process.log_likelihood(y, gradient=True)
    process.condition(y).predict(X[:10], part="observation")


def cloud_mask(path, every, skip_gpboost):
    X, y, new, truth = read(path, every)
    (fit_seconds, seconds, value, chances), peak = in_child(with_hodlrkit, X, y, new, seconds=3600)
    print(
        f"The fit to {len(X):,} pixels takes {fit_seconds:.1f} s, and probabilities at {len(new):,} more "
        f"{seconds:.1f} s, in {peak / 2**30:.2f} GiB.\nLog-likelihood {value:.1f}, "
        f"AUC {roc_auc_score(truth, chances):.4f}, Brier score {brier_score_loss(truth, chances):.4f}.",
        flush=True,
    )
    if not skip_gpboost and importlib.util.find_spec("gpboost"):
        (theirs, value), _ = in_child(with_gpboost, X, y, seconds=3600)
        ratio = theirs / (fit_seconds + seconds)
        print(f"GPBoost's ten iterations take {theirs:.0f} s, {ratio:.1f} times both, and reach {value:.1f}.")


def counts(size):
    """Poisson counts at scattered points, for a field of variance 1 and length scale 0.1 about 0.5."""
    rng = np.random.default_rng(0)
    X = rng.random((size, 2))
    return X, rng.poisson(np.exp(0.5 + exponential_field(X, 0.1, rng)))


def fit_of_counts(size):
    warm_up()
    X, y = counts(size)
    seconds, posterior = timed(lambda: fit(X, y, "poisson"))
    return seconds, str(posterior.kernel)


def growth(sizes):
    print("\n| Counts | Fit | Over the first | Peak memory | Estimates |\n|---|---|---|---|---|")
    first = None
    for size in sizes:
        (seconds, kernel), peak = in_child(fit_of_counts, size, seconds=3600)
        first = first or seconds
        print(f"| {size:,} | {seconds:.1f} s | {seconds / first:.1f} | {peak / 2**30:.2f} GiB | {kernel} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an .npz file")
    parser.add_argument("--skip-gpboost", action="store_true")
    parser.add_argument("--every", type=int, default=1, help="take only one in so many pixels")
    parser.add_argument("--counts", type=int, nargs="*", default=[10_000, 100_000], help="sizes to fit")
    options = parser.parse_args()
    cloud_mask(options.file, options.every, options.skip_gpboost)
    growth(options.counts)
