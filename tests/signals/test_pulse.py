import numpy as np
import pytest

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.beats import Beats
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.pulse import Flaw, check_pulse
from heartauthd.signals.repeats import RepeatMonitor
from heartauthd.signals.samples import Motion, Samples, Window
from heartauthd.signals.seconds import Slicer
from tests.rigs.wearers import Wearer


def checked(kind, values, rate_hz=100):
    return check_pulse(Window(kind, 0, rate_hz, values[:, None], 0))


@pytest.mark.parametrize("kind", Kind)
def test_noise_a_sine_a_flat_line_and_a_clipped_pulse_are_no_pulse(kind):
    rng = np.random.default_rng(0)
    for _ in range(50):
        assert checked(kind, rng.normal(size=800)) is Flaw.NO_PULSE
        assert checked(kind, rng.normal(size=800).cumsum()) is Flaw.NO_PULSE
    assert isinstance(checked(kind, np.sin(7.3 * np.arange(800) / 100)), Flaw)
    assert checked(kind, np.full(800, 3.0)) is Flaw.FLAT
    heart = Wearer.simulated("alice", kind, 0, 8).heart_at(100)
    assert checked(kind, np.minimum(heart, np.quantile(heart, 0.8))) is Flaw.CLIPPED


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("rate_hz", [50, 64, 500])
def test_the_same_beats_are_found_at_any_rate_polarity_and_level(kind, rate_hz):
    wearer = Wearer.simulated("alice", kind, 0, 8)
    plain, changed = (
        checked(kind, wearer.heart, wearer.rate_hz),
        checked(kind, 1e7 - 3 * wearer.heart_at(rate_hz), rate_hz),
    )
    assert isinstance(changed, Beats)
    assert changed.anchors_s == pytest.approx(plain.anchors_s, abs=0.012)


@pytest.mark.parametrize(
    ("knocks_s", "taps"), [([2, 2.3], 1), ([2], 0), ([2, 3.5], 0), ([1.7, 2, 2.3, 2.6], 0)]
)
def test_a_double_tap_is_two_knocks_amid_quiet_and_counts_once(knocks_s, taps):
    motion_g, gestures = np.ones(300), Gestures()
    motion_g[(50 * np.array(knocks_s)).astype(int)] = 2
    assert (
        sum(gestures.add(Motion(at / 50, 50, motion_g[at : at + 25])) for at in range(0, 300, 25))
        == taps
    )
    assert not gestures.walking


def test_a_replay_is_noticed_however_it_is_cut():
    heart, watch = (
        np.round(Wearer.simulated("alice", duration_s=300).heart, 3)[:, None],
        RepeatMonitor(Kind.ECG),
    )

    def repeats(values):
        return [watch.repeats(second) for second in Slicer(False).feed(Samples(0, 130, values))]

    assert not any(repeats(heart))
    assert all(repeats(heart[1017:3000] + 0.25)[2:])
