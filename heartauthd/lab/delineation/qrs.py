"""The db4 decomposition, and the QRS complexes that it shows, each with its five points."""

from dataclasses import dataclass

import numpy as np
import pywt
from scipy import ndimage, signal

from heartauthd.signals.filters import Spectrum, without_hum
from heartauthd.signals.samples import Floats, Indices

RATE_HZ = 360  # The rate for which Lim chose the levels.


def samples(seconds: float) -> int:
    return round(seconds * RATE_HZ)


def levels(trace: Floats, depth: int) -> list[Floats]:
    """The approximation, then the details from the coarsest, each rebuilt at full length.

    The transform is the stationary one: a decimated one moves a wave by where it happens to fall.
    """
    edge = 8 * 2**depth
    padded = np.pad(trace, (edge, edge + -len(trace) % 2**depth), mode="reflect")
    return [
        part[edge : edge + len(trace)] for part in pywt.mra(padded, "db4", depth, transform="swt")
    ]


@dataclass(frozen=True)
class Bands:
    """`qrs` is detail levels 3 to 5; `steep` leaves out level 5, where T waves reach."""

    trace: Floats
    qrs: Floats
    steep: Floats

    @classmethod
    def of(cls, values: Floats, rate_hz: float) -> "Bands":
        trace = Spectrum(without_hum(values, rate_hz), rate_hz).band(0.5, 45.0, RATE_HZ)
        _, fifth, fourth, third, *_ = levels(trace, 5)
        return cls(trace, third + fourth + fifth, third + fourth)


_REFRACTORY_S = 0.22
_P_WAVE_S, _T_WAVE_S = 0.3, 0.36
# Heights are shares of the usual beat nearby.
_SURE, _POSSIBLE = 0.4, 0.15
_MIN_PROMINENCE = 2.5
_ALONE = 6.0  # This far above its surroundings, even a small steep peak is a beat.


def find_complexes(bands: Bands) -> Indices:
    envelope, steepness = (_envelope(band) for band in (bands.qrs, bands.steep))
    peaks = signal.find_peaks(envelope, distance=samples(_REFRACTORY_S))[0]
    if len(peaks) < 2 or not envelope.max() > 1e-12:
        return peaks[:0]
    usual = _usual_height(envelope)[peaks] + 1e-300
    # Measured from the level between beats, a burst of noise or flutter has no height.
    floor, wide_floor = (_floor(envelope, span_s)[peaks] for span_s in (0.9, 8))
    heights = np.where(
        usual > _MIN_PROMINENCE * wide_floor,
        (envelope[peaks] - floor) / (usual - wide_floor + 1e-300),
        0,
    )
    alone = (heights > _POSSIBLE) & (envelope[peaks] > _ALONE * floor)
    alone &= steepness[peaks] > 0.4 * envelope[peaks]
    chosen: list[int] = []
    for index in np.flatnonzero((heights > _SURE) | alone):
        if chosen and (apart := peaks[index] - peaks[chosen[-1]]) < samples(_T_WAVE_S):
            if steepness[peaks[index]] < 0.5 * steepness[peaks[chosen[-1]]]:
                continue  # A T wave.
            if apart < samples(_P_WAVE_S) and heights[chosen[-1]] < 0.7 * heights[index]:
                chosen.pop()
        chosen.append(int(index))
    if len(chosen) > 3:
        chosen = _with_missed(_without_spikes(chosen, peaks, heights), peaks, heights)
    return peaks[chosen]


def _envelope(band: Floats) -> Floats:
    return np.sqrt(np.maximum(ndimage.uniform_filter1d(band**2, samples(0.1)), 0))


def _floor(envelope: Floats, span_s: float) -> Floats:
    return np.repeat(ndimage.percentile_filter(envelope[::6], 25, samples(span_s) // 6), 6)


def _usual_height(envelope: Floats) -> Floats:
    tallest = ndimage.maximum_filter1d(envelope, samples(1.6))[::36]
    return np.repeat(ndimage.percentile_filter(tallest, 35, 100, mode="reflect"), 36)


def _usual_intervals(places: Indices) -> Floats:
    return ndimage.median_filter(np.diff(places), 9, mode="mirror")


def _without_spikes(chosen: list[int], peaks: Indices, heights: Floats) -> list[int]:
    """Lim's ranking by median interval: a lesser peak inside one usual interval is no beat."""
    usual, kept = _usual_intervals(peaks[chosen]), chosen[:1]
    for at in range(1, len(chosen) - 1):
        before, this, after = kept[-1], chosen[at], chosen[at + 1]
        inside = peaks[after] - peaks[before] < 1.25 * usual[at]
        if not (inside and heights[this] < 0.8 * min(heights[before], heights[after])):
            kept.append(this)
    return [*kept, chosen[-1]]


def _with_missed(chosen: list[int], peaks: Indices, heights: Floats) -> list[int]:
    """Search each long interval again, for a smaller complex."""
    found = list(chosen)
    pending = list(zip(chosen, chosen[1:], _usual_intervals(peaks[chosen]), strict=False))
    while pending:
        first, last, usual = pending.pop()
        if peaks[last] - peaks[first] < 1.5 * usual:
            continue
        clear = min(samples(_T_WAVE_S), 0.6 * usual)
        between = [
            i
            for i in range(first + 1, last)
            if peaks[first] + clear < peaks[i] < peaks[last] - 0.8 * clear
        ]
        if between and heights[best := max(between, key=heights.__getitem__)] > _POSSIBLE:
            found.append(best)
            pending += [(first, best, usual), (best, last, usual)]
    return sorted(found)


def limits(bands: Bands, centres: Indices) -> Indices:
    """Onset, Q, R, S and offset. In a complex that points down, R is its deepest point."""
    trace, reach, near = bands.trace, samples(0.14), samples(0.06)
    slope = ndimage.maximum_filter1d(np.abs(np.gradient(trace)), samples(0.02))
    rows = []
    for centre in centres[(centres > near) & (centres < len(trace) - near)]:
        first, last = max(0, centre - reach), min(len(trace) - 1, centre + reach)
        steepest = centre - near + int(slope[centre - near : centre + near].argmax())
        flat = max(0.1 * slope[steepest], 1.5 * np.partition(slope[first:last], 10)[10])
        calm = first + np.flatnonzero(slope[first:last] < flat)
        on = min(max(calm[calm < min(centre, steepest)], default=first) + 2, centre - 2)
        off = max(min(calm[calm > max(centre, steepest)], default=last) - 2, centre + 2)
        wave = trace[on : off + 1] - trace[on]
        wave = wave if wave[1:-1].max() > -0.15 * wave.min() else -wave
        r_peak = 1 + int(wave[1:-1].argmax())
        q_peak, s_peak = int(wave[:r_peak].argmin()), r_peak + 1 + int(wave[r_peak + 1 :].argmin())
        rows.append((on, on + q_peak, on + r_peak, on + s_peak, off))
    return np.array(rows, int).reshape(-1, 5)
