"""Run the tasks of a pass on this machine's threads, or on a cluster."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hodlrkit.support._checks import Array
from hodlrkit.support._cluster import Cluster
from hodlrkit.support._threads import forced_threads, run_tasks

#: ``run(prepare, compute, parts, keep)`` calls ``keep(part, compute(*prepare(part)))`` for each part. Only
#: ``compute`` may run elsewhere, so ``prepare`` gathers all the data that it needs and no more.
Runner: TypeAlias = Callable[
    [Callable[[Any], tuple[Any, ...]], Callable[..., Any], Sequence[Any], Callable[[Any, Any], Any]], None
]

# Tasks are prepared in batches of so many for each thread, which bounds the memory that they wait in.
_TASKS_PER_THREAD = 2


def run_here(prepare: Any, compute: Any, parts: Sequence[Any], keep: Any) -> None:
    run_tasks(lambda part: keep(part, compute(*prepare(part))), parts)


def run_on_cluster(client: Any, prepare: Any, compute: Any, parts: Sequence[Any], keep: Any) -> None:
    """``compute`` is sent once, and may hold a user's kernel. What is prepared must pickle plainly."""
    cluster, start = Cluster(client, functools.partial(_as_one_task, compute)), 0
    while batch := parts[start : start + _TASKS_PER_THREAD * cluster.thread_count()]:
        for part, result in zip(batch, cluster.map(run_tasks(prepare, batch)), strict=True):
            keep(part, result)
        start += len(batch)


def runs_of(is_first: Array) -> list[slice]:
    """Cut a range into runs, each of which starts where ``is_first`` is true."""
    return [slice(*ends) for ends in itertools.pairwise([*np.flatnonzero(is_first).tolist(), len(is_first)])]


def _as_one_task(compute: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    # Dask gives each task one thread, so neither the BLAS nor our own pool may start more.
    with forced_threads(1):
        return run_tasks(lambda each: compute(*each), [arguments])[0]
