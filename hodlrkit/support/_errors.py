"""The library's exception, warnings and logger, and text that can be printed anywhere."""

import contextlib
import contextvars
import locale
import logging
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator

import numpy as np

logger = logging.getLogger("hodlrkit")

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_IN_ASCII = {
    **{"⁻¹": "^-1", "⁻ᵀ": "^-T", "¹": "^1", "²": "^2", "³": "^3", "ᵀ": "^T", "ᴴ": "^H", "°": " degrees"},
    **{"×": "x", "·": "*", "−": "-", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt ", "…": "..."},
}


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """An operation needs a positive definite matrix and did not get one.

    Examples
    --------
    >>> import numpy as np, hodlrkit as hk
    >>> try:
    ...     hk.compress(-np.eye(4)).sample()
    ... except hk.NotPositiveDefiniteError:
    ...     print("no Gaussian has this covariance")
    no Gaussian has this covariance
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for.

    Examples
    --------
    Make inaccuracy an error:

    >>> import warnings, numpy as np, hodlrkit as hk
    >>> with warnings.catch_warnings(action="error", category=hk.AccuracyWarning):
    ...     try:
    ...         hk.trace(np.ones((100, 100)), rtol=1e-6, blocks=2, rng=0)
    ...     except hk.AccuracyWarning:
    ...         print("two blocks of probes are too few")
    two blocks of probes are too few
    """


class PerformanceWarning(UserWarning):
    """A request will take far more time or memory than its size suggests.

    Examples
    --------
    Accept the cost, and silence the warning:

    >>> import warnings, numpy as np, hodlrkit as hk
    >>> with warnings.catch_warnings(action="ignore", category=hk.PerformanceWarning):
    ...     H = hk.compress(np.random.default_rng(0).random((100, 100)))
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first caller outside the package."""
    frame = sys._getframe()
    if (once := _once.get()) is not None:
        given, note = once
        caller = sys._getframe(1)
        place = f"{caller.f_code.co_filename}:{caller.f_lineno}"
        if place in given:
            return
        given.add(place)
        message = f"{message} {note}"
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextlib.contextmanager
def each_warning_once(given: set[str], note: str) -> Iterator[None]:
    """Skip the warnings whose lines of source are in ``given``. Add the others to it, and the note to them.

    Python's own filter would repeat a warning whenever a number in it changes, and is not safe in threads.
    """
    token = _once.set((given, note))
    try:
        yield
    finally:
        _once.reset(token)


_once: contextvars.ContextVar[tuple[set[str], str] | None] = contextvars.ContextVar("once", default=None)


def printable(text: str) -> str:
    """Spell out the signs that standard output or a text file cannot encode, as on Windows with cp1252."""
    encodings = [getattr(sys.stdout, "encoding", None) or "utf-8", locale.getpreferredencoding(False)]

    def can_encode(signs: str) -> bool:
        return all(signs.encode(encoding, "ignore").decode(encoding) == signs for encoding in encodings)

    def rewrite(cell: re.Match[str]) -> str:
        words = cell["words"]
        for signs, spelling in _IN_ASCII.items():
            if not can_encode(signs):
                words = words.replace(signs, spelling)
        words = "".join(sign if can_encode(sign) else _spelled_out(sign) for sign in words)
        # The gap gives way to the longer words, so that a table's columns stay in line.
        return f"{words} ".ljust(len(cell[0])) if cell["gap"] else words

    if can_encode(text):
        return text
    return re.sub(r"(?P<words>\S.*?)(?P<gap> {2,}|$)", rewrite, text, flags=re.MULTILINE)


def _spelled_out(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    # This drops accents, and brings superscripts and subscripts down to the line.
    return unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode() or "?"
