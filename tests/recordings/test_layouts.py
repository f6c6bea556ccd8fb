import tracemalloc

import numpy as np
import pytest

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import Selection, open_recording, table
from heartauthd.signals.samples import Samples
from tests.recordings.layouts import BORN, LAYOUTS, NAME, Signal, apple, open_signals


def signal_of(seed, rate_hz, length_s):
    noise = np.random.default_rng(seed).normal(0, 30, rate_hz * length_s)
    wave = 900 * np.sin(np.arange(len(noise)) * 7 / rate_hz) ** 9
    return Signal((wave + noise).astype(int), rate_hz)


def opened(tmp_path, text, **flags):
    (path := tmp_path / "table.csv").write_text(text, "utf-8")
    return open_recording(path, Selection(**flags))


def runs(recording):
    blocks = [event for event in recording.events() if isinstance(event, Samples)]
    return [(round(b.start_s, 3), len(b.values)) for b in blocks]


def rows(form, count=300):
    return "".join(form.format(n=n, s=n / 100, a=n * 37 % 101, b=n * 53 % 97) for n in range(count))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_signal_reads_alike_in_every_layout(tmp_path, layout):
    seed = [*LAYOUTS].index(layout)
    rate_hz, length_s = [(130, 9), (250, 7), (360, 6), (512, 17)][seed % 4]
    signal = signal_of(seed, rate_hz, length_s)
    path, flags = LAYOUTS[layout](tmp_path, signal)
    recording = open_recording(path, Selection(**flags))
    blocks = list(recording.events())
    assert recording.sensor.kind is Kind.ECG
    assert not any(block.after_gap for block in blocks)
    assert [block.rate_hz for block in blocks] == pytest.approx([rate_hz] * len(blocks), rel=1e-3)
    assert (blocks[0].start_s, blocks[-1].end_s) == pytest.approx((0, length_s), abs=0.02)
    values = np.concatenate([block.values[:, 0] for block in blocks])
    said = recording.describe()
    if "no stated unit" in said:  # Counts, or microvolts that do not say so.
        values = (values - values[0]) * np.ptp(signal.uv) / np.ptp(values) / 1000
        values += signal.uv[0] / 1000
    assert values == pytest.approx(signal.uv / 1000, abs=1e-6)
    assert not said or f"{length_s} s" in said
    assert not any(
        secret.lower() in f"{said} {recording.sensor}".lower() for secret in (NAME, BORN)
    )


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (rows("{s},{a}\n"), {}, "column 2 holds. Give --signal"),
        (rows("{a}\n"), {"signal": Kind.PPG}, "no time column. Give the sample rate with --rate"),
        (rows("{n},{a}\n"), {"signal": Kind.PPG}, "--rate"),
        ("t,left,right\n" + rows("{s},{a},{b}\n"), {}, r"2 \(left\), 3 \(right\).*--channel"),
        ("t,volts (mV)\n" + rows("{s},{a}\n"), {}, "--signal"),
        ("t,a\n" + rows("{s},{a}\n"), {"channel": "0"}, r"It has: 1 \(t\), 2 \(a\)"),
        ("t,a\n" + rows("{s},{a}\n"), {"channel": "1", "signal": Kind.ECG}, "holds times"),
        ("t,ppg,temp\n" + rows("{s},{a},{b}\n"), {"signal": Kind.ECG}, "no ECG channel"),
        ("time,ecg\n" + rows('{s},""\n'), {}, r"column 2 \(ecg\) .* holds no numbers"),
        ("time,ecg\n" + rows("{s},off\n"), {}, "holds no numbers"),
        ("time,note\n" + rows("{s},fine\n"), {"signal": Kind.ECG}, "no column of numbers"),
        ("# Filter: 100 Hz\necg\n" + rows("{a}\n"), {}, "--rate"),
        ("# fs: 100\n# rate: 200\necg\n" + rows("{a}\n"), {}, "--rate"),
        ("Phone timestamp;HR [bpm]\n" + rows("{s};{a}\n"), {}, "holds no heart waveform"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_a_guess_that_could_be_wrong_is_an_error_that_names_the_flag(
    tmp_path, text, flags, message
):
    with pytest.raises(BadInput, match=message):
        opened(tmp_path, text, **flags)


def test_a_second_export_pasted_below_the_first_does_not_print_its_name(tmp_path):
    export = apple("Name|Born|Device|Sample Rate|Lead|Unit", "512 hertz", "Lead I") + rows("{a}\n")
    with pytest.raises(BadInput, match="line 312") as raised:
        runs(opened(tmp_path, export * 2))
    assert NAME not in str(raised.value)


def test_the_flag_and_the_times_come_before_a_stated_rate(tmp_path):
    stated = "# Sample rate: 500 Hz\n"
    assert "100 Hz" in opened(tmp_path, stated + "ecg\n" + rows("{a}\n"), rate_hz=100).describe()
    assert "100 Hz" in opened(tmp_path, stated + "t,ecg\n" + rows("{s},{a}\n")).describe()
    assert "500 Hz" in opened(tmp_path, stated + "t,ecg\n" + rows("{n},{a}\n")).describe()


@pytest.mark.parametrize("missing", ['""', "!", "nan"])
def test_a_missing_value_in_a_lone_column_is_a_gap(tmp_path, missing):
    text = rows("{a}\n", 100) + f"{missing}\n" + rows("{a}\n", 99)
    assert runs(opened(tmp_path, text, signal=Kind.ECG, rate_hz=100)) == [(0, 100), (1.01, 99)]


@pytest.mark.parametrize("form", ["{s},{a}\n", "09:00:{s:05.2f},{a}\n", "[09:00:{s:05.2f}] {a}\n"])
def test_a_row_without_a_time_is_a_gap(tmp_path, form):
    lines = rows(form).splitlines()
    lines[100] = "5" if "[" in form else ",5"
    found = runs(opened(tmp_path, "\n".join(lines), signal=Kind.ECG))
    assert found == [(0, 100), (1.01, 199)]


def test_rows_of_another_stream_are_no_gaps(tmp_path):
    lines = rows("{s},{a},\n", 1000).splitlines()
    for at in range(990, 0, -10):
        lines.insert(at, f"{at / 100 - 0.004},,1.0")
    recording = opened(tmp_path, "time,ppg,acc\n" + "\n".join(lines))
    assert runs(recording) == [(0, 1000)] and recording.sensor.has_motion


def test_a_time_on_only_the_first_row_of_each_packet_will_do(tmp_path):
    lines = (f"{n / 100 if n % 20 == 0 else ''},{n % 7}\n" for n in range(1000))
    assert runs(opened(tmp_path, "time,ecg\n" + "".join(lines))) == [(0, 1000)]


def test_open_signals_counts_lost_samples_and_its_ports_can_be_named(tmp_path):
    top = open_signals(["nSeq", "A1", "A2"], ["ECG", "ECG"]).replace("RATE", "100")
    kept = [n for n in range(300) if not 100 <= n < 105]
    text = top + "".join(f"{n % 16}\t{n % 9}\t{-n}\n" for n in kept)
    recording = opened(tmp_path, text, channel="A2")
    assert runs(recording) == [(0, 100), (1.05, 195)]
    assert next(recording.events()).values[7] == -7


@pytest.mark.parametrize("layout", ["bursts", "EDF+", "BDF"])
def test_memory_does_not_grow_with_length(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(table, "_CHUNK_ROWS", 1024)
    peaks = []
    for length_s in (2000, 8000) if "DF" in layout else (25, 75):
        path, flags = LAYOUTS[layout](tmp_path, signal_of(0, 250, length_s))
        recording = open_recording(path, Selection(**flags))
        tracemalloc.start()
        count = sum(len(event.values) for event in recording.events())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == 250 * length_s
    assert peaks[1] < 1.2 * peaks[0]
