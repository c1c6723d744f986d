"""Hide cloud-shaped patches of a real elevation map, and fill them in by kriging with honest uncertainty.

The elevations are those around the Jacksboro fault in Tennessee, from Matplotlib's sample data. The whole
map takes some minutes on two cores.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from matplotlib import cbook
from matplotlib.colors import LightSource
from scipy.ndimage import gaussian_filter
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

options = parse_options(__doc__)
raster = cbook.get_sample_data("jacksboro_fault_dem.npz")
truth = raster["elevation"][np.s_[:44, :48] if options.quick else np.s_[:, :]].astype(float)
# Over 30 km the Earth is flat enough. In km east and north the points stay a grid, so products go by FFT.
step_north = 111.2 * raster["dy"]
step_east = 111.2 * raster["dx"] * np.cos(np.radians((raster["ymin"] + raster["ymax"]) / 2))
east, north = step_east * np.arange(truth.shape[1]), step_north * np.arange(truth.shape[0])[::-1]
points = np.stack(np.meshgrid(east, north), axis=-1)

static = np.random.default_rng(0).standard_normal(truth.shape)
cloudiness = sum(width * gaussian_filter(static, width) * width**0.5 for width in (2, 5, 12))
hidden = cloudiness > np.quantile(cloudiness, 0.8)

# A variance in m² and a length scale in km. Rounding to whole metres is noise of variance 1/12.
kernel = 100.0**2 * Matern(1.0, nu=1.5)
# A loose budget shortens the fit. The predictions are those of the exact model at any budget.
model = hk.GaussianProcessRegressor(
    kernel, alpha=1 / 12, method="multiscale", max_kl=10.0, trend="linear", progress=True
)
start = time.perf_counter()
model.fit(points[~hidden], truth[~hidden])
print(f"Fitted {np.sum(~hidden):,} elevations in {time.perf_counter() - start:.1f} s.\n\n{model.summary()}\n")

start = time.perf_counter()
means, deviations = model.predict(points[hidden], return_std=True)
errors = truth[hidden] - means
print(f"Predicted {hidden.sum():,} hidden elevations in {time.perf_counter() - start:.1f} s.")
actual, expected = np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(deviations**2))
print(f"The r.m.s. error is {actual:.1f} m, and the model expects {expected:.1f} m.")
print(f"{np.mean(np.abs(errors) < 1.96 * deviations):.1%} lie within their 95% intervals.\n")
draw = model.sample_y(points[hidden], random_state=0)[:, 0]
print("The factor was given a loose budget of 10 nats, on which the predictions do not depend.")
print(model.validate(measures=["kl", "relative_error", "spectrum"], rng=0))


def under_the_clouds(values, elsewhere):
    image = np.array(np.broadcast_to(elsewhere, truth.shape))
    image[hidden] = values
    return image


def relief(elevations):
    limits = {"vmin": truth.min() - 0.35 * np.ptp(truth), "vmax": truth.max()}
    steps = {"dx": 1000 * step_east, "dy": 1000 * step_north}
    return LightSource().shade(elevations, plt.cm.gist_earth, blend_mode="soft", **steps, **limits)


figure, axes = plt.subplots(2, 2, figsize=(8.6, 8.4), sharex=True, sharey=True, layout="compressed")
panels = {
    f"{np.sum(~hidden):,} elevations, with clouds": np.where(hidden[..., None], 1.0, relief(truth)),
    "Filled in with the kriging mean": relief(under_the_clouds(means, truth)),
    "Filled in with a posterior sample": relief(under_the_clouds(draw, truth)),
    "The standard deviation": under_the_clouds(deviations, np.nan),
}
for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
    image = axis.imshow(panel, extent=(0, east[-1], 0, north[0]), cmap="magma_r")
    axis.set(title=title, xlabel="km east", ylabel="km north")
    axis.label_outer()
figure.colorbar(image, aspect=30, pad=0.02, label="metres")
save_figure(figure, options, "terrain")
