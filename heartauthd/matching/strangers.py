"""Whether signal that is about to join an enrolment is clearly someone else's."""

from collections.abc import Sequence

from heartauthd.common.vocabulary import Kind
from heartauthd.matching.beats import racing
from heartauthd.matching.method import Sitting
from heartauthd.matching.verification import Matcher

# In log odds of the owner; `python -m benchmarks.strangers` measures what they catch. An owner's
# pulse wave on another day is like a stranger's, so its bar lies below every owner's that we have.
_BAR = {Kind.ECG: -2.0, Kind.PPG: -5.0}
# Exercise changes the owner's own ECG, and a few beats show it less surely.
_WIDE_BAR = {Kind.ECG: -4.0, Kind.PPG: -5.0}


def is_stranger(matchers: Sequence[Matcher], signal: Sitting, brief: bool = False) -> bool:
    """Only if every one of the default method's `matchers` says so. Too little to tell is a no."""
    if not matchers or not signal:
        return False
    kind = matchers[0].method.kind
    bar = (_WIDE_BAR if brief or racing.races(signal) else _BAR)[kind]
    # The last score covers all the signal.
    return all(matcher.scores(signal)[-1] < bar for matcher in matchers)
