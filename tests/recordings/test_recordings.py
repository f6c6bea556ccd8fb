import gzip
import pickle
import zipfile
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.recordings import Selection, open_recording
from heartauthd.signals.samples import Motion, Samples

VALUES = np.round(np.sin(np.arange(300) / 7), 4)
MIDNIGHT = datetime(2025, 12, 31, 23, 59, 59)


def read(path, kind=Samples, **selection):
    return [
        event
        for event in open_recording(path, Selection(**selection)).events()
        if isinstance(event, kind)
    ]


def csv(header="time,ecg", time=lambda n: n / 100):
    return header + "\n" + "".join(f"{time(n)},{value}\n" for n, value in enumerate(VALUES))


def stamps(form):
    return csv(time=lambda n: (MIDNIGHT + timedelta(seconds=n / 100)).strftime(form))


SAVED = {
    "byte-order mark": csv().encode("utf-8-sig"),
    "utf-16": csv().replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": csv().encode("utf-16-le"),
    "semicolons and decimal commas": csv().replace(",", ";").replace(".", ",").encode(),
    "noise before the first line": b"\0\xf8\0\x13\n" + csv().encode(),
    "zero bytes after a power cut": csv().encode() + bytes(9000),
    "a code fence": f"```csv\n{csv()}```\n".encode(),
    "tabs": csv().replace(",", "\t").encode(),
    "quotes": "\n".join(
        '"' + line.replace(",", '","') + '"' for line in csv().splitlines()
    ).encode(),
    "letter case and units": csv(" Time (s) , ECG [mV]").encode(),
    "title rows": ("Séance, 3 mai\nECG export\n\n" + csv()).encode("cp1252"),
    "empty rows": csv().replace("\n", "\n\n,\n").encode(),
    "milliseconds": csv(time=lambda n: 1_700_000_000_000 + 10 * n).encode(),
    "iso dates": stamps("%Y-%m-%dT%H:%M:%S.%fZ").encode(),
    "day-first dates": stamps("%d/%m/%Y %H:%M:%S.%f").encode(),
    "times of day": stamps("%H:%M:%S.%f").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_csv_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    (path := tmp_path / "saved.csv").write_bytes(SAVED[form])
    (block,) = read(path)
    assert (block.start_s, block.rate_hz) == (0, 100)
    assert np.array_equal(block.values[:, 0], VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("time,ecg\n", "no rows"),
        ("ecg\n1\n2\n", "--rate"),
        ("time,ecg\n0,1\n1,2\n2,1\n", "line 3: the time rises by 1"),
        ("time;ecg\n0;1,234\n10;2,345\n", "line 2: .* decimals or thousands"),
        ("time,ecg\n0,1\n0.01,1,5\n", "line 3: 3 values under 2 headings"),
        (csv() + "3.0,oops\n" * 9, "line 302: 'oops' is not a number"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_or_ambiguous_csv_names_the_cause_and_the_line(tmp_path, text, message):
    (path := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(BadInput, match=message):
        read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_a_unit_survives_any_encoding(tmp_path, encoding):
    (path := tmp_path / "saved.csv").write_text(csv("time,ecg (µV)"), encoding)
    assert read(path)[0].values[:, 0] == pytest.approx(VALUES / 1000)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize(("between", "around"), [("\u00a0", ""), ("", "\u00a0"), ("\u2019", "")])
def test_marks_of_thousands_and_padding_survive_any_encoding(tmp_path, encoding, between, around):
    # The first mark comes late, so the start of the file does not show its encoding.
    rows = (f"{n / 10:_.1f};{around}{n % 7}{around}\n" for n in range(12_000))
    text = "time (ms);ecg\n" + "".join(rows).replace("_", between)
    (path := tmp_path / "saved.csv").write_text(text, encoding)
    values = np.concatenate([block.values[:, 0] for block in read(path)])
    assert np.array_equal(values, np.arange(12_000) % 7)


def test_an_empty_acceleration_column_does_not_close_the_gate(tmp_path):
    (path := tmp_path / "empty.csv").write_text(csv("time,ecg,acc"))
    assert not open_recording(path).sensor.has_motion


def test_missing_rows_and_values_are_gaps(tmp_path):
    lines = csv().splitlines()
    lines[201] = "2.0,"
    (path := tmp_path / "gaps.csv").write_text("\n".join(lines[:101] + lines[102:]))
    assert [(b.start_s, len(b.values), b.after_gap) for b in read(path)] == [
        (0, 100, False),
        (1.01, 99, True),
        (2.01, 99, True),
    ]


@settings(max_examples=100)
@given(
    st.sampled_from(list(SAVED.values())),
    st.integers(0, 120),
    st.integers(0, 9),
    st.binary(max_size=4) | st.text(',;."\n:e-0 9').map(str.encode),
)
def test_a_damaged_csv_gives_finite_samples_or_a_clear_error(tmp_path, data, at, removed, inserted):
    (path := tmp_path / "damaged.csv").write_bytes(data[:at] + inserted + data[at + removed :])
    with suppress(BadInput):
        assert all(np.isfinite(block.values).all() for block in read(path))


@pytest.mark.parametrize(
    ("data", "what"),
    [
        (b"Obj\x01\x04\x16avro.schema\x9c\x4e" + b'{"name": "bvp"},' * 999, "an Avro file"),
        (gzip.compress(b"PAR1\x15\x04" + bytes(99)), "a Parquet file"),
        (b"\x89HDF\r\n\x1a\n" + bytes(999), "an HDF5 file"),
        (pickle.dumps({"ecg": VALUES}), "a Python pickle"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1" + bytes(999), r"an \.xls workbook"),
        (b"PK\x03\x04" + bytes(99), "damaged, or is not an Excel workbook"),
        (VALUES.tobytes(), "a binary file"),
        ((1000 * VALUES).astype("<i2").tobytes(), "a binary file"),
        ((100 + 99 * VALUES).astype("<i2").tobytes(), "a binary file"),
        ((100 + 99 * VALUES).astype("<i4").tobytes(), "a binary file"),
        (bytes(9999), "a binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_binary_file_is_called_what_it_is(tmp_path, data, what):
    (path := tmp_path / "recording").write_bytes(data)
    with pytest.raises(BadInput, match=f"recording is {what}"):
        read(path)


def test_an_e4_folder_and_its_zip_read_the_same(tmp_path):
    files = {
        "BVP.csv": "1600000000.00\n64.000000\n" + "".join(f"{v}\n" for v in VALUES),
        "ACC.csv": "1600000001, 1600000001, 1600000001\n32, 32, 32\n" + "0,0,64\n" * 100,
    }
    with zipfile.ZipFile(tmp_path / "e4.zip", "w") as archive:
        for name, text in files.items():
            (tmp_path / name).write_text(text)
            archive.writestr(f"session/{name}", text)
    for path in (tmp_path, tmp_path / "e4.zip"):
        (block,), (motion,) = read(path), read(path, Motion)
        assert np.array_equal(block.values[:, 0], VALUES)
        assert (block.rate_hz, motion.start_s, set(motion.magnitude_g)) == (64, 1, {1})


def test_a_zip_that_unpacks_to_more_than_the_limit_is_refused_on_opening(tmp_path):
    with zipfile.ZipFile(tmp_path / "long.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("BVP.csv", "0\n64\n" + "0\n" * 64 * 3600 * 26)
    with pytest.raises(BadInput, match="limit of 25 hours"):
        open_recording(tmp_path / "long.zip")


def test_wfdb_leads_are_chosen_by_name_and_a_cut_off_record_is_refused(tmp_path):
    wfdb.wrsamp(
        "record",
        250,
        ["mV", "mV"],
        ["I", "V2"],
        np.column_stack([VALUES, -VALUES]),
        fmt=["16"] * 2,
        write_dir=str(tmp_path),
    )
    header = tmp_path / "record.hea"
    assert read(header, channel="v2")[0].values[:, 0] == pytest.approx(-VALUES, abs=1e-3)
    with pytest.raises(BadInput, match=r"It has: 1 \(i\), 2 \(v2\)"):
        read(header, channel="v6")
    (tmp_path / "record.dat").write_bytes(b"\0" * 100)
    with pytest.raises(BadInput, match="cut-off"):
        read(header)
