"""Lab Streaming Layer's XDF files, read through `pyxdf` a few chunks at a time.

The library would load a whole stream, so it is given its header with a slice of its chunks.
"""

import io
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.recordings import binary
from heartauthd.recordings.channels import Channel, Selection, choose_layout
from heartauthd.recordings.timeline import Repairs, Rows, find_clock, timed_track
from heartauthd.recordings.track import Track, recording_of
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

_MARK = b"XDF:"
_HEADER, _SAMPLES, _OFFSET = 2, 3, 4
_SLICE_BYTES, _MAX_CHUNK_BYTES = 2**18, 2**26
_MAX_STREAMS, _MAX_CHANNELS = 256, 1024


def open_xdf(path: Path, selection: Selection) -> Recording:
    extras.require("pyxdf", "an XDF file")
    binary.check_size(path)
    streams, remark = _streams(path)
    places = [(stream, at) for stream in streams for at in range(len(stream.channels))]
    if not places:
        raise _damaged(path) if remark else BadInput(f"{path} has no stream of numbers")
    channels = [stream.channels[at] for stream, at in places]
    fast = [c for c, (stream, _) in enumerate(places) if not 0 < stream.rate_hz < limits.MIN_PPG_HZ]
    # EEG comes in volts too, and each stream may have an `ecg`: later ones go by their number.
    named: list[Channel] = []
    for channel in channels:
        is_taken = channel.is_motion or any(channel.name == other.name for other in named)
        unit = channel.unit if channel.kind else ""
        named.append(Channel("" if is_taken else channel.name, unit))
    chosen = choose_layout(path, named, selection, fast)
    stream = places[chosen.columns[0]][0]
    layout = chosen.heart_among([c for c in chosen.heart if places[c][0] is stream])
    layout = replace(layout, channels=channels, notes=[remark])
    heart = stream.track([places[column][1] for column in layout.heart], selection.rate_hz)
    return recording_of(path, layout, heart, next((s.motion for s in streams if s.axes), None))


@dataclass
class _Stream:
    """`offset_s` takes its times to the clock of the machine that recorded."""

    path: Path
    id: bytes
    header: bytes
    rate_hz: float
    channels: list[Channel]
    offset_s: float | None = None
    count: int = 0

    @property
    def axes(self) -> list[int]:
        axes = [at for at, channel in enumerate(self.channels) if channel.is_motion]
        return axes if len(axes) == 3 else []

    def motion(self) -> Track:
        scales = [self.channels[axis].scale for axis in self.axes]
        return replace(self.track(self.axes, None), scales=scales, remark=lambda: "with motion")

    def track(self, columns: Sequence[int], rate_hz: float | None) -> Track:
        head = next(filter(len, self._slices(columns, Repairs())), None)
        if head is None or len(head) < 2:
            raise BadInput(f"{self.path} has too few samples in a stream")
        if (clock := find_clock(self.path, head, "s", rate_hz)) is None:
            raise BadInput(f"the times in {self.path} show no rate")
        return timed_track(clock, lambda repairs: self._slices(columns, repairs), self.count)

    def _slices(self, columns: Sequence[int], repairs: Repairs) -> Iterator[Rows]:
        held, last = bytearray(), 0.0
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
                rows = Rows(repairs.rows + numbers, times + (self.offset_s or 0), values, gaps)
                repairs.rows += len(rows)
                yield rows[np.abs(times) < 1e12]
                held, last = bytearray(), times[-1:].sum()


def _streams(path: Path) -> tuple[list[_Stream], str]:
    """Those that hold numbers, and have any; and a remark on damage."""
    streams, remark = dict[bytes, _Stream](), ""
    for tag, id_, chunk in _chunks(path):
        stream = streams.get(id_)
        try:
            if tag == _SAMPLES and stream:
                at = chunk[0] + 7  # Past the length, the tag and the id: the width of the count.
                count = int.from_bytes(chunk[at + 1 : at + 1 + sum(chunk[at : at + 1])], "little")
                stream.count += count if count < len(chunk) else 0
            elif tag == _HEADER and len(streams) < _MAX_STREAMS:
                info = _loaded(path, chunk)["info"]
                if _text(info, "channel_format") != "string":
                    rate_hz = float(_text(info, "nominal_srate"))
                    streams[id_] = _Stream(path, id_, chunk, rate_hz, _channels(info))
            elif tag == _OFFSET and stream and stream.offset_s is None:
                stream.offset_s = _loaded(path, stream.header + chunk)["clock_values"][0]
            elif not chunk:
                remark = "the file is cut off or damaged, and was read up to there"
        except BadInput:
            remark = "a damaged part of the file was passed over"
    return [stream for stream in streams.values() if stream.count], remark


def _channels(info: dict[str, Any]) -> list[Channel]:
    """A channel whose label says nothing is named for what its stream holds."""
    count = int(np.clip(int(_text(info, "channel_count")), 0, _MAX_CHANNELS))
    described = _child(_child(info, "desc"), "channels").get("channel", [])
    holds = Channel.parse(f"{_text(info, 'type')} {_text(info, 'name')}")
    of_motion = Channel.parse(_text(info, "type")).is_motion and count == 3
    channels = []
    for at in range(count):
        facts = described[at] if at < len(described) and isinstance(described[at], dict) else {}
        own = Channel.parse(_text(facts, "label")).with_unit(_text(facts, "unit"))
        kind = Channel.parse(_text(facts, "type")).kind or own.hinted or holds.hinted
        name = f"acc_{'xyz'[at]}" if of_motion else own.name
        if kind and not (own.kind or own.is_motion or of_motion or name == "ambient"):
            name = f"{kind}{at if count > 1 else ''}"
        channels.append(Channel(name, own.unit))
    return channels


def _child(element: dict[str, Any], name: str) -> dict[str, Any]:
    found = element.get(name, [None])[0]
    return found if isinstance(found, dict) else {}


def _text(element: dict[str, Any], name: str) -> str:
    found = element.get(name, [None])[0]
    return found.strip() if isinstance(found, str) else ""


def _chunks(path: Path) -> Iterator[tuple[int, bytes, bytes]]:
    """Each one's tag, its stream's id, and all its bytes. An empty one stands for damage."""
    with binary.opened(path) as file:
        if file.read(len(_MARK)) != _MARK:
            raise _damaged(path)
        while width := file.read(1):
            length = file.read(width[0]) if width[0] in (1, 4, 8) else b""
            size = int.from_bytes(length, "little")
            if not 2 <= size <= _MAX_CHUNK_BYTES or len(body := file.read(size)) < size:
                yield 0, b"", b""
                return
            yield int.from_bytes(body[:2], "little"), body[2:6], width + length + body


def _loaded(path: Path, chunks: bytes | bytearray) -> dict[str, Any]:
    import pyxdf

    logging.getLogger("pyxdf.pyxdf").disabled = True  # It quotes headers, which may name a person.
    with binary.damaged_unless_read(path, "an XDF file"):
        file = io.BytesIO(_MARK + chunks)
        (stream,), _ = pyxdf.load_xdf(file, synchronize_clocks=False, dejitter_timestamps=False)
    return dict(stream)


def _damaged(path: Path) -> BadInput:
    return BadInput(f"{path} is damaged, or is not an XDF file")
