"""When a device may spend a try on a match, and when its template may learn."""

from math import inf

from heartauthd.common.vocabulary import MAX_MOMENTS, LearningDay
from heartauthd.trust.reasons import Purpose

_BETWEEN_TRIES_S = 10.0
# After a miss, a strap that sits differently is tried again soon. Electrodes grow wet and a pulse
# settles, so even the same shape earns a try, ever more rarely.
_IF_RESEATED_S, _IF_SAME_S, _RARER = 30.0, 300.0, 3.0
DAY_S = 20 * 3600.0
# Two days also have a night between them: this share of a day, in which nothing was offered.
_NIGHT = 0.4


class Pacing:
    """Keeps the few tries from being spent on signal that has been refused already.

    It never learns a score, so waiting tells a thief nothing.
    """

    def __init__(self) -> None:
        self._strong_misses = 0
        self._missed_at = -inf

    def missed(self, now: float, purpose: Purpose) -> None:
        self._missed_at = now
        if purpose is Purpose.STRONG:
            self._strong_misses += 1

    def forget_misses(self) -> None:
        self._strong_misses = 0

    def allows(self, now: float, purpose: Purpose, reseated: bool) -> bool:
        if purpose is Purpose.RESUME or not self._strong_misses:
            wait_s = _BETWEEN_TRIES_S
        elif reseated:
            wait_s = _IF_RESEATED_S
        else:
            wait_s = _IF_SAME_S * _RARER ** (self._strong_misses - 1)
        return now - self._missed_at >= wait_s


def day_of_offer(
    last: LearningDay, time: float, lasting: bool, may_begin: bool, day_s: float = DAY_S
) -> LearningDay | None:
    """The day that a moment would belong to. None if that day has had all its moments.

    A candidate is learned when another day bears it out, so a wear that has offered a moment
    already may not begin one, however long it lasts.
    """
    age_s = abs(time - last.began_time)
    if may_begin and age_s >= max(day_s, last.span_s + _NIGHT * day_s):
        return LearningDay(last.number + 1, time, 0.0, 1)
    if lasting and 0 < last.offers < MAX_MOMENTS:
        return LearningDay(last.number, last.began_time, max(last.span_s, age_s), last.offers + 1)
    return None
