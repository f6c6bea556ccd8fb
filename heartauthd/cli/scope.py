"""The live view of `heartauth test`, which `start` also shows while a device is being fitted."""

import sys
import time
from collections import deque
from contextlib import nullcontext
from math import inf

import numpy as np
from rich.live import Live
from rich.text import Text

from heartauthd.brokers.asking import Strength
from heartauthd.common.locations import Home
from heartauthd.common.text import say
from heartauthd.common.vocabulary import DEFAULT_METHOD, LOW_BATTERY_PERCENT, ONLY_LOCKS
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.observer import Observer, Step, Tally
from heartauthd.signals.filters import Spectrum
from heartauthd.signals.samples import Battery, Floats, HeartRate, Motion
from heartauthd.signals.seconds import Second
from heartauthd.signals.steps import StepCounter
from heartauthd.sources.source import Source, Stream

_SHOWN_S = 5
_ROWS = 10
_GOOD_QUALITY = 0.7
_CLEAR_AFTER_S = 6
_CONTACT = {True: "on the skin", False: "off the skin", None: "contact unknown"}
# The bit of each dot in a Braille cell of four rows and two columns.
_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])


def braille(values: Floats, columns: int, rows: int) -> str:
    """Each column of dots spans its samples' extremes, so that a narrow R wave is never missed."""
    fine = np.interp(
        np.linspace(0, len(values) - 1, 16 * columns + 1), np.arange(len(values)), values
    )
    levels = np.rint((fine.max() - fine) / (np.ptp(fine) or 1.0) * (4 * rows - 1))
    spans = np.column_stack([levels[:-1].reshape(-1, 8), levels[8::8]])
    heights = np.arange(4 * rows)[:, None]
    lit = (heights >= spans.min(axis=1)) & (heights <= spans.max(axis=1))
    cells = np.einsum("ridj,ij->rd", lit.reshape(rows, 4, columns, 2), _DOTS)
    return "\n".join("".join(chr(0x2800 + cell) for cell in row) for row in cells)


class _Readout:
    def __init__(self) -> None:
        self.tally = Tally()
        self.battery: int | None = None
        self.counter = StepCounter()
        self.strength = ""
        self._seconds: deque[Second] = deque(maxlen=_SHOWN_S)
        self._quality = self.good_s = 0.0

    def add(self, step: Step) -> None:
        self.tally.add(step)
        if step.second.after_gap:
            self._seconds.clear()
        self._seconds.append(step.second)
        if step.result or not step.still:
            self._quality = step.reading.beats.quality if step.reading else 0.0
        self.good_s = self.good_s + 1 if self._quality >= _GOOD_QUALITY else 0

    def line(self, is_live: bool) -> str:
        second, tally = self._seconds[-1], self.tally
        bpm = f"{tally.heart_rate_bpm:.0f}" if tally.heart_rate_bpm and self._quality else "-"
        has_motion = len(second.motion_g) > 0
        gap = ", gap" if second.after_gap and tally.elapsed_s > 2 else ""
        parts = [
            f"{tally.elapsed_s:4.0f} s",
            f"heart rate {bpm} bpm",
            f"motion {second.motion_g.std():.3f} g" if has_motion else "motion unknown",
            f"quality {100 * self._quality:.0f} %",
            f"{second.rate_hz:.1f} Hz{gap}",
        ]
        if has_motion:
            walking = " (walking)" if second.end_s - self.counter.stepped_s < 2 else ""
            parts.append(f"steps {self.counter.steps}{walking}")
        parts.append(self.strength)
        if self.battery is not None:
            low = " (low)" if self.battery <= LOW_BATTERY_PERCENT else ""
            parts.append(f"battery {self.battery} %{low}")
        parts.append(tally.hint if is_live else tally.flaw)
        return "  ".join(filter(None, parts))

    def trace(self) -> Floats:
        values = np.concatenate([second.values[:, 0] for second in self._seconds])
        return Spectrum(values, self._seconds[-1].rate_hz).band(0.5, 40.0, 200.0)


async def show(source: Source, duration_s: float | None, until_clear: bool = False) -> bool:
    """With `until_clear` it ends early on a steady, clear pulse, and returns whether it did."""
    max_s = duration_s or inf
    strength = Strength(Home.for_commands().strength)
    async with source as stream:
        if not stream.sensor.can.gives_waveform:
            return await _show_rates(stream, strength, max_s, until_clear)
        advice = "Sit still." if until_clear else "Ctrl-C ends the test."
        say(f"{stream.sensor.label}: {stream.sensor.kind.name}. {advice}")
        observer = Observer(load_method(DEFAULT_METHOD, stream.sensor.kind), stream.sensor)
        readout = _Readout()
        with Live(auto_refresh=False) if sys.stdout.isatty() else nullcontext() as live:
            async for event in stream.events:
                if isinstance(event, Battery):
                    readout.battery = event.percent
                elif isinstance(event, Motion):
                    readout.counter.add(event)
                for step in observer.feed(event):
                    if device := stream.sensor.device:
                        readout.strength = _signal(await strength.of(device.address))
                    readout.add(step)
                    line = readout.line(stream.endless)
                    is_done = until_clear and readout.good_s >= _CLEAR_AFTER_S
                    if live:
                        wave = braille(readout.trace(), max(1, live.console.width - 1), _ROWS)
                        live.update(Text(f"{wave}\n{line}"), refresh=True)
                    elif is_done or not until_clear:
                        say(line)
                    if is_done or readout.tally.elapsed_s >= max_s:
                        return is_done
    return False


def _signal(dbm: int | None) -> str:
    return "signal " + ("unknown" if dbm is None else f"{dbm} dBm")


async def _show_rates(stream: Stream, strength: Strength, max_s: float, until_clear: bool) -> bool:
    assert stream.sensor.device
    say(f"{stream.sensor.label}: {ONLY_LOCKS}.")
    began = time.monotonic()
    async for event in stream.events:
        if isinstance(event, HeartRate):
            signal = _signal(await strength.of(stream.sensor.device.address))
            elapsed_s = time.monotonic() - began
            rate = f"heart rate {event.bpm or '-'} bpm"
            say(f"{elapsed_s:4.0f} s  {rate}  {_CONTACT[event.touching]}  {signal}")
            if until_clear and event.bpm > 0:
                return True
            if elapsed_s >= max_s:
                break
    return False
