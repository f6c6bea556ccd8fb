"""Wherever the daemon's path takes a shortcut, it gives what the library's routine gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, stats

from heartauthd.bluetooth.polar.frames import unpack_integers
from heartauthd.common.vocabulary import Kind
from heartauthd.matching.beats.shapes import ppg_rows
from heartauthd.signals.beats import deviation, median, sample_at
from heartauthd.signals.filters import Spectrum, highest
from heartauthd.signals.pulse import check_pulse
from heartauthd.signals.samples import Window
from tests.rigs.wearers import Wearer

VALUES = st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=40).map(np.array)


@given(VALUES, st.integers(1, 50))
def test_the_median_the_deviation_and_the_running_maximum(values, size):
    assert median(values) == np.median(values)
    assert deviation(values) == pytest.approx(values.std(), abs=1e-6)
    assert (highest(values, size) == ndimage.maximum_filter1d(values, size)).all()


@given(st.binary(max_size=24), st.integers(1, 4), st.booleans())
def test_integers_of_every_width(data, width, signed):
    pieces = [data[at : at + width] for at in range(0, len(data) - width + 1, width)]
    wanted = [int.from_bytes(piece, "little", signed=signed) for piece in pieces]
    assert unpack_integers(b"".join(pieces), width, signed).tolist() == wanted


def test_bands_that_are_read_together_are_those_that_are_read_alone():
    spectrum, limits = Spectrum(np.random.default_rng(0).normal(size=512), 64), ((0.5, 40), (1, 6))
    for trace, each in zip(spectrum.bands(limits, 200), limits, strict=True):
        assert trace == pytest.approx(spectrum.band(*each, 200), abs=1e-12)


def test_a_pulse_waves_row_is_its_views_taken_one_by_one():
    wearer = Wearer.simulated("alice", Kind.PPG, 0, 8)
    window = Window(Kind.PPG, 0, wearer.rate_hz, wearer.heart[:, None], 0)
    beats = check_pulse(window)
    kept = beats.clean & (beats.anchors_s > 0.25)
    phases, fixed_s = np.arange(32) / 32 - 0.2, np.arange(28) * 0.025 - 0.2

    def unit(values):
        return stats.zscore(values) / np.sqrt(len(values))

    wanted = []
    for anchor_s, period_s in zip(beats.anchors_s[kept], beats.periods_s[kept], strict=True):
        stretched, fixed, (first, after) = (
            sample_at(beats.trace, beats.rate_hz, anchor_s + offsets_s)
            for offsets_s in (period_s * phases, fixed_s, period_s * np.array([-0.2, 0.8]))
        )
        stretched -= (after - first) * phases
        fixed -= (after - first) / period_s * fixed_s
        views = [*map(unit, (stretched, np.diff(stretched), fixed, np.diff(fixed)))]
        curvature = unit(np.diff(fixed, 2))
        overtones = np.abs(fft.rfft(stretched / stretched.std())[1:9]) / 16
        views += [curvature, 0.7 * unit(np.arcsinh(24 * curvature)), np.log(overtones + 0.003) / 5]
        wanted.append(np.concatenate([*views, np.log([stretched.std(), period_s])]))
    assert len(wanted) > 4
    assert ppg_rows(window, beats) == pytest.approx(np.array(wanted), abs=1e-9)
