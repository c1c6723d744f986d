"""What the tests of each earlier release share."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose


def loader_of(pickles):
    """A fixture that opens these pickles by name: as released, and after pickling them again."""

    @pytest.fixture(params=["as released", "pickled again"])
    def load(request):
        def by_name(name):
            value = pickle.loads(pickles[name])
            return value if request.param == "as released" else pickle.loads(pickle.dumps(value))

        return by_name

    return load


def load_in_new_process(pickled):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", code], input=pickled, check=True)


def assert_near(actual, expected, tolerance=1e-7):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
