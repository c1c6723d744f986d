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
from hodlrkit.support import _memory, _threads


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


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """A function that puts the process in some groups, and writes their files."""

    def enter(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "membership")
    monkeypatch.setattr(_memory, "_GROUPS_ROOT", tmp_path)
    monkeypatch.setattr(_threads, "_cpu_quota", _memory.cpu_quota)
    monkeypatch.setattr(_threads.os, "sched_getaffinity", lambda _: range(16), raising=False)
    return enter


# In each, a job has 100 MB left and two and a half cores, and the step inside it has no limit of its own.
LIMIT, HELD = 10**12, 10**12 - 10**8
JOBS = {
    "version 2": (
        "0::/slurm/job/step",
        {
            "slurm/job/step/memory.max": "max",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/memory.max": LIMIT,
            "slurm/job/memory.stat": f"anon {HELD}\nfile 999",
            "slurm/job/cpu.max": "250000 100000",
            "slurm/cpu.max": "800000 100000",
        },
    ),
    "version 1": (
        "5:pids:/other\n4:memory:/job/step\n3:cpu,cpuacct:/job/step\n0::/",
        {
            "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
            "memory/job/memory.limit_in_bytes": LIMIT,
            "memory/job/memory.stat": f"rss 0\ntotal_rss {HELD}",
            "memory/other/memory.limit_in_bytes": 1,
            "cpu/job/step/cpu.cfs_quota_us": -1,
            "cpu/job/step/cpu.cfs_period_us": 100000,
            "cpu/job/cpu.cfs_quota_us": 250000,
            "cpu/job/cpu.cfs_period_us": 100000,
        },
    ),
    "a container that sees only its own group": (
        "0::/docker/hidden",
        {"memory.max": LIMIT, "memory.stat": f"anon {HELD}", "cpu.max": "250000 100000"},
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_the_limits_of_every_enclosing_control_group_count(control_groups, job):
    assert _threads.core_count() == 16
    control_groups(*job)
    assert _threads.core_count() == 3
    with pytest.raises(MemoryError, match="200 MB, more than the 100 MB available"):
        surface(5000).toarray()


@pytest.mark.parametrize(
    ("name", "value", "count"),
    [
        ("OMP_NUM_THREADS", "1", 1),
        ("OMP_NUM_THREADS", "3,2", 3),
        ("VECLIB_MAXIMUM_THREADS", "2", 2),
        ("OMP_NUM_THREADS", "0", 16),
        ("OMP_NUM_THREADS", "", 16),
    ],
)
def test_the_environment_limits_threads_where_the_blas_cannot_be_asked(monkeypatch, name, value, count):
    monkeypatch.setattr(_threads, "_libraries", lambda per_thread: [])
    monkeypatch.setattr(_threads, "core_count", lambda: 16)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv(name, value)
    assert _threads.worker_count() == count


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
