"""Hide cloud-shaped patches of a real elevation map, and fill them in by kriging with honest uncertainty.

The elevations are those around the Jacksboro fault in Tennessee, from Matplotlib's sample data. The demo
then checks the model, asks it for the mean height under each large cloud, and saves it.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import parse_options, save_figure
from matplotlib import cbook
from matplotlib.colors import LightSource
from scipy.ndimage import gaussian_filter, label
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

options = parse_options(__doc__, whole="take the whole map, which is four times as large")
raster = cbook.get_sample_data("jacksboro_fault_dem.npz")
window = np.s_[:44, :48] if options.quick else np.s_[:, :] if options.whole else np.s_[60:240, 130:330]
truth = raster["elevation"][window].astype(float)
# Over 30 km the Earth is flat enough. In km east and north the points stay a grid, so products go by FFT.
step_north = 111.2 * raster["dy"]
step_east = 111.2 * raster["dx"] * np.cos(np.radians((raster["ymin"] + raster["ymax"]) / 2))
east, north = step_east * np.arange(truth.shape[1]), step_north * np.arange(truth.shape[0])[::-1]
points = pd.DataFrame(np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2), columns=["east", "north"])

static = np.random.default_rng(0).standard_normal(truth.shape)
cloudiness = sum(width * gaussian_filter(static, width) * width**0.5 for width in (2, 5, 12))
hidden = cloudiness > np.quantile(cloudiness, 0.8)

known, new = points[~hidden.ravel()], points[hidden.ravel()]

# A variance in m², and length scales in km along and across an angle. The fit shows if the land has a grain.
kernel = 100.0**2 * hk.kernels.Rotated(Matern([1.0, 1.0], nu=1.5), angle=0.0)
# Rounding to whole metres is noise of variance 1/12.
gp = hk.GaussianProcess(kernel, known, noise=1 / 12, trend=["east", "north"], method="multiscale")
start = time.perf_counter()
posterior = gp.fit(truth[~hidden], progress=True)
print(f"Fitted {len(known):,} elevations in {time.perf_counter() - start:.1f} s.\n\n{posterior.summary()}\n")

start = time.perf_counter()
means, deviations = posterior.predict(new, return_std=True)
errors = truth[hidden] - means
print(f"Predicted {len(new):,} hidden elevations in {time.perf_counter() - start:.1f} s.")
actual, expected = np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(deviations**2))
print(f"The r.m.s. error is {actual:.1f} m, and the model expects {expected:.1f} m.")
print(f"{np.mean(np.abs(errors) < 1.96 * deviations):.1%} lie within their 95% intervals.\n")
draw = posterior.sample(new, rng=0)[0]

clouds = label(hidden)[0][hidden]
largest = np.argsort(-np.bincount(clouds))[:3]
is_under = clouds[:, None] == largest
weights = is_under / is_under.sum(axis=0)
for mean, deviation, true in zip(*posterior.average(new, weights), truth[hidden] @ weights, strict=True):
    print(
        f"Mean height under a large cloud: {mean:.1f} m, give or take {deviation:.1f} m. It is {true:.1f} m."
    )

# Without the hidden values we could still check the model: hide squares about as large as the clouds.
rows, columns = np.nonzero(~hidden)
check = posterior.cross_validate((rows // 12 + 2 * (columns // 12)) % 5)
print(f"\n{check}\n")

options.output.mkdir(parents=True, exist_ok=True)
hk.save(options.output / "terrain_model.npz", posterior)
print(f"Saved {options.output / 'terrain_model.npz'}, which hk.load opens")


def under_the_clouds(values, elsewhere):
    image = np.array(np.broadcast_to(elsewhere, truth.shape))
    image[hidden] = values
    return image


def relief(elevations):
    limits = {"vmin": truth.min() - 0.35 * np.ptp(truth), "vmax": truth.max()}
    steps = {"dx": 1000 * step_east, "dy": 1000 * step_north}
    return LightSource().shade(elevations, plt.cm.gist_earth, blend_mode="soft", **steps, **limits)


figure, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
panels = {
    f"{len(known):,} elevations, with clouds": np.where(hidden[..., None], 1.0, relief(truth)),
    "Filled in with the kriging mean": relief(under_the_clouds(means, truth)),
    "Filled in with a posterior sample": relief(under_the_clouds(draw, truth)),
    "The standard deviation": under_the_clouds(deviations, np.nan),
}
for axis, (title, panel) in zip(axes.flat, panels.items(), strict=False):
    image = axis.imshow(panel, extent=(0, east[-1], 0, north[0]), cmap="magma_r")
    axis.set(title=title, xlabel="km east", ylabel="km north")
figure.colorbar(image, cax=axes[1, 0].inset_axes((1.03, 0, 0.04, 1)), label="metres")
posterior.plot_variogram(axes[1, 1]).set(title="Variogram", xlabel="lag (km)", ylabel="semivariance (m²)")
check.plot(axes[1, 2])
save_figure(figure, options, "terrain")
