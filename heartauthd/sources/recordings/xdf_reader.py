"""Lab Streaming Layer's XDF files, read through `pyxdf` a few chunks at a time.

The library would load a whole stream, so it is given its header with a slice of its chunks.
"""

import io
import logging
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.signals.samples import Event, Motion
from heartauthd.sources import limits
from heartauthd.sources.recordings import unpacking
from heartauthd.sources.recordings.channels import Channel, Selection, choose_layout
from heartauthd.sources.recordings.clock import Rows, steady
from heartauthd.sources.recordings.motion import magnitudes, with_motion
from heartauthd.sources.recordings.order import find_order
from heartauthd.sources.recordings.repairs import Repairs
from heartauthd.sources.recordings.summary import summary
from heartauthd.sources.recordings.timing import Timing
from heartauthd.sources.source import Recording

_MARK = b"XDF:"
_HEADER, _SAMPLES, _OFFSET = 2, 3, 4
_SLICE_BYTES, _MOST_CHUNK_BYTES = 2**18, 2**26
_MOST_STREAMS, _MOST_CHANNELS = 256, 1024
_UNITS = {"microvolts": "uv", "millivolts": "mv", "volts": "v", "millig": "mg", "milli-g": "mg"}


def is_xdf(path: Path) -> bool:
    with unpacking.opened(path) as binary:
        return binary.read(len(_MARK)) == _MARK or path.suffix.lower() in (".xdf", ".xdfz")


def open_xdf(path: Path, selection: Selection) -> Recording:
    extras.require("pyxdf", "an XDF file")
    unpacking.checked_size(path)
    streams = _streams(path)
    places = [(stream, at) for stream in streams for at in range(len(stream.channels))]
    if not places:
        raise BadInput(f"{path} has no stream of numbers")
    channels = [stream.channels[at] for stream, at in places]
    fast = [
        c for c, (stream, _) in enumerate(places) if not 0 < stream.rate_hz < limits.LEAST_PPG_HZ
    ]
    # Each stream may have an `ecg`, and EEG comes in volts too. Motion is looked for below.
    named = [c if c.kind else Channel("" if c.is_motion else c.name) for c in channels]
    first = choose_layout(path, _once(named), selection, fast)
    stream = places[first.columns[0]][0]
    heart = [column for column in first.heart_columns if places[column][0] is stream]
    moving = next((s for s in streams if len(s.axes) == 3), None)
    sensor = replace(
        first.sensor, channels=first.sensor.channels[: len(heart)], has_motion=moving is not None
    )
    scales = tuple(channels[column].scale if sensor.kind == "ecg" else 1.0 for column in heart)
    layout = replace(first, sensor=sensor, columns=tuple(heart), scales=scales, has_rssi=False)
    signal = _Series(stream, [places[column][1] for column in heart], selection.rate_hz)
    limits.check_rate(path, signal.timing.rate_hz, sensor.kind)
    motion = moving and _Series(moving, moving.axes, None)

    def samples() -> Iterator[Event]:
        for rows, rate_hz in signal.blocks(signal.began):
            yield from layout.events(rows.values, rows.times, rate_hz, rows.gaps)

    def moves() -> Iterator[Motion]:
        if moving and motion:
            in_g = [moving.channels[axis].scale for axis in moving.axes]
            yield from magnitudes(motion.blocks(signal.began), in_g)

    def describe() -> str:
        length_s = sum(len(rows) / rate_hz for rows, rate_hz in signal.blocks(signal.began))
        remarks = ("with motion" * sensor.has_motion, str(signal.repairs), stream.remark)
        return summary(path, channels, layout, signal.timing.rate_hz, length_s, *remarks)

    return Recording(sensor, lambda _: with_motion(samples(), moves()), cache(describe))


def _once(channels: Sequence[Channel]) -> list[Channel]:
    """A name that comes again is left to be chosen by its number."""
    names = [channel.name for channel in channels]
    return [c if names.index(c.name) == at else Channel("") for at, c in enumerate(channels)]


@dataclass
class _Stream:
    """`offset_s` takes its times to the clock of the machine that recorded."""

    path: Path
    id: bytes
    header: bytes
    rate_hz: float
    channels: list[Channel]
    offset_s: float | None = None
    remark: str = ""

    @property
    def axes(self) -> list[int]:
        return [at for at, c in enumerate(self.channels) if c.is_motion and c.has_known_unit]

    def slices(self, columns: Sequence[int]) -> Generator[Rows, None, None]:
        held, count, last = bytearray(), 0, 0.0
        for tag, id_, chunk in chain(_chunks(self.path), [(0, b"", b"")]):
            held += chunk if (tag, id_) == (_SAMPLES, self.id) else b""
            if len(held) >= _SLICE_BYTES or (held and not chunk):
                read = _loaded(self.path, self.header + held)
                times, values = read["time_stamps"], read["time_series"][:, columns].astype(float)
                numbers = np.arange(1, len(times) + 1)
                # A sample with no stamp follows the one before, which the library has not seen.
                unstamped = np.isclose(times * self.rate_hz, numbers, rtol=1e-9).cumprod()
                times = times + last * unstamped
                values[~(np.abs(values) < 1e30)] = np.nan
                gaps = np.zeros(len(times), bool)
                rows = Rows(count + numbers, times + (self.offset_s or 0), values, gaps)
                yield rows[np.abs(times) < 1e12]
                held, count, last = bytearray(), count + len(times), times[-1:].sum()


class _Series:
    """Some channels of one stream, on a steady clock."""

    def __init__(self, stream: _Stream, columns: Sequence[int], rate_hz: float | None) -> None:
        self._stream, self._columns, self.repairs = stream, columns, Repairs()
        with closing(stream.slices(columns)) as slices:
            head = next(filter(len, slices), None)
        if head is None or len(head) < 2:
            raise BadInput(f"{stream.path} has no samples in the stream that was chosen")
        timing, self._order = find_order(stream.path, head, "s", rate_hz)
        if timing is None:
            raise BadInput(f"the times in {stream.path} show no rate")
        self.timing: Timing = timing
        self.began = float(head.times[0])

    def blocks(self, origin: float) -> Iterator[tuple[Rows, float]]:
        self.repairs = repairs = Repairs()

        def counted() -> Iterator[Rows]:
            for rows in self._stream.slices(self._columns):
                repairs.rows += len(rows)
                yield rows

        rows = self._order.mended(counted(), repairs) if self._order else counted()
        return steady(self._stream.path, rows, self.timing, origin)


def _streams(path: Path) -> list[_Stream]:
    """Those that hold numbers, and have any."""
    streams, filled = dict[bytes, _Stream](), set()
    for tag, id_, chunk in _chunks(path):
        if tag == _HEADER and len(streams) < _MOST_STREAMS:
            info = _loaded(path, chunk)["info"]
            if _text(info, "channel_format") != "string":
                rate_hz = float(_text(info, "nominal_srate"))
                streams[id_] = _Stream(path, id_, chunk, rate_hz, _channels(info))
        elif tag == _OFFSET and (stream := streams.get(id_)) and stream.offset_s is None:
            stream.offset_s = _loaded(path, stream.header + chunk)["clock_values"][0]
        elif tag == _SAMPLES and id_ in streams:
            filled.add(id_)
        elif not chunk:
            for stream in streams.values():
                stream.remark = "the file is cut off or damaged, and was read up to there"
    return [stream for id_, stream in streams.items() if id_ in filled]


def _channels(info: dict[str, Any]) -> list[Channel]:
    """A channel whose label says nothing is named for what its stream holds."""
    count = int(np.clip(int(_text(info, "channel_count")), 0, _MOST_CHANNELS))
    described = _child(_child(info, "desc"), "channels").get("channel", [])
    holds = Channel.parse(f"{_text(info, 'type')} {_text(info, 'name')}")
    of_motion = Channel.parse(_text(info, "type")).is_motion and count == 3
    channels = []
    for at in range(count):
        facts = described[at] if at < len(described) and isinstance(described[at], dict) else {}
        own, unit = Channel.parse(_text(facts, "label")), _text(facts, "unit").lower()
        kind = Channel.parse(_text(facts, "type")).kind or own.hinted or holds.hinted
        name = f"acc_{'xyz'[at]}" if of_motion else own.name
        if kind and not (own.kind or own.is_motion or of_motion or name == "ambient"):
            name = f"{kind}{at if count > 1 else ''}"
        channels.append(Channel(name, _UNITS.get(unit, unit), alias=own.name))
    return channels


def _child(element: dict[str, Any], name: str) -> dict[str, Any]:
    found = element.get(name, [None])[0]
    return found if isinstance(found, dict) else {}


def _text(element: dict[str, Any], name: str) -> str:
    found = element.get(name, [None])[0]
    return found.strip() if isinstance(found, str) else ""


def _chunks(path: Path) -> Iterator[tuple[int, bytes, bytes]]:
    """Each one's tag, its stream's id, and all its bytes. An empty one stands for damage."""
    with unpacking.opened(path) as binary:
        if binary.read(len(_MARK)) != _MARK:
            raise _damaged(path)
        while width := binary.read(1):
            length = binary.read(width[0]) if width[0] in (1, 4, 8) else b""
            size = int.from_bytes(length, "little")
            if not 2 <= size <= _MOST_CHUNK_BYTES or len(body := binary.read(size)) < size:
                yield 0, b"", b""
                return
            yield int.from_bytes(body[:2], "little"), body[2:6], width + length + body


def _loaded(path: Path, chunks: bytes | bytearray) -> dict[str, Any]:
    import pyxdf

    logging.getLogger("pyxdf.pyxdf").disabled = True  # It quotes headers, which may name a person.
    try:
        file = io.BytesIO(_MARK + chunks)
        (stream,), _ = pyxdf.load_xdf(file, synchronize_clocks=False, dejitter_timestamps=False)
    except Exception:  # Whatever a damaged chunk leads the library into.
        raise _damaged(path) from None
    return dict(stream)


def _damaged(path: Path) -> BadInput:
    return BadInput(f"{path} is damaged, or is not an XDF file")
