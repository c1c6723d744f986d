"""``python -m hodlrkit compile``."""

import importlib
import inspect
import pkgutil
import warnings

import pytest

import hodlrkit as hk
from hodlrkit.__main__ import main
from hodlrkit._precompile import JOBS, run_jobs
from hodlrkit.compiled import _jit

TWO_JOBS = """
import os, pathlib, time
from numba.extending import overload
from hodlrkit.compiled._jit import entry_point
FOLDER = pathlib.Path(__file__).parent

def slow(): ...
@overload(slow)
def _slow():
    (FOLDER / f"compiled by {os.getpid()}").touch()
    time.sleep(0.3)
    return lambda: 1

@entry_point
def shared():
    return slow()

def meet(own, other):
    (FOLDER / own).touch()
    while not (FOLDER / other).exists():
        time.sleep(0.01)
    assert shared() == 1

def first(): meet("first", "second")
def second(): meet("second", "first")
"""


def test_jobs_run_side_by_side_and_compile_a_shared_loop_once(tmp_path, monkeypatch):
    (tmp_path / "two_jobs.py").write_text(TWO_JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    jobs = importlib.import_module("two_jobs")
    assert set(run_jobs([jobs.first, jobs.second], 2)) == {jobs.first, jobs.second}
    assert len(list(tmp_path.glob("compiled by *"))) == 1
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_the_jobs_reach_every_loop(threads):
    loops, wrapper = set(), _jit.entry_point(abs).__code__
    for module in pkgutil.walk_packages(hk.__path__, "hodlrkit."):
        values = vars(importlib.import_module(module.name)).values()
        loops |= {value for value in values if getattr(value, "__code__", None) is wrapper}
    assert len(loops) > 10
    for loop in loops:
        inspect.getclosurevars(loop).nonlocals["versions"].clear()
    with warnings.catch_warnings(action="ignore"):
        for job in JOBS:
            job()
    unused = [loop for loop in loops if not inspect.getclosurevars(loop).nonlocals["versions"]]
    assert unused == [], "Add a job that uses these to hodlrkit/_precompile.py."


def test_the_command_reports_each_job(capsys):
    main(["compile", "products", "--processes", "1"])
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("1 of 1") and last.endswith("products")


@pytest.mark.parametrize(
    ("words", "cause"), [(["everything"], "Choose from"), (["--processes=0"], "at least 1")]
)
def test_a_wrong_argument_is_named(words, cause, capsys):
    with pytest.raises(SystemExit):
        main(["compile", *words])
    assert cause in capsys.readouterr().err
