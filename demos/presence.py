"""Map the probability of land from a scattered survey that records only "land" or "sea" at each site.

The truth is the coast around Vancouver Island, from Matplotlib's sample data, so the map can be scored.
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import parse_options, save_figure
from matplotlib import cbook
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

options = parse_options(__doc__)
raster = cbook.get_sample_data("topobathy.npz")
is_land = raster["topo"] > 0
longitudes, latitudes = raster["longitude"].astype(float), raster["latitude"].astype(float)
east = 111.2 * np.cos(np.radians(latitudes.mean())) * (longitudes - longitudes[0])
north = 111.2 * (latitudes - latitudes[0])
points = np.stack(np.meshgrid(east, north), axis=-1)
surveyed = np.random.default_rng(0).random(is_land.shape) < (0.03 if options.quick else 0.18)

# A variance of the log odds, and a length scale in km.
gp = hk.GaussianProcess(1.0 * Matern(10.0, nu=0.5), points[surveyed], likelihood="binomial", trend="constant")
posterior = gp.fit(is_land[surveyed])
print(f"{posterior.summary()}\n\n{posterior.cross_validate()}\n")

chances = posterior.predict(points.reshape(-1, 2), part="observation").reshape(is_land.shape)
found, truth = chances[~surveyed], is_land[~surveyed]
brier, guessing = np.mean((found - truth) ** 2), np.mean((is_land[surveyed].mean() - truth) ** 2)
print(
    f"At the other {len(truth):,} cells, {np.mean((found > 0.5) == truth):.1%} are on the right side of 1/2."
)
print(f"The Brier score there is {brier:.3f}, against {guessing:.3f} for the survey's mean.")
is_likely = found > 0.8
print(
    f"Where the map says over 80%, it says {found[is_likely].mean():.1%} on average and "
    f"{truth[is_likely].mean():.1%} is land: Laplace's probabilities are too timid for so sharp a boundary."
)

figure, axes = plt.subplots(1, 2, figsize=(11, 4.4), sharex=True, sharey=True, layout="compressed")
colors = {"cmap": "BrBG_r", "vmin": 0, "vmax": 1}
axes[0].scatter(*points[surveyed].T, c=0.15 + 0.7 * is_land[surveyed], s=6, **colors)
image = axes[1].pcolormesh(east, north, chances, **colors)
axes[1].contour(east, north, is_land, [0.5], colors="black", linewidths=0.5)
titles = f"{surveyed.sum():,} sites: land or sea", "The probability of land, and the true coast"
for axis, title in zip(axes, titles, strict=True):
    axis.set(title=title, xlabel="km east", ylabel="km north", aspect="equal")
    axis.label_outer()
figure.colorbar(image, aspect=30, pad=0.02)
save_figure(figure, options, "presence")
