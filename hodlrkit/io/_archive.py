"""Write an .npz archive atomically, and read one without trusting any size that it states."""

import contextlib
import math
import os
import re
import secrets
import shutil
import struct
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from hodlrkit.support._checks import Array

_CHUNK = 2**20
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
# NumPy's own parser is not used, because it evaluates the header and accepts any type.
_NPY_HEADER = re.compile(
    rb"\{'descr': '(<f8|<c16|<i8|\|u1)', 'fortran_order': False, 'shape': \(((?:\d{1,18},? ?){0,3})\), \} *\n"
)


def write_archive(path: str, arrays: Mapping[str, Any]) -> None:
    """Write beside the target and rename, so that the path always holds a whole file."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    # Resolving the path drops the final slash or dot that marks a folder.
    if os.path.basename(path) in ("", os.curdir, os.pardir) or (
        os.path.exists(target) and not os.path.isfile(target)
    ):
        raise ValueError(f"path {path!r} is a folder or a device. Pass the name of a file.")
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {path!r}: its folder does not exist.")
    temporary = os.path.join(folder, f".hodlrkit-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            _write_arrays(file, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)
    # This makes the rename outlast a power cut, on the systems that can open a folder.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write_arrays(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    # This is numpy.savez, which in NumPy 2.0 leaves its archive open after a failed write.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(array), (1, 0), allow_pickle=False)


class Archive:
    """Reads an archive's arrays, never allocating more than the file's size. Any damage is a ValueError."""

    def __init__(self, file: IO[bytes]) -> None:
        self.size = self._unclaimed = os.fstat(file.fileno()).st_size
        if (start := file.read(4)) != b"PK\x03\x04":
            raise ValueError("it is not an .npz archive." if start else "it is empty.")
        with _as_damage("it is cut short or damaged"):
            self._zip = zipfile.ZipFile(file)
        self._members = {member.filename.removesuffix(".npy"): member for member in self._zip.infolist()}
        self.names = list(self._members)

    def read(self, name: str) -> Array:
        member = self._members[name]
        if member.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"its array {name!r} is compressed, so the file is damaged or was packed anew.")
        self._unclaimed -= member.file_size
        if self._unclaimed < 0 or not 0 <= member.header_offset < self.size:
            raise ValueError(f"its array {name!r} is damaged (it reaches beyond the file).")
        with _as_damage(f"its array {name!r} is damaged"), self._zip.open(member) as stream:
            return _read_array(stream, member.file_size)


def _read_array(stream: IO[bytes], size: int) -> Array:
    magic, length = struct.unpack("<8sH", stream.read(10))
    header = _NPY_HEADER.fullmatch(stream.read(length))
    if magic != _NPY_MAGIC or header is None:
        raise ValueError("its header is not that of a plain array of numbers in C order")
    dtype, shape = np.dtype(header[1].decode()), tuple(map(int, re.findall(rb"\d+", header[2])))
    if math.prod(shape) * dtype.itemsize != size - 10 - length:
        raise ValueError(f"its shape {shape} does not match its {size - 10 - length} bytes")
    array = np.empty(shape, dtype)
    target = array.reshape(-1).view(np.uint8).data
    for start in range(0, len(target), _CHUNK):
        if len(chunk := stream.read(_CHUNK)) != min(_CHUNK, len(target) - start):
            raise ValueError("it ends early")
        target[start : start + len(chunk)] = chunk
    return array


@contextlib.contextmanager
def _as_damage(what: str) -> Iterator[None]:
    # zipfile raises RuntimeError for the flags of encryption and of features that it lacks.
    try:
        yield
    except (zipfile.BadZipFile, EOFError, RuntimeError, ValueError, struct.error) as error:
        raise ValueError(f"{what} ({str(error) or 'it ends early'}).") from None
