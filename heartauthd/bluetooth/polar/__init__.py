"""Polar's measurement service: H10, Verity Sense and OH1."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np

from heartauthd.bluetooth.client import Client
from heartauthd.bluetooth.polar.control import ControlPoint, Started
from heartauthd.bluetooth.polar.frames import BadFrame, Frame, StreamType
from heartauthd.bluetooth.polar.timeline import DeviceClock, Fault, Placed, Timeline
from heartauthd.bluetooth.profiles import Profile
from heartauthd.common.errors import Unavailable
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Event, Motion, Samples
from heartauthd.sources.source import cut


class Decoder:
    """Turns one connection's data frames into events, and counts those it drops."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._clock = DeviceClock()
        self._timelines: dict[StreamType, Timeline] = {}
        self._factors: dict[StreamType, float] = {}
        self._settled_s: float | None = None
        self._unreadable = 0

    @property
    def dropped(self) -> int:
        return self._unreadable + sum(timeline.dropped for timeline in self._timelines.values())

    def fault(self, stream: StreamType) -> Fault | None:
        return self._timelines[stream].fault

    def begin(self, stream: StreamType, true_rate_hz: float, started: Started) -> None:
        self._timelines[stream] = Timeline(self._clock, (true_rate_hz, started.reported_rate_hz))
        self._factors[stream] = started.factor

    def decode(self, data: bytes) -> list[Event]:
        try:
            frame = Frame.from_bytes(data)
            timeline = self._timelines[frame.stream]
        except (BadFrame, KeyError):
            self._unreadable += 1
            return []
        return [event for placed in timeline.add(frame) for event in self._events(placed)]

    def _events(self, placed: Placed) -> list[Event]:
        stream, heart = placed.frame.stream, self._profile.heart
        values = placed.frame.values(self._factors[stream])
        if stream is StreamType.ACC:
            counts_per_g = self._profile.motion.counts_per_g if self._profile.motion else 1000.0
            return [Motion.of_axes(placed.start_s, placed.rate_hz, values / counts_per_g)]
        if stream is StreamType.ECG:
            values, ambient = values / heart.counts_per_mv, None
        else:
            values, ambient = values[:, :3] - values[:, 3:], values[:, 3]
        samples = Samples(placed.start_s, placed.rate_hz, values, placed.after_gap, ambient)
        if self._settled_s is None:
            self._settled_s = placed.start_s + heart.settle_s
        if placed.start_s >= self._settled_s:
            return [samples]
        return list(cut([samples], self._settled_s, np.inf))


@asynccontextmanager
async def stream(client: Client) -> AsyncIterator[bool]:
    """Start the streams, and stop them on leaving. Yields whether there is a motion stream."""
    profile, events, control = client.profile, client.events, ControlPoint(client)
    offered = await control.open()
    heart = StreamType.ECG if profile.heart.kind is Kind.ECG else StreamType.PPG
    if heart not in offered:
        raise Unavailable(f"this {profile.model} has no {heart.name} stream", "Check its profile.")
    rates_hz = {heart: profile.heart.rate_hz}
    if profile.motion and StreamType.ACC in offered:
        rates_hz = {StreamType.ACC: profile.motion.rate_hz, **rates_hz}
    decoder = Decoder(profile)
    early: list[bytes] | None = []  # Frames can overtake the answer that holds their scale factor.

    def notified(data: bytes) -> None:
        if early is not None:
            early.append(data)
            return
        for event in decoder.decode(data):
            events.heard("motion" if isinstance(event, Motion) else "heart")
            events.put(event)
        events.dropped_frames = decoder.dropped
        if fault := decoder.fault(heart):
            events.fail(*fault)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(control.close)
        await stack.enter_async_context(client.subscription(profile.gatt.data, notified))
        stack.push_async_callback(control.stop_all)  # A stream left running drains the battery.
        for kind, rate_hz in rates_hz.items():
            decoder.begin(kind, rate_hz, await control.start(kind, rate_hz))
            events.expect("motion" if kind is StreamType.ACC else "heart")
        frames, early = early or [], None
        for data in frames:
            notified(data)
        yield StreamType.ACC in rates_hz
