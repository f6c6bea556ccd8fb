import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.bangle.timeline import NUMBERS_WRAP, Timeline
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.locations import shipped
from heartauthd.signals.samples import Motion, Samples

PROFILE = Catalogue.of([shipped("firmware_profiles") / "bangle-js2.toml"]).get("bangle-js2")


def packed(number, points, motion=()):
    return np.array([number, len(points), *points, *motion], "<i2").tobytes()


integers = st.integers(-(2**15), 2**15 - 1)
samples = st.builds(
    packed, integers | st.integers(0, 60), st.lists(integers, max_size=33), st.lists(integers)
)
reports = st.tuples(st.integers(0, 2), samples | st.binary(max_size=160))


@given(st.lists(reports, max_size=12))
def test_any_reports_give_few_finite_samples_that_only_go_forward(sent):
    timeline, end_s = Timeline(PROFILE), 0.0
    for event in (event for report in sent for event in timeline.events(*report)):
        assert np.isfinite(event.magnitude_g if isinstance(event, Motion) else event.values).all()
        if isinstance(event, Samples):
            assert event.start_s >= end_s - 1e-6
            assert event.after_gap or event.start_s < end_s + 1e-6
            end_s = event.end_s
    assert end_s <= 30 * len(sent) + 1e-6


def test_only_lost_points_make_a_gap_and_not_the_wrap():
    timeline = Timeline(PROFILE)
    sent = [(0, -12), (1, 0), (1, 12), (1, 40), (1, 52)]
    blocks = [
        block
        for wear, number in sent
        for block in timeline.events(wear, packed(number % NUMBERS_WRAP, range(12)))
    ]
    assert [block.after_gap for block in blocks] == [True, False, False, True, False]
    assert [round(25 * block.start_s) for block in blocks] == [0, 12, 24, 52, 64]


def test_off_the_wrist_the_pulse_is_flat():
    timeline = Timeline(PROFILE)
    timeline.events(0, packed(0, []))
    (block,) = timeline.events(0, packed(12, []))
    assert block.values.tolist() == [[0]] * 12
