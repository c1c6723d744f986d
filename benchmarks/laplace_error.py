"""The error of Laplace's approximation itself, against long MCMC runs on small problems.

The hyperparameters are the true ones. Hamiltonian Monte Carlo runs many chains at once, in coordinates that
a dense Laplace approximation whitens; that sets their speed, and not their target. Its error comes from the
scatter between the chains. The log-likelihood comes from annealed importance sampling (Neal, 2001).
"""

import numpy as np
from scipy.special import expit, gammaln, log_expit, logsumexp
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

SIZE, NEW, CHAINS, STEPS, LEAPS = 100, 100, 64, 1000, 12
CASES = [("binomial", 1, 0), ("binomial", 9, 0), ("binomial", 100, 0), ("poisson", 1, -1), ("poisson", 1, 2)]


def log_density(name, y, eta):
    """Its sum over the points, and its slopes."""
    if name == "binomial":
        return log_expit((2 * y - 1) * eta).sum(axis=-1), y - expit(eta)
    return (y * eta - np.exp(eta) - gammaln(y + 1)).sum(axis=-1), y - np.exp(eta)


def hamiltonian_step(target, z, rng):
    """One Metropolis step for each row of z. ``target`` gives the log density and its gradient."""
    step, momenta = rng.uniform(0.03, 0.25), rng.standard_normal(z.shape)
    (value, slope), moved = target(z), z
    before = value - np.square(momenta).sum(axis=1) / 2
    for _ in range(LEAPS):
        moved = moved + step * (momenta := momenta + step * slope / 2)
        value, slope = target(moved)
        momenta = momenta + step * slope / 2
    is_taken = np.log(rng.random(len(z))) < value - np.square(momenta).sum(axis=1) / 2 - before
    return np.where(is_taken[:, None], moved, z)


def by_sampling(name, K, y, mean, mode, rng):
    """Draws of the field, of shape (steps, chains, n), and the log-likelihood with its standard error."""
    weights = expit(mode + mean) * expit(-mode - mean) if name == "binomial" else np.exp(mode + mean)
    precision = np.linalg.inv(K)
    root = np.linalg.cholesky(np.linalg.inv(precision + np.diag(weights)))
    constant = np.log(root.diagonal()).sum() - np.linalg.slogdet(K)[1] / 2

    def excess(z):
        """The log of the joint density over the standard normal one, and its gradient."""
        field = mode + z @ root.T
        (value, slope), pull = log_density(name, y, mean + field), field @ precision
        return constant + value + (z**2 - field * pull).sum(axis=1) / 2, (slope - pull) @ root + z

    def tempered(power):
        def target(z):
            value, slope = excess(z)
            return power * value - np.square(z).sum(axis=1) / 2, power * slope - z

        return target

    z, logs, draws = rng.standard_normal((CHAINS, SIZE)), np.zeros(CHAINS), []
    powers = np.linspace(0, 1, STEPS + 1) ** 3
    for power, rise in zip(powers[1:], np.diff(powers), strict=True):
        logs += rise * excess(z)[0]
        z = hamiltonian_step(tempered(power), z, rng)
    for _ in range(STEPS):
        draws.append(z := hamiltonian_step(tempered(1.0), z, rng))
    value = logsumexp(logs) - np.log(CHAINS)
    return mode + np.array(draws) @ root.T, value, np.exp(logs - value).std() / CHAINS**0.5


def compare(name, variance, mean):
    rng, kernel = np.random.default_rng(0), variance * Matern(0.3, nu=1.5)
    X, new = rng.random((SIZE, 2)), rng.random((NEW, 2))
    K, inverse_link = kernel(X), expit if name == "binomial" else np.exp
    truth = inverse_link(mean + np.linalg.cholesky(K) @ rng.standard_normal(SIZE))
    y = rng.binomial(1, truth) if name == "binomial" else rng.poisson(truth)
    posterior = hk.GaussianProcess(kernel, X, likelihood=name, offset=mean).condition(y)
    draws, value, error = by_sampling(name, K, y, mean, posterior.predict(X), rng)

    regression = np.linalg.solve(K, kernel(X, new))
    left = np.sqrt(variance - (regression * kernel(X, new)).sum(axis=0))
    fields = draws @ regression + left * rng.standard_normal((STEPS, CHAINS, NEW))
    by_chain, spread = inverse_link(mean + fields).mean(axis=0), fields.std(axis=(0, 1))
    means, deviations = posterior.predict(new, return_std=True)
    unit = 1 if name == "binomial" else by_chain.mean(axis=0)
    misses = (posterior.predict(new, part="observation", offset=mean) - by_chain.mean(axis=0)) / unit
    noise = (by_chain.std(axis=0) / unit).mean() / CHAINS**0.5
    gap, shifts = posterior.log_likelihood.value - value, (means - fields.mean(axis=(0, 1))) / spread
    print(
        f"| {name} | {variance} | {y.mean():.2f} | {gap:+.2f} ± {error:.2f} | "
        f"{np.abs(shifts).mean():.2f} | {np.mean(deviations / spread):.2f} | "
        f"{np.abs(misses).mean():.3f} ± {noise:.3f} | {np.abs(misses).max():.3f} |"
    )


if __name__ == "__main__":
    print(
        "Laplace against MCMC. The last two are differences of probabilities, or relative ones of counts.\n"
    )
    print(
        "| y | Variance | Mean y | Log-likelihood | Mean, in deviations | Ratio of deviations | E y | Worst |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for case in CASES:
        compare(*case)
