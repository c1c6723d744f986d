"""Report: its text, its JSON and its pickle."""

import copy
import dataclasses
import json
import math
import pickle
import pickletools

import pytest
from gaussian_pairs import compressed

import hodlrkit as hk


@pytest.fixture(scope="module", params=[9, 4], ids=["definite", "indefinite"])
def report(request):
    return hk.validate(*compressed(request.param), subblocks=1, rng=0)


def with_kl(low, high, converged=True):
    kl = hk.Estimate((low + high) / 2, 0.0, low, high, 96, converged)
    return hk.Report(size=10, confidence=0.95, positive_definite=True, passes=1, matvecs=96, kl=kl)


@pytest.mark.parametrize(
    ("report", "words"),
    [
        (with_kl(1e-4, 1.9e-4), "can stand in for A: with 95% confidence"),
        (with_kl(1e-4, 1.9e-4), "more than 0.0098."),
        (with_kl(0.0, 0.0), "more than 0."),
        (with_kl(0.005, 0.02), "close to A"),
        (with_kl(0.9, 1.1), "too low by 1 nats, give or take 1.4. It can rank"),
        (with_kl(0.9, 1.1), "differ by more than 5.4."),
        (with_kl(4900, 5100), "far from A: on data from A, its log-likelihood is too low by 5,000 nats"),
        (with_kl(1e-4, 2e-4, converged=False), "No verdict"),
        (with_kl(0.0, 0.5), "rounding"),
        (dataclasses.replace(with_kl(0, 1), kl=None), "No verdict"),
    ],
)
def test_the_verdict_follows_the_interval_of_the_kl(report, words):
    assert words in report.to_dict()["verdict"]
    assert words in " ".join(str(report).split())


def test_the_table_is_short_and_names_the_lower_bounds(report):
    lines = str(report).splitlines()
    assert len(lines) <= 13 and max(map(len, lines)) < 80
    assert f"{report.passes} pass" in lines[0] and f"{report.relative_error.value:.2e}" in str(report)
    assert sum("lower bound" in line for line in lines) == 2 * report.positive_definite


def test_to_dict_is_strict_json(report):
    data = report.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    assert data["relative_error"] == dataclasses.asdict(report.relative_error)
    assert data["positive_definite"] is report.positive_definite
    infinite = data["proxy_kl"]["high"] if report.positive_definite else data["kl"]["value"]
    assert infinite is None


def test_a_report_is_frozen(report):
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.kl = None


def test_a_pickle_keeps_everything_and_names_only_the_public_class(report):
    data = pickle.dumps(report)
    for twin in (pickle.loads(data), copy.deepcopy(report)):
        assert vars(twin) == vars(report)
    strings = [argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)]
    assert [text for text in strings if text.startswith(("hodlrkit", "numpy"))] == ["hodlrkit"]


def test_a_first_version_pickle_opens():
    data = (
        b"ccopy_reg\n_reconstructor\n(chodlrkit\nReport\nc__builtin__\nobject\nNtR(dVversion\nI1\nsVsize\nI10\n"
        b"sVconfidence\nF0.95\nsVpositive_definite\nI01\nsVpasses\nI1\nsVmatvecs\nI96\nsVkl\n(dVvalue\nF2.5\n"
        b"sVstderr\nF0.0\nsVlow\nF2.0\nsVhigh\nF3.0\nsVmatvecs\nI96\nsVconverged\nI01\nssb."
    )
    assert pickle.loads(data) == with_kl(2.0, 3.0)
    with pytest.raises(ValueError, match="newer hodlrkit"):
        pickle.loads(data.replace(b"version\nI1", b"version\nI99"))


def test_an_infinite_kl_fails_any_limit():
    assert hk.validate(*compressed(4), measures=["kl"]).kl.high == math.inf


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        (
            hk.Estimate(-123456.78, 0.2, -123457.18, -123456.38, 16),
            "-123456.78 in [-123457.18, -123456.38] (16 products)",
        ),
        (hk.Estimate(-123456.78, 0.0, -123456.78, -123456.78, 0), "-123456.78"),
        (hk.Estimate(-123456.78, 0.0, -123456.78 - 1e-9, -123456.78 + 1e-9, 0), "-123456.78"),
        (hk.Estimate(2.5, 0.1, 2.3, 2.7, 0, False), "2.5 in [2.3, 2.7] (not converged)"),
    ],
)
def test_an_estimate_prints_the_digits_that_its_interval_needs(estimate, text):
    assert str(estimate) == f"{estimate}" == text and f"{estimate:.1f}" == f"{estimate.value:.1f}"
