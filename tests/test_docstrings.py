"""``help`` describes every argument of every public name, with an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
from fixtures.record_release import public_names

# scikit-learn adds the methods for routing metadata to every estimator.
PUBLIC = {
    name: value
    for name, value in public_names().items()
    if (callable(value) or inspect.isdatadescriptor(value))
    and not re.search(r"\.(set_\w+_request|hyperparameter_\w+)$", name)
}


def section(value, *titles):
    """The text under some headings of a NumPy-style docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.M)
    return "\n".join(text for title, text in zip(parts[::2], parts[1::2], strict=True) if title in titles)


def described_names(text):
    """The names of the entries that have an indented description under them."""
    entries = re.findall(r"^([\w*][\w*, ]*?)(?: :.*)?\n +\S", text, re.M)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def arguments(value):
    if inspect.isclass(value) and (issubclass(value, BaseException) or getattr(value, "_is_protocol", False)):
        return []
    names = inspect.signature(value).parameters if callable(value) else []
    return [name for name in names if name != "self" and not name.startswith("_")]


def gaps(name, value):
    titles = ["Parameters", "Attributes"] if dataclasses.is_dataclass(value) else ["Parameters"]
    # The formats are made by functions, and their constructors take private types.
    asked = [] if name in ("HODLR", "Multiscale", "Posterior") else arguments(value)
    found = [each for each in asked if each not in described_names(section(value, *titles))]
    if not inspect.getdoc(value):
        found.append("a docstring")
    if "." not in name.removeprefix("kernels.") and ">>>" not in section(value, "Examples"):
        found.append("Examples")
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_help_is_complete(name):
    assert gaps(name, PUBLIC[name]) == []


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    output, flags = [], doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=output.append)
    plt.close("all")
    assert result.attempted and not result.failed, "".join(output)


def test_gaps_are_found():
    def function(a, b, *, c, d, **options) -> int:
        """Mentions d, but only here.

        Parameters
        ----------
        a, b : int
            Described.
        c : int
        **options
            Described.
        """

    assert gaps("function", function) == ["c", "d", "Examples"]
