"""Tells a device that has left the skin from one whose wearer merely gives a poor signal."""

from collections import deque

import numpy as np
from scipy import fft

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.beats import Beats, deviation, median
from heartauthd.signals.filters import Spectrum, highest
from heartauthd.signals.pulse import Flaw
from heartauthd.signals.samples import Floats, GateBounds, Window
from heartauthd.signals.seconds import Second

# Still, lifeless seconds that end a wear: as a rule, and after a raw sensor's level has jumped.
_GONE_S = {Kind.PPG: 16.0, Kind.ECG: 30.0}
_GONE_AFTER_JUMP_S = 6.0
_JUMP_REMEMBERED_S = 30.0
_RATE_HZ = 32
# Autocorrelations: of what may be a pulse, and of one that is only too faint to show its beats.
_RHYTHMIC, _FAINT_PULSE = 0.45, 0.6
# A band on a table does not move. Each second of motion takes back this many lifeless ones.
_MOTION_RELIEF = 0.25
# Shares of the power above 2.5 Hz. A wrist's artefacts are slow swings; electronic noise is not.
_NOISY, _WHITE = 0.35, 0.62
# Shares of the size that this wearer's pulse has had.
_SMALL, _COLLAPSED = 0.25, 0.08


class PulseMonitor:
    """Counts lifeless signal since the last sign of a pulse."""

    def __init__(self, kind: Kind) -> None:
        self.lifeless_s = 0.0
        self._kind = kind
        self._sizes: deque[float] = deque(maxlen=60)
        self._clear_size = 0.0
        self._levels: deque[tuple[Floats, float]] = deque(maxlen=3)
        self._since_jump_s = _JUMP_REMEMBERED_S
        self._raw = False

    @property
    def gone(self) -> bool:
        jumped = self._since_jump_s < _JUMP_REMEMBERED_S
        return self.lifeless_s >= (_GONE_AFTER_JUMP_S if jumped else _GONE_S[self._kind])

    def add_second(self, second: Second) -> None:
        """Look for motion, and for the jump in level or ambient light of a raw optical sensor
        being taken off."""
        if self._kind is not Kind.PPG:
            return
        if len(second.motion_g) and deviation(second.motion_g) >= GateBounds.spread_g:
            self.lifeless_s = max(0.0, self.lifeless_s - _MOTION_RELIEF)
        if not self._raw:
            return
        level = second.values.mean(axis=0)
        ambient = 0.0 if second.ambient is None else float(second.ambient.mean())
        self._since_jump_s += 1
        if self._levels:
            level_before, ambient_before = self._levels[0]
            min_jump = 20 * self._clear_size
            shifted = np.abs(level - level_before) > np.maximum(np.abs(level_before) / 4, min_jump)
            if shifted.any() or abs(ambient - ambient_before) > min_jump:
                self._since_jump_s = 0.0
        self._levels.append((level, ambient))

    def add_window(self, window: Window, result: Beats | Flaw) -> None:
        if isinstance(result, Beats):
            self.lifeless_s = 0.0
            if self._kind is Kind.ECG:
                return
            self._clear_size = _size(result.trace, round(result.rate_hz))
            self._sizes.append(self._clear_size)
            # A signal that the device has filtered has no level to lose.
            self._raw = bool(np.abs(window.values.mean(axis=0)).max() > 20 * self._clear_size)
            if self._since_jump_s > window.length_s:
                self._since_jump_s = _JUMP_REMEMBERED_S
        elif self._kind is Kind.ECG or result is Flaw.FLAT:
            self.lifeless_s += window.new_s
        else:
            self._add_doubtful(window)

    def _add_doubtful(self, window: Window) -> None:
        trace = Spectrum(window.values.mean(axis=1), window.rate_hz).band(0.5, 8.0, _RATE_HZ)
        levelled = trace / (highest(np.abs(trace), 48) + 1e-300)
        power = np.abs(fft.rfft(levelled, 16 * _RATE_HZ)) ** 2 + 1e-300
        correlation = fft.irfft(power)
        rhythm = correlation[10:56].max() / correlation[0]
        size, noise = _size(trace, _RATE_HZ), power[40:].sum() / power.sum()
        # A weak pulse is clear only at its strongest, beside which the rest would seem collapsed.
        if self._sizes and rhythm >= _FAINT_PULSE and noise < _NOISY:
            self._sizes.append(size)
        usual = median(np.array(self._sizes)) if self._sizes else 0.0
        collapsed = size < _COLLAPSED * usual
        # A sensor's own change of gain is a jump too, so what follows must also look like noise.
        jumped = window.length_s <= self._since_jump_s < _JUMP_REMEMBERED_S
        noisy = noise > (_NOISY if jumped or size < _SMALL * usual else _WHITE)
        if sum((noisy, collapsed, rhythm < _RHYTHMIC)) >= 2:
            self.lifeless_s += window.new_s
        elif rhythm >= _RHYTHMIC:
            self.lifeless_s = max(0.0, self.lifeless_s - 2 * window.new_s)
        else:
            self.lifeless_s = max(0.0, self.lifeless_s - 0.2 * window.new_s)


def _size(trace: Floats, per_second: int) -> float:
    whole = len(trace) // per_second * per_second
    return median(trace[:whole].reshape(-1, per_second).std(axis=1))
