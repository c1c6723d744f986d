"""Exact products with a kernel matrix, with its strips of rows spread over a Dask cluster."""

import functools
import math
from typing import Any

import numpy as np

from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.products._tiles import STRIP, tiled_product
from hodlrkit.support._checks import Array
from hodlrkit.support._cluster import Cluster, require_client
from hodlrkit.support._threads import split_range

# More tasks even out slow workers and lose less with a dead one. Each costs some milliseconds.
_TASKS_PER_THREAD = 8


class ClusterTiles:
    """Multiplies as ``tiled_product`` does. The points go to the cluster with the first product."""

    def __init__(self, client: Any, evaluator: Evaluator, points: Array) -> None:
        require_client(client)
        self._client, self._size = client, len(points)
        self._multiply_rows = functools.partial(_multiply_rows, evaluator, points)

    @functools.cached_property
    def _cluster(self) -> Cluster:
        return Cluster(self._client, self._multiply_rows)

    def __call__(self, vectors: Array, adjoint: bool) -> Array:
        cluster = self._cluster
        # Whole strips, so that every sum is taken in the same order as on one machine.
        runs = split_range(math.ceil(self._size / STRIP), _TASKS_PER_THREAD * cluster.thread_count())
        rows = [slice(STRIP * first, STRIP * last) for first, last in runs]
        return np.concatenate(list(cluster.map(rows, cluster.send(np.ascontiguousarray(vectors)), adjoint)))


def _multiply_rows(evaluator: Evaluator, points: Array, rows: slice, vectors: Array, adjoint: bool) -> Array:
    return tiled_product(evaluator, points[rows], points, vectors, adjoint)
