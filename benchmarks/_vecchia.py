"""GPBoost's Vecchia approximation of a Matérn or RBF covariance, as a peer for the multiscale factor."""

from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk


class Model(NamedTuple):
    nu: float
    length_scale: float
    noise: float
    variance: float = 1.0

    def matrix(self, points):
        kernel = self.variance * Matern(self.length_scale, nu=self.nu)
        return hk.KernelMatrix(kernel, points, noise=self.noise)


def vecchia_logdet(model, points, neighbours):
    """The set-up and one likelihood. For y = 0 that is the log-determinant."""
    import gpboost

    if model.nu == np.inf:
        shape, length = {"cov_function": "gaussian"}, np.sqrt(2) * model.length_scale
    else:
        shape, length = {"cov_function": "matern", "cov_fct_shape": model.nu}, model.length_scale
    peer = gpboost.GPModel(gp_coords=points, gp_approx="vecchia", num_neighbors=neighbours, **shape)
    loss = peer.neg_log_likelihood(np.array([model.noise, model.variance, length]), np.zeros(len(points)))
    return 2 * loss - len(points) * np.log(2 * np.pi)
