"""Algorithms as generators that ask for their products, so that several can share each pass over a matrix.

A task yields a block of columns and is sent the matrix times that block. It may yield None to sit a pass out.
One product with a wide block costs far less than many with narrow ones, above all for a kernel matrix.

Each measure and each block of probes has its own random stream, so a seed's probes depend neither on the
threads nor on the other tasks.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from hodlrkit.support._checks import Array

Result = TypeVar("Result")
Task: TypeAlias = Generator[Array | None, Any, Result]


def run_task(task: Task[Result], multiply: Callable[[Array], Array]) -> Result:
    """Run a task to its end, making its products with ``multiply``."""
    answer: list[Array | None] = [None]
    while True:
        try:
            # Popping leaves the task with the only reference, so it can free the product.
            block = task.send(answer.pop())
        except StopIteration as end:
            return end.value
        answer.append(None if block is None else multiply(block))
        del block


def through(multiply: Callable[[Array], Task[Array]], task: Task[Result]) -> Task[Result]:
    """Run a task on another matrix, whose products ``multiply`` makes from those with this one."""
    answer: list[Array | None] = [None]
    while True:
        try:
            block = task.send(answer.pop())
        except StopIteration as end:
            return end.value
        answer.append((yield None) if block is None else (yield from multiply(block)))
        del block


def together(tasks: Sequence[Task[Result]]) -> Task[list[Result]]:
    """Run tasks side by side, joining their blocks into one for each pass."""
    results: dict[int, Result] = {}
    answers: dict[int, Array] = {}
    while True:
        requests = {}
        for index, task in enumerate(tasks):
            try:
                if index not in results:
                    requests[index] = task.send(answers.pop(index, None))
            except StopIteration as end:
                results[index] = end.value
        if len(results) == len(tasks):
            return [results[index] for index in range(len(tasks))]
        answers = yield from _one_pass({key: block for key, block in requests.items() if block is not None})


def _one_pass(blocks: dict[int, Array]) -> Task[dict[int, Array]]:
    if len(blocks) <= 1:
        product: Any = yield next(iter(blocks.values()), None)
        return dict.fromkeys(blocks, product)
    edges = np.cumsum([block.shape[1] for block in blocks.values()])[:-1]
    parts = np.hsplit((yield np.hstack(list(blocks.values()))), edges)
    # Copies, so that a task that keeps its part does not keep the whole product alive.
    return {key: part.copy() for key, part in zip(blocks, parts, strict=True)}
