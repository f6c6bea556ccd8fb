"""Whether a template may learn from a vouched wear.

A password shows that the owner was at the keyboard, not that they wore the device. So the
signal must also match the enrolment, or a wear that was vouched for on an earlier day.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from heartauthd.common.vocabulary import Kind, Level
from heartauthd.matching.enrolment import build_template
from heartauthd.matching.method import Sitting
from heartauthd.matching.verification import Matcher

MOST_CANDIDATES = 3


class Fate(Enum):
    LEARNED = auto()
    # Kept outside the template. All it can do is to speak for a later day's wear.
    CANDIDATE = auto()
    IGNORED = auto()


def judge(enrolled: Matcher, candidates: Sequence[Sitting], wear: Sitting) -> Fate:
    """`enrolled` has no learned sitting, so small steps cannot add up to a walk from the owner."""
    method, background = enrolled.method, enrolled.background
    ecg = method.kind is Kind.ECG
    # ECG alone opens a login at `strict`. A stranger just short of that must not be helped over.
    accept, reject = background.bounds(method, Level.STRICT if ecg else Level.STANDARD)
    # The last score covers all the signal; the highest might cover only its start.
    score = enrolled.scores(wear)[-1]
    if score >= accept:
        return Fate.LEARNED
    if not ecg or not score >= reject:  # A pulse wave does not last a day.
        return Fate.IGNORED
    for candidate in filter(None, candidates):
        template = build_template(method, [candidate], background.arrays)
        if replace(enrolled, template=template).scores(wear)[-1] >= accept:
            return Fate.LEARNED
    return Fate.CANDIDATE
