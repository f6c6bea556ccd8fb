"""MATLAB and NumPy files, and tables in which a row is a whole recording."""

import io
import struct
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import Selection, open_recording
from heartauthd.sources import limits

WAVE = np.rint(400 * np.sin(np.arange(600) / 7))
OTHER = np.rint(90 * np.cos(np.arange(600) / 3))
LIST = ",".join(f"{value:g}" for value in WAVE)


def matlab(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def read(folder, data, name="a.mat", **flags):
    (path := folder / name).write_bytes(matlab(data) if isinstance(data, dict) else data)
    blocks = open_recording(path, Selection(**flags)).events()
    return [(block.rate_hz, block.values[:, 0].tolist()) for block in blocks]


@pytest.mark.parametrize(
    ("variables", "flags"),
    [
        ({"ecg": WAVE, "ppg": OTHER[:300], "fs_ecg": 100, "ppgFs": 50}, {}),
        ({"ecg": OTHER, "ppg": WAVE, "fs": 500, "ppg_fs": 100}, {"signal": Kind.PPG}),
        ({"signal": {"pleth": {"y": WAVE}}, "param": {"rate": {"co2": 25, "pleth": 100}}}, {}),
        ({"ecg_rpeaks": np.arange(60) * 9, "ecg": WAVE, "t": np.arange(600) / 100, "hr": 72}, {}),
        ({"val": [OTHER, WAVE], "Fs": 100}, {"channel": "2", "signal": Kind.ECG}),
        ({"val": np.c_[OTHER, WAVE], "Fs": 100}, {"channel": "2", "signal": Kind.ECG}),
        ({"a": np.r_[OTHER, OTHER], "b": WAVE, "fs": 100}, {"channel": "b", "signal": Kind.ECG}),
        ({"ecg": WAVE, "fs": 500, "rate": 50}, {"rate_hz": 100}),
    ],
)
def test_the_signal_is_found_with_its_own_rate(tmp_path, variables, flags):
    assert read(tmp_path, variables, **flags) == [(100, WAVE.tolist())]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"ecg": WAVE, "fs_resp": 25, "heart_rate": 72}, "--rate"),
        ({"ecg": WAVE, "resp": {"data": OTHER, "fs": 25}}, "--rate"),
        ({"ecg": WAVE, "fs": 500, "rate": 50}, "several sample rates"),
        ({"ecg": [WAVE, OTHER], "fs": 100}, "--channel"),
        ({"ann": {"ecg": WAVE}, "bob": {"ecg": OTHER}, "fs": 100}, "--channel"),
        ({"ecg": np.zeros((60, 60, 60)), "note": "none"}, "no vector or matrix"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n", "is damaged"),
        (b"# Created by Octave\n1\n2\n", "not a MATLAB or NumPy file"),
        (b"", "not a MATLAB or NumPy file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_unclear_or_unreadable_names_the_way_out(tmp_path, data, message):
    with pytest.raises(BadInput, match=message):
        read(tmp_path, data)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_loaded(tmp_path):
    trap = np.array([Trap(sprung := tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", about=trap, ecg=WAVE, fs=100)
    with pytest.raises(BadInput, match="Pickled objects are never loaded"):
        open_recording(tmp_path / "a.npy")
    assert "100 Hz" in open_recording(tmp_path / "a.npz").describe()
    np.savez(tmp_path / "a.npz", recording=trap, fs=100)
    with pytest.raises(BadInput, match="is a NumPy file of pickled Python objects"):
        open_recording(tmp_path / "a.npz")
    assert not sprung.exists()


def test_a_small_file_cannot_ask_for_much_memory(tmp_path, monkeypatch):
    cells = matlab({"c": np.array([[1, 2, 3]], object)})
    claimed = cells.replace(struct.pack("<2i", 1, 3), struct.pack("<2i", 1, 2**28), 1)
    with pytest.raises(BadInput, match="unpacked, is larger than the limit"):
        read(tmp_path, claimed)
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 2**22)
    np.savez_compressed(zipped := io.BytesIO(), ecg=(zeros := np.zeros(2**20)))
    for data in (zipped.getvalue(), matlab({"ecg": zeros}, do_compression=True)):
        with pytest.raises(BadInput, match="unpacked, is larger than the limit of 4 MiB"):
            read(tmp_path, data)


def test_an_overlong_array_is_refused_on_opening(tmp_path):
    np.save(path := tmp_path / "a.npy", np.zeros(26 * 3600 * 20, np.int8))
    with pytest.raises(BadInput, match="limit of 25 hours"):
        open_recording(path, Selection(rate_hz=20, signal=Kind.PPG))


def numpy_zip():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive, archive.open("ecg.npy", "w") as npy:
        np.save(npy, WAVE)
    return file.getvalue()


@settings(max_examples=20)
@given(
    st.sampled_from([matlab({"s": {"fs": 100, "ecg": WAVE}}), numpy_zip()]),
    st.integers(0, 400),
    st.binary(min_size=1, max_size=4),
)
def test_a_damaged_file_gives_finite_samples_or_a_clear_error(tmp_path_factory, data, at, new):
    with suppress(BadInput):
        blocks = read(tmp_path_factory.getbasetemp(), data[:at] + new + data[at + len(new) :])
        assert all(np.isfinite(values).all() for _, values in blocks)


def test_each_row_is_a_recording_with_a_gap_before_the_next(tmp_path):
    rows = [f'2020-01-0{day},100,"{LIST}",' for day in (1, 2)]
    text = "\n".join(["date,frequency,ecg,note", rows[0], "2020-01-03,100,,failed", rows[1]])
    assert read(tmp_path, text.encode(), "a.csv") == [(100, WAVE.tolist())] * 2


def test_the_cells_before_a_run_of_numbered_headings_are_no_samples(tmp_path):
    text = f"id,fs,{','.join(f'ecg_{n}' for n in range(1200))}\n7,100,{LIST},{LIST}\n"
    assert read(tmp_path, text.encode(), "a.csv") == [(100, 2 * WAVE.tolist())]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'fs,ecg\n100,"{LIST}"\n200,"{LIST}"', "line 3: this row has another person, rate"),
        (f'subject,fs,ecg\n1,100,"{LIST}"\n2,100,"{LIST}"', "line 3: this row has another person"),
        (f'fs,a,b\n100,"{LIST}","{LIST}"', "unclear which of its cells"),
        (f"fs,a,b\n100,1,{LIST}", "unclear which of its cells"),
    ],
    ids=range(4),
)
def test_rows_that_do_not_belong_together_are_refused(tmp_path, text, message):
    with pytest.raises(BadInput, match=message):
        read(tmp_path, text.encode(), "a.csv")
