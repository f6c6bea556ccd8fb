import time
from contextlib import suppress
from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.cli import times
from heartauthd.common.errors import BadInput
from heartauthd.common.text import spelt

NOW = datetime.fromisoformat("2026-03-29T12:00+02:00").timestamp()  # Summer time began that night.


@pytest.fixture
def in_berlin(monkeypatch):
    with monkeypatch.context() as changed:
        changed.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        *[("2h", 2), ("7d", 168), ("1w", 168), ("1h30m", 1.5), ("2 hours ago", 2), ("9:30", 2.5)],
        *[("today", 11), ("Yesterday", 35), ("2026-03-28", 35), ("2026-03-29 11:00", 1)],
        *[("2026-03-29T09:00:00Z", 1), ("2026-03-29T10:00+01:00", 1)],
    ],
)
def test_since_takes_spans_days_and_times(in_berlin, text, hours):
    assert NOW - times.since(text, NOW) == hours * 3600


@pytest.mark.parametrize("text", ["", "2", "0h", "-2h", "2 moons", "2026-02-30", "25:00", "nan"])
def test_since_refuses_anything_else(text):
    with pytest.raises(BadInput, match="2h or 7d"):
        times.since(text, NOW)


@settings(max_examples=200, derandomize=True)
@given(st.text("0123456789-:+. dhTWZ", max_size=20) | st.datetimes().map(str) | st.text())
def test_since_understands_or_refuses_any_text(text):
    with suppress(BadInput):
        assert abs(times.since(text, NOW)) < 1e18


@settings(max_examples=50, derandomize=True)
@given(st.integers(1, 366 * 86400))
def test_a_span_is_read_as_it_is_spelt(seconds):
    assert times.pause_s(spelt(seconds)) == seconds
