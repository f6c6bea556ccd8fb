"""The convolutional and recurrent networks of Lynn (2020). A name's suffix counts its beats.

Their input is a group of beats, or a blind window at several resolutions. Each network takes rows
in which the channels of one moment lie side by side.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal
from torch import nn

from heartauthd.common.vocabulary import Kind
from heartauthd.lab.delineation import R_PEAK, delineate
from heartauthd.lab.delineation.qrs import RATE_HZ, levels
from heartauthd.lab.methods import networks
from heartauthd.lab.methods.closed_set import ClosedSet, balanced_rows, fit_mixture
from heartauthd.matching.method import COHORT, Arrays, Cohort, nested, part
from heartauthd.signals.filters import Spectrum
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Indices

_BEAT = 250
_WINDOW = 2 * RATE_HZ
_WINDOWS_PER_S = 2
_COMPONENTS = 5
# A recurrent network reads this many samples, or lags, at each step.
_BEAT_FRAME, _LAG_FRAME = 25, 6
# Close together where the fast levels have their shape, and then as the slow ones need.
_LAGS = np.concatenate([np.arange(0, 72, 2), np.arange(72, _WINDOW, 9)])
_BAND = signal.butter(3, (5, 15), "bandpass", fs=RATE_HZ, output="sos")  # Of order 6.
_FILTERS, _DENSE = 30, 40
_HIDDEN = 64
_DROPOUT = 0.2
_BATCH = 150


class Lynn(ClosedSet):
    windowing = Windowing(15, 15, 5)  # Nine beats of a slow heart.
    min_enrolment_s = 15.0

    def __init__(self, name: str, kind: Kind) -> None:
        super().__init__(name, kind)
        self._cell, _, beats = name.partition("-")
        self.beats = int(beats or 0)

    def rows(self, values: Floats, rate_hz: float) -> Floats:
        if self.beats:
            return _beat_groups(values, rate_hz, self.beats)
        count = round(len(values) / rate_hz * _WINDOWS_PER_S)
        return blind_windows(values, rate_hz, count, np.random.default_rng(0))

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        """Of a group's first beat alone: the others are much like it."""
        width = _BEAT if self.beats else None
        return fit_mixture([rows[:, :width] for rows in balanced_rows(cohorts, rng)], rng)

    def intruders(self, background: Arrays, own: Floats, rng: np.random.Generator) -> Floats:
        if COHORT in background or not self.beats:
            return super().intruders(background, own, rng)
        first = own[:, :_BEAT]
        return own + np.tile(super().intruders(background, first, rng) - first, self.beats)

    def _network(self, width: int, classes: int) -> nn.Module:
        channels = 1 if self.beats else _COMPONENTS
        if self._cell == "cnn":
            return Convolutional(channels, width // channels, classes)
        return Recurrent(self._cell, _BEAT_FRAME if self.beats else _LAG_FRAME * channels, classes)

    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        centre, classes = rows.mean(axis=0), int(labels.max()) + 1
        scale = np.array((rows - centre).std())
        if brief:
            size, steps, rate = 50, 60, 0.003
        else:
            size, steps, rate = _BATCH, networks.steps_for(len(rows), _BATCH, 150, 2500), 0.001
        standard = networks.tensor((rows - centre) / scale)
        with networks.seeded(seed):
            network = self._network(rows.shape[1], classes)
            networks.fit(network, standard, labels, size, steps, rate)
        model = {"centre": centre, "scale": scale, "classes": np.array(classes)}
        return model | nested("network", networks.weights(network))

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        network = self._network(rows.shape[1], int(model["classes"]))
        networks.restore(network, part("network", model))
        return networks.probabilities(network, (rows - model["centre"]) / model["scale"])


def _detrended(values: Floats, rate_hz: float) -> Floats:
    trace = Spectrum(values, rate_hz).resampled(RATE_HZ)
    at = np.arange(len(trace))
    return trace - np.polynomial.Chebyshev.fit(at, trace, 6)(at)


def _beat_groups(values: Floats, rate_hz: float, count: int) -> Floats:
    """Every run of `count` consecutive beats, end to end; each beat spans 0 to 1 less its mean."""
    result = delineate(values, rate_hz)
    trace = signal.sosfiltfilt(_BAND, _detrended(values, rate_hz))
    peaks = np.rint(result.times_s[result.whole(0.36, 0.36), R_PEAK] * RATE_HZ).astype(int)
    if len(peaks) < count:
        return np.empty((0, count * _BEAT))
    beats = trace[peaks[:, None] + np.arange(_BEAT) - _BEAT // 2]
    heights = np.ptp(beats, axis=1, keepdims=True) + 1e-12
    beats = (beats - beats.mean(axis=1, keepdims=True)) / heights
    return sliding_window_view(beats.ravel(), count * _BEAT)[::_BEAT].copy()


def blind_windows(values: Floats, rate_hz: float, count: int, rng: np.random.Generator) -> Floats:
    """Autocorrelations of random 2 s windows, in wavelet levels 6 to 2, lag after lag.

    Each is scaled to 1 at lag 0, and that lag then gives way to the level's share of the energy.
    """
    components = np.array(levels(_detrended(values, rate_hz), 6)[1 : 1 + _COMPONENTS])
    starts = rng.integers(components.shape[1] - _WINDOW + 1, size=count)
    windows = sliding_window_view(components, _WINDOW, axis=1)[:, starts]
    correlations = fft.irfft(np.abs(fft.rfft(windows, 2 * _WINDOW)) ** 2)[:, :, _LAGS]
    energies = correlations[:, :, 0] + 1e-300
    correlations /= energies[:, :, None]
    correlations[:, :, 0] = np.log(energies / energies.sum(axis=0)) / 2
    return correlations.transpose(1, 2, 0).reshape(count, -1)


class Convolutional(nn.Module):
    """The thesis's table 1: two convolutions of width 5, each followed by a pooling of 2."""

    def __init__(self, channels: int, length: int, classes: int) -> None:
        super().__init__()
        self.channels = channels
        layers: list[nn.Module] = []
        for inputs in (channels, _FILTERS):
            convolution = nn.Conv1d(inputs, _FILTERS, 5, stride=2, padding=2)
            layers += [convolution, nn.ReLU(), nn.MaxPool1d(2)]
            length = (length + 1) // 2 // 2
        dense = nn.Linear(_FILTERS * length, _DENSE)
        head = (nn.Flatten(), dense, nn.ReLU(), nn.Linear(_DENSE, classes))
        self.layers = nn.Sequential(*layers, *head)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.layers(rows.unflatten(1, (-1, self.channels)).transpose(1, 2))


class Recurrent(nn.Module):
    """`cell` is lstm or gru, with a leading b for both directions."""

    def __init__(self, cell: str, frame: int, classes: int) -> None:
        super().__init__()
        both = cell.startswith("b")
        self.frame, self.directions = frame, 2 if both else 1
        kind = nn.LSTM if cell.endswith("lstm") else nn.GRU
        self.cells = kind(frame, _HIDDEN, 2, batch_first=True, dropout=_DROPOUT, bidirectional=both)
        output = nn.Linear(self.directions * _HIDDEN, classes)
        self.head = nn.Sequential(nn.Dropout(_DROPOUT), output)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        # Backwards in time, so that a one-way network ends on the short lags, which say most.
        _, state = self.cells(rows.unflatten(1, (-1, self.frame)).flip(1))
        last = state[0] if isinstance(state, tuple) else state
        return self.head(last[-self.directions :].transpose(0, 1).flatten(1))
