"""Logs as they were saved: out of order, wrapped, garbled, packed, or in no table at all."""

import csv
import gzip
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.observer import Observer
from heartauthd.recordings import Selection, open_recording
from heartauthd.sources import limits

COUNT = 17_000  # Three chunks.
ROWS = np.arange(COUNT)
WAVE = np.rint(500 + 400 * np.sin(ROWS / 7)).astype(int)
QUICK = settings(max_examples=6)


def read(folder, lines, **flags):
    """The values, the first one after each gap, and the line that says what was read."""
    data = lines if isinstance(lines, bytes) else "\n".join(lines).encode()
    (path := folder / "log.txt").write_bytes(data)
    recording = open_recording(path, Selection(**flags))
    said, blocks = recording.describe(), list(recording.events())
    assert all(a.end_s < b.start_s + 0.01 for a, b in pairwise(blocks))
    values = np.concatenate([block.values[:, 0] for block in blocks])
    return values.tolist(), [block.values[0, 0] for block in blocks if block.after_gap], said


def table(times, values=ROWS):
    return ["time,ecg", *(f"{t},{value}" for t, value in zip(times, values, strict=True))]


@QUICK
@given(
    st.integers(0, COUNT - 400) | st.integers(8100, 8200), st.integers(1, 73), st.integers(1, 200)
)
def test_rows_out_of_order_are_put_back(tmp_path_factory, at, count, later):
    order = np.r_[:at, at + count : at + count + later, at : at + count, at + count + later : COUNT]
    values, gaps, said = read(tmp_path_factory.getbasetemp(), table(order / 100, order))
    assert (values, gaps) == (ROWS.tolist(), [])
    assert f"{count + later} rows put back in order" in said


def test_a_packet_that_came_twice_counts_once(tmp_path):
    order = np.r_[:9000, 8927:COUNT]
    values, gaps, said = read(tmp_path, table(order / 100, order))
    assert (values, gaps) == (ROWS.tolist(), []) and "73 repeated rows" in said


@pytest.mark.parametrize(
    ("bits", "step"), [(16, 4), (16, 2000), (16, 7692), (30, 2000), (32, 2000), (32, 4)]
)
@pytest.mark.parametrize(("named", "wraps_at"), [(False, 50), (True, 8192)])
def test_a_counter_that_wraps_is_unwound(tmp_path, bits, step, named, wraps_at):
    lines = table((ROWS - wraps_at) * step % 2**bits, WAVE)[not named :]
    values, gaps, said = read(tmp_path, lines, signal=Kind.ECG)
    assert (values, gaps) == (WAVE.tolist(), []) and "of the time counter undone" in said


@pytest.mark.parametrize("at", [100, 3000, 8190, COUNT - 10])
@pytest.mark.parametrize("burst", [1, 10])
def test_a_restart_is_a_gap_and_nothing_is_sorted_across_it(tmp_path, at, burst):
    times_ms = 40 + np.r_[:at, : COUNT - at] // burst * burst * 10
    values, gaps, said = read(tmp_path, table(times_ms))
    assert (values, gaps) == (ROWS.tolist(), [at]) and "1 restart" in said


def test_a_file_with_its_newest_row_first_is_refused(tmp_path):
    with pytest.raises(BadInput, match="line 3: the time does not advance"):
        read(tmp_path, table(ROWS[::-1] / 100))


@pytest.mark.parametrize("at", [300, 8200])
@pytest.mark.parametrize(
    "garbled",
    ["{t},ovf", "{t},0.1.2", "{t},5,{t},6", "\ufffd\0x,\0", "{t}9999,5", "7,5", "{t},inf", "reset"],
)
def test_a_rare_garbled_line_is_a_gap(tmp_path, at, garbled):
    rows = ROWS[: at + 500]
    lines = table(10**6 + 10 * rows, rows)
    lines[at + 1] = garbled.format(t=10**6 + 10 * at)
    values, gaps, said = read(tmp_path, lines)
    assert (values, gaps) == (np.delete(rows, at).tolist(), [at + 1]) and "1 garbled line" in said


def test_a_log_that_starts_in_mid_line_and_one_with_no_times(tmp_path):
    lines = table(1_700_000_000_000 + 10 * ROWS, WAVE)[1:]
    assert read(tmp_path, [lines[0][9:], *lines[1:]], signal=Kind.ECG)[0] == WAVE[1:].tolist()
    bare = [*map(str, WAVE[:900]), "ovf", *map(str, WAVE[900:])]
    values, gaps, _ = read(tmp_path, bare, signal=Kind.ECG, rate_hz=100)
    assert (values, gaps) == (WAVE.tolist(), [WAVE[900]])


def test_many_garbled_lines_are_an_error_that_names_the_first(tmp_path):
    values = ["ovf" if n % 10 == 7 else n for n in ROWS]
    with pytest.raises(BadInput, match="line 9: 'ovf' is not a number"):
        read(tmp_path, table(ROWS / 100, values))


SHAPES = {
    "labelled": [f"ecg:{v},lo:0" for v in WAVE],
    "labelled, with spaces": ["Booting", *(f"Lead off: 0 ECG: {v}" for v in WAVE)],
    "labelled, a line each": [line for v in WAVE for line in (f">ecg:{v}", ">bpm:70")],
    "labelled and stamped": [
        f"09:{n // 6000:02}:{n / 100 % 60:06.3f} -> ecg={v}" for n, v in enumerate(WAVE)
    ],
    "labelled, with a clock": [f"millis:{10 * n}\tECG:{v}" for n, v in enumerate(WAVE)],
    "one line": ["ecg," + ",".join(map(str, WAVE))],
    "one line under a title": ["ecg", " ".join(map(str, WAVE)), ""],
    "one line under an empty row": ["ecg", ",,,", " ".join(map(str, WAVE))],
    "one line of a list": ["ecg", str(WAVE.tolist())],
    "one line in quotes": ['"ecg"', '"' + " ".join(map(str, WAVE)) + '"'],
    "one line with decimal commas": ["ecg", ";".join(f"{v},0" for v in WAVE)],
    "gzipped": gzip.compress("\n".join(table(ROWS / 100, WAVE)).encode()),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_other_shapes_read_like_a_table(tmp_path, shape):
    assert read(tmp_path, SHAPES[shape], rate_hz=100)[:2] == (WAVE.tolist(), [])


def test_a_garbled_line_among_labelled_ones_is_a_gap(tmp_path):
    lines = SHAPES["labelled"]
    _, gaps, said = read(tmp_path, [*lines[:500], "ec\ufffd:5lo", *lines[500:]], rate_hz=100)
    assert gaps == [WAVE[500]] and "1 garbled" in said


def test_the_limits_hold_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    with pytest.raises(BadInput, match="damaged or cut off"):
        read(tmp_path, SHAPES["gzipped"][:-100])
    packed = gzip.compress(b"ppg\n" + b"1\n" * 20 * 3600 * 26)
    with pytest.raises(BadInput, match="limit of 25 hours"):
        read(tmp_path, packed, rate_hz=20)
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    with pytest.raises(BadInput, match="unpacked, is larger than the limit"):
        read(tmp_path, packed, rate_hz=20)


def test_spaces_between_thousands_are_no_columns(tmp_path):
    rows = [f"{10**9 + 2000 * n:_};{n % 7},5".replace("_", "\u00a0") for n in range(500)]
    assert read(tmp_path, rows, signal=Kind.ECG)[0] == [n % 7 + 0.5 for n in range(500)]


def test_ppg_may_be_slower_than_ecg(tmp_path):
    lines = table(ROWS / 20, WAVE)[1:]
    assert "20 Hz" in read(tmp_path, lines, signal=Kind.PPG)[2]
    with pytest.raises(BadInput, match="ECG needs 25"):
        read(tmp_path, lines, signal=Kind.ECG)


def test_a_sensor_that_misses_turns_keeps_its_true_times(tmp_path):
    times_s = ROWS[np.random.default_rng(0).random(COUNT) > 0.1] / 25
    times_s[9000:] += 30
    lines = ["time,ppg", *(f"{at:.3f},{at - times_s[0]:.3f}" for at in times_s)]
    (path := tmp_path / "watch.csv").write_text("\n".join(lines))
    blocks = list(open_recording(path).events())
    for block in blocks:
        assert block.values[:, 0] == pytest.approx(
            block.start_s + np.arange(len(block.values)) / 25
        )
    (after,) = (block.start_s for block in blocks if block.after_gap and block.start_s < 500)
    assert after == pytest.approx(times_s[9000] - times_s[0], abs=0.1)


@pytest.mark.parametrize("name", ["one-bangle2.1", "two-bangle2-tickrx2", "two-bangle2.1-tickrx2"])
def test_a_watchs_log_gives_the_heart_rate_of_the_strap_worn_with_it(corpora, name):
    recording = open_recording(path := corpora / f"bangle/{name}-sitting.csv.gz")
    assert recording.sensor.channels == ("ppg_r",) and recording.sensor.has_motion
    steps = Observer(load_method("beats", Kind.PPG), recording.sensor).run(recording.events())
    found = [step.reading.beats.heart_rate_bpm for step in steps if step.reading]
    with gzip.open(path, "rt") as file:
        strap = [float(row["BTHRM"]) for row in csv.DictReader(file) if row["BTHRM"]]
    assert np.median(found) == pytest.approx(np.median(strap), abs=7)
