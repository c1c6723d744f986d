"""Numba's cache on disk, in Numba's usual folders, for functions whose names carry their own stamp."""

import contextlib
import functools
import sys
from pathlib import Path
from typing import Any

from numba.core import caching

from hodlrkit.compiled._pipeline import load_shared_code, shared_code
from hodlrkit.support._progress import logger

# It is taken from the list when it is shown, so that a process shows it once.
_notice = ["hodlrkit is compiling its loops, which can take half a minute. Later runs load the result."]


class _ByName:
    """Changes one of Numba's locators to ignore the source file, which may be edited, touched or missing."""

    def __init__(self, function: Any, path: str) -> None:
        super().__init__(function, path)  # type: ignore[call-arg]
        self._name = function.__qualname__

    @classmethod
    def from_function(cls, function: Any, path: str) -> Any:
        return super().from_function(function, function.__globals__.get("__file__") or path)  # type: ignore[misc]

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"

    def ensure_cache_path(self: Any) -> None:
        # A read-only folder, as in an image, will do if it already holds the function.
        with contextlib.suppress(OSError):
            if any(Path(self.get_cache_path()).glob(f"*.{self._name}-*.nbi")):
                return
        super().ensure_cache_path()  # type: ignore[misc]


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = tuple(  # type: ignore[assignment]
        type(locator.__name__, (_ByName, locator), {}) for locator in caching.CacheImpl._locator_classes
    )

    def reduce(self, compiled: Any) -> Any:
        return shared_code(compiled.library), super().reduce(compiled)

    def rebuild(self, context: Any, stored: Any) -> Any:
        helpers, entry_point = stored
        load_shared_code(context, helpers)
        return super().rebuild(context, entry_point)


class _Cache(caching.FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _say_that_it_compiles()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _say_that_nothing_is_kept()


def cache_for(function: Any) -> Any:
    """Return what a Numba dispatcher loads ``function`` from and saves it to."""
    try:
        return _Cache(function)
    except RuntimeError:
        _say_that_it_compiles()
        _say_that_nothing_is_kept()
        return caching.NullCache()


def has_failed() -> bool:
    """Whether this process has compiled something that it could not keep."""
    return _say_that_nothing_is_kept.cache_info().currsize > 0


def drop_notice() -> None:
    """Do not say that compiling has begun, as the caller has said so."""
    _notice.clear()


def _say_that_it_compiles() -> None:
    if not _notice:
        return
    message = _notice.pop()
    logger.debug(message)
    # Only where a person is watching: a terminal or a notebook.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            print(message, file=sys.stderr, flush=True)


@functools.cache
def _say_that_nothing_is_kept() -> None:
    logger.warning("No folder to cache compiled code in, so every process compiles. Set NUMBA_CACHE_DIR.")
