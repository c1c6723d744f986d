import os

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def one_thread_for_each_worker():
    """Parallel test processes already fill the cores. The tests of threads lift this limit."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield
