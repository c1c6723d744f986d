import functools

import pytest

import hodlrkit as hk
from hodlrkit.gp import _setting
from hodlrkit.gp.kriging import _exact
from hodlrkit.hodlr.construction import _from_entries


@pytest.fixture
def never_dense(monkeypatch):
    """Send small problems down the routes of large ones."""
    monkeypatch.setattr(_setting, "DENSE_SIZE", 0)


@pytest.fixture(params=["dense", "hodlr", "multiscale"])
def regressor(request):
    """The estimator in each format. The multiscale budget is tight, so that it can be compared with dense."""
    if request.param == "multiscale":
        request.getfixturevalue("never_dense")
    options = {
        "dense": {},
        "hodlr": {"leaf_size": 40},
        "multiscale": {"method": "multiscale", "max_kl": 1e-4},
    }
    return functools.partial(hk.GaussianProcessRegressor, **options[request.param])


@pytest.fixture(params=["dense", "hodlr", "multiscale"])
def method(request, monkeypatch):
    """Each format by name. The compressed ones work as they do for many points, with no dense factor."""
    monkeypatch.setattr(_from_entries, "_DENSE_SURFACE", 0)
    monkeypatch.setattr(_exact, "LARGEST_DENSE", 0)
    return request.param
