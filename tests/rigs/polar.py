"""Polar's H10, Verity Sense and OH1, with switches for the faults that their users report."""

import asyncio
import struct
import time

import numpy as np

from tests.rigs.band import INSUFFICIENT_AUTHENTICATION, AttError, Band, integers

SERVICE, CONTROL, DATA = (f"fb005c8{n}-02e7-f387-1cad-8acd2d8df0c8" for n in range(3))
ECG, PPG, ACC = 0, 1, 2
EPOCH_NS = 599_616_000 * 10**9


def frame(stream, last_ns, frame_type, payload):
    return struct.pack("<BQB", stream, last_ns, frame_type) + payload


def delta_block(deltas, bits):
    packed = sum((int(delta) % 2**bits) << at * bits for at, delta in enumerate(deltas.ravel()))
    return bytes([bits, len(deltas)]) + packed.to_bytes(-(-deltas.size * bits // 8), "little")


def compressed(counts, width):
    deltas = np.diff(counts.astype(int), axis=0)
    blocks = (
        delta_block(part, int(np.abs(part).max()).bit_length() + 1)
        for part in np.array_split(deltas, 2)
    )
    return integers(counts[0], width) + b"".join(blocks)


def setting(kind, *values):
    return bytes([kind, len(values)]) + struct.pack(
        f"<{len(values)}{'B' if kind == 4 else 'H'}", *values
    )


class Polar(Band):
    stream, reported_hz, frame_samples, motion_hz = ECG, 0, 0, 50
    has_service = True
    needs_bond = False
    drops_unless_bonded = False
    on_charger = False
    # The device forgets its streams when the link drops, unless this is set.
    keeps_streams = False
    # Real seconds between the start command and the first frame of any stream.
    first_frame_s = 0
    answer_s = 0.005
    loses_frame = staticmethod(lambda _number: False)

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.streams, self.commands, self.sent = {}, [], []
        self._silent_until = 0

    def services(self):
        own = {SERVICE: {CONTROL: ["read", "write", "indicate"], DATA: ["notify"]}}
        return super().services() | (own if self.has_service else {})

    def read(self, uuid):
        return bytes([0x0F, 1 << self.stream | 1 << ACC]) if uuid == CONTROL else super().read(uuid)

    @property
    def streaming(self):
        return bool(self.streams)

    def disconnected(self):
        super().disconnected()
        if not self.keeps_streams:
            self.streams.clear()

    def write(self, _uuid, command):
        if self.drops_unless_bonded and not self.bonded:
            raise AttError(None)
        if self.needs_bond and not self.bonded:
            raise AttError(INSUFFICIENT_AUTHENTICATION)
        self.commands.append(command)
        status, parameters = self._obey(*command[:2], command[2:])
        answer = bytes([0xF0, *command[:2], status, 0]) + parameters
        asyncio.get_running_loop().call_later(self.answer_s, self._answer, answer, self.connections)

    def _answer(self, answer, link):
        """An answer that is late for its link does not come on the next."""
        if link == self.connections:
            self.carrier.notify(self, CONTROL, answer)

    def _obey(self, opcode, stream, settings):
        rate_hz = self.motion_hz if stream == ACC else self.reported_hz
        if stream not in (self.stream, ACC):
            return 3, b""
        if opcode == 1:
            more = {
                ECG: setting(1, 14),
                PPG: setting(1, 22) + setting(4, 4),
                ACC: setting(1, 16) + setting(2, 2, 4, 8),
            }
            return 0, setting(0, rate_hz) + more[stream]
        if opcode == 3:
            return (6 if self.streams.pop(stream, None) is None else 0), b""
        if self.on_charger or stream in self.streams or setting(0, rate_hz) not in settings:
            return (13 if self.on_charger else 6 if stream in self.streams else 8), b""
        self.streams[stream] = round(
            self.clock_s * (self.motion_hz if stream == ACC else self.rate_hz)
        )
        self.started_s, self._silent_until = self.clock_s, time.monotonic() + self.first_frame_s
        self.start()
        return 0, b"\x05\x01" + struct.pack(
            "<f", 1 / 4096 if stream == ACC and self.stream == PPG else 1
        )

    def emit(self):
        for stream, rate_hz, payload in (
            (ACC, self.motion_hz, self.motion_payload),
            (self.stream, self.rate_hz, self.heart_payload),
        ):
            while (first := self.streams.get(stream)) is not None:
                count = self.motion_samples(first) if stream == ACC else self.frame_samples
                if first + count > self.clock_s * rate_hz:
                    break
                self.streams[stream] += count
                last_ns = EPOCH_NS + round((first + count - 1) / rate_hz * 1e9)
                lost = stream != ACC and self.loses_frame(first // count)
                if not lost and time.monotonic() >= self._silent_until:
                    self.carrier.notify(self, DATA, frame(stream, last_ns, *payload(first, count)))

    def motion_samples(self, _first):
        return 36


class H10(Polar):
    name, rate_hz, reported_hz, frame_samples = "Polar H10 1A2B3C4D", 130.2, 130, 73
    noise, false_reports, bpm_off_the_body = 2, 2, 83

    def noise_at(self, times_s):
        """Open electrodes drift and pick up hum: 30 mV from peak to peak."""
        rng = np.random.default_rng(self.connections)
        drift = np.interp(times_s, np.arange(0, 600, 0.4), rng.uniform(-8, 8, 1500))
        return super().noise_at(times_s) + drift + 4 * np.sin(2 * np.pi * 49.9 * times_s)

    def heart_payload(self, first, count):
        since_s = (first + np.arange(count)) / self.rate_hz - self.started_s
        microvolts = np.rint(1000 * self.heart(first, count) + 13_000 * np.exp(-2.5 * since_s))
        self.sent.append(microvolts)
        return 0, integers(microvolts, 3)

    def motion_payload(self, first, count):
        return 1, integers(np.outer(self.motion(first, count, self.motion_hz), [600, 0, 800]), 2)


class VeritySense(Polar):
    name, rate_hz, reported_hz, frame_samples = "Polar Sense 1A2B3C4D", 55, 55, 35
    stream, motion_hz = PPG, 52
    ambient, noise = -640_000, 30
    # Real seconds off the body until it turns itself off.
    off_after_s = 600

    def motion_samples(self, first):
        """A frame every 1.4 to 2.4 s, as its compression has it."""
        return int(np.random.default_rng(first).integers(73, 126))

    def take_off(self):
        super().take_off()

        def turn_off():
            if not self.touching:
                self.in_range = False
                self.carrier.drop(self)

        self.carrier.run(lambda: asyncio.get_running_loop().call_later(self.off_after_s, turn_off))

    def heart_payload(self, first, count):
        light = np.outer(self.heart(first, count), [-30, -24, -18, 0]) + np.array(
            [150_000, 180_000, 170_000, 0]
        )
        counts = np.rint(light + self.ambient + 300 * np.sin(first + np.arange(count))[:, None])
        self.sent.append(counts)
        return 0x80, compressed(counts, 3)

    def motion_payload(self, first, count):
        return 0x80, compressed(
            np.rint(4096 * np.outer(self.motion(first, count, self.motion_hz), [0.6, 0, -0.8])), 2
        )


class OH1(VeritySense):
    name, rate_hz, reported_hz, frame_samples, motion_hz = "Polar OH1 1A2B3C4D", 135, 130, 18, 50
    reports_contact = False
    motion_samples = Polar.motion_samples

    def heart_payload(self, first, count):
        super().heart_payload(first, count)
        return 0, integers(self.sent[-1], 3)
