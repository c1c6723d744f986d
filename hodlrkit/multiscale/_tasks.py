"""Run the tasks of a pass on this machine's threads, or on a cluster."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hodlrkit.support._checks import Array
from hodlrkit.support._cluster import Cluster
from hodlrkit.support._threads import run_tasks

#: ``run(prepare, compute, parts, keep)`` calls ``keep(part, compute(*prepare(part)))`` for each part. Only
#: ``compute`` may run elsewhere, so ``prepare`` gathers all the data that it needs and no more.
Runner: TypeAlias = Callable[
    [Callable[[Any], tuple[Any, ...]], Callable[..., Any], Sequence[Any], Callable[[Any, Any], Any]], None
]

# Tasks are prepared in batches of so many for each thread, which bounds the memory that they wait in.
_TASKS_PER_THREAD = 8


def run_here(prepare: Any, compute: Any, parts: Sequence[Any], keep: Any) -> None:
    run_tasks(lambda part: keep(part, compute(*prepare(part))), parts)


def runner(client: Any) -> Runner:
    if client is None:
        return run_here
    cluster = Cluster(client, _compute)

    def run_on_cluster(prepare: Any, compute: Any, parts: Sequence[Any], keep: Any) -> None:
        step = _TASKS_PER_THREAD * cluster.thread_count()
        for start in range(0, len(parts), step):
            batch = parts[start : start + step]
            tasks = run_tasks(lambda part: (compute, prepare(part)), batch)
            for part, result in zip(batch, cluster.map(tasks), strict=True):
                keep(part, result)

    return run_on_cluster


def runs_of(is_first: Array) -> list[slice]:
    """Cut a range into runs, each of which starts where ``is_first`` is true."""
    return [slice(*ends) for ends in itertools.pairwise([*np.flatnonzero(is_first).tolist(), len(is_first)])]


def _compute(task: tuple[Callable[..., Any], tuple[Any, ...]]) -> Any:
    # As a task of its own, so that the BLAS keeps to one thread as it does on one machine.
    return run_tasks(lambda arguments: task[0](*arguments), [task[1]])[0]
