"""Picks the moments of a vouched wear that its template is offered."""

from typing import Generic, TypeVar

from heartauthd.common.vocabulary import MAX_MOMENTS, Kind
from heartauthd.matching.beats import racing
from heartauthd.matching.method import Method, Observation

# A later moment is worth having if the log of its heart rate is this far from all before it,
# or if the strap has had this long to settle and slip.
_OTHER_PACE, _LATER_S = 0.2, 2 * 3600.0
T = TypeVar("T")


class Moments(Generic[T]):
    """Each is a sitting's worth of signal. A pulse wave gives only the first."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._most = MAX_MOMENTS if method.kind is Kind.ECG else 1
        self._held: list[tuple[Observation, T]] = []
        self._paces: list[float] = []
        self._passed_s = 0.0

    def add(self, observation: Observation, item: T) -> list[T] | None:
        """The items of the moment that this completes, if it is one to offer."""
        if len(self._paces) >= self._most:
            return None
        self._held.append((observation, item))
        return self._taken(self._method.live_enrolment_s)

    def rest(self) -> list[T] | None:
        """For a recording that ends early."""
        return self._taken(self._method.least_enrolment_s)

    def _taken(self, needed_s: float) -> list[T] | None:
        if (usable_s := sum(observation.usable_s for observation, _ in self._held)) < needed_s:
            return None
        held, self._held = self._held, []
        pace, self._passed_s = racing.pace([o for o, _ in held]), self._passed_s + usable_s
        if self._passed_s < _LATER_S and any(abs(pace - p) < _OTHER_PACE for p in self._paces):
            return None
        self._paces, self._passed_s = [*self._paces, pace], 0.0
        return [item for _, item in held]
