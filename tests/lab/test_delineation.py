import numpy as np
import pytest

from benchmarks import delineation as labels
from heartauthd.lab.delineation import POINTS, R_PEAK, beats_of, delineate
from heartauthd.lab.delineation.slow_waves import qt_s
from heartauthd.signals.samples import Samples


def built(period_s, t_height=0.3, p_height=0.15, length_s=10):
    """Bell curves at known times from each R."""
    times_s = np.arange(length_s * 500) / 500
    peaks_s = {
        "p_peak": -0.09 - 0.06 * period_s,
        "q_peak": -0.025,
        "r_peak": 0,
        "s_peak": 0.028,
        "t_peak": 0.28 * period_s**0.6,
    }
    since_s = times_s % period_s - 0.35 * period_s
    waves = zip(
        peaks_s.values(),
        (p_height, -0.15, 1, -0.25, t_height),
        (0.018, 0.008, 0.009, 0.009, 0.035),
        strict=True,
    )
    noise = np.random.default_rng(0).normal(0, 0.004, len(times_s))
    return noise + sum(
        height * np.exp(-0.5 * ((since_s - at_s) / width) ** 2) for at_s, height, width in waves
    ), peaks_s


@pytest.mark.parametrize("period_s", [1.2, 0.8, 0.45])
@pytest.mark.parametrize("t_height", [0.3, -0.3])
def test_peaks_are_found_at_any_heart_rate_and_either_way_up(period_s, t_height):
    values, peaks_s = built(period_s, t_height)
    result = delineate(values, 500)
    beats = result.times_s[1:-1]
    assert result.found[1:-1].all() and (np.diff(beats) >= 0).all()
    for name, at_s in peaks_s.items():
        assert beats[:, POINTS.index(name)] % period_s == pytest.approx(
            0.35 * period_s + at_s, abs=0.015
        )


def test_the_qt_window_shrinks_as_the_heart_speeds_up():
    assert (qt_s(60), qt_s(100)) == pytest.approx((0.484, 0.40646))


def test_a_long_recording_has_each_beat_once_and_noise_has_none():
    values, _ = built(0.8, length_s=200)
    blocks = (
        Samples(at / 500, 500, values[at : at + 7000, None]) for at in range(0, len(values), 7000)
    )
    assert [beat[R_PEAK] for beat in beats_of(blocks)] == pytest.approx(
        0.28 + 0.8 * np.arange(250), abs=0.01
    )
    for values in (np.zeros(5000), np.random.default_rng(0).normal(size=5000)):
        assert len(delineate(values, 500).times_s) == 0


def test_r_peaks_agree_with_the_cardiologists_of_mit_bih(corpora):
    sensitivity, precision, _ = labels.rates(
        [labels.r_peaks(path) for path in labels.records("mit-bih")[::12]]
    )
    assert min(sensitivity, precision) >= 0.993


def test_the_other_points_agree_with_the_cardiologists_of_ludb(corpora):
    matches = [
        match
        for path in labels.records("ludb")[::6]
        for match in labels.other_points(path).values()
    ]
    assert min(labels.rates(matches)[:2]) >= 0.95
