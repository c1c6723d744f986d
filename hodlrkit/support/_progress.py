"""The ``progress=`` argument of long calls."""

import logging
import time
from collections.abc import Callable
from typing import TypeAlias

from hodlrkit.support._errors import printable

Reporter: TypeAlias = Callable[[str, int, int], object]
Progress: TypeAlias = bool | Reporter | None

logger = logging.getLogger("hodlrkit")

_SECONDS_BETWEEN_LINES = 1.0


def as_reporter(progress: Progress) -> Reporter:
    """Return a function of (stage, done, total). A total is an upper bound: a stage may end early."""
    if callable(progress):
        return progress
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(
            f"progress must be True, False or a function of (stage, done, total), not {progress!r}."
        )
    if not progress:
        return lambda stage, done, total: logger.debug("%s: %d of %d", printable(stage), done, total)

    shown = logger
    if not (logger.hasHandlers() and logger.isEnabledFor(logging.INFO)):
        # The caller asked to see progress, so it must not depend on how logging is set up.
        shown = logging.Logger(logger.name)
        shown.addHandler(logging.StreamHandler())
    last_stage = ""
    last_time = 0.0

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last_stage, last_time
        now = time.monotonic()
        if stage != last_stage or done == total or now - last_time >= _SECONDS_BETWEEN_LINES:
            shown.info("%s: %d of %d", printable(stage), done, total)
            last_stage, last_time = stage, now

    return report
