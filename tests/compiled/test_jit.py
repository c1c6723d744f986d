"""When compiled code is kept, when it is made again, and what the user is told."""

import collections
import compileall
import ctypes
import gc
import importlib
import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from hodlrkit.compiled import _cache, _intrinsics, _jit
from hodlrkit.compiled._cache import stamp

Bounds = collections.namedtuple("Bounds", ["low", "high"])
FILES = {
    "constants": """
import numpy as np
from typing import NamedTuple
SCALE, UNUSED, WEIGHTS = 2.0, 5.0, np.array([1.0, 3.0])
class Pair(NamedTuple):
    low: float
    high: float
""",
    "helpers": '''
from numba import types
from numba.extending import intrinsic
from hodlrkit.compiled._jit import helper, if_real, ordered_helper, view_helper
from loops import constants
from loops.constants import WEIGHTS
@intrinsic
def twice(typing, x):
    return x(x), lambda context, builder, _, values: builder.fadd(values[0], values[0])
@helper
def scaled(x):
    """Some words."""
    return twice(x) * constants.SCALE
@view_helper
def tail(x):
    return x[1:]
@if_real(lambda x: x[0] + 10)
def first(x):
    return x[0].real
@helper
def weight():
    return WEIGHTS[1]
@helper
def spare():
    return 100
''',
    "entry": """
from hodlrkit.compiled._jit import entry_point
from loops.helpers import first, scaled, tail, weight
@entry_point
def total(x, pair):
    return scaled(first(tail(x))) + weight() + pair.low
@entry_point
def same(x):
    return x
@entry_point
def dimensions(x):
    return x.ndim
@entry_point
def product(z, w):
    return z * w
""",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A function that writes the package above, with one edit, and imports it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(_cache, "notices", _cache._Notices())
    folder = tmp_path / "loops"
    folder.mkdir()

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "loops"]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def load(old="", new="", keep_sources=True):
        assert old in "".join(FILES.values())
        for name, text in {**FILES, "__init__": ""}.items():
            path, edited = folder / f"{name}.py", text.replace(old, new)
            # Older releases of Numba take a file that was touched for one that has changed.
            if not path.exists() or path.read_text() != edited:
                path.write_text(edited)
        if not keep_sources:
            compileall.compile_dir(folder, legacy=True, quiet=1)
            for path in folder.glob("*.py"):
                path.unlink()
        forget()
        return importlib.import_module("loops.entry")

    yield load
    forget()


needs_own_pipeline = pytest.mark.skipif(not _jit.USES_OWN_PIPELINE, reason="an untested release of Numba")


@pytest.fixture(params=[pytest.param(True, marks=needs_own_pipeline), False], ids=["ours", "Numba's"])
def either_cache(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(_jit, "USES_OWN_PIPELINE", False)
        for options in (_jit._ENTRY_OPTIONS, _jit._HELPER_OPTIONS):
            monkeypatch.delitem(options, "pipeline_class", raising=False)


def stamp_of(entry):
    pair = sys.modules["loops.constants"].Pair(0.0, 1.0)
    return stamp(entry.total.__wrapped__, numba.typeof(pair))


def compilations(call):
    with numba.core.event.install_recorder("numba:compile") as recorder:
        return call(), len(recorder.buffer)


@pytest.mark.parametrize(
    "edit",
    [
        ("2.0, 5.0", "2.5, 5.0"),
        ("1.0, 3.0", "1.0, 4.0"),
        ("low: float\n    high: float", "high: float\n    low: float"),
        ("fadd", "fmul"),
        ("@helper\ndef scaled", "@ordered_helper\ndef scaled"),
        ("x[1:]", "x[2:]"),
        ("+ 10", "+ 11"),
        (".real\n", ".imag\n"),
        ("WEIGHTS[1]", "WEIGHTS[0]"),
    ],
    ids=["constant", "array", "fields", "intrinsic", "options", "view", "real", "complex", "index"],
)
def test_the_stamp_covers_all_that_is_compiled(load, edit):
    assert stamp_of(load(*edit)) != stamp_of(load())


@pytest.mark.parametrize(
    "edit", [("Some words", "Others"), ("\n@", "\n\n# A remark.\n@"), ("5.0", "6.0"), ("100", "101")]
)
def test_the_stamp_covers_nothing_else(load, edit):
    assert stamp_of(load(*edit)) == stamp_of(load())


def test_the_stamp_is_the_same_in_another_process(load, tmp_path):
    code = "import loops.entry as e, hodlrkit.compiled._cache as s; print(s.stamp(e.total.__wrapped__))"
    entry = load()
    entry.total(np.ones(2), Bounds(0.0, 1.0))
    there = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env={**os.environ, "PYTHONHASHSEED": "1"}, text=True
    )
    assert there.strip() == stamp(entry.total.__wrapped__)


def test_code_is_loaded_after_a_docstring_and_compiled_after_a_constant(load, either_cache):
    def total(entry):
        return compilations(lambda: entry.total(np.ones(2), Bounds(0.5, 1.0)))

    assert total(load())[0] == 47.5
    assert total(load("Some words", "Others")) == (47.5, 0)
    assert total(load("2.0, 5.0", "3.0, 5.0"))[0] == 69.5


def test_a_float_is_not_cut_to_the_integer_of_an_earlier_call(load):
    same = load().same
    assert [same(True), same(2), same(2.5)] == [True, 2, 2.5]
    assert compilations(lambda: same(np.int32(3))) == (3, 0)


@pytest.mark.parametrize("is_on", [False, True])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(load, is_on):
    entry = load()
    try:
        gc.enable() if is_on else gc.disable()
        with pytest.raises(numba.TypingError):
            entry.total(1.0, 1.0)
        assert gc.isenabled() == is_on
    finally:
        gc.enable()


def test_ctrl_c_while_llvm_emits_code_is_neither_lost_nor_costs_that_code(load):
    def interrupt(frame, event, _):
        if event == "call" and frame.f_code.co_name == "_raw_object_cache_notify":
            signal.raise_signal(signal.SIGINT)

    same, before = load().same, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sys.setprofile(interrupt)
            same(1.5)
    finally:
        sys.setprofile(None)
        after = signal.signal(signal.SIGINT, before)
    assert after is signal.default_int_handler
    assert compilations(lambda: same(1.5)) == (1.5, 0)


@needs_own_pipeline
def test_an_install_without_sources_compiles_and_caches(load):
    assert load(keep_sources=False).same(1.5) == 1.5
    assert compilations(lambda: load(keep_sources=False).same(1.5)) == (1.5, 0)


def refuse(*_, **__):
    raise PermissionError


@needs_own_pipeline
def test_a_read_only_cache_is_read_and_its_lack_of_room_is_reported(load, monkeypatch, caplog):
    load().same(1.5)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert compilations(lambda: load().same(1.5)) == (1.5, 0)
    assert not caplog.text
    assert load().same(2) == 2
    assert "NUMBA_CACHE_DIR" in caplog.text


@needs_own_pipeline
def test_a_read_only_cache_from_another_cpu_gives_way_to_the_users_cache(load, monkeypatch, tmp_path):
    def write_bytes(path, data, write=Path.write_bytes):
        return refuse() if path.is_relative_to(tmp_path / "cache") else write(path, data)

    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(_cache, "_target", lambda: "another processor")
        load().same(1.5)
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    assert compilations(lambda: load().same(1.5))[1] > 0
    assert compilations(lambda: load().same(1.5)) == (1.5, 0)
    assert [len(list((tmp_path / name).rglob("*.nbc"))) for name in ("cache", "user")] == [1, 1]


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (numba.config, "CPU_NAME"),
        (numba.config, "CPU_FEATURES"),
        (numba, "__version__"),
        (_cache.llvmlite, "__version__"),
        (sys.implementation, "cache_tag"),
    ],
)
def test_the_stamp_covers_the_processor_and_the_versions(load, monkeypatch, owner, name):
    entry = load()
    before = stamp_of(entry)
    monkeypatch.setattr(owner, name, "another")
    assert stamp_of(entry) != before


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], flip_a_bit], ids=["empty", "cut", "flipped"]
)
def test_a_damaged_file_is_a_miss_and_is_replaced(load, either_cache, tmp_path, damage):
    load().same(1.5)
    files = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert files
    for path in files:
        path.write_bytes(damage(path.read_bytes()))
        value, count = compilations(lambda: load().same(1.5))
        assert value == 1.5 and count > 0
        assert compilations(lambda: load().same(1.5)) == (1.5, 0)


def test_a_file_that_can_be_neither_read_nor_replaced_is_a_miss(load, either_cache, tmp_path):
    load().same(1.5)
    for path in list((tmp_path / "cache").rglob("*.nb?")):
        path.unlink()
        path.mkdir()
    assert load().same(1.5) == 1.5


def test_arrays_of_other_dimensions_get_their_own_version(load):
    dimensions = load().dimensions
    assert [dimensions(np.ones((2,) * count)) for count in (3, 2, 1)] == [3, 2, 1]


def test_a_users_complex_product_does_not_inherit_our_fast_math(load, either_cache, monkeypatch):
    # As in a process that has compiled no complex product yet.
    monkeypatch.setattr(_jit.cpu_target.target_context, "cached_internal_func", {})
    monkeypatch.setattr(_jit, "_our_subroutines", {})
    z = 0.1 + 0.7j
    assert load().product(z, z.conjugate()) == pytest.approx(0.5)
    # A fused multiply-add would leave the rounding error of 0.1 * 0.7 in the imaginary part.
    assert numba.njit(error_model="numpy")(lambda z, w: z * w)(z, z.conjugate()).imag == 0


def test_a_blas_with_64_bit_integers_is_refused(monkeypatch):
    @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int64)] * 3)
    def ilaver(major, minor, patch):
        major[0], minor[0], patch[0] = 3, 12, 0

    monkeypatch.setattr(_intrinsics, "_scipy_routine", lambda *_: ctypes.cast(ilaver, ctypes.c_void_p).value)
    with pytest.raises(RuntimeError, match="64-bit integers"):
        _intrinsics.fortran("blas", "dgemm", "zgemm")


UNTESTED_RELEASE = """
import sys, numba, numpy as np
numba.__version__ = "0.999.0"
sys.modules["hodlrkit.compiled._pipeline"] = None  # so that importing it fails
import hodlrkit as hk
from sklearn.gaussian_process.kernels import Matern
points, x = np.random.default_rng(0).random((50, 2)), np.ones(50)
with numba.core.event.install_recorder("numba:compile") as recorder:
    product = hk.KernelMatrix(Matern(0.2), points) @ x
np.testing.assert_allclose(product, Matern(0.2)(points) @ x, rtol=1e-12)
print(len(recorder.buffer))
"""


def test_an_untested_release_of_numba_gets_its_own_compiler_and_cache(tmp_path):
    def compilations_in_a_new_process():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return int(subprocess.check_output([sys.executable, "-c", UNTESTED_RELEASE], env=environment))

    assert compilations_in_a_new_process() > 0
    assert list(tmp_path.rglob("*.nbi"))
    assert compilations_in_a_new_process() == 0


def test_only_our_decorators_register_helpers():
    """The stamp would not see the code behind any other overload."""
    sources = Path(_jit.__file__).parents[1].rglob("*.py")
    pattern = re.compile(r"from numba.* import .*\b(overload|register_jitable)\b")
    assert [path.name for path in sources if pattern.search(path.read_text(encoding="utf-8"))] == ["_jit.py"]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_is_told_once_and_only_of_real_compiling(load, monkeypatch, is_terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: is_terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    for _ in ("compiles", "loads"):
        _cache.notices.has_said_compiling = False
        same = load().same
        same(1), same(1.5)
        assert screen.getvalue().count("compiling") == is_terminal


def test_without_the_jit_the_error_says_why():
    code = "import hodlrkit as hk, numpy as np; hk.compress(np.eye(300)).solve(np.ones(300))"
    result = subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        cwd=Path(_jit.__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert "Unset NUMBA_DISABLE_JIT" in result.stderr.splitlines()[-1]
