"""Racing hearts look alike: P sinks into T, and little but QRS is left.

So an enrolment's are never compared, and those that were learned need a higher score.
"""

from collections.abc import Sequence
from math import log

import numpy as np

from heartauthd.matching.beats import comparison
from heartauthd.matching.beats.shapes import LOG_PERIOD
from heartauthd.matching.method import Arrays, Sitting, nested, stacked
from heartauthd.signals.samples import Floats, Mask

RACING_BPM = 110
_LOG_PERIOD = log(60 / RACING_BPM)
_MIN_CALM_BEATS = 6
CREDENCE, PART = "credence", "racing"
# What two racing hearts have in common, whoever's they are, in log odds.
LIKENESS = 1.5
_STRETCH_BEATS = 30


def pace(sitting: Sitting) -> float:
    """The log of its usual period."""
    return float(np.median([observation.rows[0, LOG_PERIOD] for observation in sitting]))


def races(sitting: Sitting) -> bool:
    return bool(sitting) and pace(sitting) <= _LOG_PERIOD


def part_of(sittings: Sequence[Sitting]) -> Arrays:
    """What a template keeps of these for a racing heart to be compared with."""
    if not sittings:
        return {}
    return nested(PART, comparison.summarise(sittings, _STRETCH_BEATS, ecg=True))


def calm(sittings: Sequence[Sitting]) -> Sequence[Sitting]:
    """Only the calm windows, where there are enough of them."""
    kept = [[o for o in sitting if o.rows[0, LOG_PERIOD] > _LOG_PERIOD] for sitting in sittings]
    return [s for s in kept if sum(len(o.rows) for o in s) >= _MIN_CALM_BEATS] or sittings


def credence(sittings: Sequence[Sitting]) -> float:
    """Odds for the owner count by the calm share: a workout's pauses are no heart at rest."""
    shares = [np.mean(stacked([sitting])[:, LOG_PERIOD] > _LOG_PERIOD) for sitting in sittings]
    return float(max(shares))


def caution(template: Arrays) -> str:
    """What to tell someone who has just enrolled, if anything."""
    if template.get(CREDENCE, 1) >= 0.7:
        return ""
    return (
        f" The heart ran at over {RACING_BPM} bpm, so it will seldom match: rest, and enrol again."
    )


def both(template_row: Floats, evidence: Floats) -> Mask:
    """The rows of evidence that race, if the template does too."""
    return np.asarray(np.maximum(evidence[:, LOG_PERIOD], template_row[LOG_PERIOD]) <= _LOG_PERIOD)
