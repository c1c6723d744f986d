"""Memory caps, Ctrl-C, threads and the cost of importing."""

import _thread
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern
from threadpoolctl import threadpool_info, threadpool_limits

import hodlrkit as hk


def surface(size=2500):
    return hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((size, 2)), 0.01)


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


CAPPED = """
import resource, numpy as np, hodlrkit as hk
from sklearn.gaussian_process.kernels import RBF
rng = np.random.default_rng(0)
A = hk.KernelMatrix(RBF(0.1), rng.random(10**6), 0.01)
H = hk.compress(hk.KernelMatrix(RBF(0.1), rng.random(50_000), 0.01))
wide = hk.KernelMatrix(RBF(0.5), rng.random((20_000, 12)), 0.01)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 10**6,) * 2)
for request in [
    A.toarray, H.toarray, lambda: hk.compress(wide), lambda: hk.compress(A, leaf_size=10**5),
    lambda: hk.logdet(A, block_size=10**4), lambda: H.sample(10**5),
]:
    try:
        request()
    except MemoryError as error:
        print(error)
print(H.logdet() < 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_requests_that_cannot_fit_are_refused_under_a_memory_cap():
    *errors, is_usable = run(CAPPED).splitlines()
    arguments = ["max_bytes", "max_bytes", "tol", "leaf_size", "block_size", "size"]
    for error, argument in zip(errors, arguments, strict=True):
        assert "needs about" in error
        assert argument in error.split("available")[1]
    assert is_usable == "True"


def test_max_bytes_sets_the_limit():
    with pytest.raises(MemoryError, match="max_bytes allows"):
        hk.compress(surface(), max_bytes=5e6)


def test_full_ranks_are_warned_about():
    A = hk.KernelMatrix(RBF(0.5), np.random.default_rng(0).random((3000, 6)), 0.01)
    with pytest.warns(hk.PerformanceWarning, match="does not pay"):
        hk.compress(A, tol=1e-6, rng=0)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "call", [hk.compress, hk.peel, lambda A: A @ np.ones(A.shape[0])], ids=["compress", "peel", "product"]
)
def test_ctrl_c_stops_a_long_call_and_leaves_all_usable(call, workers):
    calls = []

    def kernel(X, Y):
        calls.append(None)
        if len(calls) == 40:
            _thread.interrupt_main()
        return np.exp(-np.abs(X - Y.T))

    A = hk.KernelMatrix(kernel, np.random.default_rng(0).random(30_000), 0.1)
    with threadpool_limits(workers):
        before = threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            call(A)
        assert threadpool_info() == before
    # Any of these would call the kernel over 2,000 times.
    assert len(calls) < 300
    assert A.entries([5], [5]) == pytest.approx(1.1)


def test_ctrl_c_during_a_factorization_leaves_it_to_be_done_again(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    H, y = hk.compress(surface(700), leaf_size=100, rng=0), np.ones(700)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("hodlrkit.hodlr.factorization._cholesky.sweep", interrupt)
        H.solve(y)
    np.testing.assert_allclose(H @ H.solve(y), y)


def test_threads_share_one_matrix():
    A, targets = surface(), np.random.default_rng(0).standard_normal((16, 2500))
    H = hk.compress(A, rng=0)
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        solutions = np.array(list(pool.map(H.solve, targets)))
    np.testing.assert_allclose(A @ solutions.T, targets.T, rtol=0, atol=1e-5)


def test_the_number_of_threads_changes_only_rounding():
    def results(workers):
        with threadpool_limits(workers):
            A = surface()
            H, G = hk.compress(A, max_kl=0.1, rng=0), hk.peel(A, rank=20, rng=0)
            kl = hk.validate(A, H, measures=["kl"], rng=0).kl.value
            return np.r_[
                kl, H.kl, H.logdet(), H.solve(A.points[:, 0]), H.sample(rng=0)[0], G @ A.points[:, 0]
            ]

    np.testing.assert_allclose(results(1), results(2), rtol=1e-6, atol=1e-8)


def test_a_limit_of_one_thread_is_respected():
    seen = set()

    def kernel(X, Y):
        seen.add(threading.get_ident())
        return np.exp(-np.abs(X - Y.T))

    with threadpool_limits(1):
        hk.KernelMatrix(kernel, np.random.default_rng(0).random(3000)) @ np.ones(3000)
    assert seen == {threading.get_ident()}


def test_importing_loads_nothing_heavy():
    modules = run("import hodlrkit, sys; print(*sys.modules)").split()
    assert "hodlrkit" in modules
    assert not {"matplotlib", "numba", "llvmlite", "sklearn", "distributed"} & set(modules)
