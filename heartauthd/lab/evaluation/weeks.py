"""Lives through each person's days in order, with the daemon's own tries and learning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level, Protocol
from heartauthd.lab.evaluation.experiment import summary_of
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import Evaluation
from heartauthd.lab.evaluation.own_method import OwnMethod
from heartauthd.lab.evaluation.protocols import Loaded, read_people
from heartauthd.lab.evaluation.trials import Attempts, ProbeSet, Trial, judge
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background
from heartauthd.matching.learning import Memory, Moment, MomentPicker
from heartauthd.matching.method import Method, Observation, Probe, Sitting, usable_s
from heartauthd.matching.observer import Observer
from heartauthd.matching.verification import settle
from heartauthd.trust.reasons import MAX_FAILURES

# The second day's try is not counted: there has been no day to learn from.
_FIRST_COUNTED = 2
_SECONDS = (0, 5, 10, 15, 30, 60, 90)


@dataclass(frozen=True)
class Day:
    """All of a day's recordings are one wear, and the start of each is a probe."""

    wear: list[Observation]
    probes: list[Probe]


# Each person's days, by their key.
Lives = dict[str, list[Day]]


@dataclass(frozen=True)
class Try:
    trial: Trial
    day: int
    days_learnt: int


def load_lives(manifest: Manifest, method: Method, work: Work) -> Lives:
    read = read_people(manifest, method.kind, partial(_days_of, method), work)
    return {manifest.key(name): days for name, days in read.items()}


def _days_of(method: Method, recordings: Iterator[Loaded]) -> list[Day]:
    """Days come in the manifest's order. Recordings with no day belong to the first."""
    days: dict[str, Day] = {}
    for recording in recordings:
        if isinstance(method, OwnMethod):
            signal = recording.stretches(method, 0, np.inf)
        else:
            steps = Observer(method, recording.sensor).run(recording.events)
            signal = [s.reading.observation for s in steps if s.reading and s.reading.observation]
        first_day = next(iter(days), "")
        day = days.setdefault(recording.entry.day or first_day, Day([], []))
        day.wear.extend(signal)
        day.probes.append(probe_of(method, signal, recording.entry.name_from(0)))
    return list(days.values())


def probe_of(method: Method, signal: Sitting, name: str = "") -> Probe:
    """As much as one attempt listens to."""
    before_s = np.cumsum([0, *(o.usable_s for o in signal)])[:-1].round()
    heard = list(signal[: int(np.sum(before_s < method.attempt_s))])
    return Probe(heard, Protocol.WEEKS, length_s=heard[-1].end_s if heard else 0.0, name=name)


def enrol(method: Method, model: Background, wear: Sitting) -> Memory | None:
    enough = round(usable_s(wear)) >= method.min_enrolment_s
    return Memory(method, model, [wear]) if enough else None


def vouch(memory: Memory, day: int, wear: Sitting) -> None:
    if memory.background.record.calibration:
        moments = MomentPicker[Observation](memory.method)
        for moment in filter(None, [*(moments.add(o, o) for o in wear), moments.rest()]):
            memory.offer(Moment(day, moment))


def live(
    method: Method, model: Background, key: str, days: Sequence[Day]
) -> tuple[list[Try], Memory | None]:
    """Whoever cannot enrol on their first day is refused on every other."""
    memory, tries = enrol(method, model, days[0].wear), []
    for number, day in enumerate(days[1:], 1):
        probe = day.probes[0]
        if memory:
            scores = memory.matcher().scores(probe.observations)
            tries.append(Try(Trial(key, key, probe, scores, enrolled=True), number, memory.days))
            vouch(memory, number, day.wear)
        else:
            tries.append(Try(Trial(key, key, probe, np.empty(0), enrolled=False), number, 0))
    return tries, memory


def run_weeks(method: Method, model: Background, name: str, lives: Lives, work: Work) -> Evaluation:
    """`far` and `frr` are at the strict level, which is the one that the daemon tries at."""
    if not any(len(days) > _FIRST_COUNTED for days in lives.values()):
        raise BadInput(f"nobody in {name} has the three days that the protocol weeks needs")
    lived = work.map("living", live, [(method, model, key, days) for key, days in lives.items()])
    tries = [each for own, _ in lived for each in own]
    counted = [each.trial for each in tries if each.day >= _FIRST_COUNTED]
    everyone = ProbeSet(method, [(k, q) for k in lives for day in lives[k] for q in day.probes])
    templates = [memory.matcher().template if memory else None for _, memory in lived]
    strangers = (
        trial
        for key, template in zip(work.counted("trying strangers", [*lives]), templates, strict=True)
        for trial in everyone.trials(key, template, model.arrays)
        if not trial.genuine
    )
    attempts = judge(chain(counted, strangers), method, model)
    bounds = model.bounds(method, Level.STRICT)

    def refused(trials: Sequence[Trial], within_s: float = np.inf) -> dict[str, Any]:
        passed = []
        for trial in trials:
            heard = np.sum(np.cumsum([o.usable_s for o in trial.probe.observations]) <= within_s)
            passed.append(settle(trial.scores[:heard], *bounds).decision == "match")
        return {"tries": len(trials), "frr": 1 - float(np.mean(passed))}

    longest_s = max(usable_s(trial.probe.observations) for trial in counted)
    summary = summary_of(attempts, method, model, name, Protocol.WEEKS, work)
    summary |= {
        **summary["levels"][Level.STRICT],
        "level": Level.STRICT,
        "people": len(lives),
        "probes": len(counted),
        "failures_to_enrol": sum(not template for template in templates),
        "thief": _thief_of(attempts),
        "by_days_learnt": {
            str(days): refused([each.trial for each in tries if each.days_learnt == days])
            for days in sorted({each.days_learnt for each in tries})
        },
        "by_seconds": {
            str(seconds): refused(counted, seconds + 0.5)
            for before, seconds in pairwise(_SECONDS)
            if before + 0.5 < longest_s
        },
    }
    return Evaluation(summary, attempts)


def _thief_of(attempts: Attempts) -> float | None:
    """The chance that a stranger is in before the daemon stops: their tries are drawn at random
    from all their recordings, of whatever days."""
    if not attempts.impostor.any():
        return None
    tried, passed = attempts.passes_by_pair(Level.STRICT)
    kept_out = np.ones(len(tried))
    for used in range(MAX_FAILURES):
        left = tried - used
        kept_out *= np.where(left > 0, (left - passed).clip(0) / left.clip(1), 1)
    return float(1 - kept_out.mean())
