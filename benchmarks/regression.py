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
        if kind is KINDS[0]:
            model.log_marginal_likelihood(kernel.theta, True)  # Loads the compiled code.
        return lambda: answers.update({kind: np.hstack(model.log_marginal_likelihood(kernel.theta, True))})

    with warnings.catch_warnings(action="ignore", category=hk.PerformanceWarning):
        ours, theirs = medians(*map(evaluation, KINDS), rounds=1)
    errors = np.abs(np.subtract(*answers.values()))
    print(
        f"| {size:,} in {dimension}-D | {ours:.3f} s | {theirs / ours:.1f} | {errors[0]:.0e} | "
        f"{errors[1:].max():.0e} |"
    )


class CustomMatern(Matern):
    """A subclass has no compiled formula."""


def small_fit(name, size, base, dimension=1, **options):
    (X, y), kernel = data(size, dimension), 1.0 * base + WhiteKernel(0.1)
    models = [kind(kernel, random_state=0, **options) for kind in KINDS]
    models.insert(1, hk.GaussianProcessRegressor(kernel, random_state=0, method="multiscale", **options))
    jobs = [lambda model=model: model.fit(X, y).predict(X, return_std=True) for model in models]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        *ours, theirs = medians(*jobs, rounds=3 if size < 1000 else 1, repeats=5 if size < 30 else 1)
    *values, their_value = (model.log_marginal_likelihood_value_ for model in models)
    print(
        f"| {name} | {size:,} | {theirs:.3f} s | {ours[0] / theirs:.2f} | {ours[1] / theirs:.2f} | "
        f"{min(values) - their_value:+.0e} |"
    )


def whole_fit():
    model = hk.GaussianProcessRegressor(1.0 * RBF(0.05) + WhiteKernel(0.1))
    fit = timed(lambda: model.fit(*data(10**5, 1)))[0]
    return fit, timed(lambda: model.predict(np.linspace(0, 1, 10**5)[:, None], return_std=True))[0]


def small_fits():
    print("Fit, then means and deviations. The ratios are our time over scikit-learn's.\n")
    print(
        "| Problem | n | scikit-learn | `hodlr` | `multiscale` | Least gain in likelihood |\n"
        + "|---" * 6
        + "|"
    )
    small_fit("No search", 10, RBF(0.1), optimizer=None)
    small_fit("One search", 20, RBF(0.1))
    small_fit("30 restarts", 30, RBF(0.1), n_restarts_optimizer=30)
    small_fit("A length for each of 3 axes", 100, Matern([0.3] * 3), 3)
    small_fit("A Matérn subclass", 300, CustomMatern(0.1))
    small_fit("One search in 2-D", 500, RBF(0.1), 2)
    small_fit("Matérn with ν = 1, no search", 1500, Matern(0.1, nu=1.0), optimizer=None)


def main():
    small_fits()
    print("\nOne likelihood with its gradient, by HODLR\n")
    print(
        "| Points | Time | scikit-learn, over ours | Error of the value | Of the gradient |\n"
        + "|---" * 5
        + "|"
    )
    gradients(5000, 1, RBF(0.05))
    gradients(5000, 2, Matern(0.2, nu=1.5))
    gradients(4000, 9, RBF(np.ones(9)))
    (fit, predict), peak = in_child(whole_fit)
    print("\n| Points | Fit | 10⁵ means and deviations | Peak memory |\n|---|---|---|---|")
    print(f"| 100,000 in 1-D | {fit:.1f} s | {predict:.1f} s | {peak / 2**30:.2f} GiB |")


if __name__ == "__main__":
    main()
