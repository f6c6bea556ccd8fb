"""Polar measurement data frames: pure functions from bytes to samples."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from heartauthd.signals.samples import Floats, Indices

_HEADER_BYTES = 10
_STREAM_BITS = 0x3F
_COMPRESSED = 0x80
_MAX_DELTA_BITS = 32


class StreamType(IntEnum):
    ECG = 0
    PPG = 1
    ACC = 2


class BadFrame(ValueError):
    """The bytes are not a whole frame of a known type."""


@dataclass(frozen=True)
class _Layout:
    channels: int
    width: int
    # From the device's unit, after its scale factor, to µV, counts or mg.
    scale: float = 1.0


_LAYOUTS: dict[tuple[int, int], _Layout] = {
    (StreamType.ECG, 0): _Layout(1, 3),
    (StreamType.PPG, 0): _Layout(4, 3),
    (StreamType.PPG, _COMPRESSED): _Layout(4, 3),
    (StreamType.ACC, 0): _Layout(3, 1),
    (StreamType.ACC, 1): _Layout(3, 2),
    (StreamType.ACC, 2): _Layout(3, 3),
    (StreamType.ACC, _COMPRESSED): _Layout(3, 2, scale=1000.0),
    (StreamType.ACC, _COMPRESSED | 1): _Layout(3, 2),
}


@dataclass(frozen=True)
class Frame:
    """`counts` has a row for each sample; `last_ns` is the device's time of the last one."""

    stream: StreamType
    last_ns: int
    counts: Indices
    compressed: bool
    scale: float

    @classmethod
    def from_bytes(cls, data: bytes) -> "Frame":
        if len(data) <= _HEADER_BYTES:
            raise BadFrame("no payload")
        stream, frame_type, payload = data[0] & _STREAM_BITS, data[9], data[_HEADER_BYTES:]
        if not (layout := _LAYOUTS.get((stream, frame_type))):
            raise BadFrame("unknown stream or frame type")
        if compressed := bool(frame_type & _COMPRESSED):
            counts = decode_deltas(payload, layout.channels, layout.width)
        elif len(payload) % (layout.channels * layout.width):
            raise BadFrame("cut off inside a sample")
        else:
            counts = unpack_integers(payload, layout.width).reshape(-1, layout.channels)
        last_ns = int.from_bytes(data[1:9], "little")
        return cls(StreamType(stream), last_ns, counts, compressed, layout.scale)

    def values(self, factor: float) -> Floats:
        """In µV, optical counts or mg. The scale factor applies to compressed frames alone."""
        return self.counts * (self.scale * factor if self.compressed else 1.0)


def decode_deltas(payload: bytes, channels: int, width: int) -> Indices:
    """A whole reference sample, then blocks of bit width, sample count and packed deltas."""
    at = channels * width
    if len(payload) < at:
        raise BadFrame("cut off inside the reference sample")
    parts = [unpack_integers(payload[:at], width)[None]]
    while at < len(payload):
        if len(payload) < at + 2:
            raise BadFrame("cut off inside a block header")
        bits, count = payload[at], payload[at + 1]
        size = (bits * count * channels + 7) // 8
        packed, at = payload[at + 2 : at + 2 + size], at + 2 + size
        if bits > _MAX_DELTA_BITS or not count or len(packed) < size:
            raise BadFrame("impossible or cut-off block")
        digits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
        grouped = digits[: bits * count * channels].reshape(count, channels, bits)
        deltas = grouped @ (1 << np.arange(bits, dtype=np.int64))
        parts.append(_with_sign(deltas, bits) if bits else deltas)
    counts = np.cumsum(np.concatenate(parts), axis=0)
    if counts.min() < -(1 << (8 * width - 1)) or counts.max() >= 1 << (8 * width - 1):
        raise BadFrame("deltas lead outside the sample's range")
    return counts


def unpack_integers(data: bytes, width: int, signed: bool = True) -> Indices:
    """Little-endian, of any width. `data` must be a whole number of values."""
    # Eight bytes are read that end with the value, and those before it are shifted out.
    kind, count = "<i8" if signed else "<u8", len(data) // width
    words: Indices = np.ndarray(count, kind, bytes(8 - width) + data, strides=width)
    return (words >> 8 * (8 - width)).view(np.int64)


def _with_sign(values: Indices, bits: int) -> Indices:
    """Read unsigned values as two's complement."""
    return values - (values >> (bits - 1) << bits)
