"""One ECG, laid out as other programs save theirs. Each writer returns a path and its flags."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import edfio
import h5py
import numpy as np
import openpyxl
import wfdb
from scipy.io import savemat

from heartauthd.common.vocabulary import Kind

NAME, BORN = "Quillfeather", "1961"
ECG = {"signal": Kind.ECG}
LAYOUTS = {}


@dataclass(frozen=True)
class Signal:
    """In whole microvolts, which every layout can hold."""

    uv: np.ndarray
    rate_hz: int
    began: datetime = datetime(2025, 12, 31, 23, 59, 57)

    @property
    def times_s(self):
        return np.arange(len(self.uv)) / self.rate_hz

    def stamps(self, form, times_s=None, digits=3):
        times_s = self.times_s if times_s is None else times_s
        moments = (self.began + timedelta(seconds=float(at)) for at in times_s)
        return [m.strftime(form.replace("%f", f"{m.microsecond:06}"[:digits])) for m in moments]

    def in_bursts(self, rows):
        return np.minimum((np.arange(len(self.uv)) // rows + 1) * rows, len(self.uv)) / self.rate_hz


def table(name, top="", row="{mv}", stamp="%Y-%m-%d %H:%M:%S.%f", burst=1, **flags):
    """`rate_hz=True` among the flags stands for the signal's rate."""

    def write(folder, signal):
        stamps = signal.stamps(stamp, signal.in_bursts(burst) if burst > 1 else None)
        rows = (
            row.format(
                n=n,
                seq=n % 16,
                packet=n // 10 % 256,
                ticks=4017 + n // 10 * 16,
                unix=1_577_880_000 + n / signal.rate_hz,
                s=n / signal.rate_hz,
                minutes=n / signal.rate_hz / 60,
                ms=1000 * n / signal.rate_hz,
                ns=7 * 10**17 + n * 10**9 // signal.rate_hz,
                stamp=stamps[n],
                uv=uv,
                mv=uv / 1000,
                counts=uv + 8192,
                comma=f"{uv:.3f}".replace(".", ","),
                short=f"{uv / 1000:g}".replace(".", ","),
                rare="72" * (n % 100 == 0),
                flag=n // 50 % 2,
            )
            for n, uv in enumerate(signal.uv.tolist())
        )
        above = top.replace("RATE", str(signal.rate_hz))
        above = above.replace("PERIOD", f"{1000 / signal.rate_hz:g}")
        (path := folder / "table.txt").write_text(above + "\n".join(rows) + "\n", "utf-8")
        return path, {k: signal.rate_hz if value is True else value for k, value in flags.items()}

    LAYOUTS[name] = write


def apple(keys, rate, lead):
    name, born, device, rate_key, lead_key, unit = keys.split("|")
    return (
        f'{name},Ada {NAME}\n{born},"3.4.{BORN}"\nVersion,1.90\nSymptoms,\n{device},"Watch5,1"\n'
        f"{rate_key},{rate}\n\n\n{lead_key},{lead}\n{unit},µV\n\n"
    )


def open_signals(columns, sensors):
    device = {"sampling rate": 0, "column": columns, "sensor": sensors, "comments": NAME}
    text = json.dumps({"20:16:00:00:00:01": device}).replace('rate": 0', 'rate": RATE')
    return f"# OpenSignals Text File Format. Version 1\n# {text}\n# EndOfHeader\n"


_ENGLISH = apple("Name|Date of Birth|Device|Sample Rate|Lead|Unit", "RATE hertz", "Lead I")
_GERMAN = "Name|Geburtsdatum|Gerät|Messrate|Ableitung|Einheit"

table("our own", "time,ecg\n", "{s},{mv}")
table("bare numbers", rate_hz=True, **ECG)
table("bare numbers with decimal commas", row="{short}", rate_hz=True, **ECG)
table("one heading", "value\n", rate_hz=True, **ECG)
table("a name for a title", f"Ada {NAME}\n", rate_hz=True, **ECG)
table("a name in a heading", f"ECG of Ada {NAME}\n", rate_hz=True)
table("a name above two columns", f"Patient,Ada {NAME}\n", "{s},{mv}", **ECG)
table("an index", ",value\n", "{n},{uv}", rate_hz=True, **ECG)
table("no header", row="{ms},{counts}", **ECG)
table("spaces", row="  {s:.6f}   {mv}", **ECG)
table("spaces under headings", "Time (s) ECG (mV)\n", "{s} {mv}")
table("a commented header", "# time ecg\n", "{s:.18e} {mv:.18e}")
table("a comma and a tab", row="{s},\t{mv}", **ECG)
table("date and time between spaces", row="{stamp} {counts}", **ECG)
table("spaces and decimal commas", "time ecg (uV)\n", "{stamp} {comma}", stamp="%H:%M:%S,%f")
table("quotes around spaces", row='"{stamp} ";" {counts}"', **ECG)
table("a serial number beside the signal", "time,device,ecg\n", "{s},H10 2 3,{mv}")
table("times without leading zeros", "time,ecg\n", "{stamp},{mv}", stamp="%-H:%-M:%-S.%f")
table("a serial logger", row="{stamp} ; {counts}", **ECG)
table("brackets", row="[{stamp}] {counts}", **ECG)
table(
    "brackets and commas", "[2025-12-31 23:59:50.000] Ready\n", "[{stamp}] {counts},{flag}", **ECG
)
table("brackets under headings", "when raw\n", "[{stamp}] {counts}", channel="raw", **ECG)
table("brackets in a CSV", "time,ecg\n", "[{s}],{mv}")
table("round brackets", row="({stamp}) {counts}", stamp="%H:%M:%S.%f", **ECG)
table("brackets around seconds", row="[{s:12.6f}] {counts}", **ECG)
table("a year in brackets", row="[{stamp}] {uv}", stamp="%a %b %d %H:%M:%S.%f %Y", **ECG)
table("the Arduino monitor", row="{stamp} -> {counts}", stamp="%H:%M:%S.%f", burst=8, **ECG)
table(
    "PhysioNet's export",
    "'Time and date','MLII','RESP'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','l'\n",
    "'[{stamp}]',{mv},-",
    stamp="%H:%M:%S.%f %d/%m/%Y",
)
table("other names", "timer,hr\n", "{ms},{counts}", **ECG)
table("a name that hints", "millis,rawEcg,raw2\n", "{ms},{counts},{uv}")
table("a column by name", "t,a,b\n", "{s},{seq},{mv}", channel="B", **ECG)
table("a column by number", row="{s};{uv};{mv}", channel="3", **ECG)
table("flags, words and rare notes", "t,who,on,v,pulse\n", "{s},me,{flag},{mv},{rare}", **ECG)
table("quoted and empty cells", '"time","ecg","hr"\n', '"{s}","{mv}","{rare}"')
table("a toolkit's columns", "ECG_Time,ECG_Raw,ECG_Rate\n", "{s},{mv},70")
table("a phone's clock first", "time,device_time,ecg\n", "{stamp},{ns},{mv}", burst=50)
table("bursts", "datetime,ecg\n", "{stamp},{mv}", burst=73)
table("a rate in a comment", "# Notch: 50 Hz\n# Heart rate: 70\n# fs = RATE\necg\n")
table("a rate in a sentence", "Sampled at RATE Hz\n", **ECG)
table("Apple Health", _ENGLISH, "{uv}")
table("Apple Health with decimal commas", _ENGLISH, "{comma}")
table("Apple Health in German", apple(_GERMAN, "RATE,000\u00a0Hertz", "Ableitung I"), "{comma}")
table("Apple Health through a spreadsheet", _ENGLISH.replace(",", ";"), "{comma};")
table("Apple Health, quoted", apple(_GERMAN, '"RATE,0 Hz"', "Ableitung I"), '"{comma}"')
table(
    "Apple Health in Chinese",
    apple("姓名|出生日期|设备|采样速率|导联|单位", "RATE赫兹", "导联I"),
    "{uv}",
)
table(
    "Apple Health in Hungarian",
    apple("Név|Kelt|Eszköz|Ráta|Csatorna|Egység", "RATE hertz", "1."),
    "{comma}",
)
table(
    "BioSPPy",
    "# Simple Text Format\n# Sampling Rate (Hz):= RATE.00\n# Labels:= ECG\n",
    "{counts}.0",
)
table(
    "BioSPPy with two signals", "# Sampling Rate (Hz):= RATE\n# Labels:= EDA\tECG\n", "{seq}\t{mv}"
)
table(
    "OpenSignals",
    open_signals(["nSeq", "I1", "O1", "A1", "A2"], ["EDA", "ECG"]),
    "{seq}\t0\t1\t{uv}\t{counts}\t",
)
table(
    "Polar Sensor Logger",
    "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n",
    "{stamp};{ns};{ms};{uv}",
    stamp="%Y-%m-%dT%H:%M:%S.%f",
    burst=73,
)
table(
    "Polar Sensor Logger with spaces",
    "Phone timestamp sensor timestamp [ns] ecg [uV]\n",
    "{stamp} {ns} {uv}",
    stamp="%H:%M:%S.%f",
)
table(
    "Polar with no clock of its own",
    "Phone timestamp;sensor timestamp [ns];ecg [uV]\n",
    "{stamp};0;{uv}",
)
table("a packet counter before Unix time", row="{ticks}\t{mv}\t{unix:.6f}\t0", **ECG)
table("a packet counter that wraps", row="{packet},{counts},{ms}", **ECG)
table("acceleration in counts", "time,accX,accY,accZ,ecg\n", "{s},34,-87,{counts},{mv}")
table(
    "a separator's line and a row of units",
    '"sep=\t"\nS_0042_Timestamp_CAL\tS_0042_ECG_Status1\tS_0042_ECG_LA-RA_CAL\tS_0042_GSR\t\n'
    "yyyy/mm/dd hh:mm:ss.000\tno_units\tmV\tkOhms\t\n",
    "{stamp}\t128\t{mv}\t{counts}\t",
    stamp="%Y/%m/%d %H:%M:%S.%f",
)
table("units of which some are unknown", "sep=;\nt;skin;ecg\nms;°C;µV\n", "{ms};31;{uv}")
table("minutes and seconds", "time,ecg\n", "{stamp},{mv}", stamp="%M:%S.%f")
table("times in minutes", "Time (min),ECG\n", "{minutes},{mv}")
table("a month's name", "time;ecg\n", "{stamp};{mv}", stamp="%d-%b-%Y %I:%M:%S.%f %p")
table("a year of two digits", "time,ecg\n", "{stamp},{mv}", stamp="%y/%m/%d %H:%M:%S.%f")
table("a muscle's millivolts first", "t,EMG (mV),ECG (mV)\n", "{s},{seq},{mv}")
_BIOPAC = f"{NAME}.acq\nPERIOD msec/sample\n2 channels\nEMG\nmV\nECG (.5 - 35 Hz)\nmV\n"
table("BIOPAC", _BIOPAC + "min\tCH1\tCH9\t\n\t9999\t9999\t\n", "{minutes:.4f}\t{seq}\t{mv}\t")
table("BIOPAC with no times", _BIOPAC + "CH1,CH9,\n9999,9999,\n", "{seq},{mv},")


def workbook(folder, signal):
    book = openpyxl.Workbook()
    book.active.append(["Patient", NAME])
    sheet = book.create_sheet()
    sheet.append([None, "Time", "ECG\n(µV)"])
    for at_s, uv in zip(signal.times_s, signal.uv.tolist(), strict=True):
        sheet.append([None, signal.began + timedelta(seconds=at_s), uv])
    book.save(path := folder / "book.xlsx")
    return path, {}


LAYOUTS["Excel"] = workbook


def one_row(name, text, between=","):
    def write(folder, signal):
        filled = text.format(between.join(map(str, signal.uv)), rate=signal.rate_hz)
        (path := folder / "rows.csv").write_text(filled, "utf-8")
        return path, {}

    LAYOUTS[name] = write


one_row(
    "a row that is a recording",
    "date,type,frequency,duration,wearposition,signal,doctor_name\n"
    f'2020-01-01T12:00:00+01:00,Electrocardiogram,{{rate}},20,1,"{{0}}",{NAME}\n',
)
one_row("a list in brackets", "ecg (uV);fs;age\n[{0}];{rate};61\n", ", ")
one_row("a list between other separators", "rate,unit,ecg\n{rate},uV,{0}\n", " ")
one_row("a list under a title", f"Name,Ada {NAME}\nfs,{{rate}}\nunit,uV\necg,{{0}}\n")
one_row("a list with no quotes", "id,sampling_rate,unit,ecg,hr\n7,{rate},uV,{0},72\n")


def european(name, suffix, file_type, signal_type, annotations=None):
    def write(folder, signal):
        whole = (-32768, 32767)
        signals = [
            signal_type(np.arange(len(signal.uv) // signal.rate_hz * 25.0), 25, label="Resp"),
            signal_type(
                signal.uv.astype(float),
                signal.rate_hz,
                label="ECG II",
                physical_dimension="uV",
                physical_range=whole,
                digital_range=whole,
            ),
        ]
        file = file_type(signals, patient=edfio.Patient(name=NAME), annotations=annotations)
        file.write(path := folder / f"night{suffix}")
        return path, {}

    LAYOUTS[name] = write


_NOTES = [edfio.EdfAnnotation(1, None, NAME)]
european("EDF", ".edf", edfio.Edf, edfio.EdfSignal)
european("EDF under another suffix", ".rec", edfio.Edf, edfio.EdfSignal)
european("EDF+", ".EDF", edfio.Edf, edfio.EdfSignal, _NOTES)
european("BDF", ".bdf", edfio.Bdf, edfio.BdfSignal)
european("BDF+", ".bdf", edfio.Bdf, edfio.BdfSignal, _NOTES)


def save_hdf5(path, variables):
    """As MATLAB 7.3 does. A key is a path through structs, and a list is a cell of texts."""

    def add(name, value):
        is_text = isinstance(value, str)
        array = np.array([*map(ord, value)], "u2") if is_text else value
        file[name] = np.atleast_2d(array).T
        file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        return file[name].ref

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, list):
                file[name] = np.array([[add(f"#refs#/{x}", x)] for x in value], h5py.ref_dtype)
            else:
                add(name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64")


def arrays(name, suffix, variables, save=savemat, **flags):
    def write(folder, signal):
        save(path := folder / f"arrays{suffix}", variables(signal, signal.uv / 1000))
        return path, {k: signal.rate_hz if value is True else value for k, value in flags.items()}

    LAYOUTS[name] = write


arrays("MATLAB 4", ".mat", lambda s, mv: {"ecg": mv, "Fs": s.rate_hz}, partial(savemat, format="4"))
arrays("MATLAB, times in a row", ".mat", lambda s, mv: {"x": [s.times_s, mv]}, **ECG)
arrays(
    "MATLAB 7, with structs",
    ".mat",
    lambda s, mv: {
        "resp": {"data": mv[::2], "fs": s.rate_hz / 2},
        "rec": {"name": NAME, "ecg": {"data": s.uv[:, None], "fs": s.rate_hz, "units": "uV"}},
    },
    partial(savemat, do_compression=True),
)
arrays(
    "MATLAB 7.3",
    ".mat",
    lambda s, mv: {
        "r/data": np.c_[mv, s.uv],
        "labels": ["A", "II"],
        "units": "uV",
        "fs": s.rate_hz,
    },
    save_hdf5,
)
arrays("NumPy", ".npy", lambda _, mv: mv.astype(">f8"), np.save, rate_hz=True, **ECG)
arrays(
    "NumPy, zipped",
    ".npz",
    lambda s, mv: {"data": np.c_[-mv, mv], "labels": ["EMG", "II"], "sample_rate": s.rate_hz},
    lambda path, variables: np.savez_compressed(path, **variables),
)


def record(suffix):
    def write(folder, signal):
        counts = signal.uv.astype(np.int16)[:, None]
        if suffix == ".mat":
            savemat(folder / "r.mat", {"val": counts.T}, format="4")
            lines = f"r 1 {signal.rate_hz} {len(counts)}\nr.mat 16+24 1000/mV 16 0 0 0 0 ECG\n"
            (folder / "r.hea").write_text(lines)
        else:
            options = {"fmt": ["16"], "adc_gain": [1000], "baseline": [0], "d_signal": counts}
            wfdb.wrsamp("r", signal.rate_hz, ["mV"], ["II"], write_dir=str(folder), **options)
        return folder / f"r{suffix}", {}

    LAYOUTS[f"WFDB by {suffix or 'no suffix'}"] = write


for _suffix in (".hea", ".dat", ".mat", ""):
    record(_suffix)
