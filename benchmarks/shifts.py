"""How often a wear ends on the nurses of `shifts`, by `heartauth enroll` and `heartauth monitor`.

Every third nurse was set aside before the rules were chosen; docs/measurements.md says what changed
after they were measured. Steps are ignored, since nurses walk. After each ending the rest of the
session is played anew, as if the password had been typed.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import corpora
from heartauthd.recordings import open_recording
from heartauthd.signals.samples import Samples


def heartauth(home: Path, *words: object, check: bool) -> subprocess.CompletedProcess[str]:
    command = [str(Path(sys.executable).with_name("heartauth")), *map(str, words)]
    environment = os.environ | {"HEARTAUTH_HOME": str(home)}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=check)


def wears(home: Path, person: str, path: Path) -> Iterator[tuple[float, float, str | None]]:
    """When each trusted wear began and ended, and why, unless the recording did."""
    events = open_recording(path).events()
    start_s, end_s = 0.0, max(event.end_s for event in events if isinstance(event, Samples))
    while start_s < end_s:
        words = "monitor", person, "--source", path, "--start", start_s, "--json"
        changes = map(json.loads, heartauth(home, *words, check=True).stdout.splitlines())
        if not (trusted := next((c for c in changes if c["state"] == "trusted"), None)):
            return
        ended = next((c for c in changes if c["state"] == "locked"), {"time": end_s})
        yield trusted["time"], ended["time"], ended.get("reason")
        start_s = ended["time"]


def report(label: str, people: dict[str, list[Path]], home: Path) -> None:
    hours, endings, left_out = 0.0, [], []
    for person, paths in people.items():
        tries = (heartauth(home, "enroll", person, "--source", p, check=False) for p in paths)
        if not any(done.returncode == 0 for done in tries):
            left_out.append(person)
            continue
        for path in paths:
            for began_s, ended_s, reason in wears(home, person, path):
                hours += (ended_s - began_s) / 3600
                endings += [f"{path.stem} at {ended_s:.0f} s: {reason}"] if reason else []
    print(f"{label}: {len(endings)} wear(s) ended in {hours:.1f} h", *endings, sep="\n    ")
    print("    too little pulse to enrol:", ", ".join(left_out) or "nobody", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (home := Path(folder)).joinpath("config.toml").write_text("[presence]\nwalking = false\n")
        for label, manifest in corpora.thirds("shifts").items():
            people = {name: [e.path for e in own] for name, own in manifest.people.items()}
            report(label, people, home)


if __name__ == "__main__":
    main()
