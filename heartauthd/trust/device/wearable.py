"""What every bound device has: a link, a wear, its wearer's presence, and a password to follow.

There are two kinds, which differ in how they show that they are worn and in how they earn trust:
a `HeartSensor` by its signal, and a `KeyedWatch` by its own reports and a key.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import inf

from heartauthd.common.settings import OwnTables
from heartauthd.trust import effects, events
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.wear import Wear
from heartauthd.trust.effects import Effect
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import UNOBSERVED, Away, Doubt, Ending, Reason, Stage, Why

FRESH_SIGNAL_S = 5.0
# A password waits so long for a worn device to be seen near, and for one whose link is coming.
NEAR_WAIT_S, LATE_LINK_S = 10.0, 30.0
# A new link has had its strength read by then, if the adapter can read it.
_FIRST_READINGS_S = 2.0
# Strength counts only while the device streams: a silent one may be carried past the desk.
_FRESH_STREAM_S = 4.0


class LinkState(Enum):
    DOWN = auto()
    UP = auto()
    STREAMING = auto()


@dataclass
class PendingVouch:
    """A password that counts for this device as soon as it is worn at the machine."""

    password_at: float
    until: float


class Wearable:  # An ABC would slow down every `isinstance`, and so every event.
    def __init__(self, bound: events.Bound, lockout: Lockout) -> None:
        self.address = bound.address
        self.can = bound.can
        self.lockout = lockout
        self.settings = OwnTables()
        silence = Ending.LINK if bound.can.gives_waveform else Ending.BROADCAST
        self.wear = Wear(bound.address, lockout, silence)
        # With no broker, only a tap could ever show that a new wear is here, so it is assumed.
        away = Away.UNSEEN if bound.has_broker else None
        self.presence = Presence(level=bound.desk_dbm, away=away, blind=bound.blind)
        self.is_revoked = False
        self.is_authenticated = False
        self.streaming_since = -inf
        self.tapped_at = -inf
        self.pulse_at = -inf
        # How an armed wearer has left, if the latest `news` found that they had.
        self.just_left: Away | None = None
        # `Left` has been reported, and nothing since.
        self.is_shown_away = False
        self._link = LinkState.DOWN
        self._pending: PendingVouch | None = None
        self._saved_dbm = bound.desk_dbm

    @property
    def is_linked(self) -> bool:
        return self._link is not LinkState.DOWN

    @property
    def is_streaming(self) -> bool:
        return self._link is LinkState.STREAMING

    def configure(self, now: float, settings: OwnTables) -> None:
        self.settings = settings
        self.presence.settings = settings.presence

    # What the device shows.

    def sense(self, now: float, event: events.DeviceEvent) -> list[Effect]:
        self._tick(now)
        match event:
            case events.Linked(bonded, warm_up_s):
                self._linked(now, bonded, warm_up_s)
            case events.Unlinked():
                self._unlinked(now)
            case events.Streaming(None) if self.is_streaming:
                self._link = LinkState.UP
            case events.Streaming(can) if can:
                self._link = LinkState.STREAMING
                self.streaming_since = now
                # A device can start without its accelerometer.
                self.can = replace(can, proves_wear=can.proves_wear and self.can.proves_wear)
            case events.Moved(gait, lag_s) if self.can.feels_motion:
                self.presence.motion(now, gait, lag_s)
            case events.StrengthRead(dbm) if now - self.wear.heard_at <= _FRESH_STREAM_S:
                self._strength(now, dbm)
            case _:
                return self._sense_wear(now, event)
        return []

    @abstractmethod
    def _sense_wear(self, now: float, event: events.DeviceEvent) -> list[Effect]:
        """Take an event that says whether it is worn, or by whom."""

    def _tick(self, now: float) -> None:
        self.wear.tick(now)

    def _linked(self, now: float, is_authenticated: bool, warm_up_s: float) -> None:
        self._link = LinkState.UP
        self.is_authenticated = is_authenticated
        if self._pending:
            warmed_up_at = self._pending.password_at + LATE_LINK_S + warm_up_s
            self._pending.until = max(self._pending.until, warmed_up_at)
        if not is_authenticated:
            self.wear.relinked_without_bond(now)
        elif self.can.proves_wear and warm_up_s:
            self.wear.extend_grace(warm_up_s)

    def _unlinked(self, now: float) -> None:
        self._link = LinkState.DOWN
        if self.wear.is_ongoing:  # The next link may be to anything with this address.
            self._pending = None
        self.wear.stop_extending_grace(now)

    def _heard(self, now: float) -> None:
        """Signal with no strength counts as unreadable strength, as when the broker hangs."""
        self.wear.heard(now)
        self.presence.reading(now, None)

    def _strength(self, now: float, dbm: float | None) -> None:
        presence = self.presence
        if presence.blind and dbm is not None:  # A recording's strength can start late.
            presence.blind = False
            if self.wear.is_armed and not presence.away:
                presence.confirmed(now)
        presence.reading(now, dbm)

    # A password.

    def was_worn_at(self, at: float, now: float) -> bool:
        """Whether a password from that time can speak for this wear."""
        return self._is_heard(now) and self.wear.is_ongoing and self.wear.began_at <= at

    def arm(self, now: float, why: Why = Why.ARMED) -> None:
        """A device that only locks takes any password as a sign that its wearer is here."""
        self.wear.arm(now, why)
        if not self.can.proves_wear:
            self.presence.confirmed(now)

    def offer_password(self, now: float, is_worn: bool, is_arriving: bool) -> None:
        """Root has checked the password. `is_arriving`: the machine has only just begun to look
        for this device, which may well have been worn all along."""
        wait_s = NEAR_WAIT_S if is_worn else self._wait_for_wear_s(now, is_arriving)
        if wait_s and not self.is_revoked:
            self._pending = PendingVouch(now, now + wait_s)

    def _wait_for_wear_s(self, now: float, is_arriving: bool) -> float:
        return LATE_LINK_S if is_arriving else 0.0

    @property
    def awaits_vouch(self) -> bool:
        return self._pending is not None

    def follow_password(self, now: float) -> list[Effect]:
        """A thief forces the owner to type the password, so it trusts only a device that is here.
        One that is elsewhere is armed, which can only lead to a lock."""
        if self._pending and now > self._pending.until:
            self._pending = None
        pending = self._pending
        if pending is None or not (self._is_heard(now) and self.wear.is_ongoing):
            return []
        if not self.can.proves_wear:
            self._pending = None
            self.arm(now)
        elif self.lockout.block_reason:
            self._pending = None
            self.arm(now, self.lockout.block_reason)
            if self.presence.is_at_the_desk(now):
                self.presence.password_typed(now)
        elif self.presence.is_at_the_desk(now):
            self._pending = None
            self.presence.password_typed(now)
            return self._vouch(now, pending.password_at)
        elif not self._awaits_readings(now):
            self.wear.arm(now, Why.ELSEWHERE)
            if self.wear.stage is Stage.ARMED:
                self.wear.reason = Why.ELSEWHERE
        return []

    @abstractmethod
    def _vouch(self, now: float, password_at: float) -> list[Effect]:
        """Trust this wear on that password. A watch is first given a key."""

    def confirm_desk(self, now: float) -> None:
        if not self.is_streaming:
            return
        if not self.presence.can_read_strength(now) and not self._awaits_readings(now):
            self.presence.forget_level()
        self.presence.confirmed(now)

    # Endings, and the news.

    def end(self, now: float, ending: Ending) -> None:
        self.wear.end(now, ending)
        self._pending = None

    def revoke(self, now: float) -> bool:
        """End the wear for good. Returns whether it held any trust."""
        self._tick(now)
        held_trust = self._holds_trust(now)
        self.is_revoked = True
        self.end(now, Ending.REMOVED)
        return held_trust

    def _holds_trust(self, now: float) -> bool:
        return self.wear.holds_trust(now)

    def news(self, now: float) -> Iterator[Effect]:
        """Bring it up to the present, and report what has changed."""
        self._tick(now)
        yield from self.follow_password(now)
        while self.wear.changes:
            change = self.wear.changes.pop(0)
            if change.reason in UNOBSERVED:
                self.presence.mark_away(Away.PAUSE if change.reason is Ending.PAUSE else Away.LINK)
            self.is_shown_away = False
            yield change
        yield from self._news_of_presence(now)

    def _news_of_presence(self, now: float) -> Iterator[Effect]:
        presence = self.presence
        presence.tick(now)
        self.just_left = presence.away if presence.departures and self.wear.is_armed else None
        presence.departures = 0
        if self.just_left and not self.is_shown_away:
            self.is_shown_away = True
            yield effects.Left(self.address, self.just_left)
        elif self.is_shown_away and not presence.away:
            self.is_shown_away = False
            yield effects.Returned(self.address, self.wear.stage)
        if presence.level != self._saved_dbm:
            self._saved_dbm = presence.level
            yield effects.SaveLevel(self.address, presence.level)

    # What stands against it. None of these changes anything.

    def doubt(self, now: float) -> Doubt | None:
        """Why it cannot unlock."""
        if not self.can.proves_wear:  # Most do not bond, and some find a pulse on a table.
            return Doubt(Why.ONLY_LOCKS)
        if why_not_streaming := self._why_not_streaming():
            return Doubt(why_not_streaming)
        if not self.wear.attempt and (why_password := self.lockout.why_password(now)):
            return Doubt(why_password)
        of_presence = self.presence.doubt(now)
        if of_presence and not of_presence.tap_helps and self.wear.was_trusted:
            return of_presence  # A walk also hides the pulse, and is the better explanation.
        if why_not_trusted := self._why_not_worn(now) or self._why_not_trusted(now):
            return Doubt(why_not_trusted)
        return of_presence

    def why_not_worn_here(self, now: float) -> Reason | None:
        """For a second factor. Where the strength cannot be read, being in range has to do."""
        if why := self._why_not_streaming() or self._why_not_worn(now):
            return why
        if self.presence.seems_elsewhere(now):
            return Why.FAR
        is_unknown = not self.presence.is_at_the_desk(now)
        return Why.STRENGTH_UNKNOWN if is_unknown and self._awaits_readings(now) else None

    def why_password(self, now: float) -> Reason | None:
        """Why a wear that is going on cannot earn trust by itself, if that is so."""
        if not self.wear.lacks_trust:
            return None
        return self.lockout.why_password(now) or self.wear.why_untrusted

    @property
    @abstractmethod
    def needs_only_a_link(self) -> bool:
        """Whether it could unlock within moments of connecting."""

    def _why_not_streaming(self) -> Reason | None:
        if self.is_streaming:
            return None
        return Why.STARTING if self.is_linked else Why.NOT_CONNECTED

    def _why_not_worn(self, now: float) -> Reason | None:
        """Why it cannot be said to be on a living wearer at this very moment."""
        if not self.wear.is_ongoing:
            return self.wear.reason
        return Why.OUT_OF_REACH if now - self.wear.heard_at > FRESH_SIGNAL_S else None

    @abstractmethod
    def _why_not_trusted(self, now: float) -> Reason | None:
        """Why the wearer may not be the user."""

    def _is_heard(self, now: float) -> bool:
        return self.is_streaming and now - self.wear.heard_at <= FRESH_SIGNAL_S

    def _awaits_readings(self, now: float) -> bool:
        return now - self.streaming_since < _FIRST_READINGS_S
