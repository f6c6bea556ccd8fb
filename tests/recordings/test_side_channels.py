"""Unusable motion, light or signal strength never costs the heart signal, in any format."""

import edfio
import numpy as np
import pytest
import wfdb

from heartauthd.recordings import open_recording
from heartauthd.signals.samples import Motion, Samples
from tests.recordings import xdf

RATE_HZ, COUNT = 50, 1000
TIMES_S = np.arange(COUNT) / RATE_HZ
PULSE = np.rint(400 * np.sin(7 * TIMES_S))
IN_G = np.outer(1 + np.arange(COUNT) % 2 / 64, [0, 0, 1])
NAMES = ["acc_x", "acc_y", "acc_z"]


def padded(axes):
    return np.c_[PULSE, np.r_[axes, np.full((COUNT - len(axes), 3), np.nan)]]


def table(folder, axes):
    rows, top = np.c_[TIMES_S, padded(axes)], ",".join(["time", "ppg", *NAMES])
    np.savetxt(path := folder / "a.csv", rows, "%g", ",", header=top)
    return path


def sister(folder, axes):
    top = "sensor timestamp [ns];"
    for name, headings, rows in (("PPG", "ppg", PULSE), ("ACC", "X [g];Y [g];Z [g]", axes)):
        rows = np.c_[1e9 * TIMES_S[: len(rows)], rows]
        np.savetxt(folder / f"a_{name}.txt", rows, "%.3f", ";", header=top + headings)
    return folder / "a_PPG.txt"


def record(folder, axes):
    stored = {"fmt": ["32"] * 4, "adc_gain": [64] * 4, "baseline": [0] * 4, "write_dir": folder}
    wfdb.wrsamp("r", RATE_HZ, ["NU"] * 4, ["ppg", *NAMES], padded(axes), **stored)
    return folder / "r.hea"


def european(folder, axes):
    signals = [edfio.EdfSignal(PULSE, RATE_HZ, label="Pleth")]
    for name, axis in zip(NAMES, axes.T, strict=True):
        rate_hz = max(1, len(axis) // 20)
        signals.append(edfio.EdfSignal(np.resize(axis, 20 * rate_hz), rate_hz, label=name))
    edfio.Edf(signals).write(path := folder / "a.edf")
    return path


def streams(folder, axes):
    headers = xdf.header(1, "PPG", RATE_HZ), xdf.header(2, "Accelerometer", RATE_HZ, 3, "XYZ", "g")
    samples = xdf.stream(1, TIMES_S, PULSE), xdf.stream(2, TIMES_S[: len(axes)], axes)
    (path := folder / "a.xdf").write_bytes(xdf.file(*headers, *samples))
    return path


def e4(folder, axes):
    np.savetxt(folder / "BVP.csv", np.r_[0, RATE_HZ, PULSE])
    np.savetxt(folder / "ACC.csv", np.r_[[[0] * 3, [RATE_HZ] * 3], 64 * axes], "%g", ",")
    return folder


def zipped(folder, axes):
    np.savez(path := folder / "a.npz", ppg=PULSE, acc=axes, fs=RATE_HZ)
    return path


def read(path):
    recording = open_recording(path)
    events = list(recording.events())
    pulse = np.concatenate([event.values[:, 0] for event in events if isinstance(event, Samples)])
    assert pulse == pytest.approx(PULSE, abs=0.1)
    assert recording.sensor.has_motion == any(isinstance(event, Motion) for event in events)
    return recording.sensor.has_motion, recording.describe()


@pytest.mark.parametrize("saved", [table, sister, record, european, streams, e4, zipped])
def test_motion_that_would_close_the_gate_for_good_is_dropped_with_a_note(tmp_path, saved):
    assert read(saved(tmp_path, IN_G))[0]
    unusable = {"is not in g": 2048 * IN_G, "gravity": IN_G - [0, 0, 1], "no motion": IN_G[:100]}
    if saved is european:
        unusable["no motion"] = IN_G[:20]  # One sample a second.
    for note, axes in [*unusable.items(), *[("no motion", IN_G[:1])] * (saved is not zipped)]:
        has_motion, said = read(saved(tmp_path, axes))
        assert not has_motion and note in said


@pytest.mark.parametrize(
    ("headings", "cells", "note"),
    [
        ("acc_x;acc_y", "0;1", "lacks an axis"),
        ("acc", "error", "no motion"),
        ("acc", "1,024", "is not in g"),
        ("ambient", "off", "no ambient light"),
        ("rssi", "70", "not in dBm"),
    ],
)
def test_an_unusable_column_is_dropped_with_a_note(tmp_path, headings, cells, note):
    rows = (f"{20 * n};{value:g};{cells}\n" for n, value in enumerate(PULSE))
    (path := tmp_path / "a.csv").write_text(f"time;ppg;{headings}\n" + "".join(rows))
    has_motion, said = read(path)
    assert not has_motion and note in said


def test_garbled_cells_of_motion_leave_the_heart_signal_whole(tmp_path):
    rows = (f"{20 * n},{value},{1 if n % 10 < 9 else 'ovf'}\n" for n, value in enumerate(PULSE))
    (path := tmp_path / "a.csv").write_text("time,ppg,acc\n" + "".join(rows))
    assert read(path)[0]


@pytest.mark.parametrize(
    "text", ["", "44087,44087,44087\n50,50,50\n" + "0,0,64\n" * 999, "0\n50\nx"]
)
def test_an_e4_export_is_read_without_a_bad_or_foreign_acc_file(tmp_path, text):
    (e4(tmp_path, IN_G) / "ACC.csv").write_text(text)
    has_motion, said = read(tmp_path)
    assert not has_motion and "no motion" in said
