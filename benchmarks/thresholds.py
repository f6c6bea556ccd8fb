"""Raises the ECG model's thresholds until they hold for healthy people with a clean signal.

They are set on every second person of `heartprint`. The others are set aside to test them.
"""

import numpy as np

from benchmarks import corpora
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level
from heartauthd.lab.evaluation.calibration import LEARNED_FAR, ecg_resume, threshold_for
from heartauthd.lab.evaluation.trials import ProbeSet
from heartauthd.lab.evaluation.weeks import load_lives, probe_of
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Calibration
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.learning import Memory

# At the stated rate itself, the people set aside came to 0.15 %, which leaves no room.
_STRICT = 0.0007


def raised(model: Background, work: Work) -> Calibration:
    """For the worst of short and long attempts, against templates of one day and of all."""
    method, manifest = BeatShapes(DEFAULT_METHOD, Kind.ECG), corpora.tuned_on("heartprint")
    lives = load_lives(manifest, method, work)
    short = [(key, probe) for key, days in lives.items() for day in days for probe in day.probes]
    long = [(key, probe_of(method, day.wear)) for key, days in lives.items() for day in days]
    cases = []
    for probes in (ProbeSet(method, short), ProbeSet(method, long)):
        for learnt in (1, None):
            highest = []
            for key, days in lives.items():
                template = Memory(method, model, [d.wear for d in days[:learnt]]).matcher().template
                for trial in probes.trials(key, template, model.arrays):
                    if not trial.genuine and trial.probe.observations:
                        highest.append(np.fmax.reduce(trial.scores))
            cases.append(np.array(highest)[~np.isnan(highest)])

    def at(far: float) -> float:
        return max(threshold_for(scores, far) for scores in cases)

    fitted = model.record.calibration
    assert fitted
    thresholds = {level: max(fitted.thresholds[level], at(level.far)) for level in Level}
    thresholds[Level.STRICT] = max(thresholds[Level.STRICT], at(_STRICT))
    names = tuple(f"{manifest.name}/{name}" for name in manifest.people)
    return Calibration(thresholds, fitted.reject, ecg_resume(thresholds), at(LEARNED_FAR), names)
