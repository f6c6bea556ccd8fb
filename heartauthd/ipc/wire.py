"""A source's events as socket messages, in both directions."""

from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from heartauthd.common.errors import BadInput
from heartauthd.signals.samples import (
    Battery,
    Contact,
    Event,
    Floats,
    HeartRate,
    Motion,
    Rssi,
    Samples,
    Sensor,
)
from heartauthd.sources.source import Stream

_MAX_VALUES = 4096  # In one message, so that it stays under the limit on a request's size.
_MAX_READINGS = 1024
_MAX_CHANNELS = 16
Time = Annotated[float, Meta(ge=-1e9, le=1e9)]


class Message(
    Struct, frozen=True, tag_field="event", tag=lambda name: name.removeprefix("Wire").lower()
):
    pass


class WireSensor(Message, frozen=True):
    sensor: Sensor
    endless: bool = False


class WireSamples(Message, frozen=True):
    """Values are little-endian float64, row after row, in base64."""

    start_s: Time
    rate_hz: Annotated[float, Meta(ge=18, le=11_000)]
    values: bytes
    after_gap: bool = False
    ambient: bytes | None = None


class WireMotion(Message, frozen=True):
    start_s: Time
    rate_hz: Annotated[float, Meta(ge=1, le=11_000)]
    magnitude_g: bytes
    axes_g: bytes | None = None


class WireRssi(Message, frozen=True):
    """Pairs of time and dBm."""

    readings: list[tuple[Time, Annotated[float, Meta(ge=-128, le=0)]]]


class WireBattery(Message, frozen=True):
    percent: int


class WireContact(Message, frozen=True):
    touching: bool


class WireRate(Message, frozen=True):
    rate: HeartRate


class WireEnd(Message, frozen=True):
    pass


AnyMessage: Any = reduce(or_, Message.__subclasses__())


async def messages_of(stream: Stream) -> AsyncIterator[Message]:
    sensor = stream.sensor
    if sensor.device:  # A watch's secret never leaves the process that holds it.
        sensor = replace(sensor, device=replace(sensor.device, secret=None))
    yield WireSensor(sensor, stream.endless)
    async for event in stream.events:
        for message in to_messages(event):
            yield message


def to_messages(event: Event) -> Iterator[Message]:
    match event:
        case Battery():
            yield WireBattery(event.percent)
        case Contact():
            yield WireContact(event.touching)
        case HeartRate():
            yield WireRate(event)
        case Rssi():
            for at in range(0, len(event.readings) + 1, _MAX_READINGS):
                yield WireRssi(event.readings[at : at + _MAX_READINGS].tolist())
        case Motion():
            rows = _MAX_VALUES // 4  # The magnitude, and three axes.
            for at in range(0, len(event.magnitude_g), rows):
                part = event.part(at, at + rows)
                axes = None if part.axes_g is None else _bytes(part.axes_g)
                magnitude = _bytes(part.magnitude_g)
                yield WireMotion(float(part.start_s), float(part.rate_hz), magnitude, axes)
        case Samples():
            rows = _MAX_VALUES // (event.values.shape[1] + 1)  # The channels, and ambient light.
            for at in range(0, len(event.values), rows):
                start_s = float(event.start_s + at / event.rate_hz)
                values = _bytes(event.values[at : at + rows])
                ambient = None if event.ambient is None else _bytes(event.ambient[at : at + rows])
                after_gap = event.after_gap and at == 0
                yield WireSamples(start_s, float(event.rate_hz), values, after_gap, ambient)


def parse_message(data: Any) -> Message:
    """From a line, or from the already decoded `data` of a reply."""
    try:
        decoded = msgspec.json.decode(data) if isinstance(data, bytes) else data
        message: Message = msgspec.convert(decoded, AnyMessage)
    except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
        raise BadInput(f"malformed event: {str(error)[:200]}") from error
    return message


def recorded_sensor(message: Message) -> WireSensor:
    """A client's word is never taken for a device: what it sends is a recording."""
    if not isinstance(message, WireSensor) or not 0 < len(message.sensor.channels) <= _MAX_CHANNELS:
        raise BadInput(f"a stream must start with a sensor of 1 to {_MAX_CHANNELS} channels")
    return WireSensor(replace(message.sensor, device=None, keeps_wear=False), message.endless)


def to_event(message: Message, sensor: Sensor) -> Event:
    with suppress(ValueError):
        match message:
            case WireBattery():
                return Battery(message.percent)
            case WireContact():
                return Contact(message.touching)
            case WireRate():
                return message.rate
            case WireRssi():
                return Rssi(np.array(message.readings, float).reshape(-1, 2))
            case WireMotion():
                magnitude_g = _floats(message.magnitude_g, -1)
                axes_g = _floats(message.axes_g, len(magnitude_g), 3) if message.axes_g else None
                return Motion(message.start_s, message.rate_hz, magnitude_g, axes_g)
            case WireSamples():
                values = _floats(message.values, -1, len(sensor.channels))
                light = _floats(message.ambient, len(values)) if message.ambient else None
                if (np.abs(values) < 1e34).all():
                    return Samples(
                        message.start_s, message.rate_hz, values, message.after_gap, light
                    )
    raise BadInput("malformed event: not whole rows of finite samples")


def _floats(data: bytes, *shape: int) -> Floats:
    return np.frombuffer(data, "<f8").reshape(shape)


def _bytes(values: Floats) -> bytes:
    return values.astype("<f8").tobytes()
