"""A simulated person for every name. Good for trying things out, never for measuring accuracy."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Event, Floats, Motion, Samples, Sensor
from heartauthd.sources.source import Recording

RATE_HZ = {Kind.PPG: 100, Kind.ECG: 130}
_MOTION_RATE_HZ = 50
_BLOCK_S = 5
_FIDGET_EVERY_S = 47.0
_FIDGET_S = 2.5

# Each wave is a bell curve, with ranges for its height, its time and its width in seconds.
_WAVES = {
    Kind.PPG: [
        ((1.0, 1.0), (0.0, 0.0), (0.035, 0.06)),  # The systolic rise,
        ((0.3, 1.0), (0.07, 0.12), (0.05, 0.08)),  # its late shoulder,
        ((0.1, 0.7), (0.17, 0.24), (0.05, 0.08)),  # the tidal wave,
        ((0.05, 0.45), (0.29, 0.40), (0.055, 0.1)),  # the reflected wave
        ((0.05, 0.35), (0.42, 0.55), (0.09, 0.15)),  # and the run-off.
    ],
    Kind.ECG: [
        ((0.04, 0.2), (-0.2, -0.13), (0.018, 0.03)),  # P
        ((-0.3, 0.0), (-0.04, -0.02), (0.007, 0.012)),  # Q
        ((0.7, 1.5), (0.0, 0.0), (0.008, 0.015)),  # R
        ((-0.9, 0.0), (0.02, 0.045), (0.008, 0.018)),  # S
        ((-0.05, 0.12), (0.1, 0.16), (0.03, 0.05)),  # ST
        ((0.1, 0.55), (0.21, 0.31), (0.03, 0.06)),  # T
    ],
}


class SimulatedPerson:
    """The signal is a function of the name and the time alone, so any part can be read again."""

    def __init__(self, name: str, kind: Kind) -> None:
        digest = hashlib.sha256(name.encode(errors="backslashreplace")).digest()
        self._seed = int.from_bytes(digest[:8])
        rng = np.random.default_rng(self._seed)
        self._kind = kind
        self._beats_per_s = rng.uniform(56, 84) / 60
        self._size = 2 ** rng.uniform(-1, 1)
        self._breaths_per_s = rng.uniform(0.2, 0.3)
        ranges = np.array(_WAVES[kind])
        self._waves = rng.uniform(ranges[..., 0], ranges[..., 1])

    def heart(self, times_s: Floats, rng: np.random.Generator) -> Floats:
        first = int(times_s[0] * self._beats_per_s) - 2
        steady_s = np.arange(first, first + 6 + _BLOCK_S * 1.5) / self._beats_per_s
        # Breathing, the baroreflex and a slow drift all move the beats.
        breath = np.sin(2 * np.pi * self._breaths_per_s * steady_s)
        beats_s = (
            steady_s + 0.02 * breath + 0.03 * np.sin(0.61 * steady_s) + 0.6 * np.sin(steady_s / 23)
        )
        heights, centres_s, widths_s = self._waves.T
        since_s = (times_s[:, None] - beats_s)[..., None]
        beats = np.exp(-0.5 * ((since_s - centres_s) / widths_s) ** 2) @ heights
        wave = beats @ (1 + 0.05 * breath) + 0.06 * np.sin(
            2 * np.pi * self._breaths_per_s * times_s
        )
        wave += 1.5 * _fidgeting(times_s) * np.sin(11 * times_s) * np.sin(3.7 * times_s)
        if self._kind is Kind.ECG:
            return np.asarray(wave + rng.normal(0, 0.012, len(wave)))[:, None]
        # Raw counts of two LEDs: more blood lets less light through.
        light = np.outer(-wave * self._size, [2000, 1200]) + np.array([400_000, 250_000])
        return np.rint(light + rng.normal(0, 25, light.shape))

    def read(self, start_s: float) -> Iterator[Event]:
        rate_hz = RATE_HZ[self._kind]
        for block in count(int(start_s // _BLOCK_S)):
            rng, begins_s = np.random.default_rng([self._seed, block]), float(block * _BLOCK_S)
            times_s = begins_s + np.arange(_BLOCK_S * _MOTION_RATE_HZ) / _MOTION_RATE_HZ
            shaking = 0.25 * _fidgeting(times_s) * np.sin(19 * times_s)
            yield Motion(begins_s, _MOTION_RATE_HZ, shaking + rng.normal(1, 0.004, len(times_s)))
            times_s = begins_s + np.arange(_BLOCK_S * rate_hz) / rate_hz
            yield Samples(begins_s, rate_hz, self.heart(times_s, rng))


def _fidgeting(times_s: Floats) -> Floats:
    """Zero at rest; it swells to one and back during each short movement."""
    into_s = times_s % _FIDGET_EVERY_S - (_FIDGET_EVERY_S - _FIDGET_S)
    return np.asarray(np.sin(np.pi * into_s.clip(0) / _FIDGET_S) ** 2)


def walking(events: Iterable[Event]) -> Iterator[Event]:
    """The same signal, with steps in place of its motion."""
    for event in events:
        if isinstance(event, Motion):
            times_s = event.start_s + np.arange(len(event.magnitude_g)) / event.rate_hz
            event = Motion(event.start_s, event.rate_hz, 1 + 0.3 * np.sin(11 * times_s))
        yield event


def simulate(name: str, kind: Kind) -> Recording:
    """An endless recording."""
    channels = ("ecg",) if kind is Kind.ECG else ("green", "blue")
    sensor = Sensor(f"sim:{name} (simulated)", kind, channels, has_motion=True, simulated=True)
    return Recording(sensor, SimulatedPerson(name, kind).read)
