"""Hide cloud-shaped patches of a real elevation map, and fill them in by kriging with honest uncertainty.

The elevations are those around the Jacksboro fault in Tennessee, from Matplotlib's sample data.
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
# The first row is the northernmost, and the file calls its edge ymin.
longitudes = raster["xmin"] + raster["dx"] * (np.arange(truth.shape[1]) + 0.5)
latitudes = raster["ymin"] - raster["dy"] * (np.arange(truth.shape[0]) + 0.5)
lon_lat = np.stack(np.meshgrid(longitudes, latitudes), axis=-1)

static = np.random.default_rng(0).standard_normal(truth.shape)
cloudiness = sum(width * gaussian_filter(static, width) * width**0.5 for width in (2, 5, 12))
hidden = cloudiness > np.quantile(cloudiness, 0.8)

# A variance in m² and a length scale in km. Rounding to whole metres is noise of variance 1/12.
kernel = 100.0**2 * hk.kernels.OnSphere(Matern(1.0, nu=1.5))
# A loose budget shortens the fit. The predictions are those of the exact model at any budget.
model = hk.GaussianProcessRegressor(
    kernel, alpha=1 / 12, method="multiscale", max_kl=10.0, trend="linear", progress=True
)
start = time.perf_counter()
model.fit(lon_lat[~hidden], truth[~hidden])
print(f"Fitted {np.sum(~hidden):,} elevations in {time.perf_counter() - start:.1f} s.\n\n{model.summary()}\n")

start = time.perf_counter()
means, deviations = model.predict(lon_lat[hidden], return_std=True)
errors = truth[hidden] - means
print(f"Predicted {hidden.sum():,} hidden elevations in {time.perf_counter() - start:.1f} s.")
actual, expected = np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(deviations**2))
print(f"The r.m.s. error is {actual:.1f} m, and the model expects {expected:.1f} m.")
print(f"{np.mean(np.abs(errors) < 1.96 * deviations):.1%} lie within their 95% intervals.\n")
draw = model.sample_y(lon_lat[hidden], random_state=0)[:, 0]
print(model.validate(rng=0))


def under_the_clouds(values, elsewhere):
    image = np.array(np.broadcast_to(elsewhere, truth.shape))
    image[hidden] = values
    return image


def relief(elevations):
    limits = {"vmin": truth.min() - 0.35 * np.ptp(truth), "vmax": truth.max()}
    return LightSource().shade(elevations, plt.cm.gist_earth, blend_mode="soft", dx=75, dy=93, **limits)


figure, axes = plt.subplots(2, 2, figsize=(9, 8.6), sharex=True, sharey=True, layout="constrained")
panels = {
    f"{np.sum(~hidden):,} elevations, with clouds": np.where(hidden[..., None], 1.0, relief(truth)),
    "Filled in with the kriging mean": relief(under_the_clouds(means, truth)),
    "Its standard deviation": under_the_clouds(deviations, np.nan),
    "Filled in with a posterior sample": relief(under_the_clouds(draw, truth)),
}
extent = (longitudes[0], longitudes[-1], latitudes[-1], latitudes[0])
for axis, (title, panel) in zip(axes.flat, panels.items(), strict=True):
    image = axis.imshow(panel, extent=extent, aspect=1 / np.cos(np.radians(latitudes.mean())), cmap="magma_r")
    axis.set_title(title)
    axis.locator_params(nbins=4)
    axis.xaxis.set_major_formatter(lambda value, _: f"{-value:.2f}°W")
    axis.yaxis.set_major_formatter("{x:.2f}°N")
    if panel.ndim == 2:
        figure.colorbar(image, location="bottom", shrink=0.7, aspect=30, pad=0.02, label="metres")
save_figure(figure, options, "terrain")
