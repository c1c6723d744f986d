"""Keep the library usable in a child that is forked while other threads are at work.

A child inherits every lock as it was, but none of the threads that would release them. So a fork waits for
what cannot be done again (a compilation, an import), and the child gets fresh copies of the other locks.
"""

import functools
import importlib
import logging  # noqa: F401  (for the order of the hooks below)
import os
import sys
import threading
import time
import weakref
from typing import Any

_locks: weakref.WeakSet[Any] = weakref.WeakSet()


def fork_safe_lock() -> Any:
    """Return a ``threading.RLock`` that a forked child finds released. Guard only work that can be redone."""
    lock = threading.RLock()
    _locks.add(lock)
    return lock


def _compiler_lock() -> Any:
    """Numba's lock, or None if Numba has not been imported."""
    return getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)


def _another_thread_imports() -> bool:
    """Whether one of our modules is being loaded, as the compiled ones are on first use."""
    locks = getattr(importlib._bootstrap, "_module_locks", {}).copy()
    owners = {getattr(lock(), "owner", None) for name, lock in locks.items() if name.startswith("hodlrkit.")}
    return bool(owners - {None, threading.get_ident()})


def _before_fork() -> None:
    """Return holding the compiler's lock, at a moment when no other thread imports."""
    while True:
        if lock := _compiler_lock():
            lock.acquire()
        if not _another_thread_imports():
            return
        # An import may need the compiler's lock to finish.
        if lock:
            lock.release()
        time.sleep(0.01)


def _after_fork() -> None:
    if (lock := _compiler_lock()) and lock.is_locked():
        lock.release()


def _after_fork_in_child() -> None:
    _after_fork()
    for lock in list(_locks):
        if not lock._is_owned():
            lock._at_fork_reinit()
    if sys.version_info < (3, 12):
        _unlock_cached_properties()


def _unlock_cached_properties() -> None:
    """In Python 3.11 a cached property has one lock for all the instances of its class."""
    modules = [module for name, module in sys.modules.items() if name.startswith("hodlrkit.") and module]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    for owner in classes:
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                member.lock = threading.RLock()  # type: ignore[attr-defined]


# The hook that was registered last runs first. Ours must run before that of ``logging``, which takes a lock
# that the compiler needs in order to finish.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
