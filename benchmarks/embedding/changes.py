"""What a new sitting, another sensor or another heart does to a beat, as the matcher reads it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft

from benchmarks.embedding.hearts import RATE_HZ, TIMES_S
from heartauthd.matching.beats.shapes import USUAL_PERIOD_S, describe_ecg, ecg_offsets_s
from heartauthd.signals.samples import Floats

_HZ = np.fft.rfftfreq(len(TIMES_S), 1 / RATE_HZ)
_MATCHED = 0.5 - 0.5 * np.sin(np.pi / 2 * np.clip((_HZ / 40 - 1) / 0.2, -1, 1))
_QRS = _HZ**4 / (_HZ**4 + 8**4) * (0.5 - 0.5 * np.sin(np.pi / 2 * np.clip(_HZ / 5 - 5, -1, 1)))
_FINER = 3
_OFFSETS_S = ecg_offsets_s(USUAL_PERIOD_S)
_JOIN = np.clip((TIMES_S - 0.52) / 0.06, 0, 1).astype(np.float32)

# The waves whose height can change: P, the start, middle and end of QRS, ST, and T's two sides.
_WAVES_S = np.array([-0.12, -0.03, 0.0, 0.03, 0.09, 0.2, 0.34])
_WAVES = np.array([np.interp(TIMES_S, _WAVES_S, row) for row in np.eye(len(_WAVES_S))])
_BULGES = np.array(
    [np.exp(-0.5 * ((TIMES_S - at) / wide) ** 2) for at, wide in ((0.12, 0.06), (0.24, 0.05))]
)
# The ways in which times can move: P, all of the beat, all that follows QRS, and T's end.
_MOVES = np.array(
    [
        np.interp(_OFFSETS_S, [-0.1, -0.05], [1, 0]),
        _OFFSETS_S.clip(-0.06, 0.06) / 0.06,
        np.interp(_OFFSETS_S, [0.06, 0.22], [0, 1]),
        np.interp(_OFFSETS_S, [0.22, 0.4], [0, 1]),
    ]
)


@dataclass(frozen=True)
class Change:
    """Every field has one row for each sitting, or one for them all. Changes add up."""

    log_heights: Floats
    bulges: Floats
    log_filter: Floats
    moves_s: Floats
    log_period: Floats

    def __add__(self, other: "Change") -> "Change":
        return Change(*(mine + getattr(other, name) for name, mine in vars(self).items()))


def another_sensor(rng: Generator) -> Change:
    """A strap's high-pass filter, which leaves an undershoot, and its low-pass, which rings."""
    corner_hz, edge_hz = np.exp(rng.uniform(np.log([0.03, 30]), np.log([1.2, 90])))
    ratio = 1j * _HZ / edge_hz
    low_pass = -np.log(1 + ratio / rng.uniform(0.6, 1.4) + ratio**2)
    nothing = np.zeros((1, 1))
    return Change(nothing, nothing, _high_pass(corner_hz) + low_pass[None], nothing, nothing)


def other_hearts(count: int, rng: Generator) -> Change:
    """Far enough from the heart that it is made of to count as someone else's."""
    heights = rng.normal(0, [0.2, 0.25, 0.1, 0.25, 0.2, 0.15, 0.15], (count, 7))
    heights[:, 4:] += rng.normal(0.15, 0.25, (count, 1))
    turn = rng.normal(0, 0.15, (count, 1))
    moves_s = rng.normal([-0.004, 0.002, 0.006, 0], [0.01, 0.004, 0.012, 0.006], (count, 4))
    bulges = rng.normal(0, 0.05, (count, 2))
    return Change(heights, bulges, 1j * turn * _HZ / (_HZ + 5), moves_s, np.zeros((count, 1)))


def new_sittings(far: Floats, rng: Generator) -> Change:
    """`far` is a column: 0 for the same minute, 1 for a usual other day."""
    count = len(far)

    def spread(*sigmas: float) -> Floats:  # Heavy tails: now and then one thing changes a lot.
        return far * sigmas * rng.laplace(0, 0.7, (count, len(sigmas)))

    faster = np.abs(spread(0.1)) + spread(0.08)
    faster += (rng.random((count, 1)) < 0.2 * far) * rng.uniform(0.15, 0.6, (count, 1))
    heights = spread(0.12, 0.08, 0.03, 0.1, 0.08, 0.04, 0.06) + spread(0.1)
    heights[:, 4:] += spread(0.15) - 0.5 * faster * rng.uniform(0, 1.5, (count, 1))
    heights[:, :1] += 0.5 * faster
    # Turning the phase of QRS trades R against S, as moving along the chest does.
    turn = 1j * spread(0.07) * _HZ / (_HZ + 5)
    contact = spread(0.03) * _HZ / 20 + _high_pass(np.abs(spread(0.12)))
    moves_s = spread(0.003, 0.0005, 0.005, 0.003)
    moves_s[:, 2:3] += faster * rng.normal(-0.03, 0.04, (count, 1))  # QT lags behind the rate.
    return Change(heights, spread(0.03, 0.04), turn + contact, moves_s, -faster)


def _high_pass(corner_hz: float | Floats) -> Floats:
    return -np.log(1 + corner_hz / (1j * np.maximum(_HZ, 0.5)))


def rows_after(change: Change, beats: Floats, period_s: Floats) -> Floats:
    """The matcher's row for each beat. `period_s` is a column, as recorded."""
    beats = beats + _JOIN * (beats[:, :1] - beats[:, -1:])  # The transform joins the two ends.
    beats = beats - beats[:, (TIMES_S > -0.09) & (TIMES_S < -0.05)].mean(axis=1, keepdims=True)
    beats = beats * np.exp(change.log_heights @ _WAVES, dtype=np.float32)
    beats += (beats.std(axis=1, keepdims=True) * (change.bulges @ _BULGES)).astype(np.float32)
    spectrum = fft.rfft(beats) * (np.exp(change.log_filter) * _MATCHED).astype(np.complex64)
    trace = _FINER * fft.irfft(spectrum, _FINER * len(TIMES_S))

    power = fft.irfft(spectrum * _QRS.astype(np.float32)) ** 2
    anchors_s = np.zeros((len(beats), 1))
    for _ in range(2):
        near = power * (np.abs(TIMES_S - anchors_s) <= 0.09)
        anchors_s = (near @ TIMES_S / (near.sum(axis=1) + 1e-20))[:, None]

    def at(times_s: Floats) -> Floats:
        places = (anchors_s + times_s - TIMES_S[0]) * _FINER * RATE_HZ
        places = places.clip(0, trace.shape[1] - 2)
        whole = places.astype(np.intp)
        index = whole + np.arange(len(trace))[:, None] * trace.shape[1]
        before = trace.ravel()[index]
        return before + (places - whole) * (trace.ravel()[index + 1] - before)

    wave = at(ecg_offsets_s(period_s) + change.moves_s @ _MOVES)
    new_period_s = (period_s * np.exp(change.log_period)).clip(0.34, 1.5)
    for sign, pause_s in ((1, new_period_s), (-1, period_s)):  # A fast heart's T runs into its P.
        since_s = ecg_offsets_s(pause_s)[:, :12] + pause_s
        t_end_s = ecg_offsets_s(period_s)[:, -1:]
        source_s = np.minimum(since_s * t_end_s / ecg_offsets_s(pause_s)[:, -1:], t_end_s)
        wave[:, :12] += sign * (at(source_s) - at(t_end_s))
    return describe_ecg(wave, new_period_s)
