"""Times each research command on a small and a large input, for docs/measurements.md."""

import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import corpora
from benchmarks.manual import publish

_PROGRAM = Path(sys.executable).with_name("heartauth")
# The command, and its small and its large input.
_COMMANDS = [
    ("evaluate {} --protocol same-wear --installed", "arms", "capnobase"),
    ("evaluate {} --protocol same-wear", "arms", "wrist-days"),
    ("evaluate {} --protocol paper --method acdct", "ecg-id", "capnobase"),
    ("thesis {} --quick", "capnobase", "wrist-days"),
    ("background fit {}", "arms", "ecg-id"),
    ("delineate {}", "ecg-id/Person_01/rec_1.hea", "mit-bih/100.hea"),
]


def cpu_s(command: str, corpus: str) -> float:
    def used_s() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    words = [str(corpora.folder() / corpus) if word == "{}" else word for word in command.split()]
    before_s = used_s()
    with TemporaryDirectory() as home:
        one_core = {"HEARTAUTH_HOME": home, "LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run([_PROGRAM, *words], env=os.environ | one_core, check=True)
    return used_s() - before_s


def main() -> None:
    rows = []
    for command, *inputs in _COMMANDS:
        cells = [f"{cpu_s(command, each):.0f} s (`{each.split('/')[0]}`)" for each in inputs]
        rows.append([f"`{command.replace(' {}', '')}`", *cells])
    publish("measurements.md", "research", ["Command", "Small input", "Large input"], rows)


if __name__ == "__main__":
    main()
