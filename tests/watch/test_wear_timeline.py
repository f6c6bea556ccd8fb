import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.bangle.timeline import CLOCK_WRAPS_MS, Timeline
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.locations import shipped
from heartauthd.signals.samples import Motion, Samples

PROFILE = Catalogue.of([shipped("firmware_profiles") / "bangle-js2.toml"]).get("bangle-js2")


def packed(end_ms, span_ms, ppg, motion):
    return struct.pack("<iiI", end_ms, span_ms, len(ppg) // 2) + ppg + motion


samples = st.builds(
    packed,
    end_ms=st.integers(0, 10**8 - 1) | st.integers(0, 3000),
    span_ms=st.integers(-(10**9), 10**9) | st.integers(0, 1200),
    ppg=st.binary(max_size=70),
    motion=st.binary(max_size=80),
)
reports = st.tuples(st.integers(0, 2), samples | st.binary(max_size=160))


@given(st.lists(reports, max_size=12))
def test_any_reports_give_finite_samples_that_only_go_forward(sent):
    timeline, end_s = Timeline(PROFILE), 0.0
    for event in (event for report in sent for event in timeline.events(*report)):
        assert np.isfinite(event.magnitude_g if isinstance(event, Motion) else event.values).all()
        if isinstance(event, Samples):
            assert event.start_s >= end_s - 1e-6
            assert event.after_gap or event.start_s < end_s + 1e-6
            end_s = event.end_s


def test_a_sensor_that_drops_samples_keeps_its_rhythm_across_the_clocks_wrap():
    timeline, blocks = Timeline(PROFILE), []
    for number in range(40):
        times_s = np.linspace(number / 2, number / 2 + 0.5, 12 + number % 2)[1:]
        ppg = (1000 * np.sin(2 * np.pi * times_s)).astype("<i2").tobytes()
        end_ms = (500 * number - 7000) % CLOCK_WRAPS_MS
        blocks += timeline.events(1, packed(end_ms, 500, ppg, b""))
    values = np.concatenate([block.values[:, 0] for block in blocks])
    assert [block.after_gap for block in blocks] == [True] + [False] * 39
    assert np.abs(values - 1000 * np.sin(2 * np.pi * np.arange(1, 501) / 25))[1:].max() < 50
