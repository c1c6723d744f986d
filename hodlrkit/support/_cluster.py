"""Run independent tasks on a Dask cluster. Dask is imported only when a client is passed."""

import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any


def require_client(client: Any) -> None:
    # Whoever holds a client has imported its module.
    module = sys.modules.get("distributed")
    if module is None or not isinstance(client, module.Client):
        raise TypeError(f"client must be a distributed.Client or None, not {client!r}.")
    if client.asynchronous:
        raise ValueError("client is asynchronous. Pass a blocking one, made with asynchronous=False.")


class Cluster:
    """A function with its data, which is sent once and then called on the workers any number of times."""

    def __init__(self, client: Any, function: Callable[..., Any]) -> None:
        self._client = client
        self._function = self.send(function)

    def send(self, value: Any) -> Any:
        """Return a handle that stands for ``value`` among the arguments of ``map``."""
        import cloudpickle
        import dask.config

        try:
            payload = cloudpickle.dumps(value)
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise TypeError(
                f"The matrix or function cannot be pickled for the workers ({error}). Leave client out."
            ) from error
        # Scattered data dies with the workers that hold it. A task's input stays with the scheduler.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self._client.submit(pickle.loads, payload, pure=False)

    def thread_count(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def map(self, items: Sequence[Any], *shared: Any) -> Iterator[Any]:
        """Yield ``function(item, *shared)`` for each item, in order."""
        # A task may run twice, so each run unpacks an item of its own: a generator would have moved on.
        futures = [
            self._client.submit(_call, self._function, pickle.dumps(item), *shared, pure=False)
            for item in items
        ]
        try:
            for future in futures:
                yield future.result()
        except BaseException:
            self._client.cancel(futures)
            raise


def _call(function: Callable[..., Any], item: bytes, *shared: Any) -> Any:
    return function(pickle.loads(item), *shared)
