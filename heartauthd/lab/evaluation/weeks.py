"""Lives through each person's days in order, with the daemon's own tries and learning."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level, Protocol
from heartauthd.lab.evaluation.experiment import Evaluation, summary_of
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.metrics import Attempts
from heartauthd.lab.evaluation.own.method import OwnMethod
from heartauthd.lab.evaluation.protocols import Loaded
from heartauthd.lab.evaluation.trials import Crowd, NamedProbe, Trial
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background
from heartauthd.matching.learning import Memory, Moment, Moments
from heartauthd.matching.method import Method, Observation, Probe, Sitting
from heartauthd.matching.observer import Observer
from heartauthd.matching.verification import settle
from heartauthd.trust.reasons import MAX_FAILURES

# The second day's try is not counted: there has been no day to learn from.
_FIRST_COUNTED = 2
_SECONDS = (5, 10, 15, 30, 60, 90)
Day = list[Sitting]


@dataclass(frozen=True)
class Life:
    """Each day has the signal of each of its recordings, and in `names` what they are called."""

    key: str
    days: Sequence[Day]
    names: Sequence[Sequence[str]] = ()

    def probe(self, method: Method, day: int, recording: int) -> Probe:
        name = self.names[day][recording] if self.names else ""
        return probe_of(method, self.days[day][recording], name)

    def probes(self, method: Method) -> list[Probe]:
        return [
            self.probe(method, n, i) for n, day in enumerate(self.days) for i in range(len(day))
        ]


@dataclass(frozen=True)
class Try:
    trial: Trial
    day: int
    days_learnt: int


def load_lives(manifest: Manifest, method: Method, work: Work) -> list[Life]:
    tasks = [(manifest.only([name]), name, method) for name in manifest.people]
    return work.map(f"reading {manifest.name}", _load_life, tasks)


def _load_life(manifest: Manifest, person: str, method: Method) -> Life:
    """Days come in the manifest's order. Recordings with no day belong to the first."""
    entries, days = manifest.people[person], dict[str, list[Entry]]()
    for entry in entries:
        days.setdefault(entry.day or entries[0].day, []).append(entry)
    return Life(
        manifest.key(person),
        [[_signal_of(manifest, entry, method) for entry in day] for day in days.values()],
        [[entry.name_from(0) for entry in day] for day in days.values()],
    )


def _signal_of(manifest: Manifest, entry: Entry, method: Method) -> Sitting:
    loaded = Loaded.of(manifest, entry, method.kind)
    if isinstance(method, OwnMethod):
        return loaded.stretches(method, 0, np.inf)
    readings = (step.reading for step in Observer(method, loaded.sensor).run(loaded.events))
    return [r.observation for r in readings if r and r.observation]


def probe_of(method: Method, signal: Sitting, name: str = "") -> Probe:
    """As much as one attempt listens to."""
    before_s = np.cumsum([0, *(o.usable_s for o in signal)])[:-1].round()
    heard = list(signal[: int(np.sum(before_s < method.attempt_s))])
    return NamedProbe(heard, Protocol.WEEKS, length_s=heard[-1].end_s if heard else 0.0, name=name)


def wear_of(day: Day) -> list[Observation]:
    return list(chain.from_iterable(day))


def enrol(method: Method, background: Background, day: Day) -> Memory | None:
    enough = round(sum(o.usable_s for o in wear_of(day))) >= method.least_enrolment_s
    return Memory(method, background, [wear_of(day)]) if enough else None


def vouch(memory: Memory, number: int, day: Day) -> None:
    """All the day's recordings are one wear."""
    if memory.background.record.calibration:
        moments = Moments[Observation](memory.method)
        for moment in filter(None, [*(moments.add(o, o) for o in wear_of(day)), moments.rest()]):
            memory.offer(Moment(number, moment))


def live(method: Method, background: Background, life: Life) -> tuple[list[Try], Memory | None]:
    """Whoever cannot enrol on their first day is refused on every other."""
    memory, tries = enrol(method, background, life.days[0]), []
    for number, day in enumerate(life.days[1:], 1):
        probe = life.probe(method, number, 0)
        scores = memory.matcher().scores(probe.observations) if memory else np.empty(0)
        trial = Trial(life.key, life.key, probe, scores, enrolled=memory is not None)
        tries.append(Try(trial, number, memory.days if memory else 0))
        if memory:
            vouch(memory, number, day)
    return tries, memory


def run_weeks(
    method: Method, background: Background, name: str, lives: Sequence[Life], work: Work
) -> Evaluation:
    """`far` and `frr` are at the strict level, which is the one that the daemon tries at."""
    if not any(len(life.days) > _FIRST_COUNTED for life in lives):
        raise BadInput(f"nobody in {name} has the three days that the protocol weeks needs")
    lived = work.map("living", live, [(method, background, life) for life in lives])
    tries = [each for own, _ in lived for each in own]
    counted = [each.trial for each in tries if each.day >= _FIRST_COUNTED]
    crowd = Crowd(method, [(life.key, probe) for life in lives for probe in life.probes(method)])
    last = [memory.matcher().template if memory else None for _, memory in lived]
    strangers = (
        trial
        for life, template in zip(work.counted("trying strangers", lives), last, strict=True)
        for trial in crowd.trials(life.key, template, background.arrays)
        if not trial.genuine
    )
    attempts = Attempts.judged(chain(counted, strangers), method, background)
    bounds = background.bounds(method, Level.STRICT)

    def refused(trials: Sequence[Trial], within_s: float = np.inf) -> dict[str, Any]:
        heard = [np.cumsum([o.usable_s for o in t.probe.observations]) <= within_s for t in trials]
        scores = (t.scores[h[: len(t.scores)]] for t, h in zip(trials, heard, strict=True))
        passed = [settle(each, *bounds).decision == "match" for each in scores]
        return {"tries": len(trials), "frr": 1 - float(np.mean(passed))}

    longest_s = max(sum(o.usable_s for o in trial.probe.observations) for trial in counted)
    summary = summary_of(attempts, method, background, name, Protocol.WEEKS, work)
    summary |= {
        **summary["levels"][Level.STRICT],
        "level": Level.STRICT,
        "people": len(lives),
        "probes": len(counted),
        "failures_to_enrol": sum(not template for template in last),
        "thief": thief_of(attempts),
        "by_days_learnt": {
            str(days): refused([each.trial for each in tries if each.days_learnt == days])
            for days in sorted({each.days_learnt for each in tries})
        },
        "by_seconds": {
            str(s): refused(counted, s + 0.5)
            for s, before in zip(_SECONDS, (0, *_SECONDS), strict=False)
            if before + 0.5 < longest_s
        },
    }
    return Evaluation(summary, attempts)


def thief_of(attempts: Attempts) -> float | None:
    """The chance that a stranger is in before the daemon stops: their tries are drawn at random
    from all their recordings, of whatever days."""
    strangers = attempts.where(attempts.decided & ~attempts.genuine)
    if not len(strangers.score):
        return None
    pair = np.unique(strangers.owner + "\0" + strangers.prober, return_inverse=True)[1]
    tried, passed = np.bincount(pair), np.bincount(pair, strangers.accepted_at(Level.STRICT))
    kept_out = np.ones(len(tried))
    for used in range(MAX_FAILURES):
        left = tried - used
        kept_out *= np.where(left > 0, (left - passed).clip(0) / left.clip(1), 1)
    return float(1 - kept_out.mean())
