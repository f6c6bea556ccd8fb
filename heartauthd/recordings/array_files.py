"""Loads the arrays of a MATLAB or NumPy file, with no pickle and in bounded memory."""

import resource
import signal
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.recordings.binary import damaged_unless_read
from heartauthd.sources import limits

# By their paths, as in `data.ecg`. A struct's fields and a cell's items are arrays of their own.
Arrays = dict[str, NDArray[Any]]
MIN_SAMPLES = 50
_NPY, _MAT, _HEADER_BYTES = b"\x93NUMPY", b"MATLAB ", 2**14
_MAX_ARRAYS, _MAX_LOADING_S = 1024, 60


def is_array_file(path: Path, start: bytes) -> bool:
    marked = start.startswith(_NPY) or (start.startswith(_MAT) and b"MAT-file" in start[:32])
    return marked or path.suffix.lower() in (".mat", ".npy", ".npz")


def load_arrays(path: Path) -> Arrays:
    limits.check_bytes(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    is_hdf5 = start.startswith(_MAT + b"7.3")
    if is_hdf5:
        extras.require("h5py", "a MATLAB file of version 7.3")
    with damaged_unless_read(path, "a MATLAB or NumPy file"):
        if start.startswith(b"PK"):
            return _zipped(path)
        if not start.startswith(_NPY):
            from concurrent.futures import ProcessPoolExecutor
            from multiprocessing import get_context

            # The libraries allocate whatever a header claims, and some damaged files crash them.
            with ProcessPoolExecutor(1, get_context("fork"), _confine) as child:
                return child.submit(_matlab, path, is_hdf5).result()
        if _is_pickled(start):
            raise _pickled(path)
        return dict(_flattened("", np.load(path, mmap_mode="r", allow_pickle=False)))


def _zipped(path: Path) -> Arrays:
    """Pickled arrays are passed over, as long as another could be a signal."""
    arrays, has_pickles = Arrays(), False
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
        size = sum(member.file_size for member in members)
        limits.check_bytes(f"{path}, unpacked,", size, limits.MAX_ARRAY_BYTES)
        for member in members[:_MAX_ARRAYS]:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("only these two are unpacked a piece at a time")
            with archive.open(member) as npy:
                if _is_pickled(npy.read(_HEADER_BYTES)):
                    has_pickles = True
                    continue
                npy.seek(0)
                array = np.lib.format.read_array(npy, allow_pickle=False)
                arrays |= _flattened(member.filename.removesuffix(".npy"), array)
    if has_pickles and all(array.size < MIN_SAMPLES for array in arrays.values()):
        raise _pickled(path)
    return arrays


def _is_pickled(npy_start: bytes) -> bool:
    return b"'|O'" in npy_start.partition(b" \n")[0]


def _matlab(path: Path, is_hdf5: bool) -> Arrays:
    try:
        if is_hdf5:
            from h5py import File

            pairs = _hdf5_arrays("", File(path, locking=False))
        else:
            found = scipy.io.loadmat(path, appendmat=False, squeeze_me=True).items()
            pairs = (p for name, v in found if name[:2] != "__" for p in _flattened(name, v))
        arrays = dict(islice(pairs, _MAX_ARRAYS))
        size = sum(array.nbytes for array in arrays.values())
    except MemoryError:
        size = limits.MAX_ARRAY_BYTES + 1
    limits.check_bytes(f"{path}, unpacked,", size, limits.MAX_ARRAY_BYTES)
    return arrays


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


def _hdf5_arrays(name: str, node: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """In version 7.3, a struct is a group, a cell holds references, and a text holds numbers."""
    from h5py import Group, HardLink

    if isinstance(node, Group):
        for key in node:
            if key[0] != "#" and isinstance(node.get(key, getlink=True), HardLink):
                yield from _hdf5_arrays(f"{name}.{key}".lstrip("."), node[key])
    elif node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
        return  # The first two would read other files.
    elif node.attrs.get("MATLAB_class") == b"char":
        rows = ["".join(map(chr, row)).strip() for row in node[()].T]
        yield from _flattened(name, np.array(rows))
    elif node.dtype.kind == "O":
        items = enumerate((node.file[reference] for reference in node[()].flat), 1)
        found = [pair for at, item in items for pair in _hdf5_arrays(f"{name}.{at}", item)]
        if all(array.dtype.kind == "U" and not array.ndim for _, array in found):
            found = [(name, np.array([array for _, array in found], str))]
        yield from found
    else:
        yield from _flattened(name, node[()].T)


def _pickled(path: Path) -> BadInput:
    return BadInput(
        f"{path} is a NumPy file of pickled Python objects",
        "Pickled objects are never loaded, since they can run code. Save arrays of plain numbers.",
    )
