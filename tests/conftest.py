import os
import signal

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from hodlrkit.support import _threads

matplotlib.use("Agg")
# A shell starts its background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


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


@pytest.fixture(scope="session")
def _session_client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # The scheduler serves a health page even without a dashboard, and its usual port may be taken.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture
def client(_session_client):
    """A Dask client with two worker processes on loopback, also after an earlier test has ended one."""
    _session_client.wait_for_workers(2, timeout=120)
    return _session_client
