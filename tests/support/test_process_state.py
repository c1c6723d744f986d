"""The process is left as it was found: under threads, Ctrl-C, fork and shutdown."""

import contextlib
import os
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from sklearn.gaussian_process.kernels import RBF
from threadpoolctl import threadpool_info, threadpool_limits

import hodlrkit as hk
from hodlrkit.support import _threads
from hodlrkit.support._threads import cancelled, run_tasks, safe_blas, serial_blas, worker_count


def blas_limits():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2):
        yield


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_tasks_run_side_by_side_and_keep_their_order(threads):
    all_four = threading.Barrier(4, timeout=60)

    def task(item):
        all_four.wait()
        return item, worker_count(), np.geterr()["over"]

    with np.errstate(over="raise"):
        assert run_tasks(task, range(8)) == [(item, 1, "raise") for item in range(8)]


def test_each_task_runs_once_even_if_iterators_are_not_atomic(threads, monkeypatch):
    class Range(list):
        """As in free-threaded Python, another thread can step in between reading and advancing."""

        def __iter__(self):
            self.position = 0
            return self

        def __next__(self):
            position = self.position
            if position == len(self):
                raise StopIteration
            time.sleep(1e-4)
            self.position = position + 1
            return self[position]

    monkeypatch.setattr(_threads, "range", lambda count: Range(range(count)), raising=False)
    runs = []
    run_tasks(lambda item: (time.sleep(1e-4), runs.append(item)), range(200))
    assert sorted(runs) == list(range(200))


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_cancels_the_other_tasks_and_reaches_the_caller(threads, in_caller):
    all_four, caller, ended = threading.Barrier(4, timeout=60), threading.current_thread(), []

    def task(item):
        all_four.wait()
        try:
            if (threading.current_thread() is caller) == in_caller:
                raise ZeroDivisionError
            while not cancelled():
                threading.Event().wait(0.001)
        finally:
            ended.append(item)

    with pytest.raises(ZeroDivisionError):
        run_tasks(task, range(100))
    assert sorted(ended) == [0, 1, 2, 3]
    assert not cancelled()


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_calls_restore_the_limit_and_leave_the_user_in_control(two_blas_threads, first_to_leave):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        callers = [(one, serial_blas()), (other, serial_blas())]
        for thread, hold in callers:
            thread.submit(hold.__enter__).result()
        for thread, hold in (callers[first_to_leave], callers[1 - first_to_leave]):
            assert thread.submit(blas_limits).result() == {1}
            thread.submit(hold.__exit__, None, None, None).result()
        assert blas_limits() == {2}
        with threadpool_limits(3):
            assert blas_limits() == {3}


def test_a_limit_that_the_user_sets_meanwhile_stays(two_blas_threads):
    with ThreadPoolExecutor(1) as thread:
        hold = serial_blas()
        thread.submit(hold.__enter__).result()
        threadpool_limits(3)
        thread.submit(hold.__exit__, None, None, None).result()
    assert blas_limits() == {3}


@pytest.mark.parametrize(("size", "limit"), [(2_000, 2), (16_000, 1)])
def test_only_a_large_dense_factorization_is_held_to_one_thread(two_blas_threads, size, limit):
    with safe_blas(size):
        assert blas_limits() == {limit}
    assert blas_limits() == {2}


@pytest.mark.parametrize("caller", ["likelihood", "validation"])
def test_large_dense_factorizations_run_under_that_hold(two_blas_threads, monkeypatch, caller):
    def factorize(*arguments, **options):
        limits.update(blas_limits())
        return dpotrf(*arguments, **options)

    limits, dpotrf = set(), scipy.linalg.lapack.dpotrf
    monkeypatch.setattr(scipy.linalg.lapack, "dpotrf", factorize)
    monkeypatch.setattr(_threads, "_LARGEST_THREADED_FACTORIZATION", 10)
    if caller == "likelihood":
        hk.GaussianProcess(RBF(), np.arange(20.0), noise=0.1, method="dense").log_likelihood(np.ones(20))
    else:
        hk.kl_divergence(np.eye(20), 2 * np.eye(20))
    assert limits == {1}


def test_a_blas_with_a_limit_for_each_thread_is_held_in_each(threads, monkeypatch):
    class LikeMKL:
        local = threading.local()
        num_threads = property(lambda self: getattr(self.local, "limit", 8))

        def set_num_threads(self, limit):
            self.local.limit = limit

    def task(_):
        both.wait()
        return blas.num_threads

    blas, both, fresh_pool = LikeMKL(), threading.Barrier(2, timeout=60), _threads._Pool()
    monkeypatch.setattr(_threads, "_libraries", lambda per_thread: [blas] * per_thread)
    for name, value in vars(fresh_pool).items():
        monkeypatch.setattr(_threads._pool, name, value)
    assert run_tasks(task, range(2)) == [1, 1]
    assert blas.num_threads == 8


@pytest.mark.parametrize("parallel", [False, True])
def test_ctrl_c_at_any_moment_leaves_no_trace(threads, two_blas_threads, parallel):
    def interrupt(frame, event, _):
        # Python handles a signal as a function starts or resumes, and after a call into C.
        if event in ("call", "c_return") and frame.f_code.co_filename in files:
            state.moments -= 1
            if state.moments == 0:
                raise KeyboardInterrupt

    files = {_threads.__file__, contextlib.__file__}
    libraries = _threads._libraries(False) + _threads._libraries(True)
    run_tasks(abs, range(4))
    for moment in range(1, 1000):
        state = types.SimpleNamespace(moments=moment, kept=None)
        try:
            sys.setprofile(interrupt)
            run_tasks(abs, range(4), parallel=parallel)
        except KeyboardInterrupt as error:
            # A prompt keeps the last traceback, and so all that its frames refer to.
            state.kept = error
        finally:
            sys.setprofile(None)
        assert {blas.num_threads for blas in libraries} == {2}, moment
        assert (worker_count(), cancelled()) == (4, False)
        if state.moments > 0:
            break
    assert 20 < moment < 999
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(run_tasks, abs, [-1, -2]).result(60) == [1, 2]


SET_UP = """
import atexit, os, signal, sys, threading, time, warnings
import numpy as np, hodlrkit as hk
from threadpoolctl import threadpool_info, threadpool_limits
from hodlrkit.support import _threads
warnings.simplefilter("ignore", DeprecationWarning)
threadpool_limits(2)
_threads.core_count, _threads._FLOPS_WORTH_A_THREAD = lambda: 2, 0
x = np.random.default_rng(0).random(1500)
dense = np.exp(-np.abs(x[:, None] - x)) + np.eye(1500)

def kernel(X, Y):
    return np.exp(-np.abs(X - Y.T))

def multiply(kernel=kernel):
    return np.allclose(hk.KernelMatrix(kernel, x, 1.0) @ x, dense @ x)

def in_child(check):
    if not (child := os.fork()):
        signal.alarm(200)
        os._exit(0 if check() and {each["num_threads"] for each in threadpool_info()} == {2} else 1)
    print(os.waitpid(child, 0)[1] == 0, flush=True)
"""


def test_products_work_after_the_main_thread_has_ended():
    code = """
atexit.register(lambda: print(multiply()))
threading.Thread(target=lambda: (threading.main_thread().join(), print(multiply()))).start()
"""
    assert run(SET_UP + code) == ["True", "True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_child_works_whatever_another_thread_was_doing_at_the_fork(tmp_path):
    (tmp_path / "slow.py").write_text("import __main__, time\n__main__.inside.set()\ntime.sleep(0.2)")
    code = f"""
import functools, importlib

def fork_during(work, check):
    global inside, forked
    inside, forked = threading.Event(), threading.Event()
    thread = threading.Thread(target=work)
    thread.start()
    inside.wait()
    in_child(check)
    forked.set()
    thread.join()

def pause(home=os.getpid()):
    if os.getpid() == home:
        inside.set()
        forked.wait()

def paused_kernel(X, Y):
    if _threads._current_job.get():
        pause()
    return kernel(X, Y)

fork_during(lambda: multiply(paused_kernel), multiply)

hk.__path__.append({str(tmp_path)!r})
load = functools.partial(importlib.import_module, "hodlrkit.slow")
fork_during(load, load)

import numba.core.event
from hodlrkit.compiled._jit import entry_point

class Compiling(numba.core.event.Listener):
    def on_start(self, event):
        inside.set()
        time.sleep(0.2)
    def on_end(self, event):
        pass

double = entry_point(lambda value: 2 * value)
with numba.core.event.install_listener("numba:compile", Compiling()):
    fork_during(lambda: double(1), lambda: double(1.5) == 3)

from hodlrkit.hodlr.factorization._cholesky import Cholesky
H, factorize = hk.compress(dense[:300, :300]), Cholesky.__init__
hk.compress(dense[:300, :300]).solve(x[:300])
Cholesky.__init__ = lambda *arguments, **options: pause() or factorize(*arguments, **options)
fork_during(H.logdet, lambda: np.isclose(H.logdet(), np.linalg.slogdet(dense[:300, :300])[1]))

hk.KernelMatrix.slow = functools.cached_property(lambda self: pause() or True)
hk.KernelMatrix.slow.__set_name__(hk.KernelMatrix, "slow")
fork_during(lambda: hk.KernelMatrix(kernel, x).slow, lambda: hk.KernelMatrix(kernel, x).slow)
"""
    assert run(SET_UP + code) == 5 * ["True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_fork_lets_the_compiler_log_whichever_was_imported_first():
    code = """
import os, signal, threading, time
import hodlrkit
import logging
from numba.core.compiler_lock import global_compiler_lock

def compile_and_log():
    with global_compiler_lock:
        inside.set()
        time.sleep(0.2)
        print(logging.getLogger("logged").name, flush=True)

inside = threading.Event()
threading.Thread(target=compile_and_log).start()
inside.wait()
signal.alarm(30)
if not os.fork():
    os._exit(0)
"""
    assert run(code) == ["logged"]
