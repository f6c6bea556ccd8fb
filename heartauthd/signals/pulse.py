"""The pulse check that comes before every method: is there a heart in this window at all?"""

from enum import StrEnum

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.signals import ecg, ppg
from heartauthd.signals.beats import Beats
from heartauthd.signals.filters import without_hum
from heartauthd.signals.samples import Floats, Window

# Share of a window's samples that may sit on its highest or lowest value.
_MAX_AT_RAIL = {Kind.PPG: 0.08, Kind.ECG: 0.02}


class Flaw(StrEnum):
    """Why a stretch of signal gives no evidence."""

    MOTION = "too much motion"
    FLAT = "a flat signal"
    CLIPPED = "a clipped signal"
    NO_PULSE = "no clear pulse"
    GAPS = "too many gaps in the signal or jumps in its timestamps"


def check_pulse(window: Window) -> Beats | Flaw:
    """The window's beats, from its channels together or else from the first that shows any."""
    checked = [_usable(channel, window) for channel in window.values.T]
    channels = [channel for channel in checked if not isinstance(channel, Flaw)]
    if not channels:
        return Flaw.CLIPPED if any(flaw is Flaw.CLIPPED for flaw in checked) else Flaw.FLAT
    if window.kind is Kind.ECG:
        return ecg.find_beats(channels[0], window.rate_hz) or Flaw.NO_PULSE
    if len(channels) > 1:
        channels.insert(0, _together(channels))
    for channel in channels:
        if beats := ppg.find_beats(channel, window.rate_hz):
            return beats
    return Flaw.NO_PULSE


def _usable(channel: Floats, window: Window) -> Floats | Flaw:
    low, high = channel.min(), channel.max()
    if not 1e-30 < high - low < 1e30:
        return Flaw.FLAT
    at_rail = max(np.count_nonzero(channel == low), np.count_nonzero(channel == high))
    if at_rail > max(_MAX_AT_RAIL[window.kind] * len(channel), 3.5 * window.length_s):
        return Flaw.CLIPPED
    return without_hum(channel.astype(float), window.rate_hz)


def _together(channels: list[Floats]) -> Floats:
    """The mean of the channels, each turned the same way up as the first."""
    slope = np.diff(channels[0])
    turned = [channel if np.diff(channel) @ slope >= 0 else -channel for channel in channels]
    return np.asarray(np.mean(turned, axis=0))
