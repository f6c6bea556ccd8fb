import numpy as np
import pytest

from heartauthd.signals.filters import Spectrum, thesis_filter, thesis_taps, without_hum


def windowed_sinc(order, cut_hz):
    n = np.arange(order + 1)
    return (
        2
        * cut_hz
        / 100
        * np.sinc(2 * cut_hz / 100 * (n - order / 2))
        * (0.54 - 0.46 * np.cos(2 * np.pi * n / order))
    )


def test_the_taps_are_hamming_windowed_sincs_of_order_294_and_6():
    high, low = thesis_taps()
    wanted_low, wanted_high = windowed_sinc(6, 10), np.eye(295)[147] - windowed_sinc(294, 0.5)
    assert low == pytest.approx(wanted_low / wanted_low.sum())
    assert high == pytest.approx(wanted_high / -(wanted_high @ (-1.0) ** np.arange(295)), abs=1e-9)


@pytest.mark.parametrize(
    ("hz", "least", "most"), [(0.02, 0, 0.03), (0.5, 0.48, 0.52), (1.5, 0.98, 1.01), (40, 0, 0.02)]
)
def test_the_thesis_filter_passes_the_pulse_and_drops_300_samples(hz, least, most):
    filtered = thesis_filter(np.sin(2 * np.pi * hz * np.arange(10_000) / 100))
    assert len(filtered) == 9700
    assert least <= np.abs(filtered).max() <= most


@pytest.mark.parametrize("rate_hz", [50, 130.2, 1000])
def test_a_band_is_the_same_from_any_rate_and_level(rate_hz):
    wave = 1e6 + np.sin(2 * np.pi * 3 * (np.arange(round(10 * rate_hz)) + 0.5) / rate_hz)
    wanted = np.sin(2 * np.pi * 3 * (np.arange(2000) + 0.5) / 200)
    assert Spectrum(wave, rate_hz).band(0.5, 14, 200)[400:-400] == pytest.approx(
        wanted[400:-400], abs=0.01
    )


@pytest.mark.parametrize(("mains_hz", "rate_hz"), [(50, 500), (60, 130), (50, 64)])
def test_hum_is_removed_wherever_it_folds_to(mains_hz, rate_hz):
    times_s = np.arange(8 * rate_hz) / rate_hz
    pulse = np.sin(2 * np.pi * times_s)
    assert without_hum(
        pulse + 3 * np.sin(2 * np.pi * mains_hz * times_s + 1), rate_hz
    ) == pytest.approx(pulse, abs=0.02)
