"""Tiles, probes and subblocks on a real Dask cluster of processes on loopback."""

import os
import pickle
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern
from test_logdet import grid_laplacian

import hodlrkit as hk
from hodlrkit.support._cluster import Workers

POINTS = np.random.default_rng(0).random((1000, 2))
VECTORS = np.random.default_rng(1).standard_normal((1000, 3))


def assert_same(remote, local):
    np.testing.assert_allclose(
        [remote.value, remote.low, remote.high], [local.value, local.low, local.high], 1e-12
    )
    assert (remote.matvecs, remote.converged) == (local.matvecs, local.converged)


def fatal_once(function, marker, calls=3):
    """``function``, but the first worker to call it a few times ends on the spot."""
    home, count = os.getpid(), [0]

    def wrapped(*arguments):
        count[0] += 1
        if os.getpid() != home and count[0] >= calls:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return function(*arguments)

    return wrapped


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize("count", [0, 1, 37])
def test_the_map_is_the_same_here_and_on_a_cluster(client, is_remote, count):
    workers = Workers(client if is_remote else None, lambda item, a, b: a * item + b)
    items = range(count)
    assert workers.map(items, 2, 1) == [2 * item + 1 for item in items]
    kept = workers.map(items, 2, 1, prepare=lambda item: -item, keep=lambda item, result: (item, result))
    assert kept == [(item, 1 - 2 * item) for item in items]


def test_few_prepared_items_wait_at_a_time(client):
    waiting, counts = set(), []

    def prepare(item):
        waiting.add(item)
        counts.append(len(waiting))
        return item

    Workers(client, abs).map(range(20), prepare=prepare, keep=lambda item, result: waiting.remove(item))
    assert len(counts) == 20 and max(counts) <= 4


def test_an_upload_that_failed_is_sent_again(client, tmp_path):
    installed = tmp_path / "installed"

    def import_on_worker():
        if not installed.exists():
            raise ModuleNotFoundError("No module named 'my_kernels'")
        return lambda left, right: left @ right.T

    class Kernel:
        def __call__(self, left, right):
            return left @ right.T

        def __reduce__(self):
            return import_on_worker, ()

    A = hk.KernelMatrix(Kernel(), POINTS, client=client)
    with pytest.raises(ModuleNotFoundError, match="my_kernels"):
        A @ VECTORS
    installed.touch()
    np.testing.assert_allclose(A @ VECTORS, POINTS @ (POINTS.T @ VECTORS), rtol=0, atol=1e-11)


def test_tiles_give_the_dense_product(client):
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), POINTS, 0.1, client=client)
    np.testing.assert_allclose(
        A @ VECTORS, Matern(0.2, nu=1.5)(POINTS) @ VECTORS + 0.1 * VECTORS, rtol=0, atol=1e-11
    )
    copy = pickle.loads(pickle.dumps(A))
    assert copy._cluster is None
    np.testing.assert_array_equal(A @ VECTORS[:, 0], copy @ VECTORS[:, 0])


def test_tiles_of_a_complex_kernel_and_its_adjoint(client):
    def kernel(left, right):
        return np.exp(1j * left[:, :1] - right[:, 1])

    A, dense = hk.KernelMatrix(kernel, POINTS, client=client), kernel(POINTS, POINTS)
    np.testing.assert_allclose(A @ VECTORS, dense @ VECTORS, rtol=0, atol=1e-11)
    np.testing.assert_allclose(A.H @ VECTORS, dense.conj().T @ VECTORS, rtol=0, atol=1e-11)


def test_data_is_sent_once_and_only_workers_use_it(client):
    home, sent, used = os.getpid(), [], []

    class Watched:
        def __init__(self, function):
            self.function = function

        def __call__(self, *arguments):
            used.append(os.getpid())
            return self.function(*arguments)

        def __reduce__(self):
            sent.append(os.getpid())
            return (lambda function: function), (self.function,)

    A = hk.KernelMatrix(Watched(lambda left, right: left @ right.T), POINTS, client=client)
    used.clear()
    for _ in range(3):
        np.testing.assert_allclose(A @ VECTORS, POINTS @ (POINTS.T @ VECTORS), rtol=0, atol=1e-11)
    assert sent == [home]
    estimate = hk.trace(Watched(np.cumsum), size=50, block_size=4, rtol=0.1, client=client, rng=0)
    assert estimate.matvecs > 32
    assert sent == [home, home]
    assert used == []


@pytest.mark.parametrize("method", ["bolt", "slq", "hutchinson", "hutch++", "xtrace", "xnystrace"])
def test_probes_give_the_local_answer(client, method):
    matrix, _ = grid_laplacian(12, 1.0)
    options = {"f": lambda x: np.sqrt(x), "method": method, "block_size": 8, "rtol": 0.02, "rng": 5}
    assert_same(hk.trace(matrix, client=client, **options), hk.trace(matrix, **options))


def test_a_preconditioned_logdet_gives_the_local_answer(client):
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), POINTS[:300], 0.1, client=client)
    options = {"preconditioner": hk.compress(A, max_kl=1, rng=0), "block_size": 4, "blocks": 2, "rng": 0}
    assert_same(hk.logdet(A, client=client, **options), hk.logdet(A, **options))


@pytest.mark.parametrize("form", ["subblocks_of_f", "f_of_subblocks"])
def test_subblocks_give_the_local_answer(client, form):
    matrix, _ = grid_laplacian(12, 1.0)
    options = {"subblock_size": 10, "subblocks": 5, "form": form, "rng": 0}
    remote = hk.subblock_trace(matrix, np.log, client=client, **options)
    assert_same(remote, hk.subblock_trace(matrix, np.log, **options))


def test_errors_and_warnings_reach_the_caller(client):
    with pytest.raises(hk.NotPositiveDefiniteError):
        hk.logdet(-np.eye(100), blocks=4, client=client)
    with pytest.warns(hk.AccuracyWarning, match="Raise blocks"):
        hk.trace(np.ones((100, 100)), rtol=1e-6, blocks=2, client=client)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be pickled"):
        hk.trace(lambda vector: lock and vector, size=100, client=client)


def test_a_lost_worker_does_not_change_a_product(client, tmp_path):
    kernel = fatal_once(lambda left, right: np.exp(-left @ right.T), tmp_path / "lost", calls=3)
    A, local = hk.KernelMatrix(kernel, POINTS, client=client), hk.KernelMatrix(kernel, POINTS) @ VECTORS
    for _ in range(2):
        np.testing.assert_allclose(A @ VECTORS, local, rtol=1e-12)
    assert (tmp_path / "lost").exists()


def test_a_lost_worker_does_not_change_an_estimate(client, tmp_path):
    multiply = fatal_once(np.linspace(1, 2, 100).__mul__, tmp_path / "lost", calls=30)
    options = {"size": 100, "block_size": 4, "blocks": 12, "rng": 0}
    assert_same(hk.logdet(multiply, client=client, **options), hk.logdet(multiply, **options))
    assert (tmp_path / "lost").exists()


def test_a_restart_loses_nothing_between_products_or_during_one(client):
    def kernel(left, right):
        return np.exp(-left @ right.T)

    A = hk.KernelMatrix(kernel, POINTS, client=client)
    before = A @ VECTORS
    distributed = sys.modules["distributed"]
    signal = distributed.Event()

    def add(item, step):
        # The last task is still to be done when the cluster restarts, as it waits for a signal.
        if item == 2:
            distributed.secede()  # The first task may be queued behind it, on a worker with one thread.
            assert signal.wait(timeout=120)
        return item + step

    def restart_after_the_first(item, result):
        if item == 1:
            client.restart()
            signal.set()
        return result

    assert Workers(client, add).map([1, 2], 10, keep=restart_after_the_first) == [11, 12]
    np.testing.assert_array_equal(A @ VECTORS, before)


def test_a_closed_client_is_named(client):
    with type(client)(client.scheduler.address, set_as_default=False) as second:
        used, unused = (hk.KernelMatrix(lambda X, Y: X @ Y.T, POINTS, client=second) for _ in range(2))
        used @ VECTORS
        with pytest.raises(RuntimeError, match="client is closed"):
            Workers(second, time.sleep).map([0, 0.2], keep=lambda item, result: second.close())
    for call in (
        lambda: used @ VECTORS,
        lambda: unused @ VECTORS,
        lambda: hk.trace(np.eye(100), client=second),
    ):
        with pytest.raises(RuntimeError, match="client is closed"):
            call()


def test_all_else_works_without_dask():
    script = """
import sys
sys.modules.update(dask=None, distributed=None, cloudpickle=None)
import numpy as np, hodlrkit as hk
A = hk.KernelMatrix(lambda X, Y: X @ Y.T, [0.0, 1.0, 3.0], noise=1)
print(round(np.exp(hk.logdet(A).value)), hk.subblock_trace(A, subblock_size=3, subblocks=1).value)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert output.stdout.split() == ["11", "13.0"]
