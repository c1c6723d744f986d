"""Keep a matrix in a file. docs/file-format.md describes the format."""

import hashlib
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hodlrkit.hodlr import _serial as hodlr_serial
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.io._archive import Archive, write_archive
from hodlrkit.multiscale import _serial as multiscale_serial
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.support._checks import Array
from hodlrkit.support._fields import Fields
from hodlrkit.support._memory import require_memory

# The mark of all our files, whatever they hold. An older release can then tell that one is newer.
_FORMAT = b"hodlrkit.HODLR"
_READERS: dict[str, Callable[[Mapping[str, Array]], HODLR | Multiscale]] = {
    "HODLR": lambda arrays: HODLR(*hodlr_serial.from_arrays(arrays)),
    "Multiscale": lambda arrays: Multiscale(*multiscale_serial.from_arrays(arrays)),
}


def save(path: str | os.PathLike[str], H: HODLR | Multiscale) -> None:
    """Write a matrix, bit for bit, to one ``.npz`` file that holds no pickle.

    The save is atomic: after an interruption or on a full disk, an earlier file at ``path`` is still whole.

    Parameters
    ----------
    path : str or path
        The name of a file in an existing folder. It is used as given: no suffix is added.
    H : HODLR or Multiscale
        The matrix. A HODLR matrix's factorization is not saved, and is computed again on first need.

    Examples
    --------
    >>> import os, tempfile, numpy as np, hodlrkit as hk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hk.save(os.path.join(folder, "H.npz"), hk.compress(np.eye(4)))
    ...     os.listdir(folder)
    ['H.npz']
    """
    name = _as_path(path)
    if not isinstance(H, HODLR | Multiscale):
        raise TypeError(
            f"H must be a HODLR matrix or a Multiscale, not {type(H).__name__}. Build one with compress, "
            "peel or sparsify."
        )
    arrays = H.__getstate__()
    if isinstance(H, HODLR):
        arrays = hodlr_serial.in_oldest_version(arrays, H._storage)
    arrays = {
        key: np.asarray(array, array.dtype.newbyteorder("<"), order="C") for key, array in arrays.items()
    }
    marks = {"format": np.frombuffer(_FORMAT, np.uint8), "checksum": np.frombuffer(_digest(arrays), np.uint8)}
    write_archive(name, marks | arrays)


def load(path: str | os.PathLike[str]) -> HODLR | Multiscale:
    """Read a matrix that ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The name of the file.

    Returns
    -------
    HODLR or Multiscale
        The matrix, equal bit for bit to the one that was saved.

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
            return _read(Archive(file))
        except ValueError as error:
            raise ValueError(f"Cannot load {name!r}: {error}") from None


def _read(archive: Archive) -> HODLR | Multiscale:
    if "format" not in archive.names or archive.read("format").tobytes() != _FORMAT:
        raise ValueError("it is an archive, but not one that hodlrkit.save wrote.")
    arrays = {name: archive.read(name) for name in archive.names if name == "version"}
    Fields(arrays).version()
    require_memory(archive.size, "Loading this file", "Free some memory, or use a larger machine.")
    arrays |= {name: archive.read(name) for name in archive.names if name not in ("format", "version")}
    checksum, kind = arrays.pop("checksum", None), Fields(arrays).kind()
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
