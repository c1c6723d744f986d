import os

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from hodlrkit.support import _threads

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def one_thread_for_each_worker():
    """Parallel test processes already fill the cores. The tests of threads lift this limit."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture
def threads(monkeypatch):
    """Share even the smallest work among four threads, on any machine. Fail if no work was shared."""
    offers, offer = [], _threads._pool.offer
    monkeypatch.setattr(_threads._pool, "offer", lambda calls: (offers.append(len(calls)), offer(calls)))
    with _threads.forced_threads(4):
        yield
    assert offers, "The test asked for threads, but all its work ran on one."
