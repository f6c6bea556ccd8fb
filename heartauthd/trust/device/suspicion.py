"""Counts the signs that someone else now wears a trusted device.

Doubt grows while the signal is unlike the wear's reference. A quarter of the limit stops unlocks,
and at the limit the doubt stays. That ends an ECG wear.

A pulse wave needs more. In a working day the band shifts and the blood vessels tighten and relax,
until the wearer's own pulse is as unlike the reference as a stranger's. What marks a swap is that
the change is sudden, and shows in much of the signal that follows.
"""

from heartauthd.common.vocabulary import Kind
from heartauthd.trust.events import Compared

# Scores below this count against the wearer, in full from one unit below it.
_AGAINST = {Kind.ECG: 0.5, Kind.PPG: -1.0}
# In seconds of usable signal that counts in full.
_MAX_DOUBT_S = {Kind.ECG: 18.0, Kind.PPG: 90.0}
_MAX_RELIEF = 4  # A good score takes doubt away this many times faster than a bad one adds it.
_MATCHED = 0.0
# So much mismatching pulse ends the wear, if it comes within so long of the last match.
_SWAPPED_S, _SUDDEN_S = 120.0, 420.0
# A reference with less signal than this has seen little of its wearer, and counts for less.
_FULL_REFERENCE_S = 60.0


class Suspicion:
    def __init__(self) -> None:
        self.doubt_s = 0.0
        # Seconds of pulse wave that changed suddenly.
        self.swap_evidence_s = 0.0
        self._kind = Kind.ECG
        self._since_match_s = 0.0
        self._last_end_s: float | None = None

    @property
    def is_doubtful(self) -> bool:
        return self.doubt_s >= _MAX_DOUBT_S[self._kind] / 4

    @property
    def is_stranger(self) -> bool:
        if self._kind is Kind.ECG:
            return self._is_at_limit
        return self.swap_evidence_s >= _SWAPPED_S

    @property
    def _is_at_limit(self) -> bool:
        return self.doubt_s >= _MAX_DOUBT_S[self._kind]

    def add(self, compared: Compared) -> None:
        self._kind = compared.kind
        # What each new second counts against the wearer. Below 0, it counts for them.
        weight = min(max(_AGAINST[compared.kind] - compared.score, -_MAX_RELIEF), 1)
        if not self._is_at_limit:  # Otherwise a stranger could wait for a lucky stretch.
            self.doubt_s = max(0.0, self.doubt_s + weight * compared.new_s)
        self._follow_last_match(compared)
        if weight > 0 and self._since_match_s > _SUDDEN_S:
            return
        if weight > 0:
            weight *= min(1.0, compared.reference_s / _FULL_REFERENCE_S)
        self.swap_evidence_s = max(0.0, self.swap_evidence_s + weight * compared.new_s)

    def _follow_last_match(self, compared: Compared) -> None:
        passed_s = 0.0 if self._last_end_s is None else compared.span_end_s - self._last_end_s
        self._last_end_s = compared.span_end_s
        self._since_match_s += max(compared.new_s, passed_s)
        if compared.score >= _MATCHED and not self._is_at_limit:
            # After a gap, it is the old beats in the span that match.
            self._since_match_s = max(0.0, compared.span_end_s - compared.span_middle_s)
