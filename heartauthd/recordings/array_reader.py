"""Opens the arrays of a MATLAB or NumPy file as the columns of a table, under a table's rules."""

import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from heartauthd.common.errors import BadInput
from heartauthd.recordings.array_files import Arrays, load_arrays
from heartauthd.recordings.channels import VOLTS, Channel, Selection
from heartauthd.recordings.csv_reader import layout_of, open_table
from heartauthd.recordings.dialect import LONE, Dialect
from heartauthd.recordings.facts import Facts
from heartauthd.recordings.header import Header
from heartauthd.recordings.table import Chunk, Table
from heartauthd.sources.source import Recording

_MAX_COLUMNS, _MIN_SAMPLES = 256, 50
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
    arrays = load_arrays(path)
    columns = _columns(path, arrays)
    heart = columns[layout_of(_ArrayTable(path, columns, None, selection), selection).columns[0]]
    rates = {float(a) for a in _about(heart.variable, _RATE, arrays, "iuf") if not a.ndim}
    if len(rates) > 1 and not selection.rate_hz:
        raise BadInput(f"{path} states several sample rates", "Give the right one with --rate.")
    # An array of another length has another clock.
    apart = [at for at, c in enumerate(columns) if len(c.values) != len(heart.values)]
    moves = any(columns[at].channel.is_motion for at in apart)
    for at in apart:
        columns[at] = _Column("", Channel(""), heart.values[:0])
    table = _ArrayTable(path, columns, min(rates, default=None), selection)
    table.remark = "no motion, since the acceleration has another length" * moves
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
    counts = Counter(column.channel.name for column in columns)
    for at, c in enumerate(columns):  # Of two with one name, neither may pass for the signal.
        if c.channel.name and counts[c.channel.name] > 1:
            columns[at] = replace(c, channel=replace(c.channel, name=f"from_{c.channel.alias}"))
    return sorted(columns, key=lambda column: -len(column.values))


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
        unit = Channel.parse(f"x ({units[at % len(units)]})").unit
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


class _ArrayTable(Table):
    def __init__(
        self, path: Path, columns: Sequence[_Column], rate_hz: float | None, selection: Selection
    ) -> None:
        self.path, self._arrays, self.remark = path, [column.values for column in columns], ""
        self.size = 2 * self.count()  # The least that it would take as text.
        channels = tuple(column.channel for column in columns)
        self._begin(Header(Dialect(LONE), channels, 1, "", Facts(rate_hz)), selection.time)

    def count(self) -> int:
        return max(map(len, self._arrays))

    def chunks(self) -> Generator[Chunk, None, None]:
        for first in range(0, self.count(), self.chunk_rows):
            cells = (map(str, a[first : first + self.chunk_rows].tolist()) for a in self._arrays)
            rows = list(map(list, zip_longest(*cells, fillvalue="")))
            yield Chunk(list(range(first + 1, first + 1 + len(rows))), rows)
