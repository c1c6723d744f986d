"""Sample the hyperparameters of Seattle's daily cycle of temperature with NumPyro's NUTS, then validate."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import scipy.optimize
from _common import parse_options, save_figure
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from vega_datasets import local_data

import hodlrkit as hk

numpyro.enable_x64()
options = parse_options(__doc__)
hours_apart, warm_up, draws = (45, 15, 20) if options.quick else (3, 50, 200)
table = local_data.seattle_temps()[::hours_apart]
days = ((table["date"] - table["date"].min()) / np.timedelta64(1, "D")).to_numpy()[:, None]
temperatures = table["temp"].to_numpy()

# The daily cycle is the paper's oscillatory kernel. Then come its overtone, slow changes, and noise.
Wave = hk.kernels.OscillatoryExponential
kernel = (
    5.0 * Wave(1000, 1)
    + 0.2 * Wave(300, 2, "fixed", "fixed")
    + 2.0 * Matern(30, "fixed", nu=1.5)
    + WhiteKernel(0.1)
)
NAMES = ["daily variance", "cycles a day", "days of coherence", "overtone variance", "slow variance", "noise"]
gp = hk.GaussianProcess(kernel, days, method="hodlr")


def seasons(days):
    angles = 2 * np.pi * days[:, 0] / 365
    return np.column_stack([np.ones(len(days)), np.cos(angles), np.sin(angles)])


def model():
    theta = numpyro.sample("theta", Normal(kernel.theta, 1.5))
    mean = seasons(days) @ numpyro.sample("trend", Normal(np.array([50.0, 0.0, 0.0]), 20.0))
    numpyro.factor("temperatures", hk.jax.log_likelihood(gp, theta, temperatures - mean))


def as_sites(vector):
    return {"theta": vector[: kernel.n_dims], "trend": vector[kernel.n_dims :]}


# The frequency is known thousands of times better than the variances, and NUTS would spend most of its time
# on finding that out. So it starts at the best fit, with the curvature there as its mass matrix.
best = hk.GaussianProcess(kernel, days, trend=seasons).fit(temperatures)
start = np.concatenate([best.kernel.theta, best.trend_coef])
slope = jax.jit(jax.grad(lambda vector: potential_energy(model, (), {}, as_sites(vector))))
curvature = scipy.optimize.approx_fprime(start, lambda vector: np.asarray(slope(vector)), 1e-5)
inverse_mass = np.linalg.inv((curvature + curvature.T) / 2)
nuts = NUTS(
    model, inverse_mass_matrix=inverse_mass, dense_mass=True, adapt_mass_matrix=False, max_tree_depth=4
)
sampler = MCMC(nuts, num_warmup=warm_up, num_samples=draws, progress_bar=not options.quick)

print(f"Sampling at {len(days):,} temperatures of 2010, {hours_apart} hours apart", flush=True)
began = time.perf_counter()
sampler.run(jax.random.key(0), init_params=as_sites(start), extra_fields=["num_steps"])
thetas, fields = np.asarray(sampler.get_samples()["theta"]), sampler.get_extra_fields()
print(
    f"{warm_up} steps of warm-up and {draws} draws took {time.perf_counter() - began:.0f} s, with "
    f"{fields['num_steps'].mean():.1f} gradients a draw and {fields['diverging'].sum()} divergences.\n"
)
print(f"{'':<18}{'5%':>11}{'median':>11}{'95%':>11}{'effective draws':>17}")
for name, column in zip(NAMES, thetas.T, strict=True):
    quantiles = "".join(f"{value:>11.5g}" for value in np.exp(np.quantile(column, [0.05, 0.5, 0.95])))
    print(f"{name:<18}{quantiles}{effective_sample_size(column[None]):>17.0f}")

# Did the approximation hold wherever the sampler went?
extremes = np.unique([thetas.argmin(axis=0), thetas.argmax(axis=0)])
bounds = [gp.validate(thetas[draw], measures=["kl"], probes=32, rng=0).kl.high for draw in extremes]
print(f"\nAt the {len(extremes)} draws where a hyperparameter is lowest or highest, the covariance behind")
print(f"the likelihood is within {max(bounds):.1e} nats of the exact one.")

figure, axes = plt.subplot_mosaic([["data"] * 3, NAMES[:3], NAMES[3:]], figsize=(11, 8), layout="constrained")
axes["data"].plot(days, temperatures, ".", color="0.6", markersize=2, label="data")
means = seasons(days) @ np.asarray(sampler.get_samples()["trend"])[:: draws // 20].T
axes["data"].plot(days, means, color="C0", alpha=0.3, linewidth=1)[0].set_label("draws of the mean")
axes["data"].set(xlabel="day of 2010", ylabel="°F", title="Seattle's temperature, and the posterior by NUTS")
axes["data"].legend(loc="upper left")
for name, column, fitted in zip(NAMES, np.exp(thetas.T), np.exp(best.kernel.theta), strict=True):
    axes[name].hist(column, bins=np.geomspace(column.min(), column.max(), 20))
    axes[name].axvline(fitted, color="k", linestyle=":", label="best fit")
    axes[name].set(xlabel=name, yticks=[])
    axes[name].locator_params(axis="x", nbins=4)
    axes[name].ticklabel_format(axis="x", useOffset=False)
    if column.max() > 10 * column.min():
        axes[name].set_xscale("log")
        axes[name].tick_params(which="minor", labelbottom=False)
axes[NAMES[0]].legend()
save_figure(figure, options, "bayesian")
