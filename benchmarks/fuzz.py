"""Coverage-guided fuzzing: `python -m benchmarks.fuzz text|edf|polar [libFuzzer's flags]`.

It needs `pip install atheris`. Keep what it finds in `tests/recordings/test_fuzzed.py`.
"""

import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["heartauthd.recordings"]):
    from tests.recordings.fuzzing import E4, FLAGS, decodes_or_drops, reads_or_refuses
    from tests.recordings.layouts import LAYOUTS, Signal
    from tests.rigs.band import integers
    from tests.rigs.polar import ACC, ECG, EPOCH_NS, PPG, compressed, frame


def files(folder: Path, european: bool) -> list[bytes]:
    """Each starts with a byte that chooses the flags."""
    count, rate_hz = (50, 25) if european else (14, 50)
    signal = Signal(np.arange(count) * 37 % 101 - 50, rate_hz)
    texts = (name for name in LAYOUTS if not re.search("DF|WFDB|MATLAB|NumPy|Excel", name))
    names = [name for name in LAYOUTS if re.match("[EB]DF", name)] if european else list(texts)
    long = Signal(np.resize(signal.uv, 110), rate_hz)  # A shorter list is not taken for one.
    made = [LAYOUTS[n](folder, long if " list" in n else signal)[0].read_bytes() for n in names]
    seeds = [bytes([flags]) + data for data in made for flags in (0, 1, 2)]
    return [*seeds, bytes([len(FLAGS) - 1]) + E4]


def frames() -> list[bytes]:
    """Each is a run of frames, with a byte of length before every one."""
    counts = np.arange(24) * 37 % 101
    payloads = [
        (ECG, 0, integers(counts, 3)),
        (PPG, 0, integers(counts, 3)),
        (PPG, 0x80, compressed(counts.reshape(-1, 4), 3)),
        (ACC, 1, integers(counts, 2)),
        (ACC, 0x81, compressed(counts.reshape(-1, 3), 2)),
    ]
    runs = ([frame(s, EPOCH_NS + n * 10**8, kind, p) for n in range(4)] for s, kind, p in payloads)
    return [b"".join(bytes([len(one)]) + one for one in run) for run in runs]


def main() -> None:
    target, *flags = sys.argv[1:]
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as name:
        (corpus := Path(name, "corpus")).mkdir()
        seeds = frames() if target == "polar" else files(Path(name), european=target == "edf")
        for number, seed in enumerate(seeds):
            (corpus / str(number)).write_bytes(seed)
        atheris.Setup(
            [sys.argv[0], str(corpus), "-max_total_time=600", "-timeout=10", *flags],
            decodes_or_drops if target == "polar" else lambda d: reads_or_refuses(Path(name), d),
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
