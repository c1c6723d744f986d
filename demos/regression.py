"""Fit Seattle's hourly temperatures with an oscillatory kernel, and fill in a week that was held out."""

import time

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from vega_datasets import local_data

import hodlrkit as hk

options = parse_options(__doc__)
table = local_data.seattle_temps()[: 600 if options.quick else None]
days = ((table["date"] - table["date"].min()) / np.timedelta64(1, "D")).to_numpy()[:, None]
temperatures, middle = table["temp"].to_numpy(), np.median(days)
held_out, shown = np.abs(days[:, 0] - middle) < 3.5, np.abs(days[:, 0] - middle) < 7

# The seasons, and the daily cycle with its first three overtones. The data are rounded to 0.1 °F.
kernel = 80 * Matern(90, nu=2.5)
for cycles in range(1, 5):
    wave = hk.kernels.OscillatoryExponential(60, cycles, frequency_bounds="fixed")
    kernel += ConstantKernel(10 / cycles**4) * wave
kernel += ConstantKernel(0.05) * Matern(0.04, "fixed", nu=0.5)
mean = temperatures[~held_out].mean()
model = hk.GaussianProcessRegressor(
    kernel, alpha=0.1**2 / 12, optimizer=None if options.quick else "fmin_l_bfgs_b"
)

start = time.perf_counter()
model.fit(days[~held_out], temperatures[~held_out] - mean)
print(f"Fitted {len(model.y_train_):,} hours in {time.perf_counter() - start:.1f} s:\n{model.kernel_}")
print(f"Log-likelihood {model.log_marginal_likelihood_value_:.1f}")
means, deviations = model.predict(days, return_std=True)
means, deviations = means + mean, np.sqrt(deviations**2 + model.alpha)
errors = (temperatures - means)[held_out]
inside = np.mean(np.abs(errors) < 1.96 * deviations[held_out])
print(f"Held-out week: r.m.s. error {np.sqrt(np.mean(errors**2)):.2f} °F, {inside:.0%} within the 95% band\n")
print(model.validate(rng=0))

figure, axes = plt.subplots(2, figsize=(11, 6), sharex=True, layout="constrained")
for axis, base in zip(axes, (0 * means, means), strict=True):
    low, high = (means - base + sign * 1.96 * deviations for sign in (-1, 1))
    axis.fill_between(days[shown, 0], low[shown], high[shown], alpha=0.4, label="95% band")
    for part, style, label in ((shown & ~held_out, "k.", "training"), (held_out, "C3.", "held out")):
        axis.plot(days[part], (temperatures - base)[part], style, markersize=3, label=label)
axes[0].set(ylabel="°F", title="Seattle's hourly temperatures")
axes[1].set(xlabel="day of 2010", ylabel="less the posterior mean, °F")
axes[1].legend(loc="upper left")
save_figure(figure, options, "regression")
