"""One ``map`` for independent tasks, on this machine's threads or on a Dask cluster.

Dask is imported only when a client is passed.
"""

import contextlib
import pickle
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from hodlrkit.support._threads import forced_threads, fork_safe_lock, run_tasks, split_range, worker_count

# How often in a row the tasks may be cancelled, as a restart does, without any result in between.
_ATTEMPTS = 3
# More tasks even out slow workers and lose less with a dead one. Each costs some milliseconds.
TASKS_PER_THREAD = 8
# Prepared items wait in our memory, so only enough are made to keep each thread busy.
_PREPARED_PER_THREAD = 2
# Dask's settings belong to the process, so two threads must not change and restore them at once.
_settings_lock = fork_safe_lock()


def require_client(client: Any) -> None:
    """Raise unless this is None, or an open and blocking client."""
    if client is None:
        return
    # If this is a client, then Dask has been imported already, and we need not pay for importing it.
    module = sys.modules.get("distributed")
    if module is None or not isinstance(client, module.Client):
        raise TypeError(f"client must be a distributed.Client or None, not {client!r}.")
    _require_open(client)
    if client.asynchronous:
        raise ValueError("client is asynchronous. Pass a blocking one, made with asynchronous=False.")


class Workers:
    """A function with its data, to be mapped over items: on a Dask client, or on our threads if that is None.

    A cluster is sent the function once, at the first ``map``, and again only if it has lost or refused it.
    """

    def __init__(self, client: Any, function: Callable[..., Any]) -> None:
        require_client(client)
        self._client = client
        self._function = function
        self._upload = _Upload(client, function)

    def thread_count(self) -> int:
        if self._client is None:
            return worker_count()
        with _explaining_closure(self._client):
            return max(1, sum(self._client.nthreads().values()))

    def map(
        self,
        items: Sequence[Any],
        *shared: Any,
        prepare: Callable[[Any], Any] | None = None,
        keep: Callable[[Any, Any], Any] = lambda item, result: result,
    ) -> list[Any]:
        """Return ``[keep(item, function(prepare(item), *shared)) for item in items]``.

        Only ``function`` runs elsewhere, on one thread for each call. ``shared`` is sent once for all items.
        ``prepare`` gathers an item's data just before it is needed, and ``keep`` takes its result as soon as
        it arrives, so neither need be in memory for all items at once. Both may be called from any thread.
        """
        if self._client is None:

            def run_here(item: Any) -> Any:
                prepared = item if prepare is None else prepare(item)
                return keep(item, self._function(prepared, *shared))

            return run_tasks(run_here, items)

        shared_upload = _Upload(self._client, shared)
        kept: list[Any] = []
        while len(kept) < len(items):
            threads = self.thread_count()
            if prepare is None:
                batch = prepared = items
            else:
                batch = items[len(kept) : len(kept) + _PREPARED_PER_THREAD * threads]
                prepared = run_tasks(prepare, batch)
            runs = [
                prepared[start:stop] for start, stop in split_range(len(batch), TASKS_PER_THREAD * threads)
            ]
            with contextlib.closing(self._run_on_cluster(runs, shared_upload)) as results:
                kept += [keep(item, result) for item, result in zip(batch, results, strict=True)]
        return kept

    def _run_on_cluster(self, runs: list[Sequence[Any]], shared: "_Upload") -> Generator[Any, None, None]:
        """Make a task of each run of items, and yield the items' results in order. Outlast a restart."""
        done = failures = 0
        while done < len(runs):
            futures = []
            try:
                with _explaining_closure(self._client):
                    uploads = self._upload.future(), shared.future()
                    for run in runs[done:]:
                        futures.append(_submit(self._client, _call_on_each, _packed(run), *uploads))
                    for future in futures:
                        yield from future.result()
                        done += 1
                        failures = 0
            except CancelledError as error:
                failures += 1
                if failures == _ATTEMPTS:
                    raise RuntimeError(
                        f"The cluster cancelled the tasks {_ATTEMPTS} times in a row ({error}). "
                        "Check its scheduler, or leave client out."
                    ) from error
            finally:
                unfinished = [future for future in futures if not future.done()]
                if unfinished and _is_open(self._client):
                    self._client.cancel(unfinished)


class _Upload:
    """A value that is sent to the cluster on first need."""

    def __init__(self, client: Any, value: Any) -> None:
        self._client = client
        self._value = value
        self._future: Any = None

    def future(self) -> Any:
        # A restart cancels it. An error, such as a module that the workers lacked, may be mended by now.
        if self._future is None or self._future.status in ("cancelled", "error"):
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


def _call_on_each(packed_items: Any, function: Callable[..., Any], shared: tuple[Any, ...]) -> list[Any]:
    """A worker's task."""
    # A task may run twice, so each run unpacks its own items: a random generator would have moved on.
    items = pickle.loads(packed_items)
    # Dask gives each task one thread, so neither the BLAS nor our own pool may start more.
    with forced_threads(1):
        return run_tasks(lambda item: function(item, *shared), items)


def _submit(client: Any, *call: Any) -> Any:
    import dask.config

    # Our tasks carry their data on purpose, so Dask need not warn of their size.
    with _settings_lock, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        return client.submit(*call, pure=False)


def _packed(item: Any) -> Any:
    # Dask passes an array on without copying it, and copies bytes several times.
    return np.frombuffer(pickle.dumps(item), np.uint8)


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
