"""Small fits and large gradients against scikit-learn's, and a whole fit at n = 10⁵."""

import warnings

import numpy as np
from _measure import in_child, medians, timed
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk

KINDS = (hk.GaussianProcessRegressor, GaussianProcessRegressor)


def data(size, dimension):
    rng = np.random.default_rng(0)
    X = rng.random((size, dimension))
    return X, np.sin(30 * X[:, 0] / dimension) + 0.1 * rng.standard_normal(size)


def gradients(size, dimension, base):
    kernel, answers = 1.0 * base + WhiteKernel(0.01), {}

    def evaluation(kind):
        model = kind(kernel, optimizer=None).fit(*data(size, dimension))
        return lambda: answers.update({kind: np.hstack(model.log_marginal_likelihood(kernel.theta, True))})

    with warnings.catch_warnings(action="ignore", category=hk.PerformanceWarning):
        ours, theirs = medians(*map(evaluation, KINDS), rounds=5)
    errors = np.abs(np.subtract(*answers.values()))
    print(
        f"{dimension}-D, n = {size:,}: {ours:.3f} s; scikit-learn takes {theirs / ours:.1f} times that. "
        f"The likelihoods differ by {errors[0]:.0e}, the gradients by {errors[1:].max():.0e}."
    )


class CustomMatern(Matern):
    """A subclass has no compiled formula."""


def small_fit(name, size, base, **options):
    (X, y), models = data(size, 1), {}

    def job(kind):
        model = models[kind] = kind(1.0 * base + WhiteKernel(0.1), random_state=0, **options)
        return lambda: model.fit(X, y).predict(X, return_std=True)

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        ours, theirs = medians(*map(job, KINDS), rounds=3)
    gain = np.subtract(*(model.log_marginal_likelihood_value_ for model in models.values()))
    print(
        f"Fit and predict, {name}, n = {size:,}: {ours:.3f} s, {ours / theirs:.2f} of scikit-learn's time. "
        f"The likelihoods differ by {gain:+.0e}."
    )


def whole_fit():
    model = hk.GaussianProcessRegressor(1.0 * RBF(0.05) + WhiteKernel(0.1))
    fit = timed(lambda: model.fit(*data(10**5, 1)))[0]
    return fit, timed(lambda: model.predict(np.linspace(0, 1, 10**5)[:, None], return_std=True))[0]


def main():
    small_fit("30 restarts", 30, RBF(0.1), n_restarts_optimizer=30)
    small_fit("a Matérn subclass", 300, CustomMatern(0.1))
    small_fit("Matérn with ν = 1", 1500, Matern(0.1, nu=1.0), optimizer=None)
    gradients(8000, 1, RBF(0.05))
    gradients(8000, 2, Matern(0.2, nu=1.5))
    gradients(4000, 9, RBF(np.ones(9)))
    (fit, predict), peak = in_child(whole_fit)
    print(f"n = 10⁵: fit {fit:.1f} s, 10⁵ means and variances {predict:.1f} s, peak {peak / 2**30:.2f} GiB")


if __name__ == "__main__":
    main()
