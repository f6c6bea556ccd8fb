"""How often `enroll --add` warns of the owner on another day, and how often of a stranger.

Each person enrols on their first day, for no longer than a live enrolment. Then the start of each
of their later days is added, and of every day of everyone else. The bars were chosen on every
second person, and the others are measured here. Signal that is too poor to judge is not warned of.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks import corpora
from benchmarks.manual import percent, publish
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.lab.evaluation import weeks
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.work import SERIAL
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.enrolment import GLIMPSE_S, is_stranger
from heartauthd.matching.method import Sitting

_CORPORA = {
    "heartprint": (Kind.ECG, "ECG, fingers"),
    "ecg-id": (Kind.ECG, "ECG, wrists"),
    "straps": (Kind.ECG, "ECG, Polar H10"),
    "wrist-days": (Kind.PPG, "PPG, wrist"),
    "arms": (Kind.PPG, "PPG, Verity Sense"),
}


def start_of(day: weeks.Day, usable_s: float) -> Sitting:
    signal = day.wear
    before_s = np.cumsum([0, *(o.usable_s for o in signal)])[:-1]
    return signal[: int(np.sum(before_s < usable_s))]


def share(warned: Sequence[bool]) -> str:
    return f"{percent(float(np.mean(warned)), 0)} of {len(warned)}" if warned else ""


def row(people: Manifest, kind: Kind, signal: str) -> list[str]:
    method, model = BeatShapes(DEFAULT_METHOD, kind), load_background(DEFAULT_METHOD, kind)
    lives = weeks.load_lives(people, method, SERIAL).values()
    cells = [f"{signal} (`{people.name}`, {len(lives)} people)"]
    for brief, usable_s in ((False, method.live_enrolment_s), (True, GLIMPSE_S[kind])):
        added = [
            (life, number, start_of(day, usable_s))
            for life in lives
            for number, day in enumerate(life)
        ]
        owners, strangers = list[bool](), list[bool]()
        for life in lives:
            first = start_of(life[0], method.live_enrolment_s)
            if memory := weeks.enrol(method, model, first):
                matchers = [memory.matcher()]
                for whose, number, sitting in added:
                    if whose is not life or number:
                        warned = is_stranger(matchers, sitting, brief)
                        (owners if whose is life else strangers).append(warned)
        cells += [share(owners), share(strangers)]
    return cells


if __name__ == "__main__":
    headings = ("Signal", "Owners warned", "Strangers caught", "Owners, short", "Strangers, short")
    rows = [row(corpora.set_aside(name), *about) for name, about in _CORPORA.items()]
    # The only person with a strap on several days is among those that the bars were chosen on.
    rows.append(row(corpora.tuned_on("straps"), Kind.ECG, "ECG, Polar H10, not set aside"))
    publish("measurements.md", "strangers", headings, rows)
