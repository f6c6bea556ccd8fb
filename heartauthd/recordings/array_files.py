"""Loads the arrays of a MATLAB or NumPy file, with no pickle and in bounded memory."""

import io
import os
import resource
import signal
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from heartauthd.common.errors import BadInput
from heartauthd.recordings import limits

# By their paths, as in `data.ecg`. A struct's fields and a cell's items are arrays of their own.
Arrays = dict[str, NDArray[Any]]
_NPY, _MAT, _HDF5 = b"\x93NUMPY", b"MATLAB ", b"\x89HDF"
_MAX_ARRAYS, _MAX_LOADING_S = 1024, 60
_TOO_LARGE = 3


def is_array_file(path: Path) -> bool:
    start = _start(path)
    marked = start.startswith(_NPY) or (start.startswith(_MAT) and b"MAT-file" in start)
    return marked or path.suffix.lower() in (".mat", ".npy", ".npz")


def load_arrays(path: Path) -> Arrays:
    limits.check_bytes(path, path.stat().st_size)
    if (start := _start(path)).startswith((_MAT + b"7.3", _HDF5)):
        raise BadInput(
            f"{path} is a MATLAB file of version 7.3, which is HDF5 and cannot be read",
            "Save it again in MATLAB or Octave with `save -v7`.",
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            if start.startswith(_NPY):
                return dict(_flattened("", np.load(path, mmap_mode="r", allow_pickle=False)))
            return _zipped(path, path if start.startswith(b"PK") else _converted(path))
    except (BadInput, OSError):
        raise
    except Exception:  # Whatever a damaged header leads the library into.
        raise _unreadable(path) from None


def _start(path: Path) -> bytes:
    with path.open("rb") as binary:
        return binary.read(32)


def _zipped(path: Path, file: Path | IO[bytes]) -> Arrays:
    """An array that cannot be read without a pickle is passed over."""
    arrays: Arrays = {}
    with zipfile.ZipFile(file) as archive:
        members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
        size = sum(member.file_size for member in members)
        limits.check_bytes(f"{path}, unpacked,", size, limits.MAX_ARRAY_BYTES)
        for member in members[:_MAX_ARRAYS]:
            # Only these two are unpacked a piece at a time.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise _unreadable(path)
            with archive.open(member) as binary:
                if b"'|O'" not in binary.read(2**14).partition(b" \n")[0]:
                    binary.seek(0)
                    array = np.lib.format.read_array(binary, allow_pickle=False)
                    arrays |= _flattened(member.filename.removesuffix(".npy"), array)
    if not arrays:
        raise _unreadable(path)
    return arrays


def _converted(path: Path) -> IO[bytes]:
    """A MATLAB file as an .npz, made in a child process with limits on its memory and time.

    SciPy allocates whatever a file's headers claim, and some damaged files crash it.
    """
    from scipy.io import loadmat

    reading, writing = os.pipe()
    if not (child := os.fork()):
        code = 1
        try:
            os.close(reading)
            _confine()
            variables = loadmat(path, appendmat=False, squeeze_me=True).items()
            pairs = (p for name, v in variables if name[:2] != "__" for p in _flattened(name, v))
            with os.fdopen(writing, "wb") as pipe, zipfile.ZipFile(pipe, "w") as archive:
                for _, (name, array) in zip(range(_MAX_ARRAYS), pairs, strict=False):
                    with archive.open(f"{name}.npy", "w") as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            code = 0
        except MemoryError:
            code = _TOO_LARGE
        finally:
            os._exit(code)
    os.close(writing)
    with os.fdopen(reading, "rb") as converted:
        data = converted.read(limits.MAX_ARRAY_BYTES + 1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    size = limits.MAX_ARRAY_BYTES + 1 if code == _TOO_LARGE else len(data)
    limits.check_bytes(f"{path}, unpacked,", size, limits.MAX_ARRAY_BYTES)
    if code:
        raise _unreadable(path)
    return io.BytesIO(data)


def _confine() -> None:
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    most, (_, hard) = used + 3 * limits.MAX_ARRAY_BYTES, resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (most if hard < 0 else min(most, hard), hard))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_MAX_LOADING_S)


def _flattened(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray | np.generic | str | int | float):
        return  # Such as a sparse matrix.
    array = np.asarray(value).squeeze()
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _flattened(f"{name}.{field}".lstrip("."), array[field])
    elif array.dtype.kind != "O":
        yield name, array
    elif all(isinstance(item, str) for item in array.flat):
        yield name, array.astype(str)
    else:
        for number, item in enumerate(array.flat, 1):
            yield from _flattened(f"{name}.{number}" if array.ndim else name, item)


def _unreadable(path: Path) -> BadInput:
    return BadInput(
        f"{path} is damaged, or is not a MATLAB or NumPy file of plain arrays",
        "Pickled objects are never loaded. Save numbers with `numpy.savez`, or with `save -v7`.",
    )
