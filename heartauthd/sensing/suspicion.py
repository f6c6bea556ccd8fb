"""Decides when a pulse wave that no longer matches is reason enough to end the wear.

In a working day the band shifts and the blood vessels tighten and relax, until the wearer's own
pulse is as unlike the reference as a stranger's. What marks a swap is that the change is sudden,
and shows in much of the signal that follows. Any lasting mismatch still stops unlocks.
"""

from collections.abc import Sequence

from heartauthd.matching.method import Observation

# This much mismatching signal ends the wear, if it comes within this long of the last match.
_ENOUGH_S, _SUDDEN_S = 120.0, 420.0
# A reference with less signal than this has seen little of its wearer, and counts for less.
_FULL_REFERENCE_S = 60.0


class Suspicion:
    """`evidence_s` is in seconds of signal that plainly did not match."""

    def __init__(self) -> None:
        self.evidence_s = self._unmatched_s = 0.0
        self._end_s: float | None = None

    @property
    def swapped(self) -> bool:
        return self.evidence_s >= _ENOUGH_S

    def add(
        self, span: Sequence[Observation], matched: bool, weight: float, reference_s: float
    ) -> None:
        """The last observation of the `span` is new. `weight` is what each of its seconds counts
        against the wearer; below 0 it counts for them."""
        usable_s, end_s = span[-1].usable_s, span[-1].end_s
        # A stream's clock starts again when the link does.
        self._unmatched_s += max(usable_s, 0.0 if self._end_s is None else end_s - self._end_s)
        self._end_s = end_s
        if matched:  # After a gap, it is the old beats in the span that match.
            self._unmatched_s = max(0.0, end_s - span[len(span) // 2].end_s)
        if weight > 0:
            weight *= min(1.0, reference_s / _FULL_REFERENCE_S) * (self._unmatched_s <= _SUDDEN_S)
        self.evidence_s = max(0.0, self.evidence_s + weight * usable_s)
