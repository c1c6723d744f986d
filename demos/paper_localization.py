"""A Chebyshev polynomial of a sparse matrix, on a subblock, from a neighbourhood of growing radius."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from _common import parse_options, save_figure

import hodlrkit as hk

options = parse_options(__doc__)
side, degrees = (16, [4, 8]) if options.quick else (50, [4, 8, 16, 24])
radii = range(1, max(degrees) // 2 + 3)
path = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
A = scipy.sparse.kronsum(path, path) + 0.1 * scipy.sparse.eye_array(side**2)
eigenvalues, vectors = np.linalg.eigh(A.toarray())

# The same seed picks the same subblock every time. Too small a radius warns, which is the point here.
one_subblock = {"subblock_size": 16, "subblocks": 1, "rng": 0}
warnings.simplefilter("ignore", hk.AccuracyWarning)

figure, axis = plt.subplots(figsize=(6.5, 4))
print(f"p approximates log on the {side} × {side} grid Laplacian + 0.1·I. Relative errors in tr p(A)[S, S]:")
for degree in degrees:
    p = np.polynomial.Chebyshev.interpolate(np.log, degree, domain=[0.1, 8.1])
    exact = hk.subblock_trace(scipy.sparse.diags_array(vectors**2 @ p(eigenvalues)), **one_subblock).value
    errors = [
        abs(hk.subblock_trace(A, p, steps=radius, **one_subblock).value / exact - 1) for radius in radii
    ]
    bare = abs(hk.subblock_trace(A, p, form="f_of_subblocks", **one_subblock).value / exact - 1)
    half = degree // 2
    print(
        f"degree {degree:2}: {bare:.1e} from A[S, S] alone, {errors[half - 2]:.1e} at radius {half - 1}, "
        f"{errors[half - 1]:.1e} at radius {half}"
    )
    axis.semilogy([0, *radii], np.maximum([bare, *errors], 1e-16), "o-", label=f"degree {degree}")
axis.set(xlabel="radius of the neighbourhood", ylabel="relative error", title="Localization of a polynomial")
axis.legend()
save_figure(figure, options, "paper_localization")
