"""Run several measures side by side, so that they share each pass over the true matrix."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.support._checks import Array
from hodlrkit.support._progress import Reporter

Result = TypeVar("Result")
#: Yields a block and is sent A times it, or yields None to sit a pass out.
Task: TypeAlias = Generator[Array | None, Any, Result]

# A task with many independent columns spreads them over passes of about this many entries.
_ENTRIES_PER_PASS = 2**20


def columns_per_pass(size: int) -> int:
    return max(64, _ENTRIES_PER_PASS // size)


def joined(blocks: Sequence[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def split_like(columns: Array, blocks: Sequence[Array]) -> list[Array]:
    return np.split(columns, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int), axis=1)


def run_together(
    tasks: Mapping[str, Task[Any]],
    multiply: Callable[[Array], Array],
    report: Reporter | None = None,
    most_passes: int = 1,
) -> dict[str, Any]:
    """Return each task's result. One that is an Estimate gets the count of its task's products."""
    results: dict[str, Any] = {}
    columns = dict.fromkeys(tasks, 0)
    answers: dict[str, Array] = {}
    passes = 0
    while len(results) < len(tasks):
        requests = {}
        for name in [name for name in tasks if name not in results]:
            try:
                if (block := tasks[name].send(answers.pop(name, None))) is not None:
                    requests[name] = block
                    columns[name] += block.shape[1]
            except StopIteration as end:
                is_estimate = isinstance(end.value, Estimate)
                results[name] = replace(end.value, matvecs=columns[name]) if is_estimate else end.value
        if requests:
            if report:
                report("Passes over A", passes, max(most_passes, passes + 1))
            answers = _one_pass(requests, multiply)
            passes += 1
    if report and passes:
        report("Passes over A", passes, passes)
    return results


def _one_pass(requests: dict[str, Array], multiply: Callable[[Array], Array]) -> dict[str, Array]:
    blocks = list(requests.values())
    # Copies, so that a task that holds on to its part does not keep the whole product alive.
    return dict(zip(requests, map(np.array, split_like(multiply(joined(blocks)), blocks)), strict=True))
