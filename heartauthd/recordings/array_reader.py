"""Opens the arrays of a MATLAB or NumPy file as the columns of a table, under a table's rules.

They are loaded with no pickle, and in bounded memory.
"""

import re
import resource
import signal
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.recordings.binary import damaged_unless_read
from heartauthd.recordings.cells import GARBLED, LARGEST
from heartauthd.recordings.channels import VOLTS, Channel, Selection
from heartauthd.recordings.facts import Facts
from heartauthd.recordings.table import Chunk, Table
from heartauthd.recordings.table_reader import layout_of, open_table
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

# By their paths, as in `data.ecg`. A struct's fields and a cell's items are arrays of their own.
Arrays = dict[str, NDArray[Any]]
_NPY, _MAT, _HEADER_BYTES = b"\x93NUMPY", b"MATLAB ", 2**14
_MIN_SAMPLES, _MAX_COLUMNS, _MAX_ARRAYS, _MAX_LOADING_S = 50, 256, 1024, 60
_RATE = re.compile(r"(fs|sr|srate|sfreq|hz|(sampl(e|ing)?)?(rate|freq(uency)?))(hz)?")
_LABELS = re.compile(r"labels?|(ch|channel|signal|sig|lead|column)(name|label)?s|signame")
_UNITS = re.compile(r"units?")
# Such a field is named for its struct, as in `ecg.data`.
_NAMELESS = re.compile(r"[xy]|data|sig(nal)?|val(ues?)?|samples|raw|wave(form)?|\d+")


@dataclass(frozen=True)
class _Column:
    variable: str
    channel: Channel
    values: NDArray[Any]


def open_arrays(path: Path, selection: Selection) -> Recording:
    arrays = _load(path)
    columns = _columns(path, arrays)
    heart = columns[layout_of(_table(path, columns, None), selection).columns[0]]
    rates = {float(a) for a in _about(heart.variable, _RATE, arrays, "iuf") if not a.ndim}
    if len(rates) > 1 and not selection.rate_hz:
        raise BadInput(f"{path} states several sample rates", "Give the right one with --rate.")
    # An array of another length has another clock.
    apart = [at for at, c in enumerate(columns) if len(c.values) != len(heart.values)]
    moves = any(columns[at].channel.is_motion for at in apart)
    for at in apart:
        columns[at] = _Column("", Channel(""), heart.values[:0])
    table = _table(path, columns, min(rates, default=None))
    table.remark = "no motion, since the acceleration has another length" if moves else ""
    return open_table(table, selection)


def _columns(path: Path, arrays: Arrays) -> list[_Column]:
    """The longest first. Time runs along a matrix's longer side."""
    columns = []
    for variable, array in arrays.items():
        if array.dtype.kind in "iuf" and array.ndim in (1, 2) and array.size:
            matrix = array.reshape(len(array), -1)
            matrix = matrix.T if len(matrix) > matrix.shape[1] else matrix
            if matrix.shape[1] >= _MIN_SAMPLES and len(matrix) <= _MAX_COLUMNS:
                pairs = zip(_channels(variable, len(matrix), arrays), matrix, strict=True)
                columns += [_Column(variable, channel, values) for channel, values in pairs]
        if len(columns) > _MAX_COLUMNS:
            raise BadInput(f"{path} has over {_MAX_COLUMNS} signals", "Save one person's alone.")
    if not columns:
        raise BadInput(
            f"{path} has no vector or matrix of samples",
            f"A matrix may have up to {_MAX_COLUMNS} signals. Convert a MATLAB table to one.",
        )
    columns.sort(key=lambda column: -len(column.values))
    # Of two with one name, neither may pass for the signal, unless the other is far shorter.
    names = [column.channel.name for column in columns]
    for at, column in enumerate(columns):
        lengths = [len(c.values) for i, c in enumerate(columns) if names[i] == names[at]]
        if names[at] and sum(10 * length > len(column.values) for length in lengths) > 1:
            renamed = replace(column.channel, name=f"from_{column.channel.alias}")
            columns[at] = replace(column, channel=renamed)
    return columns


def _channels(variable: str, count: int, arrays: Arrays) -> Iterator[Channel]:
    def texts(pattern: re.Pattern[str]) -> list[str]:
        found = _about(variable, pattern, arrays, "U")
        fits = len(found) == 1 and found[0].size in (1, count)
        return list(map(str, found[0].flat)) if fits else []

    whole = Channel.parse(variable).name
    parts = [Channel.parse(part) for part in variable.split(".")]
    own = next((p for p in reversed(parts) if not _NAMELESS.fullmatch(p.name)), parts[-1])
    if own.is_motion and parts[-1].name in tuple("xyz"):
        own = Channel(f"acc_{parts[-1].name}", own.unit)
    labels, units = texts(_LABELS), texts(_UNITS) or [""]
    for at in range(count):
        channel = own
        if len(labels) == count and (count > 1 or _NAMELESS.fullmatch(own.name)):
            channel = Channel.parse(labels[at])
        elif count == 3 and own.is_motion:
            channel = replace(own, name=f"acc_{'xyz'[at]}")
        elif count > 1:
            channel = replace(own, name=whole and f"column_{at + 1}_of_{whole}")
        unit = channel.with_unit(units[at % len(units)]).unit
        unit = channel.unit or ("" if channel.is_motion and unit in VOLTS else unit)
        yield Channel(channel.name, unit, alias=whole if count == 1 else f"{whole}_{at + 1}")


def _about(variable: str, what: re.Pattern[str], arrays: Arrays, kinds: str) -> list[NDArray[Any]]:
    """The arrays that state `what` of a variable: `fs`, or better `ecg_fs`, but never `acc.fs`."""
    own = set(_words(variable))
    large = (name for name, array in arrays.items() if array.size >= _MIN_SAMPLES)
    others = {word for name in large for word in _words(name)} - own
    found: dict[int, list[NDArray[Any]]] = {}
    for name, array in arrays.items():
        parts = ["".join(w for w in _words(part) if w not in own) for part in name.split(".")]
        *structs, last = list(filter(None, parts)) or [""]
        if array.dtype.kind in kinds and what.fullmatch(last) and not others & set(structs):
            found.setdefault(len(own & set(_words(name))), []).append(array)
    return found[max(found)] if found else []


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())


def _table(path: Path, columns: Sequence[_Column], rate_hz: float | None) -> Table:
    count = max(len(column.values) for column in columns)

    def read(start: int, rows: int) -> Iterator[Chunk]:
        for first in range(start, count, rows):
            lines = np.arange(first, min(first + rows, count)) + 1
            numbers = np.full((len(columns), len(lines)), np.nan)
            for row, column in zip(numbers, columns, strict=True):
                part = column.values[first : first + rows]
                with np.errstate(all="ignore"):
                    row[: len(part)] = part
            numbers[np.abs(numbers) > LARGEST] = GARBLED
            yield Chunk(lines, [()] * len(columns), dict(enumerate(numbers)))

    channels = [column.channel for column in columns]
    return Table(path, channels, Facts(rate_hz), read, lambda: count)


def _load(path: Path) -> Arrays:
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
    if has_pickles and all(array.size < _MIN_SAMPLES for array in arrays.values()):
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
