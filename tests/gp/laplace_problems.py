"""Data for each likelihood, and Laplace's approximation of it from SciPy's densities and dense algebra."""

from types import SimpleNamespace

import numpy as np
from scipy import optimize, stats
from scipy.special import expit
from sklearn.gaussian_process.kernels import Matern

LIKELIHOODS = ["binomial", "poisson", "negative_binomial", "gamma"]
KERNEL = 1.5 * Matern(0.25, nu=1.5)


def distribution(name, eta, dispersion=None, trials=1):
    if name == "binomial":
        return stats.binom(trials, expit(eta))
    if name == "poisson":
        return stats.poisson(np.exp(eta))
    if name == "gamma":
        return stats.gamma(1 / dispersion, scale=dispersion * np.exp(eta))
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(eta)))


def simulate(name, size, seed=0, kernel=KERNEL, mean=0.5, dimension=2):
    """X, y and the process's other arguments. The dispersion is 0.4."""
    rng = np.random.default_rng(seed)
    X, offset = rng.random((size, dimension)), 0.3 * rng.standard_normal(size)
    field = np.linalg.cholesky(kernel(X) + 1e-9 * np.eye(size)) @ rng.standard_normal(size)
    options = {"trials": rng.integers(1, 6, size)} if name == "binomial" else {}
    y = distribution(name, mean + offset + field, 0.4, **options).rvs(random_state=rng)
    return X, y.astype(float), {"likelihood": name, "offset": offset, **options}


def slope_and_weight(name, y, eta, dispersion, trials):
    mean = np.exp(eta)
    if name == "binomial":
        return y - trials * expit(eta), trials * expit(eta) * expit(-eta)
    if name == "poisson":
        return y - mean, mean
    if name == "gamma":
        return (y / mean - 1) / dispersion, y / mean / dispersion
    return (y - mean) / (1 + dispersion * mean), mean * (1 + dispersion * y) / (1 + dispersion * mean) ** 2


def dense_laplace(K, y, mean, name, dispersion=None, trials=1):
    """Rasmussen and Williams's Algorithm 3.1, with steps of limited length."""
    a, field = np.zeros(len(y)), np.zeros(len(y))
    for _ in range(300):
        slope, w = slope_and_weight(name, y, mean + field, dispersion, trials)
        step = np.linalg.solve(np.eye(len(y)) + w[:, None] * K, slope - a)
        change = K @ step
        if (largest := np.abs(change).max()) < 1e-11:
            break
        a, field = a + step / max(1, largest), field + change / max(1, largest)
    model = distribution(name, mean + field, dispersion, trials)
    density = model.logpdf(y) if name == "gamma" else model.logpmf(y)
    value = density.sum() - a @ field / 2 - np.linalg.slogdet(np.eye(len(y)) + w[:, None] * K)[1] / 2
    return SimpleNamespace(value=value, a=a, w=w, field=mean + field)


def at_estimates(posterior, X, y, options, nuisance=None, kernel=None):
    """``dense_laplace`` at a posterior's values, or at other ones. The trend is a constant, or none."""
    nuisance = nuisance_of(posterior) if nuisance is None else nuisance
    name, count = options["likelihood"], len(posterior.trend_coef)
    mean = options.get("offset", 0.0) + nuisance[:count].sum() + np.zeros(len(y))
    K = (kernel or posterior.kernel)(X)
    return dense_laplace(K, y, mean, name, np.exp(nuisance[count:].sum()), options.get("trials", 1))


def nuisance_of(posterior):
    dispersion = posterior._family.dispersion
    return np.append(posterior.trend_coef, np.log([dispersion] if dispersion else []))


def dense_prediction(kernel, X, new, mode, intercept):
    """The field's means and covariance, with a flat prior on the intercept for the latter."""
    inverse, cross = np.linalg.inv(kernel(X) + np.diag(1 / mode.w)), kernel(new, X)
    left = 1 - cross @ inverse.sum(axis=1)
    covariance = kernel(new) - cross @ inverse @ cross.T + np.outer(left, left) / inverse.sum()
    return intercept + cross @ mode.a, covariance


def gain_nearby(function, at):
    """What a few quasi-Newton steps add to a function."""
    return -optimize.minimize(lambda x: -function(x), at, options={"maxiter": 4, "eps": 1e-6}).fun - function(
        at
    )
