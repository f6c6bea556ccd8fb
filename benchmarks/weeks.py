"""The daemon's course, day by day: owners, strangers, thieves and borrowed vouches."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import corpora
from benchmarks.manual import percent, publish, with_interval
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level, Protocol
from heartauthd.lab.evaluation import weeks
from heartauthd.lab.evaluation.metrics import rates_of
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Rates, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.learning import Memory

_METHOD = BeatShapes(DEFAULT_METHOD, Kind.ECG)
# The days of `diary1` that designs were chosen on.
_TUNED_DAYS = 11
_SECONDS = ("5", "10", "15", "30", "60", "90")


def borrowed_vouch(lives: weeks.Lives) -> list[str]:
    """Each stranger wears the strap for a vouch on their first day, and tries on their others."""
    model = load_background(DEFAULT_METHOD, Kind.ECG)
    accept, _ = model.bounds(_METHOD, Level.STRICT)
    pairs = learned = tries = before = after = 0
    for owner in lives.values():
        enrolled = weeks.enrol(_METHOD, model, owner[0].wear)
        for stranger in (days for days in lives.values() if enrolled and days is not owner):
            assert enrolled
            memory = replace(enrolled, learned=[], candidates=[])
            weeks.vouch(memory, 1, stranger[0].wear)
            later = [p for day in stranger[1:] for p in day.probes if p.observations]

            def passes(template: Memory, probes: Sequence[Any] = later) -> int:
                matcher = template.matcher()
                return sum(np.fmax.reduce(matcher.scores(p.observations)) >= accept for p in probes)

            pairs, learned, tries = pairs + 1, learned + bool(memory.learned), tries + len(later)
            before += (unaided := passes(enrolled))
            after += passes(memory) if memory.learned else unaided
    shares = ((learned, pairs), (before, tries), (after, tries))
    return [f"{count} of {total:,} ({percent(count / total, 2)})" for count, total in shares]


def by_seconds(points: dict[str, dict[str, Any]]) -> list[str]:
    return [percent(points[s]["frr"], 0) if s in points else "" for s in _SECONDS]


def main() -> list[Rates]:
    """Returns the rates that the shipped model is to quote."""
    work, model = Work(), load_background(DEFAULT_METHOD, Kind.ECG)
    sets = {
        "heartprint, set aside": corpora.set_aside("heartprint"),
        "heartprint, tuned on": corpora.tuned_on("heartprint"),
        "straps": corpora.manifest("straps"),
    }
    rows, heard, quoted = [], [], []
    for name, manifest in sets.items():
        lives = weeks.load_lives(manifest, _METHOD, work)
        evaluation = weeks.run_weeks(_METHOD, model, manifest.name, lives, work)
        found, levels = evaluation.summary, evaluation.summary["levels"]
        rows.append(
            [
                name,
                f"{sum(len(days) > 2 for days in lives.values())} of {len(lives)}",
                f"{with_interval(found, found['frr'], 'frr_strict', 0)} of {found['probes']}",
                *(with_interval(found, levels[v]["far"], f"far_{v}", 2) for v in list(Level)[:2]),
                percent(found["thief"], 2),
            ]
        )
        if "tuned" not in name:
            heard.append([name, str(found["probes"]), *by_seconds(found["by_seconds"])])
            quoted.append(rates_of(manifest.name, Protocol.WEEKS, evaluation.attempts))
        if "aside" in name:
            headings = ["Strangers learned", "Their tries that pass before", "And after"]
            publish("measurements.md", "borrowed", headings, [borrowed_vouch(lives)])
        if name == "straps":
            tries, _ = weeks.live(_METHOD, model, *lives.popitem())
            later = [np.nanmax(t.trial.scores) for t in tries if t.day >= _TUNED_DAYS]
            refused = sum(score < model.bounds(_METHOD, Level.STRICT)[0] for score in later)
            print(f"diary1 after the days tuned on: {refused} of {len(later)} refused")
    headings = ["Tested on", "People with 3 days", "Tries refused", "FAR", "At `standard`", "Thief"]
    publish("accuracy.md", "weeks", headings, rows)
    publish(
        "measurements.md", "heard", ["Tested on", "Tries", *(f"{s} s" for s in _SECONDS)], heard
    )
    return quoted


if __name__ == "__main__":
    main()
