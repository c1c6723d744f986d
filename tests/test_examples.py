"""The demos in their quick mode, and every example in the README and the manual."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import hodlrkit as hk

ROOT = Path(__file__).parents[1]
DEMOS = sorted((ROOT / "demos").glob("[a-z]*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.name)
def test_a_demo_prints_figures_and_saves_a_picture(demo, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(demo.parent)
    monkeypatch.setattr(sys, "argv", [str(demo), "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(demo), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(r"\d\.\d", output)
    assert not re.search(r"\bnan\b", output)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_has_examples_that_run_and_links_that_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(compile("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), page.name, "exec"), {})
    plt.close("all")
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / target).exists()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    members = [name for name in vars(hk.HODLR) if not name.startswith("_")]
    assert [name for name in hk.__all__ + members if f"`{name}" not in text] == []
