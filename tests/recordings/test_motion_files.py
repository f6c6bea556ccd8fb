"""Formats that keep motion apart from the heart signal: Polar Sensor Logger, and EDF."""

import edfio
import numpy as np
import pytest

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import Selection, open_recording
from heartauthd.signals.samples import Motion, Samples
from heartauthd.signals.seconds import Slicer

CLOCKS = "Phone timestamp;sensor timestamp [ns]"
OPTICAL = (
    "PPG",
    "channel 0;channel 1;channel 2;ambient",
    "1000;2000;3000;-600;",
    [1600, 2600, 3600],
)
DEVICES = {
    "H10": (130, 200, "ECG", "timestamp [ms];ecg [uV]", "0;250", [0.25]),
    "Sense": (55, 52, *OPTICAL),
    "OH1": (135, 50, *OPTICAL),
}


def log(path, headings, rate_hz, start_s, length_s, row):
    times_s = start_s + np.arange(length_s * rate_hz) / rate_hz
    lines = (f"2025-01-01T09:00:00.000;{7 * 10**17 + int(t * 1e9)};{row(t)}\n" for t in times_s)
    path.write_text(f"{CLOCKS};{headings}\n" + "".join(lines))
    return path


def shaken_at_100_s(path, rate_hz=52, start_s=1.3, length_s=170):
    def row(at_s):
        return f"0;600;{1800 if 100 <= at_s < 101 else 800}"

    return log(path, "X [mg];Y [mg];Z [mg]", rate_hz, start_s, length_s, row)


def shaken_seconds(recording):
    slicer = Slicer(recording.sensor.has_motion)
    seconds = [second for event in recording.events() for second in slicer.feed(event)]
    assert len(seconds) > 150 and all(len(second.motion_g) for second in seconds[2:160])
    return [round(s.start_s) for s in seconds if len(s.motion_g) and s.motion_g.mean() > 1.2]


@pytest.mark.parametrize("device", DEVICES)
def test_polar_sensor_logger_takes_motion_from_the_file_of_the_same_session(tmp_path, device):
    rate_hz, motion_hz, stream, headings, row, first = DEVICES[device]
    name = f"Polar_{device}_0A1B2C3D_20250101_"
    path = log(tmp_path / f"{name}090000_{stream}.txt", headings, rate_hz, 0, 170, lambda _: row)
    shaken_at_100_s(tmp_path / f"{name}080000_ACC.txt", start_s=-3600, length_s=5)
    alone = open_recording(path)
    assert "no ACC file of this session" in alone.describe() and not alone.sensor.has_motion

    sister = shaken_at_100_s(tmp_path / f"{name}090001_ACC.txt", motion_hz)
    recording = open_recording(path)
    assert f"motion from {sister.name}" in recording.describe()
    assert shaken_seconds(recording) == [100]
    block = next(event for event in recording.events() if isinstance(event, Samples))
    assert (block.rate_hz, block.values[0].tolist()) == (rate_hz, first)


def test_an_empty_sister_is_named_and_done_without(tmp_path):
    path = log(tmp_path / "a_ECG.txt", "ecg [uV]", 130, 0, 5, lambda _: 1)
    shaken_at_100_s(tmp_path / "a_ACC.txt", length_s=0)
    assert "a_ACC.txt has no rows" in open_recording(path).describe()


def edf(path, *signals, **options):
    made = [
        edfio.EdfSignal(np.asarray(v, float), hz, label=label, physical_dimension=unit)
        for label, unit, hz, v in signals
    ]
    edfio.Edf(made, **options).write(path)
    return path


def test_edf_motion_has_its_own_rate(tmp_path):
    z = np.where(np.arange(170 * 25) // 25 == 100, 1800, 1000)
    axes = [(f"Accelerometer_{a}", "mg", 25, z * (a == "Z") + z % 2) for a in "XYZ"]
    path = edf(tmp_path / "a.edf", ("ECG", "uV", 250, np.arange(170 * 250)), *axes)
    assert shaken_seconds(open_recording(path)) == [100]


def test_edf_signals_of_other_kinds_are_never_guessed_to_be_a_heart(tmp_path):
    signals = [(label, "mV", 100, np.arange(500)) for label in ("EMG", "X1")]
    path = edf(tmp_path / "a.edf", *signals, ("Temp", "C", 1, np.arange(5)))
    with pytest.raises(BadInput, match=r"1 \(emg\), 2 \(x1\)\. Choose"):
        open_recording(path)
    assert (
        "column 2 (x1) as ECG" in open_recording(path, Selection("X1", signal=Kind.ECG)).describe()
    )


def test_an_interrupted_edf_has_its_gaps_and_a_cut_off_one_says_so(tmp_path):
    path = edf(tmp_path / "a.edf", ("Pleth", "", 100, np.arange(400)), annotations=[])
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(data.replace(b"+2\x14", b"+7\x14").replace(b"+3\x14", b"+8\x14"))
    found = [(b.start_s, len(b.values), b.after_gap) for b in open_recording(path).events()]
    assert found == [(0, 200, False), (7, 200, True)]
    path.write_bytes(data[:-10])
    assert "3 s; the file ends before" in open_recording(path).describe()


def test_a_damaged_edf_does_not_quote_its_header(tmp_path):
    path = edf(tmp_path / "a.edf", ("ECG", "uV", 100, np.arange(400)))
    path.write_bytes(path.read_bytes()[:200] + b"Quillfeather " * 100)
    with pytest.raises(BadInput, match="damaged") as raised:
        open_recording(path)
    assert "uill" not in str(raised.value) and raised.value.__cause__ is None


def test_a_start_skips_into_an_edf(tmp_path):
    path = edf(tmp_path / "a.edf", ("ECG", "mV", 100, np.arange(6000) // 100))
    first = next(e for e in open_recording(path).events(42.5) if not isinstance(e, Motion))
    assert (first.start_s, first.values[0, 0]) == pytest.approx((42.5, 42), abs=0.01)


def test_an_edf_whose_clock_was_set_is_not_long(tmp_path):
    notes = [edfio.EdfAnnotation(0, None, "room for a long onset")]
    path = edf(tmp_path / "a.edf", ("Pleth", "", 100, np.arange(400)), annotations=notes)
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(data.replace(b"+3\x14\x14" + bytes(6), b"+9999993\x14\x14"))
    assert [(b.start_s, b.after_gap) for b in open_recording(path).events()] == [(0, 0), (4, 1)]
