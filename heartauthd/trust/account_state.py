"""All that is known of one user, and the part of it that outlasts the daemon.

Timers run on `now`, the time since boot, which no date moves. Dates are only how times are written
to the store.
"""

from math import inf

from heartauthd.common.vocabulary import SavedState
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.events import Settings
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.pause import PauseState
from heartauthd.trust.reasons import Doubt, Why

# Smaller differences between the clocks are drift, and larger ones a change of date.
_DRIFT_S, _SET_BACK_S = 2.0, 60.0
# For this long after the machine has begun to look for the devices, a link may be on its way.
_ARRIVING_S = 30.0
# Each device, with what stands against it. The nearest to unlocking comes first.
Doubts = list[tuple[Wearable, Doubt | None]]


class AccountState:
    """`date` is the date at `now`, and `boot` names the boot that `now` counts from."""

    def __init__(
        self, now: float, date: float, boot: str, saved: SavedState, enrolled_date: float
    ) -> None:
        self.now = now
        self.settings = Settings()
        self.wearables: dict[str, Wearable] = {}
        self.has_session = True
        # A prompt or a command wants the devices until then, with or without a session.
        self.wanted_until = -inf
        # When the machine last woke, or took up devices that it had let go.
        self.looking_since = -inf
        self._epoch = date - now
        self._boot = boot
        # Until a password has been seen, enrolment stands for one.
        self._saved_password_date = saved.password_time or enrolled_date
        self.lockout = Lockout(
            self._restored_password_at(date),
            saved.failures,
            saved.second_factor_failures,
            is_saved=False,
        )
        self.pause = PauseState(saved.lock_due)
        if saved.paused:
            self.pause.begin(now, self._left_of_pause_s(saved, date), saved.lock_due)

    def _restored_password_at(self, date: float) -> float:
        """One that lies in the future shows that the date was set back, and counts as too old."""
        age_s = date - self._saved_password_date
        return self.now - max(age_s, 0) if age_s > -_SET_BACK_S else -inf

    def _left_of_pause_s(self, saved: SavedState, date: float) -> float | None:
        """The least that any clock allows, so that setting the date back lengthens nothing."""
        if saved.paused_until is None:
            return None
        by_date_s = saved.paused_until - date
        if saved.pause_s is not None and by_date_s > saved.pause_s + _SET_BACK_S:
            return 0.0  # The date now lies before the pause began.
        if saved.pause_s is None or saved.pause_ends_at is None:
            return by_date_s
        if saved.pause_boot == self._boot:
            return min(by_date_s, saved.pause_ends_at - self.now)
        # It began before this boot, so all the time since the boot has been spent.
        return min(by_date_s, saved.pause_s - self.now)

    def saved(self) -> SavedState:
        lockout, pause = self.lockout, self.pause
        is_timed = pause.length_s is not None
        has_password = lockout.password_at > -inf
        return SavedState(
            failures=lockout.failures,
            second_factor_failures=lockout.second_factor_failures,
            password_time=(
                self.date(lockout.password_at) if has_password else self._saved_password_date
            ),
            paused=pause.is_on,
            paused_until=self.paused_until,
            pause_s=pause.length_s,
            pause_boot=self._boot if is_timed else None,
            pause_ends_at=pause.ends_at if is_timed else None,
            lock_due=pause.lock_due,
        )

    def date(self, at: float) -> float:
        return self._epoch + at

    def set_date(self, date: float) -> None:
        if abs(date - self.date(self.now)) > _DRIFT_S:
            self._epoch = date - self.now

    # What follows from it. None of these changes anything.

    @property
    def paused_until(self) -> float | None:
        return None if self.pause.length_s is None else self.date(self.pause.ends_at)

    @property
    def needs_devices(self) -> bool:
        """With `first_login`, a device has to be trusted before there is any session."""
        if self.pause.is_on:
            return False
        return self.has_session or self.now < self.wanted_until or self.settings.own.pam.first_login

    @property
    def is_arriving(self) -> bool:
        """Whether the machine has only just begun to look for the devices."""
        return self.now - self.looking_since < _ARRIVING_S

    @property
    def is_armed(self) -> bool:
        return any(wearable.wear.is_armed for wearable in self.wearables.values())

    @property
    def is_trusted_and_here(self) -> bool:
        return any(w.wear.was_trusted and not w.presence.away for w in self.wearables.values())

    def doubts(self) -> Doubts:
        doubts = [(wearable, self._doubt(wearable)) for wearable in self.wearables.values()]
        return sorted(doubts, key=_distance_from_unlocking)

    def _doubt(self, wearable: Wearable) -> Doubt | None:
        if self.pause.is_on:
            return Doubt(Why.PAUSED)
        if not self.needs_devices and not wearable.is_linked:
            return Doubt(Why.LOGGED_OUT)
        return wearable.doubt(self.now)


def _distance_from_unlocking(pair: tuple[Wearable, Doubt | None]) -> tuple[bool, ...]:
    wearable, doubt = pair
    return (
        doubt is not None,
        not wearable.can.proves_wear,
        not (doubt and doubt.tap_helps),
        not wearable.is_streaming,
        not wearable.can.keeps_wear,
    )
