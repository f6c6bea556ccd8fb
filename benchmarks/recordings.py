"""Memory and speed of each kind of reader, on an hour of ECG at 130 Hz and on three."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.recordings.layouts import LAYOUTS, Signal

_RATE_HZ = 130
_KINDS = ("our own", "bursts", "Apple Health", "Polar Sensor Logger", "EDF+", "BDF", "WFDB by .dat")
_READ = """
import pathlib, sys
from heartauthd.recordings import open_recording
recording = open_recording(pathlib.Path(sys.argv[1]))
recording.describe()
print(sum(len(getattr(event, "values", ())) for event in recording.events()))
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


def with_sister(path: Path, length_s: int) -> Path:
    with path.with_name("Polar_ACC.txt").open("w") as file:
        file.write("Phone timestamp;sensor timestamp [ns];X [mg];Y [mg];Z [mg]\n")
        file.writelines(f";{7 * 10**17 + n * 2 * 10**7};0;0;1000\n" for n in range(50 * length_s))
    return path.rename(path.with_name("Polar_ECG.txt"))


def measure(kind: str, hours: int) -> str:
    signal = Signal(np.arange(hours * 3600 * _RATE_HZ) * 37 % 1001 - 500, _RATE_HZ)
    with tempfile.TemporaryDirectory() as folder:
        path, _ = LAYOUTS[kind](Path(folder), signal)
        path = with_sister(path, hours * 3600) if "Polar" in kind else path
        began = time.perf_counter()
        count, peak_kb = subprocess.check_output([sys.executable, "-c", _READ, path]).split()
        speed = hours * 3600 / (time.perf_counter() - began)
    assert int(count) == len(signal.uv)
    return f"{hours} h: {int(peak_kb) / 1024:.0f} MB, {speed:.0f} times real time"


if __name__ == "__main__":
    for name in _KINDS:
        print(f"{name}: {measure(name, 1)}; {measure(name, 3)}", flush=True)
