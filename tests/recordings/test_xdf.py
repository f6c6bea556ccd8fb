import gzip
from contextlib import suppress

import numpy as np
import pytest
import pyxdf
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.recordings import Selection, open_recording
from heartauthd.signals.samples import Motion, Samples
from tests.recordings import xdf

TIMES_S = 5000 + np.arange(40_000) / 130
MICROVOLTS = np.rint(900 * np.sin(np.arange(40_000) / 7))
ECG = xdf.header(2, "ECG", 130, labels=["ch1"], unit="microvolts")


def read(tmp_path, data, **flags):
    (path := tmp_path / "session.xdf").write_bytes(data)
    recording = open_recording(path, Selection(**flags))
    return recording, list(recording.events())


def millivolts(events):
    return np.concatenate([e.values[:, 0] for e in events if isinstance(e, Samples)])


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_the_heart_is_found_among_other_streams_and_meets_its_motion(tmp_path, packed):
    moves_s = np.arange(15_000) / 50
    data = xdf.file(
        xdf.header(1, "EEG", 250, 2, ["Fz", "Cz"], "microvolts"),
        ECG,
        xdf.header(3, "Markers", 0, form="string"),
        xdf.header(4, "Accelerometer", 50, 3, "XYZ", "mg"),
        xdf.offset(4, 5000),  # That one ran on another machine.
        xdf.stream(1, TIMES_S[:500], np.ones((500, 2))),
        xdf.stream(2, TIMES_S, MICROVOLTS),
        xdf.stream(4, moves_s, np.outer(1 + (moves_s >= 100), [0, 600, 800])),
    )
    recording, events = read(tmp_path, packed(data))
    assert millivolts(events) == pytest.approx(MICROVOLTS / 1000)
    assert "as ECG, 130 Hz, µV, 308 s; with motion" in recording.describe()
    assert "Roe" not in recording.describe()
    moves = [e for e in events if isinstance(e, Motion)]
    light_s = sum(np.sum(e.magnitude_g < 1.5) / e.rate_hz for e in moves)
    assert (moves[0].start_s, light_s) == pytest.approx((0, 100))


def test_samples_with_no_stamp_follow_on_across_slices(tmp_path):
    stamps = [TIMES_S[0]] + [None] * 99_999
    _, events = read(tmp_path, xdf.file(ECG, xdf.stream(2, stamps, np.resize(MICROVOLTS, 100_000))))
    assert not any(e.after_gap for e in events)
    assert events[-1].end_s == pytest.approx(100_000 / 130, abs=0.01)


def test_a_cut_off_file_is_read_up_to_there(tmp_path):
    recording, events = read(tmp_path, xdf.file(ECG, xdf.stream(2, TIMES_S, MICROVOLTS))[:50_000])
    assert 3000 < len(millivolts(events)) < 4000 and "cut off" in recording.describe()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"time,ecg\n", "not an XDF file"),
        (xdf.file(ECG), "no stream of numbers"),
        (xdf.file(xdf.header(2, "EEG", 130), xdf.stream(2, TIMES_S, MICROVOLTS)), "--signal"),
    ],
    ids=["text", "empty", "unnamed"],
)
def test_anything_else_names_its_cause(tmp_path, data, cause):
    with pytest.raises(BadInput, match=cause):
        read(tmp_path, data)


@given(st.integers(0, 600), st.integers(0, 9), st.binary(max_size=4))
def test_a_damaged_file_gives_finite_samples_or_a_clear_error(tmp_path_factory, at, gone, new):
    data = xdf.file(ECG, xdf.offset(2, 0), xdf.stream(2, TIMES_S[:300], MICROVOLTS[:300], 5))
    with suppress(BadInput):
        _, events = read(tmp_path_factory.getbasetemp(), data[:at] + new + data[at + gone :])
        assert all(np.isfinite(e.values).all() for e in events)


@pytest.mark.parametrize("wrong", [0, 999, slice(500, None)])
def test_a_garbled_time_or_a_jump_does_not_make_it_long(tmp_path, wrong):
    times_s = TIMES_S[:1000].copy()
    times_s[wrong] += 1e7
    _, events = read(tmp_path, xdf.file(ECG, xdf.stream(2, times_s, MICROVOLTS[:1000])))
    assert len(millivolts(events)) >= 999 and events[0].start_s == 0 and events[-1].end_s < 9


def test_an_overlong_file_is_refused_with_only_its_first_samples_decoded(tmp_path, monkeypatch):
    slow, hour = xdf.header(2, "PPG", 20), xdf.samples(2, [None] * 72_000, np.ones(72_000))
    (path := tmp_path / "long.xdf").write_bytes(xdf.file(slow, hour * 26))
    sizes, load = [], pyxdf.load_xdf
    monkeypatch.setattr(
        pyxdf,
        "load_xdf",
        lambda file, **how: sizes.append(len(file.getvalue())) or load(file, **how),
    )
    with pytest.raises(BadInput, match="limit of 25 hours"):
        open_recording(path)
    assert sum(sizes) < 2 * len(hour)
