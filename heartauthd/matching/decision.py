"""When an attempt stops, and what it then says. Verifying and evaluating both use this rule."""

from dataclasses import dataclass
from math import inf

import numpy as np

from heartauthd.common.vocabulary import Decision
from heartauthd.signals.samples import Floats


@dataclass(frozen=True)
class Outcome:
    """`stopped_at` is the observation that made it sure, or None if it needs all there are."""

    decision: Decision
    score: float | None
    stopped_at: int | None


def settle(scores: Floats, accept: float = inf, reject: float = -inf) -> Outcome:
    """Stop at the first score outside the bounds. The attempt's score is its highest until then.

    Thresholds are calibrated on that highest score, so a false-accept rate covers every look
    that an attempt takes, and not only its last.
    """
    sure = np.flatnonzero((scores >= accept) | (scores < reject))
    stopped_at = int(sure[0]) if len(sure) else None
    seen = scores if stopped_at is None else scores[: stopped_at + 1]
    seen = seen[~np.isnan(seen)]
    if not len(seen):
        return Outcome(Decision.UNDECIDED, None, None)
    best = float(seen.max())
    return Outcome(Decision.MATCH if best >= accept else Decision.NO_MATCH, best, stopped_at)
