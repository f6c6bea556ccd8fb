"""Reading a manifest, and writing one from a folder."""

import csv
import shutil
import zipfile

import numpy as np
import pytest
from typer.testing import CliRunner

from heartauthd.cli.app import app
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.frontend.listed import manifest_of
from heartauthd.frontend.opening import SourceChoice
from heartauthd.lab.evaluation.manifest import parse_manifest_argument, read_manifest
from tests.recordings.layouts import save_hdf5

WAVE = np.rint(400 * np.sin(np.arange(3000) / 7))
COLUMN = "".join(f"{value}\n" for value in WAVE)


def save(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def written(folder, *flags):
    """Its rows, each as one text."""
    CliRunner().invoke(app, ["manifest", str(folder), *flags], catch_exceptions=False)
    with (folder / "manifest.csv").open() as file:
        return [" ".join(row) for row in csv.reader(file)][1:]


@pytest.mark.parametrize(
    "spelt", ["Zoë\u00a0Roe", "Zoë\tRoe", " Zoë  Roe\u00a0", "Zoe\u0308 Roe", "Zoë \u200bRoe\0"]
)
def test_names_that_look_alike_are_one_person_and_one_day(tmp_path, spelt):
    save(tmp_path / "a"), save(tmp_path / "b")
    text = f"person,day,path\nZoë Roe,day 1,a\n{spelt},day\u00a01,b\n"
    people = read_manifest(save(tmp_path / "m.csv", text)).people
    assert {name: [e.day for e in own] for name, own in people.items()} == {
        "Zoë Roe": ["day 1", "day 1"]
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_accents_keep_two_people_apart_in_any_encoding(tmp_path, encoding):
    save(tmp_path / "é"), save(tmp_path / "b")
    (path := tmp_path / "m.csv").write_text("person;path\nZoé;é\nZoë;b\n", encoding)
    assert [*read_manifest(path).people] == ["Zoé", "Zoë"]


def test_names_that_differ_only_in_case_are_a_question(tmp_path):
    save(tmp_path / "a"), save(tmp_path / "b")
    with pytest.raises(BadInput, match="line 3: 'ann' and 'Ann' differ only in letter case"):
        read_manifest(save(tmp_path / "m.csv", "person,path\nAnn,a\nann,b\n"))


def test_a_manifest_carries_the_same_hints_as_the_flags(tmp_path):
    save(tmp_path / "one.txt", "".join(f"{value} {-value}\n" for value in WAVE))
    manifest = save(tmp_path / "m.csv", "person,path,signal,channel,rate\np,one.txt,PPG,2,50")
    assert "column 2 as PPG, 50 Hz" in parse_manifest_argument(str(manifest)).first().describe()
    assert "column 1 as PPG" in parse_manifest_argument(f"{manifest}@1").first().describe()
    manifest.write_text("person,path,signal\np,one.txt,eeg")
    with pytest.raises(BadInput, match="line 2: the signal must be ecg or ppg"):
        parse_manifest_argument(str(manifest))


@pytest.mark.parametrize(
    ("corpus", "files", "copies"),
    [("ecg-id", "Person_0[12]/*", {}), ("mit-bih", "20[0-3].*", {"200.hea": "x_mitdb/x_200.hea"})],
)
def test_physionets_folders_give_the_manifests_that_we_measure_with(
    tmp_path, corpora, corpus, files, copies
):
    names = {path.relative_to(corpora / corpus) for path in (corpora / corpus).glob(files)}
    for name, copy in [*zip(names, names, strict=True), *copies.items()]:
        shutil.copyfile(corpora / corpus / name, save(tmp_path / copy))
    ours = (corpora / corpus / "manifest.csv").read_text().replace(",", " ").splitlines()
    assert written(tmp_path) == [row for row in ours if row.split()[-1] in map(str, names)]


def test_capnobase_gives_its_pulse_from_a_table_or_from_matlab(tmp_path):
    rows = "".join(f"{value / 3},{value},{-value}\n" for value in WAVE)
    save(tmp_path / "data/csv/0009_8min_signal.csv", '"co2_y","pleth_y","ecg_y"\n' + rows)
    save(tmp_path / "data/csv/0009_8min_param.csv", "samplingrate_pleth\n300\n")
    save(tmp_path / "0015_8min_signal.tab", ("co2_y,pleth_y,ecg_y\n" + rows).replace(",", "\t"))
    variables = {"meta/subject/gender": "F"}
    for name, wave in (("co2", WAVE / 3), ("ecg", -WAVE), ("pleth", WAVE)):
        variables |= {f"signal/{name}/y": wave, f"param/samplingrate/{name}": 300}
        variables |= {f"{part}/hr/{name}/{axis}": WAVE[:90] for part in "ab" for axis in "xy"}
        variables[f"labels/{name}/peak/x"] = np.arange(91) * 30
    for case in ("0009", "0016"):
        save_hdf5(save(tmp_path / f"data/mat/{case}_8min.mat"), variables)
    assert written(tmp_path) == [
        "0009 1  data/csv/0009_8min_signal.csv ppg 300",
        "0015 1  0015_8min_signal.tab ppg 300",
        "0016 1  data/mat/0016_8min.mat ppg ",
    ]
    manifest = read_manifest(tmp_path)
    for (entry,) in manifest.people.values():
        (block,) = (recording := manifest.open(entry)).events()
        assert (recording.sensor.kind, block.rate_hz) == (Kind.PPG, 300)
        assert block.values.T.tolist() == [WAVE.tolist()]


def test_the_e4_corpora(tmp_path):
    for day, name in enumerate(["AEROBIC/S11_a", "AEROBIC/S11_b", "STRESS/S11", "STRESS/f07"], 1):
        save(tmp_path / f"days/{name}/BVP.csv", f"2013-03-0{day} 17:43:37\n64.0\n{COLUMN}")
    assert written(tmp_path / "days") == [
        "S11 stress 2013-03-03 STRESS/S11",
        "S11 aerobic_a 2013-03-01 AEROBIC/S11_a",
        "S11 aerobic_b 2013-03-02 AEROBIC/S11_b",
    ]
    by_day = written(tmp_path / "days", "--pattern", "*/{person}1*", "--replace")
    assert [row.split()[2] for row in by_day] == ["2013-03-01", "2013-03-02", "2013-03-03"]

    pulse = save(tmp_path / "lab/Raw_data/S01/BVP.csv", f"1586886626.00\n64.000000\n{COLUMN}")
    assert written(tmp_path / "lab") == ["S01 S01 2020-04-14 Raw_data/S01"]

    for name, text in (("5C_1586886626", pulse.read_text()), ("5C_1587297777", "")):
        with zipfile.ZipFile(save(tmp_path / f"nurses/5C/{name}.zip"), "w") as archive:
            archive.writestr("BVP.csv", text)
    assert written(tmp_path / "nurses") == ["5C 1586886626 2020-04-14 5C/5C_1586886626.zip"]
    with pytest.raises(BadInput, match="Name the folder of one"):
        written(tmp_path)


def test_a_pattern_lists_what_opens_in_natural_order(tmp_path):
    for name in ("ann/day10/a.csv", "ann/day2/b.csv", "=bo/day1/c, d.csv", "ann/day2/.e.csv"):
        save(tmp_path / name, COLUMN)
    save(tmp_path / "ann/day2/notes.csv", "slept well")
    pattern = ("--pattern", "{person}/{day}/*.csv")
    with pytest.raises(BadInput, match="--signal"):
        written(tmp_path, *pattern)
    assert written(tmp_path, *pattern, "--signal", "ecg", "--rate", "100") == [
        "'=bo c, d day1 ./=bo/day1/c, d.csv ecg 100",
        "ann b day2 ann/day2/b.csv ecg 100",
        "ann a day10 ann/day10/a.csv ecg 100",
    ]
    with pytest.raises(BadInput, match="already there"):
        written(tmp_path, *pattern)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "not laid out as a corpus.*--pattern"),
        (("--pattern", "*.csv"), "does not say where {person} is"),
        (("--pattern", "{person}/{date}"), "unknown field {date}"),
        (("--pattern", "{person}.edf"), "nothing in .* matches"),
    ],
)
def test_a_folder_that_cannot_be_listed_says_why(tmp_path, flags, message):
    save(tmp_path / "100.hea", "100 12 500 5000\n")
    with pytest.raises(BadInput, match=message):
        written(tmp_path, *flags)


def test_names_that_look_alike_are_one_person_in_a_programs_rows_too():
    names = ("Ann Lee", "Ann\u00a0Lee", " Ann\tLee")
    rows = [(name, "", "", SourceChoice(f"{n}.csv")) for n, name in enumerate(names)]
    assert list(manifest_of("rows", rows).people) == ["Ann Lee"]
