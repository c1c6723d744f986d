"""Run independent tasks on a Dask cluster. Dask is imported only when a client is passed."""

import contextlib
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from hodlrkit.support._fork import fork_safe_lock

# How often in a row the tasks may be cancelled, as a restart does, without any result in between.
_ATTEMPTS = 3
# Dask's settings belong to the process, so two threads must not change and restore them at once.
_settings_lock = fork_safe_lock()


def require_client(client: Any) -> None:
    # If this is a client, then Dask has been imported already, and we need not pay for importing it.
    module = sys.modules.get("distributed")
    if module is None or not isinstance(client, module.Client):
        raise TypeError(f"client must be a distributed.Client or None, not {client!r}.")
    _require_open(client)
    if client.asynchronous:
        raise ValueError("client is asynchronous. Pass a blocking one, made with asynchronous=False.")


class Cluster:
    """A function with its data, which is sent once and then called on the workers any number of times.

    After a restart of the cluster, what it has lost is sent again.
    """

    def __init__(self, client: Any, function: Callable[..., Any]) -> None:
        self._client = client
        self._function = self.send(function)

    def send(self, value: Any) -> "_Sent":
        """Return a handle that stands for ``value`` among the shared arguments of ``map``."""
        with _explaining_closure(self._client):
            return _Sent(self._client, value)

    def thread_count(self) -> int:
        with _explaining_closure(self._client):
            return max(1, sum(self._client.nthreads().values()))

    def map(self, items: Sequence[Any], *shared: Any) -> Iterator[Any]:
        """Yield ``function(item, *shared)`` for each item, in order."""
        done = failures = 0
        while done < len(items):
            futures = []
            try:
                with _explaining_closure(self._client):
                    function, *arguments = (_on_cluster(value) for value in (self._function, *shared))
                    # A task may run twice, so each run unpacks its own item: a generator would have moved on.
                    for item in items[done:]:
                        futures.append(_submit(self._client, _call, function, _packed(item), *arguments))
                    for future in futures:
                        yield future.result()
                        done, failures = done + 1, 0
            except CancelledError as error:
                failures += 1
                if failures == _ATTEMPTS:
                    raise RuntimeError(
                        f"The cluster cancelled the tasks {_ATTEMPTS} times in a row ({error}). "
                        "Check its scheduler, or leave client out."
                    ) from error
            finally:
                if (unfinished := [each for each in futures if not each.done()]) and _is_open(self._client):
                    self._client.cancel(unfinished)


class _Sent:
    """A value on the cluster."""

    def __init__(self, client: Any, value: Any) -> None:
        self._client, self._value = client, value
        self._future = self._send()

    def future(self) -> Any:
        if self._future.cancelled():
            self._future = self._send()
        return self._future

    def _send(self) -> Any:
        import cloudpickle

        try:
            payload = cloudpickle.dumps(self._value)
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise TypeError(
                f"The matrix or function cannot be pickled for the workers ({error}). Leave client out."
            ) from error
        # Scattered data dies with the workers that hold it. A task's input stays with the scheduler.
        return _submit(self._client, pickle.loads, payload)


def _on_cluster(value: Any) -> Any:
    return value.future() if isinstance(value, _Sent) else value


def _submit(client: Any, *call: Any) -> Any:
    import dask.config

    with _settings_lock, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        return client.submit(*call, pure=False)


def _packed(item: Any) -> Any:
    # Dask passes an array on without copying it, and copies bytes several times.
    return np.frombuffer(pickle.dumps(item), np.uint8)


def _call(function: Callable[..., Any], item: Any, *shared: Any) -> Any:
    return function(pickle.loads(item), *shared)


def _is_open(client: Any) -> bool:
    return client.status not in ("closing", "closed")


def _require_open(client: Any) -> None:
    if not _is_open(client):
        raise RuntimeError("The Dask client is closed. Pass an open one as client, or leave client out.")


@contextlib.contextmanager
def _explaining_closure(client: Any) -> Iterator[None]:
    """Dask reports a closed client by whatever happens to fail first."""
    _require_open(client)
    try:
        yield
    except Exception:
        _require_open(client)
        raise
