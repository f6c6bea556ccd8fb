import base64
import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth.bangle import messages
from heartauthd.bluetooth.bangle.timeline import Timeline
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.locations import shipped
from heartauthd.signals.samples import Motion, Samples

PROFILE = Catalogue.of([shipped("firmware_profiles") / "bangle-js2.toml"]).get("bangle-js2")
BATTERY = b'\n~HA["battery",80]\r\n'
reports = st.builds(
    messages.Report,
    wear=st.integers(0, 2),
    ended=st.just("off"),
    end_ms=st.integers(0, 10**8 - 1) | st.integers(0, 3000),
    span_ms=st.integers(-(10**12), 10**12) | st.integers(0, 1200),
    ppg=st.binary(max_size=70),
    motion=st.binary(max_size=80),
)


@given(st.lists(st.binary(max_size=3000), max_size=5), st.integers(1, 131))
def test_messages_are_found_among_any_other_output_in_any_packets(noise, size):
    data, reader = b"".join(other + BATTERY for other in noise), messages.Reader()
    found = [m for at in range(0, len(data), size) for m in reader.feed(data[at : at + size])]
    assert found == [messages.Charge(80)] * len(noise)


@given(st.recursive(st.none() | st.text() | st.integers(), st.lists), st.text(max_size=8))
def test_a_message_of_any_shape_is_read_or_dropped(value, tag):
    reader = messages.Reader()
    for kind in (tag, "report", "hello", "answer"):
        assert not reader.feed(f"~HA{json.dumps([kind, value])}\n".encode())
    assert reader.feed(BATTERY)


@given(st.text())
def test_no_text_can_leave_its_quotation_marks(text):
    shown = messages.showable(text)
    assert shown.isascii() and shown.isprintable() and len(shown) <= 24
    before, encoded, after = messages.line_of(messages.Approve("n", shown, 1)).split('"')
    assert (before, after) == ("global.heartauth&&heartauth(", ")")
    assert json.loads(base64.b64decode(encoded, validate=True))["who"] == shown


@given(st.lists(reports, max_size=12))
def test_any_reports_give_finite_samples_that_only_go_forward(sent):
    timeline, end_s = Timeline(PROFILE), 0.0
    for event in (event for report in sent for event in timeline.events(report)):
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
        end_ms = (500 * number - 7000) % messages.CLOCK_WRAPS_MS
        blocks += timeline.events(messages.Report(1, "off", end_ms, 500, ppg, b""))
    values = np.concatenate([block.values[:, 0] for block in blocks])
    assert [block.after_gap for block in blocks] == [True] + [False] * 39
    assert np.abs(values - 1000 * np.sin(2 * np.pi * np.arange(1, 501) / 25))[1:].max() < 50
