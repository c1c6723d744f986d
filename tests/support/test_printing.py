"""Everything prints where the output is not UTF-8, as with redirected output on Windows."""

import ast
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.support._checks import as_reporter
from hodlrkit.support._errors import printable, warn

ROOT = Path(__file__).parents[2]


def strict_stream(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)


def test_the_readme_example_prints_in_cp1252():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[1]
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    result = subprocess.run([sys.executable, "-c", example], env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr
    assert "KL" in result.stdout.decode("cp1252")
    assert b"\\u" not in result.stderr


@pytest.fixture(scope="module")
def results():
    X = np.random.default_rng(0).random((60, 2))
    A = hk.KernelMatrix(Matern(0.2), X, noise=0.1)
    H = hk.compress(A, tol=1e-2, leaf_size=16, rng=0)
    model = hk.GaussianProcessRegressor(Matern(0.2) + WhiteKernel(0.1), optimizer=None).fit(X, X[:, 0])
    report = hk.validate(A, H, rng=0)
    return [A, H, H.inv(), A.interpolated(1e-3), hk.sparsify(A, rng=0), report, report.kl, model.summary()]


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
def test_results_warnings_and_progress_print(results, monkeypatch, encoding):
    stream = strict_stream(encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    print(*results, results)
    with pytest.warns(hk.AccuracyWarning) as caught:
        warn("B⁻¹A is singular")
    print(caught[0].message)
    as_reporter(True)("Nodes of W⁻ᵀ", 1, 2)
    text = stream.buffer.getvalue().decode(encoding)
    assert all(words in text for words in ("eigenvalues of H^-1A", "B^-1A is", "Nodes of W^-T: 1 of 2"))
    assert "?" not in text


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "σ² ≤ 1     é\nx₀ ± 2     ∂"),
        ("cp1252", "sigma² <= 1 é\nx0 ± 2     ?"),
        ("ascii", "sigma^2 <= 1 e\nx0 +/- 2   ?"),
    ],
)
def test_only_what_cannot_be_encoded_is_spelled_out_and_columns_stay(monkeypatch, encoding, expected):
    monkeypatch.setattr(sys, "stdout", strict_stream(encoding))
    monkeypatch.setattr("locale.getpreferredencoding", lambda _: "utf-8")
    assert printable("σ² ≤ 1     é\nx₀ ± 2     ∂") == expected


def test_no_class_shows_a_sign_without_making_it_printable():
    for path in (ROOT / "hodlrkit").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef) and node.name in ("__str__", "__repr__"):
                source = ast.unparse(node)
                assert source.isascii() or "printable(" in source, f"{path.name}, line {node.lineno}"


def test_the_text_of_each_exception_prints_in_cp1252():
    for path in (ROOT / "hodlrkit").rglob("*.py"):
        raises = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if type(node) is ast.Raise]
        for text in map(ast.unparse, raises):
            assert text.encode("cp1252", "ignore").decode("cp1252") == text, path
