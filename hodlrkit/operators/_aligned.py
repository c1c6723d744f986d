"""Arrays that start on a cache line, so that no vector instruction has to load two."""

import math

import numpy as np
from numpy.typing import DTypeLike

from hodlrkit.support._checks import Array

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _CACHE_LINE)
