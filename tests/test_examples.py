"""The demos in their quick mode, and every example in the README and the manual."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from vega_datasets import local_data

import hodlrkit as hk

ROOT = Path(__file__).parents[1]
DEMOS = sorted((ROOT / "demos").glob("[a-z]*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Printout(str):
    """What a demo printed."""

    def figures(self, pattern):
        """The numbers at each # of a regular expression: one array for each #, over all the matches."""
        number = r"([-+]?\d[\d,]*\.?\d*(?:e[-+]\d+)?)"
        matches = [match.groups() for match in re.finditer(pattern.replace("#", number), self, re.M)]
        assert matches, f"Nothing matches {pattern!r} in:\n{self}"
        columns = np.array([[float(text.replace(",", "")) for text in match] for match in matches]).T
        return columns[0] if len(columns) == 1 else columns


# Each demo has a function check_<its name>, which gets its printout and its global variables.


def check_approximations(out, _):
    budgets, kl = out.figures(r"^  (?:HODLR|multiscale) +# +\S+ +#")
    assert len(kl) == 6 and all(kl < budgets)
    kl, proxies = out.figures(r"^  (?:taper|Nystroem|RBFSampler) +\S+ +\S+ +# +#")
    assert len(kl) == 7 and all(kl > 1) and all(proxies < 1.3 * kl)


def check_bayesian(out, names):
    low, median, high = out.figures("^cycles a day +# +# +#")
    assert low < high and median == pytest.approx(1, abs=1e-3)
    assert out.figures("within # nats") < 1e-6
    theta, y = names["thetas"][-1], names["temperatures"] - 50
    dense = dense_log_likelihood(names["kernel"].clone_with_theta(theta)(names["days"]), y)
    assert names["gp"].log_likelihood(y, theta) == pytest.approx(dense, abs=1e-4)


def check_budget(out, _):
    budgets, kl = out.figures(r"max_kl=#: .* MB, KL #")
    assert len(kl) == 3 and all(kl <= budgets) and all(kl > budgets / 10)


def check_integral_equation(out, _):
    assert all(out.figures("error #") < 1e-9)
    plain, preconditioned = out.figures("after # steps")
    assert preconditioned < plain / 3


def check_oscillatory(out, _):
    for measure in ("KL", "W2²", "relative error"):
        dense, low, high = out.figures(rf"^  {measure} +# +\S+ +\[#, #\]")
        assert all(low <= dense) and all(dense <= high) and all(high < 2 * dense)
    dense, proxies = out.figures(r"\(lower bound\) +# +#")
    assert all(proxies <= dense)
    extremes = out.figures("# to # dense, # to # estimated")
    assert extremes[2:] == pytest.approx(extremes[:2], abs=2e-4)


def check_paper_gram(out, _):
    errors, reported, theory = out.figures(r"^ +[\d.]+ +# +\S+ +\S+ +# +#$")
    assert reported == pytest.approx(theory, rel=0.1)
    assert all(errors < 2 * theory)


def check_paper_kl(out, _):
    errors = out.figures(r"^[a-z+]+ +# +# +\d+$")
    assert errors.shape == (2, 5) and errors.max() < 0.2
    dense, bolt, hutchinson = out.figures("dense slogdet +# .* bolt +# .* hutchinson +#")
    assert bolt == pytest.approx(dense, rel=0.05)
    assert hutchinson == pytest.approx(dense, rel=0.1)


def check_paper_localization(out, _):
    """A polynomial of degree d is exact from a radius of d / 2, and no sooner."""
    degrees, too_near, exact, radii = out.figures(r"degree +#: .* # at radius \d+, # at radius #")
    assert all(radii == degrees / 2) and all(exact < 1e-12) and all(too_near > 1e-6)


def check_paper_memory(out, _):
    dense = out.figures(r"dense slogdet: .* s, #")
    low, high = out.figures(r"in \[#, #\]")
    assert all(low <= dense) and all(dense <= high)
    assert high[-1] - low[-1] < 0.1 * abs(dense)


def check_paper_mnist(out, _):
    assert out.figures("within # of finite differences") < 1e-6
    # Guessing gets 10%.
    assert out.figures("#% plain, #% with the penalty").min() > 20


def check_paper_precision(out, _):
    dense, kl, proxies = out.figures(r"(?:band of 10|1,000 samples, least squares) +# +# +#")
    assert kl == pytest.approx(dense, rel=2e-3)
    assert all(proxies < dense)
    assert re.search(r"^20 samples, least squares .* singular", out, re.M)


def check_paper_spectra(out, _):
    """With the most products, BOLT wins on the flat spectrum and XTrace on the decaying one."""
    bolt, xtrace, hutchinson = (out.figures(rf"^{name} +\S+ +#") for name in ("bolt", "xtrace", "hutchinson"))
    assert bolt[0] < min(xtrace[0], hutchinson[0])
    assert xtrace[1] < min(bolt[1], hutchinson[1]) / 10
    assert out.figures(" #%$").mean() >= 90


def check_paper_wishart(out, _):
    sizes, full_rank = out.figures("#: #%")
    assert all(full_rank == 100 * (sizes <= 50))
    assert out.figures("p = #") > 0.01


def check_real_data(out, _):
    table = local_data.seattle_temps()[:400]
    days = ((table["date"] - table["date"].min()) / np.timedelta64(1, "D")).to_numpy()
    daily = hk.kernels.OscillatoryExponential(60, 1)
    kernel = 80 * Matern(90, nu=2.5) + 15 * daily + Matern(0.25, nu=1.5) + WhiteKernel(0.05)
    dense = dense_log_likelihood(kernel(days[:, None]), table["temp"] - table["temp"].mean())
    assert out.figures("Log-likelihood #")[0] == pytest.approx(dense, abs=0.01)
    assert all(out.figures("residual against the true matrix #") < 1e-8)
    assert all(out.figures(r"KL divergence \(nats\) +#") < 1e-6)


def check_regression(out, names):
    model = names["model"]
    covariance = model.kernel_(model.X_train_) + model.alpha * np.eye(len(model.y_train_))
    dense = dense_log_likelihood(covariance, model.y_train_)
    assert out.figures("Log-likelihood #") == pytest.approx(dense, abs=0.06)
    error, covered = out.figures("r.m.s. error # °F, #% within")
    assert error < np.std(names["temperatures"]) / 5
    assert covered >= 90


def check_presence(out, _):
    assert out.figures("#% are on the right side") > 85
    brier, guessing = out.figures("score there is #, against #")
    assert brier < guessing / 2
    said, found = out.figures("it says #% on average and #% is land")
    assert 80 < said < found
    assert np.diff(out.figures(r"^(?:model|trend alone) +\S+ +\S+ +#")) > 0.2


def check_terrain(out, names):
    actual, expected = out.figures("error is # m, and the model expects # m")
    assert actual < np.std(names["truth"]) / 2
    assert actual == pytest.approx(expected, rel=0.25)
    assert 90 <= out.figures("#% lie within their 95% intervals") <= 99
    means, deviations, true = out.figures("cloud: # m, give or take # m. It is # m")
    assert len(means) == 3 and all(np.abs(means - true) < 3 * deviations)
    rmse, crps, coverage = out.figures(r"^(?:model|trend alone) +# +# +\S+ +#%")
    assert rmse[0] < rmse[1] and crps[0] < crps[1] and coverage[0] > 85
    loaded = hk.load(names["options"].output / "terrain_model.npz")
    assert loaded.predict(names["new"]) == pytest.approx(names["means"])


def dense_log_likelihood(covariance, y):
    return -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.name)
def test_a_demo_prints_the_right_figures_and_saves_a_picture(demo, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(demo.parent)
    monkeypatch.setattr(sys, "argv", [str(demo), "--quick", "--output", str(tmp_path)])
    names = runpy.run_path(str(demo), run_name="__main__")
    out = Printout(capsys.readouterr().out)
    assert not re.search(r"\bnan\b", out)
    assert list(tmp_path.glob("*.png"))
    globals()[f"check_{demo.stem}"](out, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_has_examples_that_run_and_links_that_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(compile("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), page.name, "exec"), {})
    plt.close("all")
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), (name, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    members = [name for name in vars(hk.HODLR) if not name.startswith("_")]
    assert [name for name in hk.__all__ + members if f"`{name}" not in text] == []
