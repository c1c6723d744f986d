"""Keep a matrix or a fitted model in an .npz archive. docs/file-format.md describes the format.

A file is written atomically, and read without trusting any size that it states.

To store a new array, raise ``NEWEST_VERSION`` in ``support/_checks``. Then, beside the format's
``to_arrays``, set the version that it writes, give older files a default in ``from_arrays``, and for HODLR
keep ``in_oldest_version`` true. Record new fixtures beside the old ones.
"""

import contextlib
import hashlib
import math
import os
import re
import secrets
import shutil
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from hodlrkit.hodlr import _storage
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.multiscale import _factor
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.support._checks import Array, Fields
from hodlrkit.support._memory import require_memory

if TYPE_CHECKING:
    from hodlrkit.gp._posterior import Posterior

# The mark of all our files, whatever they hold. An older release can then tell that one is newer.
_FORMAT = b"hodlrkit.HODLR"
_READERS: dict[str, Callable[[Mapping[str, Array]], Any]] = {
    "HODLR": lambda arrays: HODLR(*_storage.from_arrays(arrays)),
    "Multiscale": lambda arrays: Multiscale(*_factor.from_arrays(arrays)),
    "Posterior": lambda arrays: _model_file().from_arrays(arrays),
}
# Bytes read at a time, so that an array is not held twice.
_CHUNK = 2**20
# An .npy file starts with this mark and the length of its header.
_NPY_START = struct.Struct("<8sH")
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
# NumPy's own parser is not used, because it evaluates the header and accepts any type.
_NPY_HEADER = re.compile(
    rb"\{'descr': '(<f8|<c16|<i8|\|u1)', 'fortran_order': False, 'shape': \(((?:\d{1,18},? ?){0,3})\), \} *\n"
)


def save(path: str | os.PathLike[str], H: "HODLR | Multiscale | Posterior") -> None:
    """Write a matrix or a fitted model, bit for bit, to one ``.npz`` file that holds no pickle.

    The save is atomic: after an interruption or on a full disk, an earlier file at ``path`` is still whole.

    Parameters
    ----------
    path : str or path
        The name of a file in an existing folder. It is used as given: no suffix is added.
    H : HODLR, Multiscale or Posterior
        The factorization of a HODLR matrix or of a model is not saved, and is computed again on first need.
        A model may have no custom kernel and no trend function.

    Examples
    --------
    >>> import os, tempfile, numpy as np, hodlrkit as hk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hk.save(os.path.join(folder, "H.npz"), hk.compress(np.eye(4)))
    ...     os.listdir(folder)
    ['H.npz']
    """
    name = _as_path(path)
    if isinstance(H, HODLR):
        arrays = _storage.in_oldest_version(H.__getstate__(), H._storage)
    elif isinstance(H, Multiscale):
        arrays = H.__getstate__()
    elif isinstance(H, _model_file().Posterior):
        arrays = _model_file().to_arrays(H)
    else:
        raise TypeError(
            f"H must be a HODLR matrix, a Multiscale or a Posterior, not {type(H).__name__}. Build a matrix "
            "with compress, peel or sparsify. Of a fitted estimator, pass its posterior_."
        )
    arrays = {
        key: np.asarray(array, array.dtype.newbyteorder("<"), order="C") for key, array in arrays.items()
    }
    marks = {"format": np.frombuffer(_FORMAT, np.uint8), "checksum": np.frombuffer(_digest(arrays), np.uint8)}
    _write_archive(name, marks | arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a matrix or a model that ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The name of the file.

    Returns
    -------
    HODLR, Multiscale or Posterior
        Its numbers equal bit for bit those that were saved.

    Raises
    ------
    ValueError
        If the file is cut short, altered, of another kind, or from a newer format. The message says which.

    Examples
    --------
    >>> import os, tempfile, numpy as np, hodlrkit as hk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hk.save(os.path.join(folder, "H.npz"), hk.compress(2 * np.eye(4)))
    ...     hk.load(os.path.join(folder, "H.npz")).diagonal()
    array([2., 2., 2., 2.])
    """
    name = _as_path(path)
    with open(name, "rb") as file:
        try:
            return _read(_Archive(file))
        except ValueError as error:
            raise ValueError(f"Cannot load {name!r}: {error}") from None


def _model_file() -> Any:
    """The module for models. It imports scikit-learn, which a matrix does not need."""
    from hodlrkit.io import _model_file

    return _model_file


def _read(archive: "_Archive") -> Any:
    if "format" not in archive.names or archive.read("format").tobytes() != _FORMAT:
        raise ValueError("it is an archive, but not one that hodlrkit.save wrote.")
    # The version comes first, as a newer format may hold arrays that we cannot read.
    arrays = {"version": archive.read("version")} if "version" in archive.names else {}
    Fields(arrays).version()
    require_memory(archive.size, "Loading this file", "Free some memory, or use a larger machine.")
    arrays |= {name: archive.read(name) for name in archive.names if name not in ("format", "version")}
    checksum = arrays.pop("checksum", None)
    kind = Fields(arrays).kind()
    if kind not in _READERS:
        raise ValueError(f"it holds a matrix of the kind {kind!r}, which is unknown. Upgrade hodlrkit.")
    H = _READERS[kind](arrays)
    if checksum is None or checksum.tobytes() != _digest(arrays):
        raise ValueError("its checksum is missing or does not match, so it was altered after it was saved.")
    return H


def _digest(arrays: Mapping[str, Array]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.digest()


def _as_path(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(
            f"path must be a string or a path, not {type(path).__name__}. It is the first argument."
        )
    return os.fsdecode(path)


def _write_archive(path: str, arrays: Mapping[str, Any]) -> None:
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


class _Archive:
    """Reads an archive's arrays, never allocating more than the file's size. Any damage is a ValueError."""

    def __init__(self, file: IO[bytes]) -> None:
        self.size = os.fstat(file.fileno()).st_size
        #: The bytes that no array has claimed yet. Arrays that overlap could otherwise claim more than all.
        self._unclaimed = self.size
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
    magic, length = _NPY_START.unpack(stream.read(_NPY_START.size))
    header = _NPY_HEADER.fullmatch(stream.read(length))
    if magic != _NPY_MAGIC or header is None:
        raise ValueError("its header is not that of a plain array of numbers in C order")
    dtype = np.dtype(header[1].decode())
    shape = tuple(map(int, re.findall(rb"\d+", header[2])))
    data_size = size - _NPY_START.size - length
    if math.prod(shape) * dtype.itemsize != data_size:
        raise ValueError(f"its shape {shape} does not match its {data_size} bytes")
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
